"""Complete a start that has values missing, or repair one that is infeasible."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_BUDGET = 0.25  # for one MIP, as in the neighbourhood searches
_ATTEMPTS = 3  # each rules out the integers that the one before has tried
_ROOM = 1e-4  # around a given value, relative to it: people type four or five digits


class StartRepair(Heuristic):
    """Keeps the user's values if it can, and else looks for the nearest feasible point."""

    name = "start_repair"
    share = 0.0

    def __init__(self, context: HeuristicContext) -> None:
        self._context = context

    @classmethod
    def detect(cls, context: HeuristicContext) -> StartRepair:
        return cls(context)

    def run(self, box: NodeState, deadline: Deadline) -> float:
        return 0.0

    def open(self, start: Floats, budget: float, deadline: Deadline) -> float:
        context, problem = self._context, self._context.problem
        is_free = problem.box.lower < problem.box.upper
        known = np.flatnonzero(is_free & context.is_given)
        is_partial = len(known) < np.count_nonzero(is_free)
        needs_repair = context.incumbent.point is None and (is_free & problem.integer).any()
        if not (len(known) and (is_partial or needs_repair)):
            return 0.0
        trials = context.trials
        trials.start = start
        whole, point = trials.columns_of(problem.box), trials.lift(start)
        if whole is not None:
            if is_partial:
                self._complete(whole, known, point, deadline)
            for _ in range(_ATTEMPTS if len(trials.integers) else 0):
                if trials.has_succeeded or deadline.expired():
                    break
                trials.search_near(whole, known, point, _BUDGET, deadline)
        return trials.take_work()

    def _complete(self, whole: Box, known: Ints, point: Floats, deadline: Deadline) -> None:
        trials, integer = self._context.trials, self._context.problem.integer
        box = trials.rounder.fixed(whole, known[integer[known]], point, deadline)
        if box is None:
            return
        held = known[~integer[known]]
        room = _ROOM * np.abs(point[held])
        lower = np.clip(point[held] - room, box.lower[held], box.upper[held])
        upper = np.clip(point[held] + room, box.lower[held], box.upper[held])
        box = trials.rounder.narrowed(box, held, lower, upper) or box
        point = trials.start = trials.descend(point, box, deadline, held=held).point
        if (box.lower == box.upper)[trials.integers].all():
            trials.complete_in(box, point, deadline)
        else:
            trials.search(trials.model(box, point), math.inf, _BUDGET, deadline)
