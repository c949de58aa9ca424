"""Round the LP point, as far as propagation lets it be rounded."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.search.node import Node
from pyomo_sonc.support.deadline import Deadline


class FixAndPropagate(Heuristic):
    """Fix the LP point's integers one by one, propagating each, then solve locally."""

    name = "fix_and_propagate"

    def __init__(self, context: HeuristicContext) -> None:
        self._lifted, self._sub_nlp = context.relaxation.lifted, context.sub_nlp
        self._context = context
        self._integers = np.flatnonzero(self._lifted.problem.integer)

    @classmethod
    def detect(cls, context: HeuristicContext) -> FixAndPropagate:
        """Without integers it is a local solve from the LP point."""
        return cls(context)

    def run(self, box: NodeState, deadline: Deadline) -> float:
        if box.solution is None or box.solution.point is None:
            return 0.0
        point = self._context.trials.ordered_sets.concentrated(box.solution.point, 0.3).copy()
        lower, upper = box.lower.copy(), box.upper.copy()
        values, work = point[self._integers], 5e-5
        for v in self._integers[
            np.argsort(np.abs(values - np.rint(values)), kind="stable")
        ].tolist():
            if lower[v] == upper[v]:
                point[v] = lower[v]
                continue
            point[v] = lower[v] = upper[v] = min(max(round(point[v]), lower[v]), upper[v])
            work += 1e-5 + 1e-7 * len(lower)
            if not self._lifted.propagate(lower, upper, math.inf, passes=2) or deadline.expired():
                return work
        if len(self._integers):  # one LP rules out most roundings, for far less than a local solve
            tree, cutoff = self._context.tree, self._context.incumbent.cutoff
            rounded = tree.bound(Node(box.bound, lower, upper), cutoff, deadline)
            work += tree.take_work()
            if rounded.bound >= cutoff:
                return work
        return work + self._sub_nlp.polish(point, deadline)
