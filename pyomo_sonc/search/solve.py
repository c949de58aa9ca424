"""Solve a problem to global optimality."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.presolve.simplify import is_plainly_empty, presolve
from pyomo_sonc.search.checkpoint.checkpoints import Checkpoints
from pyomo_sonc.search.checkpoint.file_format import CheckpointFile
from pyomo_sonc.search.heuristics.start import starting_point
from pyomo_sonc.search.incumbent import Incumbent, PointCheck
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.outcome import Outcome, Progress, Status
from pyomo_sonc.search.parallel.coordinator import Coordinator
from pyomo_sonc.search.parallel.workers import open_workers
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.shortcuts.elimination import solve_by_elimination
from pyomo_sonc.search.shortcuts.mip import solve_as_mip
from pyomo_sonc.search.shortcuts.mip_rounds import MIPRounds
from pyomo_sonc.search.shortcuts.parts import search_parts
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.search.unbounded import RayFinder
from pyomo_sonc.search.warm_up import CompilationInterrupted, prepare_kernels
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced

_SHORTCUTS = (solve_by_elimination, solve_as_mip)
"""Each may settle the problem without a tree. They run in this process, and leave no nodes."""


def solve(
    problem: Problem,
    settings: Settings,
    deadline: Deadline,
    *,
    start: Floats | None = None,
    check: PointCheck | None = None,
    report: Callable[[Progress], None] | None = None,
    threads: int = 1,
    executor: Any = None,
    checkpoint: CheckpointFile | None = None,
) -> Outcome:
    """`start` has NaN for unknown values; `check` may veto an incumbent."""
    try:
        prepare_kernels(problem, deadline)
        with enforced(deadline):
            presolved = presolve(problem)
            incumbent = Incumbent(presolved, settings, check)
    except CompilationInterrupted:
        return Outcome(Status.INTERRUPTED, None, math.inf, -math.inf, 0)
    except OutOfTime:
        return Outcome(Status.stopped_by(deadline), None, math.inf, -math.inf, 0)
    checkpoints = Checkpoints(checkpoint, incumbent)
    monitor = Monitor(incumbent, settings, deadline, report, checkpoints.save_if_due)
    with np.errstate(all="ignore"):
        monitor.start_from(*checkpoints.resume(settings, deadline, solve))
        if is_plainly_empty(presolved.problem):
            monitor.start_from(math.inf)
        if not presolved.problem.objective.degree():
            monitor.start_from(presolved.problem.objective.coefficient(ONE))
        box = presolved.problem.box
        first = starting_point(start, box.lower, box.upper)
        try:
            if not monitor.is_proved_empty():
                # A whole start may be an earlier answer, which met its rows only to the tolerance.
                is_whole = start is not None and not np.isnan(start).any()
                with enforced(deadline):
                    (incumbent.offer_loosely if is_whole else incumbent.offer)(first)
            if not monitor.is_settled():
                with enforced(deadline):
                    checkpoints.break_symmetry()
            for shortcut in () if checkpoints.has_branched else _SHORTCUTS:
                if not monitor.is_settled():
                    shortcut(incumbent, settings, monitor)
            if monitor.is_settled():
                outcome = monitor.finish(monitor.bound)
            else:
                with open_workers(threads, executor, settings, deadline) as workers:
                    with enforced(deadline):
                        tree = Tree(incumbent, settings, monitor.statistics)
                    coordinator = Coordinator(tree, settings, deadline, workers)
                    outcome = _search(coordinator, settings, start, monitor, checkpoints)
        except OutOfTime:
            outcome = monitor.finish(monitor.bound)
    checkpoints.save(outcome.bound, outcome.trusts_mip_solver)
    return outcome


def _search(
    coordinator: Coordinator,
    settings: Settings,
    start: Floats | None,
    monitor: Monitor,
    checkpoints: Checkpoints,
) -> Outcome:
    tree, deadline = coordinator.tree, monitor.deadline
    rays = RayFinder(tree.sub_nlp)
    tree.open(start, deadline)
    if rays.is_unbounded(deadline):
        return monitor.finish(-math.inf, Status.UNBOUNDED)
    monitor.update(0, 1, -math.inf)
    root = tree.solve_root(deadline)
    checkpoints.follow(tree, coordinator.lent)
    monitor.update(tree.nodes, coordinator.open_nodes(), coordinator.bound())
    box = tree.lifted.problem.box
    first = starting_point(start, box.lower, box.upper)
    search_parts(coordinator, settings, monitor, first, checkpoints)
    rounds = MIPRounds(tree, root, settings, monitor)
    is_unbounded = False

    def should_stop() -> bool:
        nonlocal is_unbounded
        monitor.update(tree.nodes, coordinator.open_nodes(), coordinator.bound())
        if monitor.bound == -math.inf and rays.is_unbounded(deadline, root, tree.nodes):
            is_unbounded = True
        rounds.run_if_due()
        return is_unbounded or monitor.is_settled()

    with closing(rounds):
        coordinator.run(root, should_stop)
    monitor.update(tree.nodes, coordinator.open_nodes(), coordinator.bound())
    if is_unbounded:
        return monitor.finish(-math.inf, Status.UNBOUNDED)
    infinite = np.flatnonzero(np.isinf(root.upper - root.lower)[: len(first)])
    used = tree.incumbent.presolved.problem.used_variables()
    return monitor.finish(monitor.bound, needs_bounds=tuple(sorted(used & set(infinite.tolist()))))
