"""A feasibility pump between the relaxation's MIP and the continuous problem."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.search.heuristics.integers.base import IntegerHeuristic
from pyomo_sonc.support.deadline import Deadline

_BUDGET = 0.15  # of the first MIP; its first point is nearly as good as its best


class Pump(IntegerHeuristic):
    """The integers nearest to a fractional point, then a fractional point from those, in turn."""

    name = "pump"

    def is_ready(self) -> bool:
        return self._incumbent.point is None

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        trials, target = self._trials, self._trials.relaxed(deadline).point
        if self._calls % 3 and trials.recent:
            target = trials.descend(trials.recent[-1], whole, deadline).point
        yield
        # Under a big M the continuous variables say more of a disjunct than its binary does.
        variables = trials.integers if self._calls % 2 else np.arange(trials.problem.size)
        trials.search_near(whole, variables, target, _BUDGET * (1 + self._calls / 2), deadline)
