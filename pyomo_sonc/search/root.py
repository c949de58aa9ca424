"""The root node: the conic start, then cuts and bound tightening in turn."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.deadline import Deadline
from pyomo_sonc.relax.separators import append_circuit_cuts
from pyomo_sonc.search.bounding import ROOT_EFFORT, Bounded, Bounder
from pyomo_sonc.search.heuristics import Schedule
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.tightening import Tightener

_MOST_CONES = 6000
_WIDE = 1e4
_PASSES = 8
_TIGHTENING_WORK = 0.5
_LEAST_SHRINKAGE = 0.08


def start_from_conic(bounder: Bounder, box: Bounded, deadline: Deadline) -> None:
    """Add the conic program's cuts where ranges are so wide that separation would be slow."""
    lifted = bounder.lifted
    count = lifted.columns.variables
    if bounder.circuits is None or not np.any((box.upper - box.lower)[count:] > _WIDE):
        return
    from pyomo_sonc.sonc.conic import conic_cuts

    problem = replace(lifted.flat, box=Box(box.lower[:count].copy(), box.upper[:count].copy()))
    append_circuit_cuts(lifted, conic_cuts(problem, deadline, _MOST_CONES), box.lower, box.upper)


def first_bound(bounder: Bounder, box: Bounded, cutoff: float, deadline: Deadline) -> Bounded:
    """Bound a box from an empty LP."""
    bounder.relaxation.restore(None)
    if not bounder.lifted.propagate(box.lower, box.upper, cutoff, passes=50):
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

    def solve(self, whole: Box, deadline: Deadline) -> Bounded:
        bounder, incumbent = self._bounder, self._incumbent
        relaxation = bounder.relaxation
        box = Bounded(-math.inf, *bounder.lifted.ranges(whole.lower, whole.upper))
        first_bound(bounder, box, incumbent.cutoff, deadline)
        stop = relaxation.work + _TIGHTENING_WORK
        for _ in range(_PASSES):
            if box.bound < incumbent.cutoff:
                self._heuristics.run(box, relaxation.work, deadline)
                self._cut_at_incumbent(box)
            if box.bound >= incumbent.cutoff or deadline.expired():
                break
            is_wide = np.any((box.upper - box.lower)[bounder.lifted.columns.variables :] > 1e8)
            budget = stop - relaxation.work + (2 * _TIGHTENING_WORK if is_wide else 0.0)
            shrinkage = self._tightener.tighten(box, incumbent.cutoff, budget, deadline)
            bounder.bound(box, incumbent.cutoff, ROOT_EFFORT, deadline)
            if shrinkage < _LEAST_SHRINKAGE and not (is_wide and shrinkage > 0.0):
                break
        return box

    def _cut_at_incumbent(self, box: Bounded) -> None:
        """Tangents at the optimum are all that a convex problem needs."""
        lifted, point = self._bounder.lifted, self._incumbent.point
        if point is not None:
            near = lifted.lift(np.array(lifted.problem.extended(point)))
            self._bounder.add_tangents(box.lower, box.upper, np.nan_to_num(near))
