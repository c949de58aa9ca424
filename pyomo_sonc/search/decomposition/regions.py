"""Safe bounds on the parts of a problem that discrete decisions mark out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.presolve.convex_quadratics import with_convex_forms_as_squares
from pyomo_sonc.presolve.simplify import is_plainly_empty, simplify, with_integer_bounds
from pyomo_sonc.relax.cut_loop import NODE_LIMITS, ROOT_LIMITS, CutLoop, NodeState
from pyomo_sonc.relax.cut_pool import WarmStart
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.propagators.interface import Occasion, Timing
from pyomo_sonc.relax.propagators.registry import Propagation
from pyomo_sonc.relax.relaxation import Relaxation, backend_named
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.warm_up import prepare_kernels
from pyomo_sonc.support.deadline import Deadline

Restriction = Mapping[int, tuple[float, float]]
"""A narrower range for each of some variables."""

_ROOT_TIGHTENING_WORK = 0.1  # small, as it is spent again for each new incumbent
_ROOT_PASSES = 3  # later passes gain little, and the next incumbent brings more
_LEAST_SHRINKAGE = 0.05  # of some range, or another pass would see nearly the same LP


@dataclass(frozen=True, eq=False)
class Region:
    """A box of columns, with a bound and cuts that hold for its points below the cutoff."""

    bound: float
    lower: Floats
    upper: Floats
    cuts: WarmStart | None = None
    point: Floats | None = None
    """The solution of its LP."""


class Regions:
    """One lifted LP, bounded on one box after another. The variables keep their numbers."""

    def __init__(self, problem: Problem, settings: Settings, deadline: Deadline) -> None:
        prepare_kernels(problem, deadline)
        problem = with_integer_bounds(problem)
        is_empty = is_plainly_empty(problem)
        if not is_empty:
            problem = with_convex_forms_as_squares(simplify(problem))
        self.lifted = LiftedProblem(problem)
        self.relaxation = Relaxation(self.lifted, backend_named(settings.lp_solver))
        self.cut_loop = CutLoop(self.relaxation, settings.sonc)
        self.cutoff = math.inf
        """Only points at or below it are still sought, and no region's bound is above it."""
        self._propagation = Propagation(self.cut_loop)
        self.deadline = deadline
        box = NodeState(math.inf, *self.lifted.ranges(problem.box.lower, problem.box.upper))
        if not is_empty:
            box.bound = -math.inf
            with np.errstate(all="ignore"):
                first_bound(self.cut_loop, box, math.inf, deadline)
        self.root = self._region(box)
        self.lower_cutoff(math.inf)

    def lower_cutoff(self, cutoff: float) -> None:
        """Shrink the root to the points at or below a value that has been reached."""
        self.cutoff = cutoff
        for _ in range(_ROOT_PASSES):
            before = self.root
            self.root = self.within(before, {}, _ROOT_TIGHTENING_WORK)
            if not narrowed_columns(self.root, before, _LEAST_SHRINKAGE).any():
                break

    def within(self, parent: Region, restriction: Restriction, tightening: float = 0.0) -> Region:
        """Bound a part of a region. `tightening` is the work allowed for shrinking it by LPs."""
        box = NodeState(parent.bound, parent.lower.copy(), parent.upper.copy())
        for column, (low, high) in restriction.items():
            box.lower[column] = max(low, box.lower[column])
            box.upper[column] = min(high, box.upper[column])
            if box.lower[column] > box.upper[column]:
                box.bound = math.inf
        self.relaxation.restore(parent.cuts)
        effort = ROOT_LIMITS if tightening else NODE_LIMITS
        with np.errstate(all="ignore"):
            if box.bound < self.cutoff:
                self.cut_loop.bound(box, self.cutoff, effort, self.deadline)
            if box.bound < self.cutoff and tightening:
                occasion = Occasion(Timing.BUDGETED, self.cutoff, self.deadline, tightening)
                self._propagation.run(box, occasion)
            if box.bound < self.cutoff and tightening:
                self.cut_loop.bound(box, self.cutoff, effort, self.deadline)
        return self._region(box)

    def is_empty(self, region: Region) -> bool:
        """Whether it has no point below the cutoff, in which case its ranges mean nothing."""
        return region.bound >= self.cutoff

    def _region(self, box: NodeState) -> Region:
        point = None if box.solution is None else box.solution.point
        bound = float(min(box.bound, self.cutoff))
        return Region(bound, box.lower, box.upper, self.relaxation.save(), point)


def narrowed_columns(inner: Region, outer: Region, share: float) -> np.ndarray:
    """For each column, whether it has lost this share of its range, or an infinite end."""
    with np.errstate(invalid="ignore"):
        is_shorter = inner.upper - inner.lower < (1 - share) * (outer.upper - outer.lower)
    gains_lower = np.isinf(outer.lower) & np.isfinite(inner.lower)
    return is_shorter | gains_lower | (np.isinf(outer.upper) & np.isfinite(inner.upper))
