"""Rule out the choices that propagate to nothing, and keep the ranges that all others share."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.propagators.interface import Occasion, Propagator, Timing
from pyomo_sonc.relax.separators.disjunctions import Disjunctions


class Probing(Propagator):
    """At the root, where it also renews the cuts of the disjunctions."""

    name = "probing"
    timings = (Timing.START, Timing.BUDGETED)

    def __init__(self, disjunctions: Disjunctions) -> None:
        self._disjunctions = disjunctions

    @classmethod
    def detect(cls, cut_loop: CutLoop) -> Probing | None:
        found = [own for own in cut_loop.separators if isinstance(own, Disjunctions)]
        return cls(found[0]) if found else None

    def propagate(self, box: NodeState, occasion: Occasion) -> float:
        if occasion.nodes or (occasion.timing is Timing.BUDGETED and occasion.budget <= 0.0):
            return 0.0
        ranges = self._disjunctions.probe(box.lower, box.upper, occasion.deadline)
        if ranges is None:
            box.bound = math.inf
            return 1.0
        before = box.upper - box.lower
        # Ends that rounding has crossed prove nothing.
        box.lower[:] = np.minimum(np.maximum(box.lower, ranges[0]), box.upper)
        box.upper[:] = np.maximum(np.minimum(box.upper, ranges[1]), box.lower)
        after = box.upper - box.lower
        changed = after < before
        return float(np.sum(1.0 - after[changed] / before[changed])) / len(before)
