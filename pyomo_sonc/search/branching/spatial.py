"""Branch on the variable that is most to blame for the errors of the LP's columns."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.branching.interface import BranchingRule, Candidates
from pyomo_sonc.search.branching.pseudocosts import SPATIAL
from pyomo_sonc.search.branching.splits import RELIABLE, Splitter, best_scored

_INTEGER_BONUS = 3.0  # its split also removes the gap between two whole numbers
_STALLS = 2  # one split that gains nothing is common, as both factors of a product must shrink


class Spatial(BranchingRule):
    """Scores by violation times pseudocost."""

    name = "spatial"

    def __init__(self, splitter: Splitter) -> None:
        self._splitter = splitter
        self._bonus = np.where(splitter.integer, _INTEGER_BONUS, 1.0)

    @classmethod
    def detect(cls, splitter: Splitter) -> Spatial | None:
        return cls(splitter) if splitter.nonlinear.any() else None

    def candidates(
        self, box: NodeState, point: Floats | None, width: Floats, cutoff: float
    ) -> Candidates | None:
        if point is None:
            return None
        splitter, costs = self._splitter, self._splitter.pseudocosts
        blame = splitter.violations.shares(box, width, cutoff)
        scores = blame * costs.rates(SPATIAL) * self._bonus
        if box.stalls >= _STALLS:  # the blame has been pointing the wrong way
            scores = (scores / max(scores.max(), 1e-300)) ** 0.1 * width
        order = best_scored(scores)
        # A variable that the blame keeps missing must still shrink, or the search may not end.
        if not order or width[order[0]] < 1e-4 * width[splitter.nonlinear].max():
            return None
        is_reliable = costs.count[SPATIAL, order[0]] >= 2 * RELIABLE
        splits = [
            splitter.spatial(v, box.lower[v], box.upper[v], point[v], blame[v])
            for v in (order[:1] if is_reliable else order)
        ]
        return Candidates(splits, is_reliable)
