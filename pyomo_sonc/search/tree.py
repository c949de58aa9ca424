"""The branch-and-bound loop."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.presolve.convex_quadratics import with_convex_forms_as_squares
from pyomo_sonc.relax.cut_loop import NODE_LIMITS, ROOT_LIMITS, CutLoop, NodeState, gap_to
from pyomo_sonc.relax.lifting.centred import with_dense_parts_defined
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.lifting.logarithms import with_terms_in_logarithms
from pyomo_sonc.relax.propagators.interface import Occasion, Timing
from pyomo_sonc.relax.propagators.registry import Propagation
from pyomo_sonc.relax.relaxation import Relaxation, backend_named
from pyomo_sonc.search.branching.brancher import Brancher
from pyomo_sonc.search.branching.pseudocosts import Pseudocosts
from pyomo_sonc.search.heuristics.borrowed_tree import BorrowedTree
from pyomo_sonc.search.heuristics.interface import HeuristicContext
from pyomo_sonc.search.heuristics.scheduler import Scheduler
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.node import Node, NodeQueue
from pyomo_sonc.search.root.root_node import RootNode
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import Statistics

_DIVE_REACH = 0.3  # of the gap; a dive further above the best bound seldom ends in an incumbent
_TIGHTEN_SHARE = 0.1  # of the tree's work: below the root, tightening pays on few models
_TIGHTEN_WORK = 0.2  # at one node: a pass over some hundred variables


class Tree:
    """Every point below the incumbent's cutoff lies in an open node, or in one set aside."""

    def __init__(
        self, incumbent: Incumbent, settings: Settings, statistics: Statistics | None = None
    ) -> None:
        self.incumbent = incumbent
        problem = with_convex_forms_as_squares(
            with_terms_in_logarithms(incumbent.presolved.problem)
        )
        with_dense_parts, count = with_dense_parts_defined(problem)
        order = incumbent.presolved.order.pairs()
        self.lifted = LiftedProblem(
            with_dense_parts, minimisers_only=True, centred=count, order=order
        )
        self.relaxation = Relaxation(self.lifted, backend_named(settings.lp_solver))
        self.queue = NodeQueue(self.lifted.columns.variables)
        self.pseudocosts = Pseudocosts(self.lifted.columns.variables)
        self.nodes = 0
        self.set_aside = math.inf
        """The least bound among the boxes that could be neither closed nor split."""
        self.sub_nlp = SubNLP(incumbent)
        self.cut_loop = CutLoop(self.relaxation, settings.sonc, statistics)
        self.statistics = self.cut_loop.statistics
        self._propagation = Propagation(self.cut_loop)
        self._brancher = Brancher(self.cut_loop, self.pseudocosts)
        self.borrowed = BorrowedTree(self.cut_loop, self._brancher)
        context = HeuristicContext(
            incumbent, self.borrowed, self.sub_nlp, settings.seed, problem.box
        )
        self._heuristics, self.outlook = Scheduler(context, self.statistics), context.outlook
        self._other_work, self._other_bound = 0.0, -math.inf
        self._has_integers = bool(problem.integer.any())
        self._next_tightening = 0.0
        self._pruned_at = math.inf

    def bound(self) -> float:
        return min(self.queue.bound(), self.set_aside, self.incumbent.floor())

    def open(self, start: Floats | None, deadline: Deadline) -> None:
        """Heuristics before the root: an incumbent is what gives free variables a range."""
        self._heuristics.open(start, deadline)

    def exhaust_heuristics(self, deadline: Deadline) -> None:
        """Go on with those that need no node, for a caller that wants points alone."""
        self._heuristics.portfolio.exhaust(deadline)

    def note_other_search(self, work: float, bound: float) -> None:
        """Tell the heuristics of work on the bound that was done outside the tree."""
        self._heuristics.portfolio.note_other_search(work, bound)
        if bound >= self.bound():
            self._other_work, self._other_bound = self._other_work + work, bound

    def solve_root(self, deadline: Deadline, tightening_work: float = 0.5) -> NodeState:
        """Bound the whole box, and queue what is left of it."""
        root = RootNode(self.cut_loop, self._propagation, self.incumbent, self._heuristics)
        box = root.solve(self.incumbent.presolved.problem.box, tightening_work, deadline)
        self.nodes += 1
        if box.bound < self.incumbent.cutoff:
            self.adopt_root(box.lower, box.upper)
            self.queue.push(Node(box.bound, box.lower, box.upper, 0, self.borrowed.root_cuts))
        return box

    def adopt_root(self, lower: Floats, upper: Floats, work: float = 0.0) -> None:
        """Take the root's column ranges as the scale for branching and for random starts.

        `work` is what another process spent on it, which pays for strong branching near the top.
        """
        self._brancher.credit(work)
        self.borrowed.root_cuts = self.relaxation.save()
        size = self.lifted.problem.size
        self._brancher.splitter.measure_against(lower, upper)
        self._heuristics.context.root_box = Box(lower[:size].copy(), upper[:size].copy())

    def run(self, deadline: Deadline, should_stop: Callable[[], bool]) -> None:
        """Search until no node is open, or until told to stop; `bound` is valid at each asking."""
        dive: Node | None = None
        while self.queue or dive:
            if dive and (deadline.expired() or not self._keeps_diving(dive)):
                self.queue.push(dive)
                dive = None
            if dive is None and (deadline.expired() or should_stop()):
                break
            children = self._expand(dive or self.queue.pop(), deadline)
            dive = children.pop(0) if children else None
            for child in children:
                self.queue.push(child)
            if self.incumbent.cutoff < self._pruned_at:
                self._pruned_at = self.incumbent.cutoff
                self.queue.drop_above(self._pruned_at)

    def _expand(self, node: Node, deadline: Deadline) -> list[Node]:
        incumbent = self.incumbent
        self.nodes += 1
        bound = max(min(node.bound, self.bound()), self._other_bound)
        self.outlook.watch(self.relaxation.work + self._other_work, bound, incumbent.value)
        box = self._bound(node, deadline)
        if box.bound < incumbent.cutoff and box.solution and box.solution.point is not None:
            if incumbent.offer(box.solution.point):
                self.sub_nlp.polish(box.solution.point, deadline)
            elif box.solution.is_near_miss:
                incumbent.offer_loosely(box.solution.point)
            self._heuristics.run(box, self.relaxation.work, deadline)
            self._tighten(box, deadline)
        if box.bound >= incumbent.cutoff:
            return []
        children = self._brancher.branch(box, node.depth, incumbent.cutoff, deadline)
        if children is None:
            self._settle(box, deadline)
        return children or []

    def _bound(self, node: Node, deadline: Deadline) -> NodeState:
        box = NodeState(node.bound, *self.lifted.ranges(node.lower, node.upper))
        self.relaxation.restore(node.warm_start)
        effort = ROOT_LIMITS if node.warm_start is None else NODE_LIMITS
        self.cut_loop.bound(box, self.incumbent.cutoff, effort, deadline)
        cutoff = self.incumbent.cutoff
        occasion = Occasion(
            Timing.EVERY_NODE, cutoff, deadline, 0.0, self.nodes, self.incumbent.point
        )
        if box.bound < cutoff and self._propagation.run(box, occasion):
            self.cut_loop.bound(box, cutoff, ROOT_LIMITS, deadline)
        has_stalled = not box.bound - node.parent_bound > 1e-3 * gap_to(node.parent_bound, cutoff)
        box.stalls = node.stalls + 1 if has_stalled else 0
        if node.origin is not None:
            self.pseudocosts.learn(node.origin, box.bound, self.incumbent.cutoff)
        return box

    def _tighten(self, box: NodeState, deadline: Deadline) -> None:
        relaxation, cutoff = self.relaxation, self.incumbent.cutoff
        if relaxation.work < self._next_tightening or box.bound >= cutoff:
            return
        started = relaxation.work
        occasion = Occasion(
            Timing.BUDGETED, cutoff, deadline, _TIGHTEN_WORK, self.nodes, self.incumbent.point
        )
        self._propagation.run(box, occasion)
        self.cut_loop.bound(box, cutoff, NODE_LIMITS, deadline)
        self._next_tightening = started + (relaxation.work - started) / _TIGHTEN_SHARE

    def _settle(self, box: NodeState, deadline: Deadline) -> None:
        """Look for the best point of a box that cannot be split, and keep its bound."""
        point = None if box.solution is None else box.solution.point
        point = np.clip(0.0, box.lower, box.upper) if point is None else point
        self.sub_nlp.polish(point, deadline)
        self.incumbent.offer_loosely(point)
        by_ranges = self.lifted.interval_bound(box.lower, box.upper)  # the LP may have failed
        self.set_aside = min(self.set_aside, max(box.bound, by_ranges))

    def _keeps_diving(self, node: Node) -> bool:
        """Dives find incumbents, but leave the bound where it is."""
        if not self.queue or self.nodes % 32 == 0:
            return False
        if self.incumbent.point is None:
            return node.depth < 4 * self.lifted.columns.variables and node.bound > -math.inf
        reach = _DIVE_REACH * (self.incumbent.cutoff - self.queue.bound())
        return self._has_integers and node.bound - self.queue.bound() < reach < math.inf
