"""Branch on an integer that the LP leaves fractional."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.presolve.ordered_sets import OrderedSets
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.branching.interface import BranchingRule, Candidates
from pyomo_sonc.search.branching.pseudocosts import DOWN, SPATIAL, UP
from pyomo_sonc.search.branching.splits import RELIABLE, Split, Splitter, best_scored
from pyomo_sonc.tolerances import INTEGRALITY_TOLERANCE


class Fractional(BranchingRule):
    """Scores by the product of the two children's pseudocosts."""

    name = "fractional"

    def __init__(self, splitter: Splitter) -> None:
        self._integer, self._pseudocosts = splitter.integer, splitter.pseudocosts
        self._sets = OrderedSets(splitter.lifted.problem)
        self._stands_for_itself = np.ones(len(self._integer), dtype=bool)
        self._stands_for_itself[_twins(splitter.lifted.problem)] = False

    @classmethod
    def detect(cls, splitter: Splitter) -> Fractional | None:
        return cls(splitter) if splitter.integer.any() else None

    def candidates(
        self, box: NodeState, point: Floats | None, width: Floats, cutoff: float
    ) -> Candidates | None:
        if point is None:
            return None
        costs, part = self._pseudocosts, point - np.floor(point)
        is_between = (part > INTEGRALITY_TOLERANCE) & (part < 1.0 - INTEGRALITY_TOLERANCE)
        fractional = self._integer & is_between
        if not fractional.any():
            return None
        if (own := fractional & self._stands_for_itself).any():
            fractional = own
        amounts, last = np.array([part, 1.0 - part]), self._sets.members
        if len(last):  # one member stands for each set that can be halved
            last, *moves = self._sets.moves(point)
            others = fractional.copy()
            others[self._sets.members], others[last] = False, True
            fractional, amounts[:, last] = others if others.any() else fractional, moves
        down, up = costs.rates(DOWN) * amounts[0], costs.rates(UP) * amounts[1]
        floor = 1e-3 * float(np.max((down + up)[fractional])) + 1e-12
        scores = np.fmax((down + floor) * (up + floor), 1e-300)  # overflow can leave NaN
        order = best_scored(np.where(fractional, scores, 0.0))
        is_reliable, halved = costs.count[:SPATIAL, order[0]].min() >= RELIABLE, last.tolist()
        splits = [
            Split(v, 1.0, 0.0, tuple(amounts[:, v]), False, self._sets.halves(v))
            if v in halved
            else Split(v, point[v] - part[v], point[v] - part[v] + 1, (part[v], 1 - part[v]), False)
            for v in (order[:1] if is_reliable else order)
        ]
        return Candidates(splits, is_reliable)


def _twins(problem: Problem) -> Ints:
    """Integers that follow from an earlier one, as the second of two disjuncts does.

    Both give the same children, so each would be probed and learnt about all over again.
    """
    whole: dict[Monomial, int] = {((v, 1),): v for v in np.flatnonzero(problem.integer).tolist()}
    return integers(
        max(whole[monomial] for monomial in row.body.terms)
        for row in problem.constraints
        if row.lower == row.upper and len(row.body) == 2 and row.body.terms.keys() <= whole.keys()
        if len(set(map(abs, row.body.terms.values()))) == 1
    )
