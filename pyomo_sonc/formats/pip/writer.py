"""Write a Pyomo model as a PIP file."""

from __future__ import annotations

import gzip
import logging
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import ModelError, TooManyTermsError
from pyomo_sonc.formats.lp.tokens import INFINITY
from pyomo_sonc.formats.names import plain_name, unique
from pyomo_sonc.formats.pip import names
from pyomo_sonc.formats.pip.functions import check_has_only_powers
from pyomo_sonc.translate.translation import Translation, translate

_LINE_WIDTH = 100  # other readers limit a line's length

_logger = logging.getLogger("pyomo_sonc")

_Row = tuple[str, Polynomial, str]
"""A name, a body, and what follows the body."""


def write_pip(model: Any, path: str | os.PathLike[str]) -> None:
    """Write the model's active objective and constraints, gzipped if the path ends in .gz.

    A model that the format cannot hold raises ModelError before the file is touched.
    """
    data = "".join(f"{line}\n" for line in _lines(translate(model))).encode("ascii")
    path = Path(path)
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix.lower() == ".gz" else data)


def _lines(translation: Translation) -> Iterator[str]:
    check_has_only_powers(translation)
    problem = _without_definitions(translation.problem)
    powers = translation.problem.calls()
    goal = "obj" if translation.objective is None else plain_name(translation.objective)
    rows = [(goal, problem.objective * translation.sign, ""), *_constraints(translation, problem)]
    variables = _variable_names(translation, problem.size)
    _warn_of_lost_limits(problem, variables)
    # A fractional power needs a base that is not negative, which not every reader infers.
    bases = {call.argument for call in powers.values() if not call.parameter.is_integer()}
    rows += [
        ("", Polynomial.variable(j), ">= 0") for j in sorted(bases) if problem.box.lower[j] < 0
    ]
    labels = _distinct([*(name for name, _, _ in rows), *[""] * len(powers)])
    if not all(map(names.is_portable, variables + labels)):
        yield names.ESCAPE_NOTICE
        variables, labels = list(map(names.escaped, variables)), list(map(names.escaped, labels))

    yield "Minimize" if translation.sign > 0 else "Maximize"
    for number, (label, (_, body, ending)) in enumerate(zip(labels, rows, strict=False)):
        yield from _wrapped([f"{label}:", *_terms(body, variables), ending])
        if number == 0:
            yield "Subject To"
    for label, (number, call) in zip(labels[len(rows) :], powers.items(), strict=True):
        own, power = variables[number], f"{variables[call.argument]}^{_number(abs(call.parameter))}"
        yield f" {label}: " + (
            f"{own} - {power} = 0" if call.parameter > 0 else f"{own} * {power} = 1"
        )
    yield from _domains(problem, variables)
    yield "End"


def _without_definitions(problem: Problem) -> Problem:
    if problem.calls():
        return problem.flattened()
    try:
        expanded = problem.expanded()
    except TooManyTermsError:
        return problem.flattened()
    return expanded if all(p.is_finite() for p in expanded.polynomials()) else problem.flattened()


def _variable_names(translation: Translation, count: int) -> list[str]:
    own = {n: plain_name(v) for n, v in enumerate(translation.variables) if v is not None}
    return _distinct(own.get(number, "") for number in range(count))


def _distinct(wanted: Iterable[str]) -> list[str]:
    """The names, with a new one for each that is empty or repeats."""
    chosen = list(wanted)
    taken, seen = set(chosen), {""}
    for number, name in enumerate(chosen):
        if name in seen:
            chosen[number] = unique(f"{name or 'aux'}_{number}", taken)
            taken.add(chosen[number])
        seen.add(name)
    return chosen


def _constraints(translation: Translation, problem: Problem) -> Iterator[_Row]:
    own = {number: plain_name(source) for source, number in translation.rows.items()}
    for number, row in enumerate(problem.constraints):
        name = own.get(number, row.name)
        _check_range(name, row.lower, row.upper)
        lower, upper = f">= {_number(row.lower)}", f"<= {_number(row.upper)}"
        if row.lower == row.upper:
            yield name, row.body, f"= {_number(row.lower)}"
        elif math.isfinite(row.lower) and math.isfinite(row.upper):
            yield name and f"{name}_lower", row.body, lower
            yield name and f"{name}_upper", row.body, upper
        elif math.isfinite(row.lower) or math.isfinite(row.upper):
            yield name, row.body, lower if math.isfinite(row.lower) else upper


def _domains(problem: Problem, variables: list[str]) -> Iterator[str]:
    sections: dict[str, list[str]] = {"Generals": [], "Binaries": []}
    yield "Bounds"
    for number, name in enumerate(variables):
        lower, upper = float(problem.box.lower[number]), float(problem.box.upper[number])
        _check_range(name, lower, upper)
        is_free = math.isinf(lower) and math.isinf(upper)
        yield f" {name} free" if is_free else f" {_number(lower)} <= {name} <= {_number(upper)}"
        if problem.integer[number]:
            sections["Binaries" if (lower, upper) == (0, 1) else "Generals"].append(name)
    for keyword, members in sections.items():
        if members:
            yield keyword
            yield from _wrapped(members)


def _check_range(name: str, lower: float, upper: float) -> None:
    if lower >= INFINITY or upper <= -INFINITY:
        raise ModelError(
            f"'{name}' has the range ({lower}, {upper}), but in a PIP file {INFINITY} is infinite"
        )


def _warn_of_lost_limits(problem: Problem, variables: list[str]) -> None:
    ranges = [(row.name, row.lower, row.upper) for row in problem.constraints]
    ranges += zip(variables, problem.box.lower, problem.box.upper, strict=True)
    lost = [name for name, *ends in ranges if any(INFINITY <= abs(end) < math.inf for end in ends)]
    if lost:
        _logger.warning("in a PIP file %g is infinite, so '%s' loses a limit", INFINITY, lost[0])


def _terms(polynomial: Polynomial, variables: list[str]) -> Iterator[str]:
    if not polynomial:
        yield "0"
    for monomial, coefficient in polynomial.items():
        product = " * ".join(variables[v] + (f"^{p}" if p > 1 else "") for v, p in monomial)
        size = "" if abs(coefficient) == 1 and monomial else _number(abs(coefficient))
        yield " ".join(filter(None, ("-" if coefficient < 0 else "+", size, product)))


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def _wrapped(pieces: Iterable[str]) -> Iterator[str]:
    line = ""
    for piece in filter(None, pieces):
        if line and len(line) + len(piece) >= _LINE_WIDTH:
            yield line
            line = "  "
        line += f" {piece}"
    yield line
