"""A dual bound, cuts and tighter variable bounds from the root node alone."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.lp.first_order import root_backend
from pyomo_sonc.presolve.simplify import Presolved, is_plainly_empty, presolve
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.root.shared_cuts import cuts_for_other_solvers
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.search.warm_up import prepare_kernels
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced

_TIGHTENING_WORK = 0.1  # less than a search's root gets, as no tree repays it
_MARGIN = 1e-6  # other solvers' feasibility tolerance
_MOST_POLISHED = 200  # a local solve's time grows with the cube of the variables


@dataclass(frozen=True)
class RootBound:
    """What the root node proves."""

    value: float
    """+inf if the problem is proved infeasible."""
    cuts: tuple[Polynomial, ...]
    """Each is nonnegative at every feasible point of `box`."""
    box: Box
    finished: bool


class _OptimumKeeper(Incumbent):
    """Cuts off only what is clearly worse than the incumbent, so every optimal point stays."""

    def _cutoff_for(self, value: float) -> float:
        return value + _MARGIN * max(1.0, abs(value))


def root_bound(
    problem: Problem,
    deadline: Deadline,
    *,
    circuits: bool,
    tighten: bool = False,
    cuts: bool = True,
    has_other_bound: bool = False,
) -> RootBound:
    """With `circuits`, the value is never below the one without.

    Raises `OutOfTime` if the deadline passes before there is any.
    """
    prepare_kernels(problem, deadline)
    with enforced(deadline):
        presolved = presolve(problem)
    if is_plainly_empty(presolved.problem):
        return RootBound(math.inf, (), problem.box, True)
    with np.errstate(all="ignore"):
        value, best, box, has_more = _solve_root(presolved, circuits, has_other_bound, deadline)
        box = box if tighten else problem.box
        found: tuple[Polynomial, ...] = ()
        with suppress(OutOfTime):
            if circuits and cuts and value < math.inf and not deadline.expired():
                found = cuts_for_other_solvers(replace(problem, box=box), best, deadline)
            if has_more and not deadline.expired():
                value = max(value, _solve_root(presolved, False, has_other_bound, deadline)[0])
    return RootBound(value, found, box, not deadline.expired())


def _solve_root(
    presolved: Presolved, circuits: bool, has_other_bound: bool, deadline: Deadline
) -> tuple[float, float, Box, bool]:
    """The bound, the best value, the tightened box, and whether the plain LP may do better."""
    settings, original = Settings(sonc=circuits), presolved.original
    with enforced(deadline):
        incumbent = _OptimumKeeper(presolved, settings)
        tree = Tree(incumbent, settings)
    tree.relaxation.backend = root_backend(tree.lifted.columns.products, has_other_bound)
    tree.sub_nlp.most_variables = _MOST_POLISHED
    tree.open(None, deadline)
    root = tree.solve_root(deadline, _TIGHTENING_WORK)
    if root.bound >= incumbent.cutoff:
        return incumbent.value, incumbent.value, original.box, False
    lower, upper = root.lower[: original.size], root.upper[: original.size]
    # Other solvers' tolerances would make a range as narrow as the optimum's own infeasible.
    margin = np.where(
        original.integer, 0.0, _MARGIN * np.maximum(1.0, np.minimum(abs(lower), abs(upper)))
    )
    lower = np.where(lower > -1e12, np.fmax(lower - margin, original.box.lower), original.box.lower)
    upper = np.where(upper < 1e12, np.fmin(upper + margin, original.box.upper), original.box.upper)
    for step in presolved.objective.substitutions:
        v = step.variable
        lower[v], upper[v] = original.box.lower[v], original.box.upper[v]
    is_open = incumbent.point is None or incumbent.value - root.bound > 1e-8 * max(
        1, abs(root.bound)
    )
    has_more = tree.cut_loop.uses_sonc and is_open
    return min(root.bound, incumbent.value), incumbent.value, Box(lower, upper), has_more
