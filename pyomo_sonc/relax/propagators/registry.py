"""The propagators, in the order in which they are called, and the loop that calls them.

Interval propagation, `fbbt.py`, is not listed: like the LP, it is a step of every round of cuts.
"""

from __future__ import annotations

from time import perf_counter

from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.propagators.dominance import Dominance
from pyomo_sonc.relax.propagators.interface import Occasion, Propagator
from pyomo_sonc.relax.propagators.linear_ranges import LinearRanges
from pyomo_sonc.relax.propagators.obbt import OBBT
from pyomo_sonc.relax.propagators.probing import Probing
from pyomo_sonc.relax.propagators.signomials import Signomials

PROPAGATORS: list[type[Propagator]] = [
    LinearRanges,
    Dominance,
    Signomials,
    OBBT,
    Probing,
]


class Propagation:
    """Calls the propagators whose time it is, and keeps their records."""

    def __init__(self, cut_loop: CutLoop) -> None:
        self._cut_loop = cut_loop
        self._detected: dict[type[Propagator], Propagator | None] = {}

    def run(self, box: NodeState, occasion: Occasion) -> float:
        """Return the largest share that one of them took from the ranges."""
        cut_loop, most = self._cut_loop, 0.0
        for kind in PROPAGATORS:
            if occasion.timing not in kind.timings or box.bound >= occasion.cutoff:
                continue
            if occasion.deadline.expired():
                break
            if kind not in self._detected:
                self._detected[kind] = kind.detect(cut_loop)
            if (propagator := self._detected[kind]) is not None:
                started = perf_counter()
                share = propagator.propagate(box, occasion)
                cut_loop.statistics.record("propagator", kind.name).count(started, int(share > 0.0))
                most = max(most, share)
        return most
