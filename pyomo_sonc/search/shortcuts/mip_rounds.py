"""Outer approximation beside the tree: HiGHS searches the relaxation, and its points refine it."""

from __future__ import annotations

import math
from time import perf_counter

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.lp.mip_run import MIPRun
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.shortcuts.mip import is_mostly_products
from pyomo_sonc.search.shortcuts.mip_relaxation import MIPRelaxation
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import OutOfTime, enforced

_DELAY = 0.3  # the tree's work; a model that needs less gets a bound with a proof
_TRIAL = 0.5  # work that the MIP gets before it is compared with the tree
# At its default, HiGHS drops a choice whose range is a millionth of its big M. At the tighter one
# it errs on other rows. Without presolve it can stall.
_TOLERANCES = 1e-6, 1e-8
_TURN = 0.05  # work; short, as workers and the log wait meanwhile
_LEADING, _TRAILING = 0.1, 4.0  # the tree's work for each unit of the MIP's
_LEAD = 2.0  # times the tree's progress, or its gap over the MIP's: a clear lead
_BEATEN = 1.1  # its gap over the tree's; from further back it hardly ever comes to lead
_HALVING = 0.05  # of its share, by work in which it is beaten and finds no point
_PATIENCE = 0.5  # of a run's work so far: how long an outdated one may look for a better point
_NARROWED = 0.5  # of a run's gap; a cutoff that leaves less prunes enough to repay a new start
_GAP_SHARE = 0.4  # the rest of the gap is for the error of the tangents
_MARGIN = 1e-7  # the solver's tolerances can lift its bound this far past the optimum
_POINTS = 2  # of one turn; earlier ones lie far from the optimum
_LEAST_CLOSED = 0.5  # of a point's distance to the cutoff; with less, the rest needs branching


class MIPRounds:
    """Takes turns with the tree, and gets more of them while its bound is the better one."""

    def __init__(self, tree: Tree, root: NodeState, settings: Settings, monitor: Monitor) -> None:
        self._tree, self._settings, self._monitor = tree, settings, monitor
        self._mip = MIPRelaxation(tree.cut_loop, root, settings.allowed_gap(root.bound))
        is_of_use = self._mip.is_of_use() and not is_mostly_products(tree.lifted.problem)
        self._due = _DELAY if is_of_use else math.inf
        self._record = monitor.statistics.record("separator", "mip_rounds")
        self._run: MIPRun | None = None
        self._root_bound = root.bound
        self._work, self._bound, self._improvements = 0.0, -math.inf, 0
        self._fruitless = 0.0
        self._value = math.inf
        """Of the run's best point, in the relaxation. The run can prove no more than that."""
        self._found_at, self._cutoff = 0.0, math.inf
        self._is_refined = True
        """Whether cuts have removed that point, as they do wherever the model is convex."""
        self._is_check = False
        """Whether runs have wider rows and the tighter tolerance. A verdict needs both kinds."""
        self._claimed_at = -1
        """How many incumbents there had been at the last verdict."""

    def close(self) -> None:
        if self._run is not None:
            self._run.close()
        self._run = None

    def run_if_due(self) -> None:
        relaxation, monitor = self._tree.relaxation, self._monitor
        while relaxation.work >= self._due and not monitor.is_settled():
            started, before, bound = perf_counter(), relaxation.work, monitor.bound
            found = self._tree.incumbent.improvements
            work = self._take_turn() + relaxation.work - before
            is_of_help = self._tree.incumbent.improvements > found or not self._is_beaten()
            self._fruitless = 0.0 if is_of_help else self._fruitless + work
            self._record.count(started, int(monitor.bound > bound))
            self._work += work
            self._tree.note_other_search(work, self._bound)
            self._due += relaxation.work - before + self._trees_share() * work

    def _is_beaten(self) -> bool:
        cutoff = self._tree.incumbent.cutoff
        return cutoff - self._bound > _BEATEN * (cutoff - self._tree.bound())

    def _trees_share(self) -> float:
        """The tree's work for each unit of the MIP's. A narrow lead may be only a head start."""
        own, other, root = self._bound, self._tree.bound(), self._root_bound
        if self._work < _TRIAL:
            return 0.0
        if not (self._is_refined and own >= other):
            return _TRAILING * (1.0 + self._fruitless / _HALVING) / self._tree.outlook.need
        cutoff = self._tree.incumbent.cutoff
        is_clear = own - root > _LEAD * (other - root) or cutoff - other > _LEAD * (cutoff - own)
        return _LEADING if is_clear else 1.0

    def _take_turn(self) -> float:
        """Return the work, apart from that on the tree's LP."""
        offset = self._tree.lifted.offset
        try:
            with enforced(self._monitor.deadline):
                run = self._run = self._run or self._start()
        except OutOfTime:
            return 0.0
        before = run.work
        points = run.advance(_TURN)[:_POINTS]
        work = run.work - before
        for point in points[::-1]:
            self._value, self._found_at = float(self._tree.lifted.cost @ point) + offset, run.work
            work += self._refine(point)
        bound = self._mip.objective(run.bound)
        is_doubted = self._is_doubted(bound)
        self._report(-math.inf if is_doubted else bound)
        is_outdated = self._is_outdated(run)
        if run.has_ended or is_outdated or is_doubted:
            self.close()
            if is_doubted:
                self._is_check = not self._is_check
                self._claimed_at = self._tree.incumbent.improvements
            elif run.has_ended and (self._value == math.inf or not self._is_refined):
                self._due = math.inf
        return work

    def _is_doubted(self, bound: float) -> bool:
        """Whether it would end the search, on the word of one run alone."""
        incumbent = self._tree.incumbent
        closes = incumbent.value - bound <= self._settings.allowed_gap(incumbent.value) < math.inf
        is_verdict = closes or bound >= incumbent.cutoff
        return is_verdict and self._claimed_at != incumbent.improvements

    def _is_outdated(self, run: MIPRun) -> bool:
        """Whether a new run, with the latest cuts and cutoff, would do better."""
        cutoff = self._tree.incumbent.cutoff
        if run.work <= (1.0 + _PATIENCE) * self._found_at:
            return False
        if self._is_refined and self._value - self._gap() < cutoff:
            return True
        own = min(self._value, self._cutoff)
        return cutoff - self._bound < _NARROWED * (own - self._bound) and cutoff < math.inf

    def _start(self) -> MIPRun:
        incumbent, mip = self._tree.incumbent, self._mip
        if incumbent.point is not None and incumbent.improvements > self._improvements:
            self._improvements = incumbent.improvements
            mip.refine_around(incumbent.point)
        self._value, self._found_at, self._cutoff = math.inf, 0.0, incumbent.cutoff
        lp, integer = mip.program(incumbent.cutoff, self._is_check)
        return MIPRun(
            lp,
            integer,
            self._monitor.deadline,
            mip_abs_gap=self._gap() / mip.cost_scale,
            random_seed=(self._settings.seed + self._is_check) % 2**31,
            mip_feasibility_tolerance=_TOLERANCES[self._is_check],
        )

    def _gap(self) -> float:
        least = max(0.0, self._monitor.bound, -self._tree.incumbent.value)
        return _GAP_SHARE * self._settings.allowed_gap(least)

    def _refine(self, point: Floats) -> float:
        """Cut the point off, and look for an incumbent with its integers."""
        tree, deadline, work = self._tree, self._monitor.deadline, 0.0
        incumbent = tree.incumbent
        bound, point = self._mip.refine_at(point, incumbent.cutoff, deadline)
        if bound < incumbent.cutoff:
            work = tree.sub_nlp.polish(point, deadline)
        goal = incumbent.cutoff if incumbent.cutoff < math.inf else self._value
        self._is_refined = bound >= min(goal, self._value + _LEAST_CLOSED * (goal - self._value))
        return work

    def _report(self, bound: float) -> None:
        incumbent, monitor = self._tree.incumbent, self._monitor
        self._bound = max(self._bound, bound)
        if self._bound > incumbent.value + self._settings.allowed_gap(incumbent.value):
            bound, self._due = -math.inf, math.inf  # a point refutes it, so its word is worthless
        elif bound >= incumbent.cutoff:
            bound = incumbent.floor()
        elif bound > -math.inf:
            bound -= min(_MARGIN * max(1.0, abs(bound)), 0.1 * self._gap())
        monitor.update(monitor.nodes, len(self._tree.queue), bound, is_proved=False)
