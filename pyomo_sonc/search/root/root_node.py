"""The root node: the conic start, then cuts and bound tightening in turn."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.relax.cut_loop import NODE_LIMITS, ROOT_LIMITS, CutLoop, NodeState
from pyomo_sonc.relax.propagators.dominance import Dominance
from pyomo_sonc.relax.propagators.linear_ranges import solve_for_ranges
from pyomo_sonc.relax.propagators.obbt import OBBT
from pyomo_sonc.relax.separators.registry import append_circuit_cuts
from pyomo_sonc.search.heuristics.scheduler import Scheduler
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline

_MOST_CONES = 6000
_WIDE = 1e4
_PASSES = 8
_WORK_FOR_WIDE_RANGES = 1.0
_LEAST_SHRINKAGE = 0.08


def _needs_circuits(cut_loop: CutLoop, box: NodeState) -> bool:
    widths = (box.upper - box.lower)[cut_loop.lifted.columns.variables :]
    return cut_loop.circuits is not None and bool(np.any(widths > _WIDE))


def start_from_conic(cut_loop: CutLoop, box: NodeState, deadline: Deadline) -> None:
    """Add the conic program's cuts where ranges are so wide that separation would be slow."""
    lifted = cut_loop.lifted
    count = lifted.columns.variables
    if lifted.centred or not _needs_circuits(cut_loop, box):
        return
    from pyomo_sonc.sonc.conic.bound import conic_cuts

    problem = replace(lifted.flat, box=Box(box.lower[:count].copy(), box.upper[:count].copy()))
    append_circuit_cuts(lifted, conic_cuts(problem, deadline, _MOST_CONES), box.lower, box.upper)


def first_bound(cut_loop: CutLoop, box: NodeState, cutoff: float, deadline: Deadline) -> NodeState:
    """Bound a box from an empty LP."""
    cut_loop.relaxation.restore(None)
    is_feasible = cut_loop.lifted.propagate(box.lower, box.upper, cutoff, passes=50)
    if is_feasible:
        solve_for_ranges(cut_loop.lifted, box.lower, box.upper)
    if is_feasible and _needs_circuits(cut_loop, box):
        Dominance(cut_loop.lifted.problem).narrow(box.lower, box.upper, cutoff)
    if not (is_feasible and cut_loop.lifted.propagate(box.lower, box.upper, cutoff, passes=50)):
        box.bound = math.inf
        return box
    box.bound = max(box.bound, cut_loop.lifted.interval_bound(box.lower, box.upper))
    start_from_conic(cut_loop, box, deadline)
    return cut_loop.bound(box, cutoff, ROOT_LIMITS, deadline)


class RootNode:
    def __init__(
        self, cut_loop: CutLoop, obbt: OBBT, incumbent: Incumbent, heuristics: Scheduler
    ) -> None:
        self._cut_loop, self._obbt = cut_loop, obbt
        self._incumbent, self._heuristics = incumbent, heuristics

    def solve(self, whole: Box, tightening_work: float, deadline: Deadline) -> NodeState:
        cut_loop, incumbent = self._cut_loop, self._incumbent
        relaxation = cut_loop.relaxation
        box = NodeState(-math.inf, *cut_loop.lifted.ranges(whole.lower, whole.upper))
        first_bound(cut_loop, box, incumbent.cutoff, deadline)
        stop, seen = relaxation.work + tightening_work, 0
        for _ in range(_PASSES):
            if box.bound < incumbent.cutoff:
                self._heuristics.run(box, relaxation.work, deadline)
                if incumbent.point is not None and incumbent.improvements > seen:
                    seen = incumbent.improvements  # tangents there may close a convex problem
                    cut_loop.add_tangents(box.lower, box.upper, incumbent.point)
                    cut_loop.bound(box, incumbent.cutoff, NODE_LIMITS, deadline)
            if box.bound >= incumbent.cutoff or deadline.expired():
                break
            is_wide = np.any((box.upper - box.lower)[cut_loop.lifted.columns.variables :] > 1e8)
            budget = stop - relaxation.work + (_WORK_FOR_WIDE_RANGES if is_wide else 0.0)
            shrinkage = self._obbt.tighten(box, incumbent.cutoff, budget, deadline)
            cut_loop.bound(box, incumbent.cutoff, ROOT_LIMITS, deadline)
            if shrinkage < _LEAST_SHRINKAGE and not (is_wide and shrinkage > 0.0):
                break
        return box
