"""Dive on the continuous problem or on its LP: fix some integers, solve again, and repeat."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.nlp.newton.solve import Aim
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.integers.base import IntegerHeuristic
from pyomo_sonc.search.heuristics.integers.dive import LinearSolves, dive
from pyomo_sonc.support.deadline import Deadline

_THRESHOLDS = (0.5, 0.01, 0.2)  # under a big M, a binary that is needed can be nearly 0
_LOCAL_SOLVES = 8  # more of them round better, but leave time for fewer dives
_DIVE_WORK = 1.0  # where local solves are dear, there are only as many as fit into it
_COLUMNS_OF_A_SLOW_SOLVE = 11_000  # one unit of work; from 3,000 on, a dive by LPs comes first
_RESTORATIONS = 24  # each takes a few Newton steps
_LINEAR_SOLVES = 40  # each takes a few pivots
_LINEAR_SHARES = 1.5, 0.5  # without and with an incumbent: they find points, but seldom good ones
_WHOLE_BOX_SHARE = 0.2  # of the dives once there is an incumbent, to get away from it


class Diving(IntegerHeuristic):
    """By local solves, which see what the relaxation of a nonconvex model does not."""

    name = "diving"

    def least_work(self) -> float:
        return (len(self._trials.lifted.columns) / _COLUMNS_OF_A_SLOW_SOLVE) ** 2

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        trials, best = self._trials, self._trials.best()
        threshold = _THRESHOLDS[self._calls % len(_THRESHOLDS)]
        box = self._box(whole, best, deadline)
        if box is None:
            return
        if box is not whole and best is not None:
            top = trials.descend(best, box, deadline, Aim(cutoff=self._incumbent.value))
        elif self._calls == 0 or (self._calls == 1 and trials.relaxed(deadline).value < math.inf):
            top = trials.relaxed(deadline)
        else:
            start = guide if guide is not None and self._calls % 2 else self._random_point(whole)
            top = trials.explore(start, whole, deadline)
        steps = min(max(round(_DIVE_WORK / (trials.solve_work + 1e-9)), 2), _LOCAL_SOLVES)
        if best is None:  # plain rounding is the quickest way to a first point
            yield from dive(trials, box, top, trials.descend, threshold, 0, deadline)
        if self._incumbent.point is None:
            yield from dive(trials, box, top, trials.restore, threshold, _RESTORATIONS, deadline)
        if top.value < self._incumbent.cutoff:
            yield from dive(trials, box, top, trials.follow, threshold, steps, deadline)

    def _box(self, whole: Box, best: Floats | None, deadline: Deadline) -> Box | None:
        if best is None or self._calls == 0 or self._random.random() < _WHOLE_BOX_SHARE:
            return whole
        return self._trials.neighbourhood(whole, best, self._random.uniform(0.1, 0.6), deadline)

    def _random_point(self, whole: Box) -> Floats:
        centre = np.clip(0.0, whole.lower, whole.upper)
        reach = np.maximum(np.abs(centre), 10.0 ** self._random.integers(0, 4))
        low, high = np.maximum(whole.lower, centre - reach), np.minimum(whole.upper, centre + reach)
        return low + self._random.random(len(low)) * (high - low)


class LinearDiving(Diving):
    """On the relaxation."""

    name = "linear_diving"
    share = _LINEAR_SHARES[0]

    def run(self, box: NodeState, deadline: Deadline) -> float:
        work = super().run(box, deadline)
        self.share = _LINEAR_SHARES[self._incumbent.point is not None]
        return work

    def least_work(self) -> float:
        return 0.1 * IntegerHeuristic.least_work(self)

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        trials, best = self._trials, self._trials.best()
        box = self._box(whole, best, deadline)
        if box is None:
            return
        centre = trials.centre() if best is None else best
        solve = LinearSolves(trials, trials.model(box, centre, guide))
        top, threshold = solve(centre, box, deadline), _THRESHOLDS[self._calls % len(_THRESHOLDS)]
        if top.value < self._incumbent.cutoff:
            yield from dive(trials, box, top, solve, threshold, _LINEAR_SOLVES, deadline)
