"""The root node: first cuts, then heuristics, bound tightening and cuts in turn."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.relax.cut_loop import NODE_LIMITS, ONE_SOLVE, ROOT_LIMITS, CutLoop, NodeState
from pyomo_sonc.relax.propagators.interface import Occasion, Timing
from pyomo_sonc.relax.propagators.registry import Propagation
from pyomo_sonc.search.heuristics.scheduler import Scheduler
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline

_VERY_WIDE = 1e8  # an LP over such ranges proves little, so narrowing them is worth extra work
_LARGE = 500  # in columns; with fewer, the rounds of cuts that one LP may save are quick
_PASSES = 8  # ranges that still shrink after these are left to the tree
_WORK_FOR_WIDE_RANGES = 1.0  # twice the usual budget, as the bound is useless until they shrink
_LEAST_SHRINKAGE = 0.08  # on average; with less, the next pass would see nearly the same LP


def first_bound(cut_loop: CutLoop, box: NodeState, cutoff: float, deadline: Deadline) -> NodeState:
    """Bound a box from an empty LP."""
    _prepare(cut_loop, Propagation(cut_loop), box, Occasion(Timing.START, cutoff, deadline))
    return _first_cuts(cut_loop, box, cutoff, deadline)


def _prepare(cut_loop: CutLoop, propagation: Propagation, box: NodeState, start: Occasion) -> None:
    """All that narrows a box without the LP."""
    lifted, cutoff = cut_loop.lifted, start.cutoff
    cut_loop.relaxation.restore(None)
    is_feasible = lifted.propagate(box.lower, box.upper, cutoff, passes=50)
    if is_feasible:
        propagation.run(box, start)
        is_feasible = box.bound < math.inf
    if is_feasible and lifted.propagate(box.lower, box.upper, cutoff, passes=50):
        box.bound = max(box.bound, lifted.interval_bound(box.lower, box.upper))
    else:
        box.bound = math.inf


def _first_cuts(cut_loop: CutLoop, box: NodeState, cutoff: float, deadline: Deadline) -> NodeState:
    if box.bound >= cutoff:
        return box
    cut_loop.start(box.lower, box.upper, deadline)
    return cut_loop.bound(box, cutoff, ROOT_LIMITS, deadline)


class RootNode:
    """Spends more on the whole box than on any later one."""

    def __init__(
        self,
        cut_loop: CutLoop,
        propagation: Propagation,
        incumbent: Incumbent,
        heuristics: Scheduler,
    ) -> None:
        self._cut_loop, self._propagation = cut_loop, propagation
        self._incumbent, self._heuristics = incumbent, heuristics

    def solve(self, whole: Box, tightening_work: float, deadline: Deadline) -> NodeState:
        cut_loop, incumbent = self._cut_loop, self._incumbent
        relaxation = cut_loop.relaxation
        box = NodeState(-math.inf, *cut_loop.lifted.ranges(whole.lower, whole.upper))
        self._try_tangents(box, deadline)
        if box.bound >= incumbent.cutoff:
            return box
        start = Occasion(Timing.START, incumbent.cutoff, deadline, incumbent=incumbent.point)
        _prepare(cut_loop, self._propagation, box, start)
        if box.guess is not None and box.bound < incumbent.cutoff:
            self._heuristics.context.sub_nlp.polish(box.guess, deadline)
        _first_cuts(cut_loop, box, incumbent.cutoff, deadline)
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
            is_wide = cut_loop.lifted.has_wide_products(box.lower, box.upper, _VERY_WIDE)
            budget = stop - relaxation.work + (_WORK_FOR_WIDE_RANGES if is_wide else 0.0)
            occasion = Occasion(
                Timing.BUDGETED, incumbent.cutoff, deadline, budget, 0, incumbent.point
            )
            shrinkage = self._propagation.run(box, occasion)
            cut_loop.bound(box, incumbent.cutoff, ROOT_LIMITS, deadline)
            if shrinkage < _LEAST_SHRINKAGE and not (is_wide and shrinkage > 0.0):
                break
        return box

    def _try_tangents(self, box: NodeState, deadline: Deadline) -> None:
        """If the problem is convex, the tangents at a local minimum prove it global in one LP."""
        cut_loop, incumbent, lifted = self._cut_loop, self._incumbent, self._cut_loop.lifted
        if incumbent.point is None or len(lifted.columns) < _LARGE or lifted.problem.integer.any():
            return
        # Ranges that the cutoff has narrowed may not hold the incumbent.
        trial = NodeState(box.bound, box.lower.copy(), box.upper.copy())
        if lifted.propagate(trial.lower, trial.upper, math.inf, passes=50):
            cut_loop.relaxation.restore(None)
            cut_loop.add_tangents(trial.lower, trial.upper, incumbent.point)
            box.bound = cut_loop.bound(trial, incumbent.cutoff, ONE_SOLVE, deadline).bound
