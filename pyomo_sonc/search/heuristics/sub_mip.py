"""Search the neighbourhood of the LP point as a MIP, after RENS and RINS."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.lp.backend import MIPLimits
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.search.heuristics.tabu import suits_tabu_search
from pyomo_sonc.support.deadline import Deadline

_DELAY = 0.2  # a small model is solved in less work than one call takes
_DELAY_BEHIND_TABU = 3.0  # tabu search finds such a model's points far more cheaply


class SubMIP(Heuristic):
    """Let the MIP solver choose the integers on the current LP, then solve locally."""

    name = "sub_mip"

    def __init__(self, context: HeuristicContext) -> None:
        self._relaxation, self._sub_nlp = context.relaxation, context.sub_nlp
        self._limits = MIPLimits(rel_gap=1e-3, abs_gap=1e-6, nodes=100, seed=context.seed)
        self.delay = _DELAY_BEHIND_TABU if suits_tabu_search(context.problem) else _DELAY

    @classmethod
    def detect(cls, context: HeuristicContext) -> SubMIP | None:
        return cls(context) if context.problem.integer.any() else None

    def run(self, box: NodeState, deadline: Deadline) -> float:
        relaxation, incumbent = self._relaxation, self._sub_nlp.incumbent
        if box.solution is None or box.solution.point is None:
            return 0.0
        lower, upper, point = box.lower.copy(), box.upper.copy(), box.solution.point
        integers = np.flatnonzero(relaxation.lifted.problem.integer)
        lower[integers] = np.maximum(lower[integers], np.floor(point[integers]) - 1)
        upper[integers] = np.minimum(upper[integers], np.ceil(point[integers]) + 1)
        if incumbent.point is not None:  # search only where the LP and the incumbent disagree
            agreed = integers[np.abs(point[integers] - incumbent.point[integers]) < 0.01]
            lower[agreed] = upper[agreed] = incumbent.point[agreed]
        result = relaxation.solve_as_mip(lower, upper, self._limits, deadline, lambda *_: None)
        work = 0.02 + 2e-6 * np.count_nonzero(lower < upper) * (200 + 5 * result.nodes)
        return work + (
            0.0 if result.point is None else self._sub_nlp.polish(result.point, deadline)
        )
