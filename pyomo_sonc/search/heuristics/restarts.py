"""Local solves from many starts, for continuous models whose rows defeat a penalty function."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.integers.trials import ESCAPES, MODERATE_RANGE
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_ITERATIONS = 100  # a start far from the rows needs more than a rounded LP point does
_MANY_ROWS = 30  # with fewer, multistart's descents find the same minima for far less
_PROGRESS = 0.5  # a solve that has cut the least miss by this much was on its way


class Restarts(Heuristic):
    """From the middle of the propagated box, from random points, and from a shaken incumbent."""

    name = "restarts"
    needs_node = False
    share = 0.6

    def __init__(self, context: HeuristicContext) -> None:
        self._context, self._incumbent = context, context.incumbent
        self._calls, self._least_miss = 0, 1.0
        self._unfinished: Floats | None = None

    @classmethod
    def detect(cls, context: HeuristicContext) -> Restarts | None:
        """With integers, the dives do the same."""
        problem = context.problem
        has_integers = (problem.integer & (problem.box.lower < problem.box.upper)).any()
        is_linear = context.relaxation.lifted.is_linear
        return None if has_integers or is_linear or not problem.constraints else cls(context)

    def is_ready(self) -> bool:
        """A first local minimum is often the best, so the root gets its chance to prove that."""
        context = self._context
        may_improve = len(context.problem.constraints) > _MANY_ROWS and context.relaxation.work > 0
        return self._incumbent.point is None or may_improve

    def run(self, box: NodeState, deadline: Deadline) -> float:
        trials, sub_nlp = self._context.trials, self._context.sub_nlp
        start, self._unfinished = self._unfinished, None
        if start is None:
            whole = trials.columns_of(self._context.root_box) or self._context.root_box
            start = self._next_start(whole)
        trials.polish(start, deadline, _ITERATIONS, ESCAPES)
        miss = trials.judged(sub_nlp.last)[1]
        if self._incumbent.point is None and miss < _PROGRESS * self._least_miss:
            self._least_miss, self._unfinished = miss, sub_nlp.last
        return trials.take_work()

    def _next_start(self, box: Box) -> Floats:
        random, size = self._context.trials.random, self._context.problem.size
        best = self._incumbent.point if self._calls % 3 else None
        self._calls += 1
        lower, upper = box.lower[:size], box.upper[:size]
        centre = np.clip(0.0, lower, upper)
        scale = np.maximum(np.abs(centre), 1.0)
        reach = 2.0 * scale * (1.0 if self._calls == 1 else 10.0 ** random.uniform(-0.5, 2.0))
        is_moderate = upper - lower <= MODERATE_RANGE * scale
        low = np.where(is_moderate, lower, np.maximum(lower, centre - reach))
        high = np.where(is_moderate, upper, np.minimum(upper, centre + reach))
        if self._calls % 2:  # a free variable is more often positive
            low = np.where(is_moderate | (high <= 0.0), low, centre)
        shares = random.uniform(0.45, 0.55, size) if self._calls == 1 else random.random(size)
        fresh = low + shares * (high - low)
        if best is None:
            return fresh
        strength = random.uniform(0.05, 0.5)
        if random.random() < 0.5:
            return np.where(random.random(size) < strength, fresh, best)
        return best + strength * (fresh - best)
