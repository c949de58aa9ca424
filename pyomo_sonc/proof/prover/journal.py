"""Has the checker carry out steps, keeps them on disk, and writes them out as a tree."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree import facts, steps, stream, syntax
from pyomo_sonc.proof.checker.tree.program import Monomial, Terms
from pyomo_sonc.proof.checker.tree.region import NodeRanges, NoPoint

Fact = tuple[Any, ...]
Combination = list[tuple[Any, Fact]]

_LEAF = b'["leaf"],\n'
_SPARE_BYTES = 2**27  # for the head, and for the node that passes the limit


@lru_cache(2**16)
def text_of(monomial: Monomial) -> str:
    return "*".join(str(s) if power == 1 else f"{s}^{power}" for s, power in monomial)


def polynomial_of(terms: Iterable[tuple[Monomial, Any]]) -> dict[str, Any]:
    return {text_of(monomial): c for monomial, c in terms if c}


def _encoded(record: Any) -> str:
    """JSON in which a decimal keeps all its digits. No text in a step holds an @."""
    text = json.dumps(record, separators=(",", ":"), default=lambda number: f"@{number}@")
    return text.replace('"@', "").replace('@"', "")


def expansion(region: NodeRanges, combination: Combination) -> Terms | None:
    """What the checker makes of it; None if it refuses, or finds the region empty."""
    try:
        with steps.exact_arithmetic():
            region.program.work = 0
            return facts.combination(region, syntax.parsed(_encoded(combination)))[0]
    except (Refusal, NoPoint):
        return None


@dataclass(slots=True)
class Entry:
    """Where a node's lines are in the journal. One that is not split is a leaf."""

    start: int = 0
    length: int = 0
    halves: tuple[Entry, Entry] | None = None


class Journal:
    """The steps of one node are taken in a row, so each node is one stretch of the `spool`."""

    def __init__(self, spool: IO[bytes]) -> None:
        self._spool, self._size = spool, 0
        self.root = self._entry = Entry()

    @property
    def is_full(self) -> bool:
        return self._size > stream.MAX_BYTES - _SPARE_BYTES

    def begin(self, entry: Entry) -> None:
        self._entry, entry.start = entry, self._size

    def take(self, region: NodeRanges, *step: Any) -> bool:
        """Whether the checker accepts it. It sees the very text that the file will hold."""
        if region.is_empty:
            return False
        line = _encoded(step)
        if len(line) >= stream.MAX_LINE - 2:
            return False
        try:
            steps.apply(region, syntax.parsed(line))
        except Refusal:
            return False
        self._append(line)
        return True

    def split(
        self, region: NodeRanges, symbol: int, value: float
    ) -> list[tuple[NodeRanges, Entry]]:
        line = _encoded(("split", symbol, value))
        halves = [steps.half(region, syntax.parsed(line), is_upper) for is_upper in (False, True)]
        self._append(line)
        self._entry.halves = Entry(), Entry()
        return list(zip(halves, self._entry.halves, strict=True))

    def _append(self, line: str) -> None:
        written = self._spool.write(line.encode() + b",\n")
        self._entry.length += written
        self._size += written

    def save(self, path: Path, head: dict[str, Any]) -> None:
        """In one step: a reader finds the old file or the whole new one."""
        path = Path(os.path.realpath(path))
        fields = (
            f'"{key}": {value if isinstance(value, Decimal) else json.dumps(value)}'
            for key, value in head.items()
        )
        partial = path.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with partial.open("xb") as file:
                file.write(stream.OPENING + ", ".join(fields).encode() + stream.BEFORE_STEPS)
                file.writelines(self._stretches())
                file.seek(-2, os.SEEK_CUR)  # JSON allows no comma after the last item
                file.write(b"\n" + stream.CLOSING)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _stretches(self) -> Iterator[bytes]:
        pending = [self.root]
        while pending:
            entry = pending.pop()
            self._spool.seek(entry.start)
            yield self._spool.read(entry.length)
            if entry.halves is None:
                yield _LEAF
            else:
                pending += reversed(entry.halves)
