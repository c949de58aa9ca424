"""Collects a problem's variables, definitions and constraints while a model is walked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.errors import ModelError
from pyomo_sonc.translate.expressions.ranges import Range, polynomial_range
from pyomo_sonc.translate.expressions.terms import (
    Sum,
    Term,
    Value,
    polynomial,
    scaled,
    simplified,
    variable,
)
from pyomo_sonc.translate.limits import MAX_DEGREE, MAX_TERMS

# Past this, a big-M row would lose the feasibility tolerance in its constant.
_LARGEST_BIG_M = 1e6


@dataclass
class Column:
    """A variable of the problem. `source` is the model's variable, or None for an auxiliary."""

    name: str
    bounds: Range
    integer: bool = False
    start: float = math.nan
    source: Any = None


class Root(NamedTuple):
    """Where `guard` is 1, `base` equals `power`, which is a power of an auxiliary variable."""

    base: Polynomial
    power: Polynomial
    guard: Polynomial


class ProblemBuilder:
    """Numbers columns and definitions together as they come; `finish` puts the columns first."""

    def __init__(self) -> None:
        self.constraints: list[Constraint] = []
        self.roots: list[Root] = []
        self.owner: Any = None
        """The component that is being read, after which auxiliary variables are named."""
        self._entries: list[Column | Polynomial] = []
        self._definitions: dict[tuple[tuple[Monomial, float], ...], list[int]] = {}
        self._ranges: list[Range] = []
        self._starts: list[float] = []
        self._term_count = 0

    def add_column(self, column: Column) -> Term:
        self._entries.append(column)
        return variable(len(self._entries) - 1)

    def auxiliary(
        self, purpose: str, bounds: Range, start: float = math.nan, integer: bool = False
    ) -> Term:
        place = "" if self.owner is None else f" in {self.owner.name}"
        name = f"({purpose} {len(self._entries)}{place})"
        return self.add_column(
            Column(name, bounds, integer, start if math.isfinite(start) else math.nan)
        )

    def binary(self, purpose: str, start: float = math.nan) -> Term:
        return self.auxiliary(purpose, (0.0, 1.0), start, integer=True)

    def product(self, left: Value, right: Value) -> Value:
        if not isinstance(left, float) and not isinstance(right, float):
            left, right = simplified(left), simplified(right)
        if isinstance(left, float):
            return scaled(right, left)
        if isinstance(right, float):
            return scaled(left, right)
        return self.as_term(left).times(self.as_term(right))

    def as_term(self, value: Term | Sum) -> Term:
        """A sum as a multiple of a definition, which all its multiples share."""
        if isinstance(value, Term):
            return value
        merged = polynomial(value)
        terms = sorted(merged.items())
        pivot, lead = terms[0]
        similar = self._definitions.setdefault(tuple((m, c / lead) for m, c in terms), [])
        for number in similar:
            known = self._entries[number]
            assert isinstance(known, Polynomial)
            factor = lead / known.coefficient(pivot)
            if all(factor * known.coefficient(m) == c for m, c in terms):
                return Term(factor, ((number, 1),))
        similar.append(len(self._entries))
        self._entries.append(self.admitted(merged))
        return variable(similar[-1])

    def range_of(self, value: Value) -> Range:
        ranges = self._ranges
        for entry in self._entries[len(ranges) :]:
            ranges.append(
                entry.bounds if isinstance(entry, Column) else polynomial_range(entry, ranges)
            )
        return polynomial_range(polynomial(value), ranges)

    def start_of(self, value: Value) -> float:
        """The value at the starting point; NaN where that is unknown."""
        starts = self._starts
        for entry in self._entries[len(starts) :]:
            starts.append(entry.start if isinstance(entry, Column) else entry.value(starts))
        return polynomial(value).value(starts)

    def is_integral(self, value: Value) -> bool:
        """Whether the value is a polynomial in integer variables with integer coefficients."""
        merged = polynomial(value)
        entries = [self._entries[number] for number in merged.variables()]
        return all(c.is_integer() for c in merged.terms.values()) and all(
            isinstance(entry, Column) and entry.integer for entry in entries
        )

    def require(
        self, body: Value, lower: float, upper: float, guard: Value = 1.0, name: str = ""
    ) -> None:
        """Add lower <= body <= upper, to hold wherever the 0-1 valued `guard` is 1."""
        guard = simplified(guard)
        if guard == 1.0:
            self._add_row(polynomial(body), lower, upper, name)
        elif guard != 0.0:
            self._require_where(guard, body, lower, upper, name)

    def _require_where(
        self, guard: Value, body: Value, lower: float, upper: float, name: str
    ) -> None:
        low, high = self.range_of(body)
        for sign, side, worst in ((-1.0, lower, low), (1.0, upper, high)):
            excess = sign * (worst - side)
            if math.isinf(side) or excess <= 0:
                continue
            violation = Sum((body, -side), sign)
            if excess <= _LARGEST_BIG_M:
                # Rounding up to a short binary fraction keeps the row exact where it applies.
                big_m = math.ceil(excess * 1024) / 1024
                row = polynomial(body) * sign + polynomial(guard) * big_m
                self._add_row(row, -math.inf, sign * side + big_m, name)
            elif lower == upper:
                self._add_row(polynomial(self.product(guard, violation)), 0.0, 0.0, name)
                return
            else:
                self._add_row(polynomial(self.product(guard, violation)), -math.inf, 0.0, name)

    def _add_row(self, body: Polynomial, lower: float, upper: float, name: str) -> None:
        constant = body.coefficient(ONE)
        if constant and _subtracts_exactly(lower, constant) and _subtracts_exactly(upper, constant):
            body, lower, upper = body - constant, lower - constant, upper - constant
        self.constraints.append(Constraint(self.admitted(body), lower, upper, name))

    def admitted(self, merged: Polynomial) -> Polynomial:
        """The polynomial, once it is counted against the limits."""
        self._term_count += len(merged)
        if self._term_count > MAX_TERMS:
            raise ModelError(f"the model passes the limit of {MAX_TERMS} terms")
        if merged.degree() > MAX_DEGREE:
            raise ModelError(f"a term passes the degree limit of {MAX_DEGREE}")
        return merged

    def finish(self, objective: Polynomial) -> tuple[Problem, list[Column], list[Root]]:
        columns = {n: entry for n, entry in enumerate(self._entries) if isinstance(entry, Column)}
        definitions = self._used_definitions(objective)
        listed = list(columns.values())
        lower, upper = np.array([c.bounds for c in listed], dtype=float).reshape(-1, 2).T
        problem = Problem(
            objective,
            tuple(self.constraints),
            Box(lower.copy(), upper.copy()),
            np.array([column.integer for column in listed], dtype=bool),
            tuple(column.name for column in listed),
            tuple(definitions.values()),
        )
        numbers = {old: new for new, old in enumerate([*columns, *definitions])}
        if any(old != new for old, new in numbers.items()):
            problem = problem.mapped(lambda p: p.renumbered(numbers))
        roots = [Root(*(part.renumbered(numbers) for part in root)) for root in self.roots]
        return problem, listed, roots

    def _used_definitions(self, objective: Polynomial) -> dict[int, Polynomial]:
        if not self._definitions:
            return {}
        users = [objective, *(c.body for c in self.constraints), *(r.base for r in self.roots)]
        used = {number for user in users for number in user.variables()}
        found = {}
        for number, entry in reversed(list(enumerate(self._entries))):
            if number in used and isinstance(entry, Polynomial):
                found[number] = entry
                used |= entry.variables()
        return dict(reversed(found.items()))


def _subtracts_exactly(side: float, constant: float) -> bool:
    moved = side - constant
    return math.isinf(side) or (math.isfinite(moved) and not math.fsum((moved, -side, constant)))
