"""A local solve at each node whose LP point has new, whole values for the integers."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import INTEGRALITY_TOLERANCE


class WholeNodes(Heuristic):
    """Such a point misses only nonlinear rows, which branching takes many nodes to mend."""

    name = "whole_nodes"
    share = 0.6

    def __init__(self, context: HeuristicContext) -> None:
        self._sub_nlp, self._integers = context.sub_nlp, np.flatnonzero(context.problem.integer)
        self._tried: set[int] = set()

    @classmethod
    def detect(cls, context: HeuristicContext) -> WholeNodes | None:
        return cls(context) if context.problem.integer.any() else None

    def run(self, box: NodeState, deadline: Deadline) -> float:
        if box.solution is None or box.solution.point is None:
            return 0.0
        values = box.solution.point[self._integers]
        whole = np.rint(values) + 0.0
        if np.abs(values - whole).max() > INTEGRALITY_TOLERANCE:
            return 0.0
        if (key := hash(whole.tobytes())) in self._tried:
            return 0.0
        self._tried.add(key)
        return self._sub_nlp.polish(box.solution.point, deadline)
