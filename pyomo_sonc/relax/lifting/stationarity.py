"""First-order conditions as rows: x * df/dx is linear in the objective's own columns.

At a minimiser f cannot fall in a direction in which x is free to move. The rows remove feasible
points, but no minimiser. They are used only on finite boxes: an infimum that is not attained is
approached in boxes that are not.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import Factors, integers, offsets
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.support.compiled import kernel, subkernel
from pyomo_sonc.support.deadline import watched

_MOST_CONSTRAINTS = 8  # among more, one nearly always blocks the variable, and the row is idle
_LONGEST_ROW = 1000  # a row is scanned once for each of its variables, at every node


class Stationarity(NamedTuple):
    """Row first_row + s belongs to variable[s]; constraint c is row c + 1."""

    first_row: int
    variable: Ints
    model_lower: Floats
    model_upper: Floats
    used: Ints
    start: Ints
    blocker: Ints
    """The rows in which the variable occurs."""
    factors: Factors


def stationary_polynomials(problem: Problem) -> dict[int, Polynomial]:
    """x * df/dx for each continuous x in no definition and in only a few short constraints."""
    hidden = {v for definition in problem.definitions for v in definition.variables()}
    hidden.update(*(c.body.variables() for c in problem.constraints if len(c.body) > _LONGEST_ROW))
    uses = np.bincount(
        integers(v for c in problem.constraints for v in c.body.variables()), minlength=problem.size
    )
    terms: dict[int, dict[Monomial, float]] = defaultdict(dict)
    for monomial, coefficient in watched(problem.objective.items()):
        for v, power in monomial:
            if v < problem.size and not (problem.integer[v] or v in hidden):
                terms[v][monomial] = power * coefficient
    return {
        v: Polynomial(own)
        for v, own in terms.items()
        if uses[v] <= _MOST_CONSTRAINTS and max(map(monomial_degree, own)) > 1
    }


def stationarity(
    problem: Problem, variables: list[int], first_row: int, factors: Factors
) -> Stationarity:
    blockers: dict[int, list[int]] = {v: [] for v in variables}
    for row, constraint in enumerate(problem.constraints, 1):
        for v in constraint.body.variables() & blockers.keys():
            blockers[v].append(row)
    return Stationarity(
        first_row,
        integers(variables),
        problem.box.lower.astype(float),
        problem.box.upper.astype(float),
        integers(sorted(problem.used_variables())),
        offsets(map(len, blockers.values())),
        integers(row for own in blockers.values() for row in own),
        factors,
    )


@subkernel
def _free_moves(
    factors: Factors, v: int, rows: Rows, row: int, lower: Floats, upper: Floats
) -> tuple[bool, bool]:
    """Whether the row lets |x| grow a little, and shrink a little, everywhere in the box."""
    least, most, size, rises, falls = 0.0, 0.0, 0.0, True, True
    for k in range(rows.start[row], rows.start[row + 1]):
        column = rows.column[k]
        first, second = rows.value[k] * lower[column], rows.value[k] * upper[column]
        least += min(first, second)
        most += max(first, second)
        size += 1e-8 * (abs(first) + abs(second))
        for place in range(factors.start[column], factors.start[column + 1]):
            if factors.variable[place] == v:  # a term moves away from 0 as |x| grows
                rises &= min(first, second) >= 0.0
                falls &= max(first, second) <= 0.0
    room_below = rows.lower[row] == -math.inf or least - size > rows.lower[row]
    room_above = rows.upper[row] == math.inf or most + size < rows.upper[row]
    return (room_above or falls) and (room_below or rises), (room_above or rises) and (
        room_below or falls
    )


@kernel
def set_stationarity_sides(table: Stationarity, lower: Floats, upper: Floats, rows: Rows) -> bool:
    """Give the rows the sides that hold on this box. Return whether any side is new."""
    is_finite, changed = True, False
    for v in table.used:
        is_finite &= upper[v] - lower[v] < math.inf
    for s in range(len(table.variable)):
        v = table.variable[s]
        low, high = table.model_lower[v], table.model_upper[v]
        can_rise, can_fall = upper[v] < high, lower[v] > low
        never_positive, never_negative = upper[v] <= 0.0, lower[v] >= 0.0
        can_grow = (never_positive or can_rise) and (never_negative or can_fall)
        can_shrink = (never_positive or can_fall or low <= 0.0) and (
            never_negative or can_rise or high >= 0.0
        )
        for b in range(table.start[s], table.start[s + 1]):
            if can_grow or can_shrink:
                grows, shrinks = _free_moves(table.factors, v, rows, table.blocker[b], lower, upper)
                can_grow, can_shrink = can_grow and grows, can_shrink and shrinks
        row = table.first_row + s
        new_lower = 0.0 if is_finite and can_grow else -math.inf
        new_upper = 0.0 if is_finite and can_shrink else math.inf
        changed |= new_lower > rows.lower[row] or new_upper < rows.upper[row]
        rows.lower[row], rows.upper[row] = new_lower, new_upper
    return changed
