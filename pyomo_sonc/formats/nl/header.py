"""The ten lines of text that begin a .nl file."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyomo_sonc.formats.contents import as_text, as_typed
from pyomo_sonc.formats.nl.records import BinaryRecords, Records, TextRecords
from pyomo_sonc.translate.limits import MAX_TERMS

_BINARY_HEADER = re.compile(rb"[bBzZ](?:.*\n){10}")
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}
_WITH_TOLERANCE = 3  # as the second option, it announces a real number after the options


@dataclass(frozen=True)
class Header:
    options: list[int]
    """AMPL wants these back with the solution, and the tolerance too."""
    bound_tolerance: float | None
    variables: int
    constraints: int
    objectives: int
    logical_constraints: int
    defined_variables: int
    constraint_entries: int
    objective_entries: int
    binaries: range
    integers: list[range]


def opened(data: bytes, source: str) -> tuple[Header, Records]:
    """The header, and a cursor at the first record after it."""
    binary = _BINARY_HEADER.match(data)
    lines = TextRecords(source, as_typed(as_text(binary[0] if binary else data)))
    first = lines.line()
    form = first[0].lower()
    if form == "h":
        raise lines.error("the form with 64-bit integers is not supported")
    if form not in ("b", "z", "g"):
        raise lines.error(f"a .nl file starts with g or b, not with {first[:20]!r}")
    header, arithmetic = _header(lines, first[1:].split(), len(data))
    if form == "g":
        return header, lines
    if not binary:
        raise lines.error("this binary file was changed by a program for text")
    if arithmetic not in _BYTE_ORDERS:
        raise lines.error(f"numbers of kind {arithmetic} are not IEEE's", "line 6")
    opcode = "h" if form == "z" else "i"
    return header, BinaryRecords(source, data, binary.end(), _BYTE_ORDERS[arithmetic], opcode)


def _header(lines: TextRecords, words: list[str], size: int) -> tuple[Header, int]:
    count = max(lines.converted(words[0], "i"), 0) if words else 0
    options = [lines.converted(word, "i") for word in words[1 : count + 1]]
    has_tolerance = options[1:2] == [_WITH_TOLERANCE] and len(words) > count + 1
    tolerance = lines.converted(words[count + 1], "d") if has_tolerance else None

    def counts(needed: int, length: int = 0) -> list[int]:
        numbers = [lines.converted(word, "i") for word in lines.line().split()]
        if len(numbers) < needed or min(numbers) < 0:
            raise lines.error(f"this line of the header needs {needed} counts")
        if max(numbers) > MAX_TERMS:
            raise lines.error(f"{max(numbers)} passes the limit of {MAX_TERMS} terms")
        return [*numbers, *[0] * (length - len(numbers))]

    variables, constraints, objectives, _, _, logical, *_ = counts(3, 6)
    if variables + constraints + objectives + logical > size:  # before any memory goes to them
        raise lines.error("the file is too short for these counts, so it may be cut off")
    counts(2)  # nonlinear rows
    counts(2)  # network rows
    in_constraints, in_objectives, *later = counts(2)  # files from before 1993 have no more
    arithmetic = counts(2, 3)[2]
    binary, integer, *nonlinear = counts(5 if later else 2, 5)[:5]
    # The variables come in groups, by where they are nonlinear, and each ends with its integers.
    ends = [sum(later[:1]), in_constraints, max(in_constraints, in_objectives), variables]
    groups = list(zip([0, *ends], ends, [*nonlinear, binary + integer], strict=False))
    if any(end - start < whole for start, end, whole in groups):
        raise lines.error("the header's counts of variables contradict each other")
    in_rows, in_goals, *_ = counts(2)
    counts(2)  # the longest names
    header = Header(
        options=options,
        bound_tolerance=tolerance,
        variables=variables,
        constraints=constraints,
        objectives=objectives,
        logical_constraints=logical,
        defined_variables=sum(counts(5)[:5]),
        constraint_entries=in_rows,
        objective_entries=in_goals,
        binaries=range(variables - integer - binary, variables - integer),
        integers=[range(end - whole, end) for _, end, whole in groups],
    )
    return header, arithmetic
