"""The outer approximation of a master's convex constraints."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.lp.safe_rows import LinearRow, safe_cut
from pyomo_sonc.plugins.decomposition.convexity.curvature import convex_parts
from pyomo_sonc.plugins.decomposition.convexity.slopes import Slopes
from pyomo_sonc.plugins.decomposition.master.mip_solver import MIP_TOLERANCE
from pyomo_sonc.support.deadline import Deadline, OutOfTime

# A point may be outside the domain, or at a vertical tangent. These are the shares of the way to
# a point inside at which a tangent is tried, nearest first.
_STEPS = (0.0, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_ROUNDING = 1e-14  # of a tangent's side, as a share of what went into it
_LARGEST_BOUND = 1e8  # a MIP solver does better with none


@dataclass(frozen=True, eq=False)
class ConvexSide:
    """affine + the sum of the parts <= 0. Each part is convex, and comes with a lower bound."""

    affine: Any
    parts: list[tuple[Any, float]]


def convex_sides(
    constraints: Iterable[Any], is_assumed: bool, deadline: Deadline
) -> list[ConvexSide] | None:
    """The convex sides of the constraints; None if one of them has none.

    Leaving out the other side of an equality is a relaxation, so the master's bound holds. It is
    exact where the objective presses on the side that is kept.
    """
    sides = []
    for constraint in constraints:
        if deadline.expired():
            raise OutOfTime
        ends = [(s, e) for s, e in ((1.0, constraint.ub), (-1.0, constraint.lb)) if e is not None]
        is_given = is_assumed and len(ends) == 1
        found = [
            ConvexSide(split[0] - sign * end, split[1])
            for sign, end in ends
            if (split := convex_parts(constraint.body, sign, is_assumed=is_given)) is not None
        ]
        if ends and not found:
            return None
        sides += found
    return sides


class Tangents:
    """Each convex part has a variable of its own, so a tangent serves whatever the others do."""

    def __init__(self, cuts: Any, variables: list[Any], sides: list[ConvexSide]) -> None:
        self._cuts, self._parts = cuts, list[Any]()
        cuts.parts, cuts.sums = pyo.VarList(), pyo.ConstraintList()
        for side in sides:
            heights = [cuts.parts.add() for _ in side.parts]
            for height, (part, low) in zip(heights, side.parts, strict=True):
                height.setlb(low if abs(low) < _LARGEST_BOUND else None)
                self._parts.append(part)
            if (row := side.affine + sum(heights) <= 0) is not True:
                cuts.sums.add(pyo.Constraint.Infeasible if row is False else row)
        self._variables = [*variables, *cuts.parts.values()]
        self._columns = {id(variable): column for column, variable in enumerate(variables)}
        self._lower = np.array(
            [-math.inf if v.lb is None else v.lb for v in self._variables], float
        )
        self._upper = np.array([math.inf if v.ub is None else v.ub for v in self._variables], float)
        self._rows: set[LinearRow] = set()
        near = np.clip(0.0, self._lower, self._upper)
        ends = np.maximum(self._lower, near - 1), np.minimum(self._upper, near + 1)
        self._inside = [0.3 * ends[0] + 0.7 * ends[1]]  # off centre, where kinks are rare

    def add_at_solution(self) -> None:
        """All tangents at the variables' values, which are a subproblem's."""
        point = self._point()
        self._add(point, only_violated=False)
        self._inside[1:] = [point]

    def add_violated(self) -> bool:
        """The tangents that cut off the variables' values, and whether there is one."""
        return self._add(self._point(), only_violated=True)

    def _point(self) -> Floats:
        # Convexity is proved within the bounds only.
        values = [variable.value or 0.0 for variable in self._variables]
        return np.clip(np.array(values, dtype=float), self._lower, self._upper)

    def _add(self, point: Floats, only_violated: bool) -> bool:
        count = len(self._rows)
        pending = dict(enumerate(self._parts, len(self._columns)))
        for step, target in ((s, t) for t in reversed(self._inside) for s in _STEPS if pending):
            nearby = np.clip(point + step * (target - point), self._lower, self._upper).tolist()
            slopes = Slopes(self._columns, nearby)
            for column, part in list(pending.items()):
                if (row := self._tangent(slopes, nearby, part, column)) is None:
                    continue
                del pending[column]
                violation = sum(a * point[j] for j, a in row.entries) - row.upper
                if row not in self._rows and (not only_violated or violation > MIP_TOLERANCE / 5):
                    self._rows.add(row)
                    body = pyo.quicksum(a * self._variables[j] for j, a in row.entries)
                    self._cuts.oa_cuts.add(body <= row.upper)
        return len(self._rows) > count

    def _tangent(self, at: Slopes, point: list[float], part: Any, column: int) -> LinearRow | None:
        try:
            value, slopes = at(part)
        except (ArithmeticError, ValueError):
            return None
        terms = [-value, *(slope * point[j] for j, slope in slopes.items())]
        side = sum(terms) + _ROUNDING * sum(map(abs, terms))
        if not math.isfinite(side):
            return None
        return safe_cut(slopes | {column: -1.0}, side, self._lower, self._upper)
