"""Split the widest range, where the LP gives no better advice."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.branching.interface import BranchingRule, Candidates
from pyomo_sonc.search.branching.splits import Splitter, best_scored
from pyomo_sonc.support.deadline import watched

_MOST_FACTORS = 4  # keeps the table linear in the size of a long product


class Widest(BranchingRule):
    """The rule of last resort, which makes every range shrink in the end."""

    name = "widest"

    def __init__(self, splitter: Splitter) -> None:
        self._splitter, columns = splitter, splitter.lifted.columns
        problem = splitter.lifted.problem
        self._calls = problem.calls()
        self._is_bracket = np.arange(columns.variables) >= problem.size
        self._is_bracket[[*self._calls, *(call.argument for call in self._calls.values())]] = False
        self._factors_beside: dict[int, set[int]] = defaultdict(set)
        for monomial in watched(columns.monomials[columns.variables :]):
            for variable, _ in monomial:
                self._factors_beside[variable].update(v for v, _ in monomial[:_MOST_FACTORS])
        for number, call in self._calls.items():
            self._factors_beside[number].add(call.argument)

    @classmethod
    def detect(cls, splitter: Splitter) -> Widest:
        return cls(splitter)

    def candidates(
        self, box: NodeState, point: Floats | None, width: Floats, cutoff: float
    ) -> Candidates | None:
        splitter, lower, upper = self._splitter, box.lower[: len(width)], box.upper[: len(width)]
        own = (splitter.nonlinear | splitter.integer) & ~self._is_bracket
        nearness = 1.0 / np.log(3.0 + np.maximum(np.maximum(lower, -upper), 0.0))
        scores = np.where(width > 1, width + nearness, width)
        for eligible in (own, splitter.nonlinear):
            if order := best_scored(np.where(eligible, scores, 0.0)):
                v = self._or_its_factor(order[0], lower, upper, width)
                x = self._calls[v].argument if v in self._calls else v
                split = splitter.at_break(x, lower[x], upper[x], 0.0)
                split = split or splitter.spatial(v, lower[v], upper[v], math.nan, 0.0)
                return Candidates([split], True)
        return None

    def _or_its_factor(self, variable: int, lower: Floats, upper: Floats, width: Floats) -> int:
        """A ratio gets a range from a narrower denominator, however often it is split itself."""
        distance = max(lower[variable], -upper[variable])
        if width[variable] <= 1 or distance < 2:
            return variable
        factors = [v for v in self._factors_beside[variable] if distance**-0.5 < width[v] <= 1]
        return max(factors, key=width.__getitem__, default=variable)
