"""Collects a problem's variables, definitions and constraints while a model is walked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Definition, Problem
from pyomo_sonc.errors import ModelError
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE
from pyomo_sonc.translate.expressions.ranges import Range, polynomial_range
from pyomo_sonc.translate.expressions.terms import (
    OUT_OF_RANGE,
    Sum,
    Term,
    Value,
    difference,
    polynomial,
    scaled,
    simplified,
    variable,
)
from pyomo_sonc.translate.limits import MAX_DEGREE, MAX_TERMS
from pyomo_sonc.translate.slack import rounding_in, with_slack

# Past this, a big-M row would lose the feasibility tolerance in its constant.
_LARGEST_BIG_M = 1e6
_LARGEST_DENOMINATOR = 100_000  # half a step of that grid is still above the tolerances
_LOG_OF_LARGEST_FLOAT = 710.0  # rounded up
_LOG_OF_HARMLESS = math.log(1e-30)  # far below every margin that a row or a bound has


@dataclass
class Column:
    """A variable of the problem. `source` is the model's variable, or None for an auxiliary."""

    name: str
    bounds: Range
    integer: bool = False
    start: float = math.nan
    source: Any = None


class Edge(NamedTuple):
    """Where `guard` is 1, `call` must have a value, which it lacks in a part of the box."""

    call: Call
    guard: Polynomial


class ProblemBuilder:
    """Numbers columns and definitions together as they come; `finish` puts the columns first."""

    def __init__(self) -> None:
        self.entries: list[Column | Definition] = []
        self.constraints: list[Constraint] = []
        self.edges: list[Edge] = []
        self.restricting: set[int] = set()
        """The calls that stay for the sake of their domains, even if nothing uses their values."""
        self.stands_for: dict[int, int] = {}
        """For an auxiliary that equals a function's argument wherever it is used, that argument."""
        self.has_calls = False
        self.has_whole_exponents = False
        """Whether a base may be negative only because its exponent is an integer expression."""
        self.has_computed_values = False
        """Whether a continuous variable is fixed at what looks like a solver's result."""
        self.owner: Any = None
        """The component that is being read, after which auxiliary variables are named."""
        self._similar_sums: dict[tuple[tuple[Monomial, float], ...], list[int]] = {}
        self._numbers: dict[Definition, int] = {}
        self._ranges: list[Range] = []
        self._starts: list[float] = []
        self._term_count = 0
        self._constants: dict[int, Sequence[float]] = {}
        """For a row, the numbers that were summed to its constant."""

    def add_column(self, column: Column) -> Term:
        self.entries.append(column)
        return variable(len(self.entries) - 1)

    def auxiliary(
        self, purpose: str, bounds: Range, start: float = math.nan, integer: bool = False
    ) -> Term:
        place = "" if self.owner is None else f" in {self.owner.name}"
        name = f"({purpose} {len(self.entries)}{place})"
        return self.add_column(
            Column(name, bounds, integer, start if math.isfinite(start) else math.nan)
        )

    def binary(self, purpose: str, start: float = math.nan) -> Term:
        return self.auxiliary(purpose, (0.0, 1.0), start, integer=True)

    def defined(self, definition: Definition) -> int:
        """The number of the definition, which is added if it is new."""
        number = self._numbers.get(definition)
        if number is None:
            self.has_calls |= isinstance(definition, Call)
            self.entries.append(
                definition if isinstance(definition, Call) else self.admitted(definition)
            )
            number = self._numbers[definition] = len(self.entries) - 1
        return number

    def number_of(self, value: Term | Sum) -> int:
        """The column or definition that equals the value."""
        term = self.as_term(value)
        if term.coefficient == 1.0 and len(term.monomial) == 1 and term.monomial[0][1] == 1:
            return term.monomial[0][0]
        return self.defined(polynomial(term))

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
        similar = self._similar_sums.setdefault(tuple((m, c / lead) for m, c in terms), [])
        for number in similar:
            known = self.entries[number]
            assert isinstance(known, Polynomial)
            factor = unrounded.quotient(lead, known.coefficient(pivot) or math.inf)
            if factor and not known * factor - merged:
                return Term(factor, ((number, 1),))
        similar.append(self.defined(merged))
        return variable(similar[-1])

    def range_at(self, number: int) -> Range:
        """For a function, over the part of its argument's range that is in its domain."""
        ranges = self._ranges
        for entry in self.entries[len(ranges) : number + 1]:
            if isinstance(entry, Call):
                low, high = entry.image(*ranges[entry.argument])
                ranges.append((low, high) if low <= high else (-math.inf, math.inf))
            elif isinstance(entry, Column):
                ranges.append(entry.bounds)
            else:
                ranges.append(polynomial_range(entry, ranges))
        return ranges[number]

    def range_of(self, value: Value) -> Range:
        if self.entries:
            self.range_at(len(self.entries) - 1)
        return polynomial_range(polynomial(value), self._ranges)

    def start_of(self, value: Value) -> float:
        """The value at the starting point; NaN where that is unknown."""
        starts = self._starts
        for entry in self.entries[len(starts) :]:
            starts.append(entry.start if isinstance(entry, Column) else entry.value(starts))
        return polynomial(value).value(starts)

    def denominator_of(self, value: Value) -> int:
        """A q for which q times the value is always whole; 0 if there is no moderate one."""
        merged, common = polynomial(value), 1
        pending, seen = [merged], set[int]()
        for own in pending:
            for number in own.variables() - seen:
                seen.add(number)
                entry = self.entries[number]
                if isinstance(entry, Polynomial) and all(c.is_integer() for _, c in entry.items()):
                    pending.append(entry)
                elif isinstance(entry, Polynomial) or not _is_whole(entry):
                    return 0
        for coefficient in (c for _, c in merged.items() if not c.is_integer()):
            fraction = Fraction(coefficient).limit_denominator(_LARGEST_DENOMINATOR)
            common = math.lcm(common, fraction.denominator)
            if float(fraction) != coefficient or common > _LARGEST_DENOMINATOR:
                return 0
        return common

    def is_integral(self, value: Value) -> bool:
        return self.denominator_of(value) == 1

    def require(
        self, body: Value, lower: float, upper: float, guard: Value = 1.0, name: str = ""
    ) -> None:
        """Add lower <= body <= upper, to hold wherever the 0-1 valued `guard` is 1."""
        written, first = body, len(self.constraints)
        guard, body = simplified(guard), simplified(body)
        constants = written.constants if isinstance(written, Sum) else ()
        if isinstance(body, float):  # judged as a returned point would be
            allowed = FEASIBILITY_TOLERANCE + rounding_in(body)
            is_met = lower - allowed <= body <= upper + allowed
            self._add_row(polynomial(0.0 if is_met else guard), 0.0, 0.0, name)
        elif guard == 1.0:
            self._add_row(polynomial(body), lower, upper, name)
        elif guard != 0.0:
            self._require_where(guard, body, lower, upper, name)
        if len(constants) > 1:
            self._constants |= dict.fromkeys(range(first, len(self.constraints)), constants)

    def _require_where(
        self, guard: Value, body: Value, lower: float, upper: float, name: str
    ) -> None:
        low, high = self.range_of(body)
        for sign, side, worst in ((-1.0, lower, low), (1.0, upper, high)):
            excess = sign * (worst - side)
            if math.isinf(side) or excess <= 0:
                continue
            violation = scaled(difference(body, side), sign)
            if excess <= _LARGEST_BIG_M:
                big_m = math.ceil(excess * 1024) / 1024  # short, so that it is in no doubt
                row = polynomial(violation) + (polynomial(guard) - 1.0) * big_m
                moved = Constraint(row, -math.inf, 0.0).without_constant()
                self._add_row(moved.body, -math.inf, unrounded.rounded_up(moved.upper), name)
            elif lower == upper:
                self._add_row(polynomial(self.product(guard, violation)), 0.0, 0.0, name)
                return
            else:
                self._add_row(polynomial(self.product(guard, violation)), -math.inf, 0.0, name)

    def _add_row(self, body: Polynomial, lower: float, upper: float, name: str) -> None:
        row = Constraint(self.admitted(body), lower, upper, name)
        self.constraints.append(row.without_constant() if body.degree() else row)

    def admitted(self, merged: Polynomial) -> Polynomial:
        """The polynomial, counted against the limits, without terms that underflow harmlessly."""
        self._term_count += len(merged)
        if self._term_count > MAX_TERMS:
            raise ModelError(f"the model passes the limit of {MAX_TERMS} terms")
        if merged.degree() > MAX_DEGREE:
            raise ModelError(f"a term passes the degree limit of {MAX_DEGREE}")
        lost = {m: c for m, c in merged.items() if unrounded.has_underflowed(c)}
        for monomial, coefficient in lost.items():
            logs = [power * self._log_reach(number) for number, power in monomial]
            if unrounded.log_size(coefficient) + sum(logs) > _LOG_OF_HARMLESS:
                raise ModelError(OUT_OF_RANGE)
        return merged - Polynomial(lost) if lost else merged

    def _log_reach(self, number: int) -> float:
        low, high = self.range_at(number)
        return min(math.log(max(-low, high, 1.0)), _LOG_OF_LARGEST_FLOAT)

    def finish(self, objective: Polynomial) -> tuple[Problem, list[Column], list[Edge]]:
        columns = {n: entry for n, entry in enumerate(self.entries) if isinstance(entry, Column)}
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
            problem = problem.renumbered(numbers)
        edges = [Edge(e.call.renumbered(numbers), e.guard.renumbered(numbers)) for e in self.edges]
        rows = with_slack(problem, self._constants, self.has_computed_values)
        return replace(problem, constraints=rows), listed, edges

    def _used_definitions(self, objective: Polynomial) -> dict[int, Definition]:
        if not self._numbers:
            return {}
        users: list[Definition] = [objective, *(c.body for c in self.constraints)]
        users += [part for edge in self.edges for part in edge]
        used = self.restricting | {number for user in users for number in user.variables()}
        found = {}
        for number, entry in reversed(list(enumerate(self.entries))):
            if number in used and not isinstance(entry, Column):
                found[number] = entry
                used |= entry.variables()
        return dict(reversed(found.items()))


def _is_whole(entry: Column | Call) -> bool:
    return entry.integer if isinstance(entry, Column) else entry.is_whole
