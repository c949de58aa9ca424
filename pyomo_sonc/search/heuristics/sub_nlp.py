"""Turn a rough point into an incumbent by a local solve with its integers fixed."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.nlp.newton.solve import Aim
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced

_DIVERGED = 1e8  # beyond a model's own scales, and well short of where the solvers give up
_AT_A_BOUND = 1e-7  # a solver that keeps off a bound, or off a domain's end, ends this close


class SubNLP:
    """Offers the incumbent a point and the local minimum that it leads to."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        self._problem = incumbent.presolved.problem
        self.most_variables = math.inf
        """With more than this, points are offered as they are."""
        self.runaway: Floats | None = None
        """The last point that ran off towards infinity, which hints at an unbounded ray."""
        self.last: Floats = np.zeros(0)
        """Where the last `polish` ended, feasible or not."""

    @cached_property
    def _solver(self) -> LocalSolver:
        return LocalSolver(self._problem)

    def polish(
        self,
        point: Floats,
        deadline: Deadline,
        iterations: int = 60,
        escapes: int = 0,
        is_warm: bool = False,
    ) -> float:
        """Return the work spent."""
        problem, incumbent = self._problem, self.incumbent
        start = np.full(problem.size + len(problem.definitions), math.nan)
        start[: len(point)] = point[: len(start)]  # a relaxation also suggests the definitions
        point = np.clip(point[: problem.size], problem.box.lower, problem.box.upper)
        point = np.where(problem.integer, np.rint(point), point)
        lower = np.where(problem.integer, point, problem.box.lower)
        upper = np.where(problem.integer, point, problem.box.upper)
        start[: problem.size] = point
        aim = Aim(True, incumbent.value, escapes if incumbent.point is None else 0, is_warm)
        found, work = self.descend(start, lower, upper, deadline, iterations, aim)
        self.last = point if found is None else found
        for candidate in (point,) if found is None else (*_snapped(found, lower, upper), point):
            if np.abs(candidate).max(initial=0.0) > _DIVERGED:
                self.runaway = candidate
            if incumbent.offer(candidate) and deadline.expired():
                break  # there is time for one check of a large model
        return work

    def descend(
        self,
        start: Floats,
        lower: Floats,
        upper: Floats,
        deadline: Deadline,
        iterations: int,
        aim: Aim,
    ) -> tuple[Floats | None, float]:
        """A local solve within these bounds that ignores integrality, and its work."""
        if not 0 < np.count_nonzero(lower < upper) <= self.most_variables:
            return None, 5e-5
        try:
            with enforced(deadline):
                before = self._solver.work  # which builds the solver
        except OutOfTime:
            return None, 5e-5
        found = self._solver.solve(start, lower, upper, deadline, iterations, aim)
        return found, 5e-5 + self._solver.work - before


def _snapped(point: Floats, lower: Floats, upper: Floats) -> tuple[Floats, ...]:
    """The point on the bounds that it nearly touches, and as it is."""
    nearest = np.where(point - lower < upper - point, lower, upper)
    snapped = np.where(np.abs(nearest - point) < _AT_A_BOUND, nearest, point)
    return (point,) if (snapped == point).all() else (snapped, point)
