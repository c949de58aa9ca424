"""Substitute back objective variables that one constraint defines."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.support.deadline import watched

# Terms that may be written into other rows, beyond as many as the problem has: a few milliseconds.
_FREE_FILL = 10_000


@dataclass(frozen=True)
class Substitution:
    """`variable` = `value`, solved from constraint number `row`."""

    variable: int
    row: int
    value: Polynomial


@dataclass(frozen=True)
class DefinedObjective:
    """A problem with the same optimum, variable numbers and constraint numbers as its source.

    A substituted variable occurs nowhere and is fixed at 0. Its defining constraint now holds
    the variable's bounds, and is 0 <= 0 <= 0 where it had none.
    """

    problem: Problem
    substitutions: tuple[Substitution, ...]

    def restore(self, point: Floats) -> Floats:
        """Fill in the substituted variables."""
        if not self.substitutions:
            return point
        values = self.problem.extended(point)
        for step in reversed(self.substitutions):
            values[step.variable] = step.value.value(values)
        restored = point.copy()
        restored[:] = values[: len(point)]
        return restored


def substitute_objective_variables(problem: Problem) -> DefinedObjective:
    """The work is linear in the problem's size, however long a chain of definitions is."""
    state = _Substituter(problem)
    for variable in watched(state.candidates):  # which grows
        state.attempt(variable)
    return DefinedObjective(state.problem(), tuple(state.steps))


class _Substituter:
    """The problem while it changes. A step costs the length of the rows that it touches."""

    def __init__(self, problem: Problem) -> None:
        self._source = problem
        self._costs = dict(problem.objective.items())
        self._constraints = list(problem.constraints)
        self.steps: list[Substitution] = []
        self._blocked = {v for own in problem.definitions for v in own.variables()}
        self._blocked.update(np.flatnonzero(problem.integer).tolist())
        self._blocked.update(range(problem.size, problem.size + len(problem.definitions)))
        self._blocked.update(v for m in self._costs if not _is_linear(m) for v, _ in m)
        self.candidates = self._linear_in(problem.objective)
        self._rows: dict[int, set[int]] = defaultdict(set)
        self._fill_left = _FREE_FILL + len(problem.objective)
        for row, constraint in enumerate(problem.constraints if self.candidates else ()):
            self._fill_left += len(constraint.body)
            for monomial in constraint.body.terms:
                if _is_linear(monomial):
                    self._rows[monomial[0][0]].add(row)
                else:
                    self._blocked.update(v for v, _ in monomial)

    def problem(self) -> Problem:
        if not self.steps:
            return self._source
        lower, upper = self._source.box.lower.copy(), self._source.box.upper.copy()
        gone = [step.variable for step in self.steps]
        lower[gone] = upper[gone] = 0.0
        objective, constraints = Polynomial(self._costs), tuple(self._constraints)
        box = Box(lower, upper)
        return replace(self._source, objective=objective, constraints=constraints, box=box)

    def attempt(self, variable: int) -> None:
        cost, rows = self._costs.get(((variable, 1),)), self._rows[variable]
        if cost is None or variable in self._blocked:
            return
        is_alone, constraints = self._has_one_term(), self._constraints
        own = rows
        if len(rows) > 1 and is_alone:
            own = {row for row in rows if constraints[row].lower == constraints[row].upper}
        if len(own) != 1:
            return
        (row,), box = own, self._source.box
        bounds = float(box.lower[variable]), float(box.upper[variable])
        value = _solved_for(variable, bounds, cost, constraints[row], is_alone)
        if value is not None:
            self._apply(Substitution(variable, row, value), bounds)

    def _apply(self, step: Substitution, bounds: tuple[float, float]) -> None:
        """Unless it would fill in too much, or overflow."""
        variable, value, constraints = step.variable, step.value, self._constraints
        others = self._rows[variable] - {step.row}
        fill = sum(len(value) + len(constraints[row].body) for row in others)
        if fill > self._fill_left:
            return
        self._fill_left -= fill
        added = value * self._costs[((variable, 1),)]
        costs = {m: unrounded.total((self._costs.get(m, 0.0), c)) for m, c in added.items()}
        bodies = {row: constraints[row].body.substituted({variable: value}) for row in others}
        if not all(p.is_finite() for p in (Polynomial(costs), *bodies.values())):
            return
        touched = self._linear_in(constraints[step.row].body)
        for row, body in bodies.items():
            self._replace(row, constraints[row].with_body(body))
        kept = (value, *bounds) if any(map(math.isfinite, bounds)) else (Polynomial(), 0.0, 0.0)
        self._replace(step.row, Constraint(*kept, constraints[step.row].name))
        for monomial, cost in (costs | {((variable, 1),): 0.0}).items():
            if cost:
                self._costs[monomial] = cost
            else:
                self._costs.pop(monomial, None)
        self.steps.append(step)
        self.candidates += touched
        if self._has_one_term():
            self.candidates += self._linear_in(Polynomial(self._costs))

    def _replace(self, row: int, constraint: Constraint) -> None:
        for variable in self._linear_in(self._constraints[row].body):
            self._rows[variable].discard(row)
        for variable in self._linear_in(constraint.body):
            self._rows[variable].add(row)
        self._constraints[row] = constraint

    def _has_one_term(self) -> bool:
        return len(self._costs) - (ONE in self._costs) == 1

    def _linear_in(self, polynomial: Polynomial) -> list[int]:
        return [m[0][0] for m in polynomial.terms if _is_linear(m) and m[0][0] not in self._blocked]


def _is_linear(monomial: Monomial) -> bool:
    return len(monomial) == 1 and monomial[0][1] == 1


def _solved_for(
    variable: int, bounds: tuple[float, float], cost: float, row: Constraint, is_alone: bool
) -> Polynomial | None:
    """The variable's value at an optimum, if the row alone determines it."""
    lower, upper = bounds
    if lower >= upper or row.lower > row.upper:
        return None
    if (math.isfinite(lower) or math.isfinite(upper)) and not is_alone:
        return None
    own = ((variable, 1),)
    slope = row.body.coefficient(own)
    side = row.lower if (slope > 0) == (cost > 0) else row.upper
    stops_first_at_bound = math.isfinite(lower if cost > 0 else upper)
    if not math.isfinite(side) or (row.lower != row.upper and stops_first_at_bound):
        return None
    rest = Polynomial.from_terms([(ONE, side), *((m, -c) for m, c in row.body.items() if m != own)])
    value = rest / slope
    return value if value.is_finite() else None
