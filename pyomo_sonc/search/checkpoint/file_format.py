"""The checkpoint's format, which docs/parallel.md describes.

It holds only what means the same in every release: numbers in the variables of the problem as
it was given, before presolve. A change of meaning needs a new version, and a reader for both.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import re
import uuid
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import CheckpointError

VERSION = 1
_FIRST_LINE = re.compile(rb"pyomo_sonc checkpoint (\d{1,9})\n")
_NUMBER = np.dtype("<f8")
_CHECKSUM_BYTES = 4


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The optimum is at least `floor` or `set_aside`, or is in a box and at least its bound."""

    point: Floats | None
    bound: float
    """On the whole problem."""
    floor: float
    """On what was discarded for being within the gap of the incumbent."""
    set_aside: float
    """On the boxes that could be neither closed nor split."""
    boxes: Floats
    """A row for each open node: its bound, its depth, its lower ends and its upper ends."""


class _RefusedError(Exception):
    """Holds the reason, as the end of a sentence about the file."""


class CheckpointFile:
    def __init__(self, path: str, problem: Problem) -> None:
        self._name = path
        self._path = Path(os.path.realpath(path))  # the folder may change; a link must stay one
        self._problem = problem
        self._fingerprint = fingerprint(problem)

    def read(self) -> Checkpoint | None:
        """None if there is no file yet."""
        try:
            return self._decoded(self._contents()) if self._path.exists() else None
        except OSError as error:
            raise CheckpointError(self._cannot("read", error)) from None
        except _RefusedError as reason:
            raise CheckpointError(
                f"the checkpoint '{self._name}' {reason}. It was left as it is: to start afresh, "
                "delete it or choose another path."
            ) from None

    def write(self, checkpoint: Checkpoint) -> None:
        """Replace the file in one step, so that a crash leaves either the old one or the new."""
        partial = self._path.parent / f"{self._path.name[:100]}.{uuid.uuid4().hex[:8]}.partial"
        try:
            file = partial.open("xb")
            try:
                with file:
                    checksum = 0
                    for part in self._encoded(checkpoint):
                        file.write(part)
                        checksum = zlib.crc32(part, checksum)
                    file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self._path)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise CheckpointError(self._cannot("write", error)) from None

    def _cannot(self, verb: str, error: OSError) -> str:
        return f"cannot {verb} the checkpoint '{self._name}': {error.strerror}"

    def _encoded(self, checkpoint: Checkpoint) -> list[Any]:
        problem, point = self._problem, checkpoint.point
        header = {
            "model": self._fingerprint,
            "variables": problem.size,
            "points": int(point is not None),
            "boxes": len(checkpoint.boxes),
        }
        tables: tuple[Any, ...] = (
            [checkpoint.bound, checkpoint.floor, checkpoint.set_aside],
            problem.box.lower,
            problem.box.upper,
            [] if point is None else point,
            checkpoint.boxes,
        )
        text = f"pyomo_sonc checkpoint {VERSION}\n{json.dumps(header)}\n"
        return [text.encode(), *(np.ascontiguousarray(table, _NUMBER).ravel() for table in tables)]

    def _contents(self) -> tuple[bytes, memoryview]:
        """The header's line and the numbers behind it, once the checksum holds."""
        if not self._path.is_file():
            raise _RefusedError("is not a regular file")
        with self._path.open("rb") as file:
            first = file.readline(64)
            if not (match := _FIRST_LINE.fullmatch(first)):
                raise _RefusedError("is damaged, or is no checkpoint" if first else "is empty")
            if (version := int(match[1])) != VERSION:
                raise _RefusedError(f"has version {version}, and this release reads {VERSION}")
            header, rest = file.readline(1000), memoryview(file.read())
        numbers, checksum = rest[:-_CHECKSUM_BYTES], rest[-_CHECKSUM_BYTES:]
        if zlib.crc32(numbers, zlib.crc32(first + header)) != int.from_bytes(checksum, "little"):
            raise _RefusedError("is damaged: its checksum does not match")
        return header, numbers

    def _decoded(self, contents: tuple[bytes, memoryview]) -> Checkpoint:
        header, data = _header(contents[0]), contents[1]
        size, points, boxes = header["variables"], header["points"], header["boxes"]
        if size != self._problem.size:
            raise _RefusedError(
                f"belongs to another model: it has {size} variables, not {self._problem.size}"
            )
        lengths = (3, size, size, points * size, boxes * (2 + 2 * size))
        if points > 1 or len(data) != _NUMBER.itemsize * sum(lengths):
            raise _RefusedError("is damaged: its length is not what its header says")
        numbers = np.frombuffer(data, _NUMBER)
        levels, lower, upper, point, table = np.split(numbers, np.cumsum(lengths[:-1]))
        table = table.reshape(boxes, 2 + 2 * size)
        if np.isnan(numbers).any() or np.isinf(point).any() or np.isinf(table[:, 1]).any():
            raise _RefusedError("is damaged: it holds numbers that no search writes")
        if header["model"] != self._fingerprint:
            raise _RefusedError(
                "belongs to another model: the objective, a constraint or a domain differs"
            )
        self._check_bounds(lower, upper)
        bound, floor, set_aside = levels.tolist()
        return Checkpoint(point.astype(float) if points else None, bound, floor, set_aside, table)

    def _check_bounds(self, lower: Floats, upper: Floats) -> None:
        box = self._problem.box
        if changed := np.flatnonzero((lower != box.lower) | (upper != box.upper)).tolist():
            v = changed[0]
            raise _RefusedError(
                f"belongs to other bounds: '{self._problem.names[v]}' was in "
                f"[{lower[v]}, {upper[v]}], and is now in [{box.lower[v]}, {box.upper[v]}]"
            )


def _header(line: bytes) -> dict[str, Any]:
    try:
        header = json.loads(line)
        counts = [header[key] for key in ("variables", "points", "boxes")]
        if isinstance(header["model"], str) and all(type(n) is int and n >= 0 for n in counts):
            return dict(header)
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise _RefusedError("is damaged: its header cannot be read")


def fingerprint(problem: Problem) -> str:
    """A digest of all but the box, the names and the order of terms and of constraints."""

    def number(value: float) -> str:
        return float(value + 0.0).hex() if math.isfinite(value) else str(float(value))

    def text(polynomial: Polynomial) -> str:
        return " ".join(
            number(coefficient) + "".join(f"*{v}^{power}" for v, power in monomial)
            for monomial, coefficient in sorted(polynomial.items())
        )

    lines = (
        "".join("I" if is_integer else "C" for is_integer in problem.integer),
        text(problem.objective),
        *map(text, problem.definitions),
        *sorted(f"{number(c.lower)}<{text(c.body)}<{number(c.upper)}" for c in problem.constraints),
    )
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()
