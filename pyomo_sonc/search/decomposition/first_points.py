"""The tree's heuristics without the tree, so that a decomposition starts from a good point."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.presolve.simplify import is_plainly_empty, presolve
from pyomo_sonc.search.heuristics.portfolio import relative_size
from pyomo_sonc.search.incumbent import Incumbent, PointCheck
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced

_SMALL = 0.4  # of a large model; below it, masters and subproblems are as quick as heuristics


def search_for_points(
    problem: Problem, settings: Settings, start: Floats | None, take: PointCheck, deadline: Deadline
) -> None:
    """`take` gets each better point, and says whether it is feasible."""
    if relative_size(problem) < _SMALL or not problem.integer.any():
        return
    with suppress(OutOfTime), np.errstate(all="ignore"):
        with enforced(deadline):
            presolved = presolve(problem)
            if is_plainly_empty(presolved.problem):
                return
            tree = Tree(Incumbent(presolved, settings, take), settings)
        tree.open(start, deadline)
        tree.exhaust_heuristics(deadline)
