"""Change one or two of the incumbent's decisions, and solve for the rest again."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.search.heuristics.integers.base import IntegerHeuristic
from pyomo_sonc.search.heuristics.integers.dive import dive
from pyomo_sonc.search.heuristics.interface import HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_NEIGHBOURS = 8  # the second change is among the first one's nearest


class LocalSearch(IntegerHeuristic):
    """A change chooses another alternative, flips a binary, or steps an integer by 1."""

    name = "local_search"

    def __init__(self, context: HeuristicContext) -> None:
        super().__init__(context)
        self._pending: list[int] = []

    def least_work(self) -> float:
        return 0.0

    def is_ready(self) -> bool:
        return self._incumbent.point is not None

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        trials, random, best = self._trials, self._random, self._trials.best()
        assert best is not None
        integers = trials.integers[whole.lower[trials.integers] < whole.upper[trials.integers]]
        movable = integers[~trials.is_alternative[integers] | (best[integers] < 0.5)]
        movable = np.setdiff1d(movable, trials.ordered_sets.far_from_chosen(best))
        if not len(movable):
            return
        if not self._pending:
            self._pending = random.permutation(integers).tolist()
        moved = np.array([self._pending.pop()])
        if moved[0] not in movable:
            return
        near = trials.by_distance(moved, integers)
        if random.random() < (0.7 if self._calls > len(integers) else 0.2):
            others = near[np.isin(near, movable)][1 : 1 + _NEIGHBOURS]
            moved = np.append(moved, random.permutation(others)[:1])
        wanted = best.copy()
        wanted[moved] += self._directions(moved, best, whole)
        # The far decisions first, so that the near ones give way. Unchosen alternatives follow.
        is_decision = np.isin(near, trials.decisions(best))
        rest = near[~is_decision]
        wanted[rest] = 1.0
        is_general = whole.upper[near] - whole.lower[near] > 1.0
        order = np.concatenate((moved, near[is_decision & ~is_general][::-1], rest))
        box = trials.rounder.fixed(whole, order, wanted, deadline)
        if box is None:
            return
        if (box.lower[integers] == box.upper[integers]).all():
            trials.complete_in(box, best, deadline, random.random() < 0.5)
        elif (top := trials.follow(best, box, deadline)).value < self._incumbent.cutoff:
            yield from dive(
                trials, box, top, trials.follow, random.choice((0.01, 0.5)), 3, deadline
            )

    def _directions(self, moved: Ints, best: Floats, whole: Box) -> Floats:
        is_up = self._random.random(len(moved)) < 0.5
        is_up = (is_up | (best[moved] <= whole.lower[moved])) & (best[moved] < whole.upper[moved])
        return np.where(is_up, 1.0, -1.0)
