"""Bound one box: propagate, solve the LP, cut, and repeat while it pays."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.lp.safe_bound import tighten_by_reduced_costs
from pyomo_sonc.relax.relaxation import LPSolution, Relaxation
from pyomo_sonc.relax.relevance import allow_errors, raise_to_tolerances
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.relax.separators.registry import SEPARATORS
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import PluginRecord, Statistics

_TOLERANCE = 1e-4  # of a column's size; like the default gap, which smaller errors seldom hold open


@dataclass(frozen=True)
class CutLimits:
    """When the cut loop stops."""

    rounds: int
    least_gain: float
    """A round must close this share of the gap, or it counts as a stall."""
    stalls: int
    oldest_cut: int
    least_promise: float
    """A cut must promise this share of the gap, at the LP's prices."""


# The root's cuts and bound serve every node, so it goes on while they gain anything.
ROOT_LIMITS = CutLimits(rounds=60, least_gain=0.003, stalls=4, oldest_cut=3, least_promise=3e-4)
# Below it, a round must gain about what a split would, as both cost one LP.
NODE_LIMITS = CutLimits(rounds=12, least_gain=0.1, stalls=1, oldest_cut=2, least_promise=3e-3)
ONE_SOLVE = CutLimits(rounds=1, least_gain=1.0, stalls=1, oldest_cut=2, least_promise=3e-3)
"""For strong branching."""


@dataclass
class NodeState:
    """A box after bounding; its ranges hold every point of it at or below the cutoff."""

    bound: float
    lower: Floats
    upper: Floats
    solution: LPSolution | None = None
    """The last LP that gave a point."""
    stalls: int = 0
    """For how many splits in a row the bound has hardly risen."""
    guess: Floats | None = None
    """Values of the variables that a propagator thinks worth a local solve."""


class CutLoop:
    """Calls the LP and the separators in turn, and keeps the separators' records."""

    def __init__(
        self, relaxation: Relaxation, circuits: bool, statistics: Statistics | None = None
    ) -> None:
        self.relaxation = relaxation
        self.lifted = lifted = relaxation.lifted
        self.statistics = statistics or Statistics()
        found = (kind.detect(lifted) for kind in SEPARATORS if circuits or not kind.is_sonc)
        self.separators = [separator for separator in found if separator is not None]
        self.allows_sonc = circuits
        self.uses_sonc = any(separator.is_sonc for separator in self.separators)
        self._records = [self.statistics.record("separator", s.name) for s in self.separators]
        calls = lifted.calls.defining
        inner = {v for m in lifted.columns.monomials[lifted.columns.variables :] for v, _ in m}
        inner.update(calls["base"].tolist())
        self._inner_calls = integers(j for j in calls["result"].tolist() if j in inner)
        """Those within a product or another call, whose errors have no price until they are cut."""
        self._newest: list[tuple[PluginRecord, int, int]] = []
        """Whose the rows are that no LP has priced yet, with the first and the end of them."""

    def start(self, lower: Floats, upper: Floats, deadline: Deadline) -> None:
        """Add the cuts that are worth having before the first LP."""
        self._collect(lambda s: s.start(lower, upper, self.lifted.rows, deadline))

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats) -> None:
        """Add the cuts that are tight at a point in the variables."""
        point = np.nan_to_num(self.lifted.lift(np.array(self.lifted.problem.extended(point))))
        self._collect(lambda s: s.add_tangents(lower, upper, point, self.lifted.rows))

    def add_facets(self, lower: Floats, upper: Floats) -> None:
        """Add the rows that another solver needs in place of the separators."""
        for separator in self.separators:
            separator.add_facets(lower, upper, self.lifted.rows)

    def separate(
        self,
        lower: Floats,
        upper: Floats,
        point: Floats,
        precision: float = 1.0,
        negligible: Floats | float = 0.0,
    ) -> bool:
        """Add the cuts that the point violates; False if there is none."""
        rows, tolerance = self.lifted.rows, np.empty(len(point))
        tolerance[:] = negligible
        raise_to_tolerances(lower, upper, point, precision * _TOLERANCE, tolerance)
        self._collect(lambda s: s.separate(lower, upper, point, tolerance, rows))
        self.relaxation.work += 3e-5 + 5e-7 * len(point)
        return bool(self._newest)

    def _collect(self, ask: Callable[[Separator], None]) -> None:
        size, self._newest = self.lifted.rows.size, []
        end = size.item()
        for separator, record in zip(self.separators, self._records, strict=True):
            first, started = end, perf_counter()
            ask(separator)
            end = size.item()
            record.count(started, end - first)
            if end > first:
                self._newest.append((record, first, end))

    def _count_binding(self, solution: LPSolution) -> None:
        if solution.multipliers is not None:
            for record, first, end in self._newest:
                record.binding += int(np.count_nonzero(solution.multipliers[first:end]))
        self._newest = []

    def negligible(self, solution: LPSolution, worthwhile: float) -> Floats | float:
        """The error in each column whose cut would gain the LP less than `worthwhile`."""
        lifted, point, weight = self.lifted, solution.point, solution.weight
        if point is None or weight is None or not 0.0 < worthwhile < math.inf:
            return 0.0
        error, allowed = np.empty(len(point)), np.empty(len(point))
        lifted.errors(point, error)
        allow_errors(lifted.rows, lifted.model_rows.stop, point, error, weight, worthwhile, allowed)
        if len(self._inner_calls):
            allowed[self._inner_calls] = 0.0
        return allowed

    def bound(
        self, box: NodeState, cutoff: float, effort: CutLimits, deadline: Deadline
    ) -> NodeState:
        """Raise the box's bound and narrow its ranges, in place, from the LP's current cuts."""
        lower, upper, stalls, needs_propagation = box.lower, box.upper, 0, True
        for round_number in range(effort.rounds):
            if needs_propagation and not self.lifted.propagate(lower, upper, cutoff):
                box.bound = math.inf
            if box.bound >= cutoff or deadline.expired():
                break
            solution = self.relaxation.minimise_objective(lower, upper, deadline, cutoff)
            self._count_binding(solution)
            previous, box.bound = box.bound, max(box.bound, solution.bound)
            if box.bound >= cutoff or solution.point is None:
                break
            box.solution = solution
            needs_propagation = self.narrow(box, solution, cutoff - solution.bound) > 0.05
            self.relaxation.drop_stale_cuts(effort.oldest_cut)
            if effort.rounds == 1:
                break
            negligible = self.negligible(solution, effort.least_promise * gap_to(box.bound, cutoff))
            has_cuts = self.separate(lower, upper, solution.point, negligible=negligible)
            has_cuts = has_cuts or self.separate(lower, upper, solution.point, precision=1e-4)
            stalls = 0 if _is_gain(previous, box.bound, cutoff, effort) else stalls + 1
            if not (has_cuts or needs_propagation) or (round_number and stalls >= effort.stalls):
                break
        self._newest = []  # the next LP may be another box's
        return box

    def narrow(self, box: NodeState, solution: LPSolution, room: float) -> float:
        """Reduced-cost tightening; returns the largest share of a range that went."""
        if solution.reduced is None or not 0.0 <= room < math.inf:
            return 0.0
        room += ROUNDING * abs(solution.bound)
        integer = self.lifted.integer
        return tighten_by_reduced_costs(solution.reduced, room, integer, box.lower, box.upper)


def _is_gain(previous: float, bound: float, cutoff: float, effort: CutLimits) -> bool:
    if previous == -math.inf:  # a few rounds may pass before the LP is bounded at all
        return bound > previous or effort.stalls > 1
    return bound - previous > effort.least_gain * gap_to(previous, cutoff)


def gap_to(bound: float, cutoff: float) -> float:
    return cutoff - bound if cutoff < math.inf else 0.1 * abs(bound)
