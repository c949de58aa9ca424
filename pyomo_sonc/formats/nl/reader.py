"""Build a Pyomo model from a .nl file."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.mpec import Complementarity, complements

from pyomo_sonc.errors import ModelFileError
from pyomo_sonc.formats import assembly
from pyomo_sonc.formats.contents import as_text, bare_name, read_bytes
from pyomo_sonc.formats.formulas import is_number
from pyomo_sonc.formats.nl.header import Header, opened
from pyomo_sonc.formats.nl.logic import logical_components
from pyomo_sonc.formats.nl.operators import as_number
from pyomo_sonc.formats.nl.segments import Complement, Segments
from pyomo_sonc.support.collector import collector_paused

_logger = logging.getLogger("pyomo_sonc")

_STANDS_FOR_SET = 2  # the bit of the suffix `sos` that marks a binary which AMPL has added


class NlModel(NamedTuple):
    """The lists are in the file's order, which a solution must keep."""

    model: pyo.ConcreteModel
    header: Header
    variables: list[Any]
    constraints: list[Any]
    """None for a row without limits."""
    objectives: list[Any]
    """Only the first is active."""


@collector_paused()
def read_nl(path: Path) -> NlModel:
    header, records = opened(read_bytes(path), str(path))
    segments = Segments(header, records)
    _describe_variables(header, segments)
    variables = segments.variables
    constraints = [_constraint(segments, number) for number in range(header.constraints)]
    logical = [
        logical_components(segments.parts[f"L{n}"]) for n in range(header.logical_constraints)
    ]
    objectives = [_objective(segments, number) for number in range(max(header.objectives, 1))]

    columns = _names(path, ".col", header.variables, header.defined_variables)
    columns = columns or [f"v{number}" for number in range(header.variables)]
    rows = _names(path, ".row", len(constraints) + len(logical), header.objectives) or [
        *(f"c{number}" for number in range(len(constraints))),
        *(f"l{number}" for number in range(len(logical))),
    ]
    unnamed = range(len(rows) - len(constraints) - len(logical), len(objectives))
    rows += [f"obj{number or ''}" for number in unnamed]
    groups = [*([row] for row in constraints), *logical, *([goal] for goal in objectives)]
    components = [
        *zip(columns, variables, strict=False),
        *((name, part) for name, group in zip(rows, groups, strict=True) for part in group),
        *((columns[n] if n < len(columns) else f"v{n}", e) for n, e in segments.defined.items()),
        *_ordered_sets(path, segments),
    ]
    model = assembly.assembled(
        path, [(name, c) for name, c in components if not (c is None or is_number(c))]
    )
    for objective in objectives[1:]:
        objective.deactivate()
    return NlModel(model, header, variables, constraints, objectives)


def _describe_variables(header: Header, segments: Segments) -> None:
    variables = segments.variables
    for variable, (lower, upper) in zip(variables, segments.bounds, strict=True):
        assembly.set_range(variable, lower, upper)
    for number in (number for group in header.integers for number in group):
        is_binary = number in header.binaries or segments.bounds[number] == (0, 1)
        variables[number].domain = pyo.Binary if is_binary else pyo.Integers
    for number, value in segments.start.items():
        if math.isfinite(value):
            variables[number].set_value(value, skip_validation=True)


def _body(segments: Segments, nonlinear: str, linear: str) -> Any:
    return as_number(segments.parts.get(nonlinear, 0.0)) + segments.parts.get(linear, 0.0)


def _objective(segments: Segments, number: int) -> pyo.Objective:
    cost = _body(segments, f"O{number}", f"G{number}")
    sense = pyo.maximize if number in segments.maximized else pyo.minimize
    return pyo.Objective(expr=assembly.with_empty_ranges(cost, segments.variables), sense=sense)


def _constraint(segments: Segments, number: int) -> Any:
    body, sides = _body(segments, f"C{number}", f"J{number}"), segments.sides[number]
    if not isinstance(sides, Complement):
        return assembly.constraint(sides[0], body, sides[1])
    variable = segments.variables[sides.variable]
    lower = variable.lb if sides.has_lower else None
    upper = variable.ub if sides.has_upper else None
    if lower is None and upper is None:
        return assembly.constraint(0.0, body, 0.0)
    sign = (0.0 if upper is None else None, body, 0.0 if lower is None else None)
    # As ranges, since Pyomo would take a constant body in a plain comparison for the bound.
    pair = (RangedExpression(parts, strict=False) for parts in ((lower, variable, upper), sign))
    return Complementarity(expr=complements(*pair))


def _ordered_sets(path: Path, segments: Segments) -> Iterator[tuple[str, Any]]:
    """`sosno` numbers the sets, negatively for type 2, and `ref` orders their members."""
    marks = segments.suffixes.get("sos", {}).values()
    # With these marks AMPL describes binaries and rows that are in the file, and say the same.
    if any(marks) and not any(int(mark) & _STANDS_FOR_SET for mark in marks):
        raise ModelFileError(f"{path}: the suffix 'sos' is not supported; use 'sosno' and 'ref'")
    sets: dict[int, list[tuple[Any, float]]] = {}
    weights = segments.suffixes.get("ref", {})
    for number, label in segments.suffixes.get("sosno", {}).items():
        member = segments.variables[number], weights.get(number, 0.0)
        sets.setdefault(int(label), []).append(member)
    sets.pop(0, None)
    for label, members in sets.items():
        try:
            yield f"sos{abs(label)}", assembly.ordered_set(1 if label > 0 else 2, members)
        except ValueError as error:
            raise ModelFileError(f"{path}, the set with sosno {label}: {error}") from None


def _names(path: Path, suffix: str, needed: int, optional: int) -> list[str]:
    """The names in the file beside the model's, if there is one and it fits."""
    stem = Path(bare_name(path)).stem
    endings = (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix}.gz".upper())
    beside = next(filter(Path.is_file, (path.with_name(stem + end) for end in endings)), None)
    if beside is None:
        return []
    names = [name for line in as_text(read_bytes(beside)).split("\n") if (name := line.strip())]
    if needed <= len(names) <= needed + optional:
        return names
    _logger.warning("%s is ignored: it has %d names, for %d", beside, len(names), needed)
    return []
