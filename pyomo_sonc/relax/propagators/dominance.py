"""Narrow wide ranges by the rows' highest powers, without the LP, which can fail on them."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.propagators.interface import Occasion, Propagator, Timing
from pyomo_sonc.sonc.coercivity import coercive_limits
from pyomo_sonc.support.deadline import OutOfTime, enforced

_FREE_FAILURES = 20  # the first few levels of a tree, where the signs get settled
_NODES_PER_FAILURE = 20  # a try costs about as much as a node, so this wastes a twentieth


class Dominance(Propagator):
    """A row's highest powers outgrow its other terms, which limits the variables."""

    name = "dominance"
    timings = (Timing.START, Timing.EVERY_NODE)

    def __init__(self, lifted: LiftedProblem, uses_sonc: bool) -> None:
        self._lifted, self._uses_sonc = lifted, uses_sonc
        self._problem = problem = lifted.problem
        self._count = problem.size + len(problem.definitions)
        self._definitions = problem.sums()
        powered = [
            constraint
            for constraint in problem.constraints
            if any(len(m) == 1 and m[0][1] > 1 for m in constraint.body.terms)
        ]
        self._rows = [(c.body, c.upper) for c in powered if c.upper < math.inf]
        self._rows += [(-c.body, -c.lower) for c in powered if c.lower > -math.inf]
        self._failures = 0

    @classmethod
    def detect(cls, cut_loop: CutLoop) -> Dominance | None:
        return (
            cls(cut_loop.lifted, cut_loop.uses_sonc) if cut_loop.lifted.columns.products else None
        )

    def propagate(self, box: NodeState, occasion: Occasion) -> float:
        lower, upper = box.lower, box.upper
        if occasion.timing is Timing.EVERY_NODE:
            return float(self._makes_finite(lower, upper, occasion.cutoff, occasion.nodes))
        if not (self._uses_sonc and self._lifted.has_wide_products(lower, upper)):
            return 0.0
        before = upper - lower
        with suppress(OutOfTime), enforced(occasion.deadline):
            self.narrow(lower, upper, occasion.cutoff)
        return np.count_nonzero(upper - lower < before) / self._count

    def narrow(self, lower: Floats, upper: Floats, cutoff: float) -> None:
        problem, lower, upper = self._problem, lower[: self._count], upper[: self._count]
        for body, side in [(problem.objective, cutoff), *self._rows]:
            for v, limit in coercive_limits(body, side, lower, upper, self._definitions).items():
                if v < problem.size and problem.integer[v]:
                    limit = float(math.floor(limit))
                lower[v] = min(max(lower[v], -limit), upper[v])
                upper[v] = max(min(upper[v], limit), lower[v])

    def _makes_finite(self, lower: Floats, upper: Floats, cutoff: float, nodes: int) -> bool:
        """Narrow a box that is not finite, less often the more often that has failed."""
        if self._failures > _FREE_FAILURES + nodes // _NODES_PER_FAILURE:
            return False
        before = self._infinite(lower, upper)
        if before:
            self.narrow(lower, upper, cutoff)
            if self._infinite(lower, upper) < before:
                return True
            self._failures += 1
        return False

    def _infinite(self, lower: Floats, upper: Floats) -> int:
        return int(np.count_nonzero(np.isinf(upper[: self._count] - lower[: self._count])))
