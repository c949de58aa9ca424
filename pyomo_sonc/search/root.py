"""The root node: the conic start, then cuts and bound tightening in turn."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.deadline import Deadline
from pyomo_sonc.relax.linear_ranges import solve_for_ranges
from pyomo_sonc.relax.separators import append_circuit_cuts
from pyomo_sonc.search.bounding import NODE_EFFORT, ROOT_EFFORT, Bounded, Bounder
from pyomo_sonc.search.dominance import Dominance
from pyomo_sonc.search.heuristics import Schedule
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.tightening import Tightener

_MOST_CONES = 6000
_WIDE = 1e4
_PASSES = 8
_WORK_FOR_WIDE_RANGES = 1.0
_LEAST_SHRINKAGE = 0.08


def _needs_circuits(bounder: Bounder, box: Bounded) -> bool:
    widths = (box.upper - box.lower)[bounder.lifted.columns.variables :]
    return bounder.circuits is not None and bool(np.any(widths > _WIDE))


def start_from_conic(bounder: Bounder, box: Bounded, deadline: Deadline) -> None:
    """Add the conic program's cuts where ranges are so wide that separation would be slow."""
    lifted = bounder.lifted
    count = lifted.columns.variables
    if lifted.centred or not _needs_circuits(bounder, box):
        return
    from pyomo_sonc.sonc.conic import conic_cuts

    problem = replace(lifted.flat, box=Box(box.lower[:count].copy(), box.upper[:count].copy()))
    append_circuit_cuts(lifted, conic_cuts(problem, deadline, _MOST_CONES), box.lower, box.upper)


def first_bound(bounder: Bounder, box: Bounded, cutoff: float, deadline: Deadline) -> Bounded:
    """Bound a box from an empty LP."""
    bounder.relaxation.restore(None)
    is_feasible = bounder.lifted.propagate(box.lower, box.upper, cutoff, passes=50)
    if is_feasible:
        solve_for_ranges(bounder.lifted, box.lower, box.upper)
    if is_feasible and _needs_circuits(bounder, box):
        Dominance(bounder.lifted.problem).narrow(box.lower, box.upper, cutoff)
    if not (is_feasible and bounder.lifted.propagate(box.lower, box.upper, cutoff, passes=50)):
        box.bound = math.inf
        return box
    box.bound = max(box.bound, bounder.lifted.interval_bound(box.lower, box.upper))
    start_from_conic(bounder, box, deadline)
    return bounder.bound(box, cutoff, ROOT_EFFORT, deadline)


class Root:
    def __init__(
        self, bounder: Bounder, tightener: Tightener, incumbent: Incumbent, heuristics: Schedule
    ) -> None:
        self._bounder, self._tightener = bounder, tightener
        self._incumbent, self._heuristics = incumbent, heuristics

    def solve(self, whole: Box, tightening_work: float, deadline: Deadline) -> Bounded:
        bounder, incumbent = self._bounder, self._incumbent
        relaxation = bounder.relaxation
        box = Bounded(-math.inf, *bounder.lifted.ranges(whole.lower, whole.upper))
        first_bound(bounder, box, incumbent.cutoff, deadline)
        stop, seen = relaxation.work + tightening_work, 0
        for _ in range(_PASSES):
            if box.bound < incumbent.cutoff:
                self._heuristics.run(box, relaxation.work, deadline)
                if incumbent.point is not None and incumbent.improvements > seen:
                    seen = incumbent.improvements  # tangents there may close a convex problem
                    bounder.add_tangents(box.lower, box.upper, incumbent.point)
                    bounder.bound(box, incumbent.cutoff, NODE_EFFORT, deadline)
            if box.bound >= incumbent.cutoff or deadline.expired():
                break
            is_wide = np.any((box.upper - box.lower)[bounder.lifted.columns.variables :] > 1e8)
            budget = stop - relaxation.work + (_WORK_FOR_WIDE_RANGES if is_wide else 0.0)
            shrinkage = self._tightener.tighten(box, incumbent.cutoff, budget, deadline)
            bounder.bound(box, incumbent.cutoff, ROOT_EFFORT, deadline)
            if shrinkage < _LEAST_SHRINKAGE and not (is_wide and shrinkage > 0.0):
                break
        return box
