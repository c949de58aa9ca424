"""Substitute back objective variables that one constraint defines."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Box, Constraint, Problem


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
    substitutions: list[Substitution] = []
    while steps := _independent_substitutions(problem):
        problem = _apply(problem, steps)
        substitutions += steps
    return DefinedObjective(problem, tuple(substitutions))


def _independent_substitutions(problem: Problem) -> list[Substitution]:
    """Substitutions from distinct rows, none of which mentions another's variable."""
    costs = {m[0][0]: c for m, c in problem.objective.items() if monomial_degree(m) == 1}
    blocked = {v for definition in problem.definitions for v in definition.variables()}
    rows: dict[int, list[int]] = defaultdict(list)
    bodies = [constraint.body for constraint in problem.constraints]
    for row, polynomial in enumerate([problem.objective, *bodies], -1):
        for monomial in polynomial.terms:
            if len(monomial) != 1 or monomial[0][1] != 1:
                blocked.update(variable for variable, _ in monomial)
            elif row >= 0:
                rows[monomial[0][0]].append(row)
    is_whole_objective = len(problem.objective.variables()) == 1
    steps: dict[int, Substitution] = {}
    for variable, cost in costs.items():
        if variable >= problem.size or variable in blocked or problem.integer[variable]:
            continue
        own = rows[variable]
        if len(own) > 1 and is_whole_objective:
            own = [r for r in own if problem.constraints[r].lower == problem.constraints[r].upper]
        if len(own) != 1 or own[0] in steps:
            continue
        value = _solved_for(problem, variable, cost, own[0], is_whole_objective)
        if value is not None:
            steps[own[0]] = Substitution(variable, own[0], value)
    return list(steps.values())


def _solved_for(
    problem: Problem, variable: int, cost: float, row: int, is_whole_objective: bool
) -> Polynomial | None:
    """The variable's value at an optimum, if the row alone determines it."""
    constraint = problem.constraints[row]
    lower, upper = problem.box.lower[variable], problem.box.upper[variable]
    is_bounded = math.isfinite(lower) or math.isfinite(upper)
    if lower >= upper or constraint.lower > constraint.upper:
        return None
    if is_bounded and not is_whole_objective:
        return None
    slope = constraint.body.coefficient(((variable, 1),))
    side = constraint.lower if slope * cost > 0 else constraint.upper
    stops_first_at_bound = math.isfinite(lower if cost > 0 else upper)
    if not math.isfinite(side) or (constraint.lower != constraint.upper and stops_first_at_bound):
        return None
    value = (side - (constraint.body - slope * Polynomial.variable(variable))) / slope
    return value if value.is_finite() else None


def _apply(problem: Problem, steps: list[Substitution]) -> Problem:
    values = {step.variable: step.value for step in steps}
    lower, upper = problem.box.lower.copy(), problem.box.upper.copy()
    constraints = list(problem.constraints)
    for step in steps:
        low, high = float(lower[step.variable]), float(upper[step.variable])
        name = constraints[step.row].name
        if math.isfinite(low) or math.isfinite(high):
            constraints[step.row] = Constraint(step.value, low, high, name)
        else:
            constraints[step.row] = Constraint(Polynomial(), 0.0, 0.0, name)
        lower[step.variable] = upper[step.variable] = 0.0
    problem = replace(problem, constraints=tuple(constraints), box=Box(lower, upper))
    return problem.mapped(lambda polynomial: polynomial.substituted(values))
