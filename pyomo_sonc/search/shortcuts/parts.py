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
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline, enforced

_TURN = 0.05  # work; short, so that the part with the widest gap is chosen anew often
_GAP_SHARE = 0.5  # the rest leaves room for the rounding of the parts' sum
_WORK_WITHOUT_BOUND = 0.5  # such a part may be unbounded, which only the whole tree looks into


class _Part:
    """One part, with its own incumbent and tree."""

    def __init__(
        self,
        variables: list[int],
        problem: Problem,
        settings: Settings,
        start: Floats,
        monitor: Monitor,
    ) -> None:
        self.variables, deadline = variables, monitor.deadline
        with enforced(deadline):
            self.incumbent = Incumbent(presolve(problem), settings)
        self.incumbent.offer(start[variables])
        with enforced(deadline):
            self.tree = Tree(self.incumbent, settings, monitor.statistics)
        self.tree.open(start[variables], deadline)
        self.tree.solve_root(deadline, tightening_work=_TURN)

    def gap(self) -> float:
        return self.incumbent.value - self.tree.bound()

    def take_turn(self, most_nodes: float, deadline: Deadline) -> None:
        tree = self.tree
        work, nodes = tree.relaxation.work + _TURN, tree.nodes + min(most_nodes, 100)
        tree.run(deadline, lambda: tree.relaxation.work > work or tree.nodes >= nodes)


def search_parts(
    whole: Tree, settings: Settings, monitor: Monitor, first: Floats, patience: float
) -> None:
    """Improve the incumbent and the monitor's bound. `whole` can go on from where this stops.

    It stops once a part has had `patience` of work.
    """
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
            break
        parts.append(_Part(variables, piece, own, point, monitor))
    while True:
        _combine(parts, point, incumbent)
        if len(parts) == len(pieces):
            bound = _total([problem.objective.coefficient(ONE), *(p.tree.bound() for p in parts)])
            monitor.update(whole.nodes, sum(len(p.tree.queue) for p in parts), bound)
        part = max((p for p in parts if p.tree.queue), key=_Part.gap, default=None)
        if part is None or monitor.is_settled():
            return
        is_bounded = part.tree.bound() > -math.inf
        if part.tree.relaxation.work > (patience if is_bounded else _WORK_WITHOUT_BOUND):
            return
        before = part.tree.nodes
        part.take_turn((settings.node_limit or math.inf) - whole.nodes, deadline)
        whole.nodes += part.tree.nodes - before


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
