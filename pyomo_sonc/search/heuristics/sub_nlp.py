"""Turn a rough point into an incumbent by a local solve with its integers fixed."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline

_DIVERGED = 1e8


class SubNLP:
    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent = incumbent
        self._problem = incumbent.presolved.problem
        self.most_variables = math.inf
        """With more than this, points are offered as they are."""
        self.runaway: Floats | None = None
        """The last point that ran off towards infinity, which hints at an unbounded ray."""

    @cached_property
    def _solver(self) -> LocalSolver:
        return LocalSolver(self._problem)

    def polish(self, point: Floats, deadline: Deadline, iterations: int = 60) -> float:
        """Return the work spent."""
        problem, incumbent = self._problem, self.incumbent
        point = np.clip(point[: problem.size], problem.box.lower, problem.box.upper)
        point = np.where(problem.integer, np.rint(point), point)
        lower = np.where(problem.integer, point, problem.box.lower)
        upper = np.where(problem.integer, point, problem.box.upper)
        found, work = None, 5e-5
        if 0 < np.count_nonzero(lower < upper) <= self.most_variables:
            before = self._solver.work
            start = incumbent.extended(point)[0]
            found = self._solver.solve(start, lower, upper, deadline, iterations)
            work += self._solver.work - before
        for candidate in (point,) if found is None else (found[: problem.size], point):
            if np.abs(candidate).max(initial=0.0) > _DIVERGED:
                self.runaway = candidate
            incumbent.offer(candidate)
        return work
