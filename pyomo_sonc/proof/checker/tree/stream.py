"""Checks a file line by line, and holds one region for each level of the tree."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

from pyomo_sonc.proof.checker.claims import FORMAT, STREAMED_VERSION
from pyomo_sonc.proof.checker.intervals import INFINITY
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree import steps, syntax
from pyomo_sonc.proof.checker.tree.point import Judgement, judged
from pyomo_sonc.proof.checker.tree.program import ExactProgram, size_of
from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.checker.tree.statement import Statement

OPENING = f'{{"format": "{FORMAT}", "version": {STREAMED_VERSION},\n'.encode()
BEFORE_STEPS, CLOSING = b', "steps": [\n', b"]}\n"

MAX_BYTES = 2**32  # some hours of checking
MAX_LINE = 2**25  # parsed, it takes up to a gigabyte
MAX_DEPTH = 2000
MAX_ADDED_TERMS = 2 * 10**6  # in rows that the proof adds, which stay in memory
MAX_RANGES = 2 * 10**7  # in the open nodes. Each has its own table, at some 40 bytes a range


class Finding(NamedTuple):
    """In the model's own sense. The bound is a float only if it is infinite."""

    bound: Fraction | float
    point: Judgement | None = None


def is_stream(file: BinaryIO) -> bool:
    """Whether it opens as version 3 does. If so, the opening is consumed."""
    return file.readline(len(OPENING) + 1).replace(b"\r", b"") == OPENING


def checked(file: BinaryIO, read_model: Callable[[bool], Statement]) -> Finding:
    """What the rest of the file proves. `read_model` is told whether it claims infeasibility."""
    if os.fstat(file.fileno()).st_size > MAX_BYTES:
        raise Refusal(f"the certificate passes the limit of {MAX_BYTES >> 30} GiB")
    lines = _lines(file)
    first, ending = next(lines, b""), BEFORE_STEPS.rstrip()
    if not first.endswith(ending):
        raise Refusal(f"line 2 does not end with {ending.decode()!r}")
    head = syntax.parsed(b"{" + first.removesuffix(ending) + b"}")
    cutoff = INFINITY if head.get("cutoff") is None else syntax.number(head["cutoff"])
    statement = read_model(cutoff == INFINITY)
    sense = "maximize" if statement.maximize else "minimize"
    if head.get("sense") != sense:
        raise Refusal(f"the model's sense is {sense!r}, not {syntax.shown(head.get('sense'))}")
    with steps.exact_arithmetic():
        program = ExactProgram(statement, _names(head, "symbols"), _names(head, "rows"), cutoff)
        point = judged(statement, program, head.get("point"))
    bound = min(cutoff, _least_bound(program, lines))
    if any(lines):
        raise Refusal("the file goes on after its end")
    sign = -1 if statement.maximize else 1
    return Finding(sign * (math.inf if bound == INFINITY else Fraction(bound)), point)


def _lines(file: BinaryIO) -> Iterator[bytes]:
    while line := file.readline(MAX_LINE + 1):
        if len(line) > MAX_LINE:
            raise Refusal(f"a line passes the limit of {MAX_LINE >> 20} MiB")
        yield line.strip()


def _names(head: dict[str, Any], key: str) -> list[str]:
    names = head.get(key)
    if type(names) is not list or any(type(name) is not str for name in names):
        raise Refusal(f"{key!r} is missing or is not a list of names")
    if len(set(names)) < len(names):
        raise Refusal(f"{key!r} repeats a name")
    return names


def _least_bound(program: ExactProgram, lines: Iterator[bytes]) -> Decimal:
    """Over the leaves. A split is followed by the proof of its lower half, then of its upper."""
    region, least, lasting = steps.root(program), INFINITY, 0
    waiting: list[NodeRanges] = []
    for number, line in enumerate(lines, 3):
        if line == CLOSING.strip():
            break
        try:
            step = syntax.items(syntax.parsed(line.removesuffix(b",")))
            if step == ["leaf"]:
                least = min(least, region.bound)
                if not least > -INFINITY:
                    raise Refusal("this leaf is not shown to be empty, and has no finite bound")
                if not waiting:
                    if next(lines, None) != CLOSING.strip():
                        raise Refusal("the last leaf is not followed by the file's end")
                    return least
                region = waiting.pop()
            elif step[:1] == ["split"]:
                if len(waiting) >= MAX_DEPTH:
                    raise Refusal(f"the tree passes the limit of {MAX_DEPTH} levels")
                if sum(len(node.known) for node in (*waiting, region, region)) > MAX_RANGES:
                    raise Refusal(f"the open nodes pass the limit of {MAX_RANGES} ranges")
                waiting.append(steps.half(region, step, True))
                region = steps.half(region, step, False)
            else:
                rows = len(program.rows)
                steps.apply(region, step or [None])
                lasting += sum(size_of(row.body) for row in program.rows[rows:])
                if lasting > MAX_ADDED_TERMS:
                    raise Refusal(f"the added rows pass the limit of {MAX_ADDED_TERMS} terms")
        except Refusal as refusal:
            raise Refusal(f"line {number}: {refusal}") from None
    raise Refusal(f"the file ends with {len(waiting) + 1} of the tree's leaves missing")
