"""Search independent parts in trees of their own, whose sizes then add up and do not multiply."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.polynomial import ONE
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.presolve.separable import independent_parts
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.presolve.symmetry.order import symmetry_order
from pyomo_sonc.search.checkpoint.checkpoints import Checkpoints
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.parallel.coordinator import Coordinator, SharedTree
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import enforced

_TURN = 0.05  # work; short, so that the part with the widest gap is chosen anew often
_GAP_SHARE = 0.5  # the rest leaves room for the rounding of the parts' sum
_WORK_WITHOUT_BOUND = 0.5  # such a part may be unbounded, which only the whole tree looks into


class _Part(SharedTree):
    """One part, with its own incumbent and tree."""

    def __init__(
        self,
        variables: list[int],
        problem: Problem,
        settings: Settings,
        start: Floats,
        monitor: Monitor,
        checkpoints: Checkpoints,
    ) -> None:
        self.variables, deadline = variables, monitor.deadline
        with enforced(deadline):
            self.incumbent = Incumbent(presolve(problem), settings)
            order = symmetry_order(self.incumbent.presolved.problem)
        self.incumbent.offer(start[variables])
        saved = checkpoints.resume_part(self.incumbent, settings, order)
        with enforced(deadline):
            super().__init__(Tree(self.incumbent, settings, monitor.statistics), settings)
        if len(saved.start.boxes):
            self.tree.open(start[variables], deadline)
            self.root = self.tree.solve_root(deadline, tightening_work=_TURN)
        else:  # an earlier solve finished it
            self.tree.set_aside = saved.start.set_aside
        saved.follow(self.tree, self.lent)

    def gap(self) -> float:
        return self.incumbent.value - self.bound()

    def take_turn(self, most_nodes: float, coordinator: Coordinator) -> None:
        tree = self.tree
        work, nodes = tree.relaxation.work + _TURN, tree.nodes + min(most_nodes, 100)
        coordinator.search(tree, lambda: tree.relaxation.work > work or tree.nodes >= nodes)


def search_parts(
    coordinator: Coordinator,
    settings: Settings,
    monitor: Monitor,
    first: Floats,
    checkpoints: Checkpoints,
) -> None:
    """Improve the incumbent and the monitor's bound. The whole tree can go on from there."""
    whole = coordinator.tree
    incumbent, deadline = whole.incumbent, monitor.deadline
    problem = incumbent.presolved.problem
    with enforced(deadline):
        pieces = [] if monitor.is_settled() else independent_parts(problem)
    if not pieces:
        return
    # The parts' values may cancel, so each is allowed only its share of the least gap possible.
    allowed = settings.allowed_gap(max(0.0, monitor.bound, -incumbent.value))
    own = replace(
        settings, rel_gap=0.0, abs_gap=_GAP_SHARE * allowed / len(pieces), cutoff=math.inf
    )
    point = (first if incumbent.point is None else incumbent.point).copy()
    parts: list[_Part] = []
    for variables, piece in pieces:
        if deadline.expired():
            _combine(parts, point, incumbent)
            return
        parts.append(_Part(variables, piece, own, point, monitor, checkpoints))
        monitor.update(whole.nodes, len(whole.queue), whole.bound())  # saves the roots so far
    checkpoints.forget_other_parts()
    _take_turns(parts, point, coordinator, monitor, settings.node_limit or math.inf)


def _take_turns(
    parts: list[_Part], point: Floats, coordinator: Coordinator, monitor: Monitor, limit: float
) -> None:
    """The part with the widest gap is searched here, and lends to the workers first."""
    whole, combined = coordinator.tree, -1
    constant = whole.incumbent.presolved.problem.objective.coefficient(ONE)
    offset = whole.nodes - sum(part.tree.nodes for part in parts)

    def take_stock() -> None:
        nonlocal combined
        if combined < (combined := sum(part.incumbent.improvements for part in parts)):
            _combine(parts, point, whole.incumbent)
        whole.nodes = offset + sum(part.tree.nodes for part in parts)
        bound = _total([constant, *(part.bound() for part in parts)])
        monitor.update(whole.nodes, sum(part.open_nodes() for part in parts), bound)

    take_stock()
    while not monitor.is_settled():
        ranked = sorted((p for p in parts if p.open_nodes()), key=_Part.gap, reverse=True)
        if not ranked or (
            ranked[0].bound() == -math.inf and ranked[0].tree.relaxation.work > _WORK_WITHOUT_BOUND
        ):
            break
        coordinator.exchange(ranked)
        if part := next((p for p in ranked if p.tree.queue), None):
            part.take_turn(limit - whole.nodes, coordinator)
        else:
            coordinator.wait()
        take_stock()
    coordinator.recall()
    take_stock()


def _combine(parts: list[_Part], point: Floats, incumbent: Incumbent) -> None:
    for part in parts:
        if part.incumbent.point is not None:
            point[part.variables] = part.incumbent.point
    incumbent.offer_loosely(point)


def _total(bounds: list[float]) -> float:
    """Rounded down. One infeasible part makes the whole infeasible."""
    if math.inf in bounds:
        return math.inf
    return sum(bounds) - ROUNDING * len(bounds) * sum(map(abs, bounds))
