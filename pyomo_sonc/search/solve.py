"""Solve a problem to global optimality."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.deadline import Deadline
from pyomo_sonc.search.elimination import solve_by_elimination
from pyomo_sonc.search.heuristics import starting_point
from pyomo_sonc.search.incumbent import Incumbent, PointCheck
from pyomo_sonc.search.mip import solve_as_mip
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.outcome import Outcome, Progress, Status
from pyomo_sonc.search.presolve import is_plainly_empty, presolve
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.search.unbounded import RayFinder
from pyomo_sonc.search.warm_up import ensure_compiled


def solve(
    problem: Problem,
    settings: Settings,
    deadline: Deadline,
    *,
    start: Floats | None = None,
    check: PointCheck | None = None,
    report: Callable[[Progress], None] | None = None,
) -> Outcome:
    """`start` has NaN for unknown values; `check` may veto an incumbent."""
    ensure_compiled(deadline)
    presolved = presolve(problem)
    incumbent = Incumbent(presolved, settings, check)
    monitor = Monitor(incumbent, settings, deadline, report)
    if is_plainly_empty(presolved.problem):
        return monitor.finish(math.inf)
    box = presolved.problem.box
    first = starting_point(start, box.lower, box.upper)
    incumbent.offer(first)
    with np.errstate(all="ignore"):
        for shortcut in (solve_by_elimination, solve_as_mip):
            shortcut(incumbent, settings, monitor)
            if monitor.is_settled():
                return monitor.finish(monitor.bound)
        return _search(Tree(incumbent, settings), first, monitor)


def _search(tree: Tree, first: Floats, monitor: Monitor) -> Outcome:
    deadline, rays = monitor.deadline, RayFinder(tree.polisher)
    tree.open(first, deadline)
    if rays.is_unbounded(deadline):
        return monitor.finish(-math.inf, Status.UNBOUNDED)
    monitor.update(0, 1, -math.inf)
    root = tree.solve_root(deadline)
    is_unbounded = False

    def should_stop() -> bool:
        nonlocal is_unbounded
        monitor.update(tree.nodes, len(tree.queue), tree.bound())
        is_unbounded = monitor.bound == -math.inf and rays.is_unbounded(deadline, root, tree.nodes)
        return is_unbounded or monitor.is_settled()

    tree.run(deadline, should_stop)
    monitor.update(tree.nodes, len(tree.queue), tree.bound())
    if is_unbounded:
        return monitor.finish(-math.inf, Status.UNBOUNDED)
    infinite = np.flatnonzero(np.isinf(root.upper - root.lower)[: len(first)])
    used = {v for p in tree.incumbent.presolved.problem.polynomials() for v in p.variables()}
    return monitor.finish(monitor.bound, needs_bounds=tuple(sorted(used & set(infinite.tolist()))))
