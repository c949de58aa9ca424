"""Call the heuristics, each with work in proportion to what it has found."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.search.heuristics.portfolio import Member, Portfolio
from pyomo_sonc.search.heuristics.registry import HEURISTICS
from pyomo_sonc.search.heuristics.start import starting_point
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import PluginRecord, Statistics

_OPENING_WORK = 0.05  # about the cost of a small model's root
_URGENCY = 4.0  # without an incumbent nothing is pruned, and the user has no answer
_PATIENCE = 0.15  # this much fruitless work halves a share: some tens of local solves
_LEAST_SHARE = 0.15  # of its own, as deeper nodes give a heuristic new starting points


@dataclass
class HeuristicStats:
    """What the scheduler remembers of one heuristic."""

    heuristic: Heuristic
    record: PluginRecord
    due: float = 0.0
    """The tree's work before the next call."""
    fruitless: float = 0.0
    """Its own work since it last found a point."""


class Scheduler:
    """Shares out effort among the heuristics, and keeps their records."""

    def __init__(self, context: HeuristicContext, statistics: Statistics) -> None:
        self.context, self._incumbent = context, context.incumbent
        found = [
            (heuristic, statistics.record("heuristic", kind.name))
            for kind in HEURISTICS
            if (heuristic := kind.detect(context)) is not None
        ]
        self._stats = [HeuristicStats(h, record) for h, record in found if h.needs_node]
        self.portfolio = Portfolio(context, [Member(h, r) for h, r in found if not h.needs_node])

    def open(self, given: Floats | None, deadline: Deadline) -> None:
        """`given` has NaN where the user gave no value."""
        box, spent = self.context.root_box, 0.0
        start = starting_point(given, box.lower, box.upper)
        self.context.is_given = given is not None and np.isfinite(given)
        for stats in self._stats:
            started, found = perf_counter(), self._incumbent.improvements
            with self.context.relaxation.lifted.unordered():
                work = stats.heuristic.open(start, _OPENING_WORK - spent, deadline)
            if work:
                stats.record.count(started, self._incumbent.improvements - found)
            spent += work
        self.portfolio.open(deadline)

    def run(self, box: NodeState, tree_work: float, deadline: Deadline) -> None:
        incumbent = self._incumbent
        for stats in self._stats:
            if tree_work < stats.due or not stats.heuristic.share:
                continue
            if box.bound >= incumbent.cutoff or deadline.expired():
                return
            share = stats.heuristic.share * (_URGENCY if incumbent.point is None else 1.0)
            share *= max(_LEAST_SHARE, 1.0 / (1.0 + stats.fruitless / _PATIENCE))
            started, found, before = perf_counter(), incumbent.improvements, incumbent.cutoff
            with self.context.relaxation.lifted.unordered():
                work = stats.heuristic.run(box, deadline)
            stats.record.count(started, incumbent.improvements - found)
            stats.fruitless = 0.0 if incumbent.cutoff < before else stats.fruitless + work
            stats.due = tree_work + work / (share * self.context.outlook.need)
        self.portfolio.run(box, tree_work, deadline)
