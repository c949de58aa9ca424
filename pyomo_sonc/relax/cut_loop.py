"""Bound one box: propagate, solve the LP, cut, and repeat while it pays."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.lp.safe_bound import tighten_by_reduced_costs
from pyomo_sonc.relax.relaxation import LPSolution, Relaxation
from pyomo_sonc.relax.relevance import allow_errors, column_errors
from pyomo_sonc.relax.separators.registry import (
    Separator,
    circuit_separator,
    convex_row_separators,
    envelope_separator,
    odd_cycle_separator,
    rlt_separator,
    triangle_separator,
)
from pyomo_sonc.support.deadline import Deadline

_TOLERANCE = 1e-4


@dataclass(frozen=True)
class CutLimits:
    rounds: int
    least_gain: float
    """A round must close this share of the gap, or it counts as a stall."""
    stalls: int
    oldest_cut: int
    least_promise: float
    """A cut must promise this share of the gap, at the LP's prices."""


ROOT_LIMITS = CutLimits(rounds=60, least_gain=0.003, stalls=4, oldest_cut=3, least_promise=3e-4)
NODE_LIMITS = CutLimits(rounds=12, least_gain=0.1, stalls=1, oldest_cut=2, least_promise=3e-3)
ONE_SOLVE = CutLimits(rounds=1, least_gain=1.0, stalls=1, oldest_cut=2, least_promise=3e-3)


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


class CutLoop:
    def __init__(self, relaxation: Relaxation, circuits: bool) -> None:
        self.relaxation = relaxation
        self.lifted = lifted = relaxation.lifted
        self.circuits = circuit_separator(lifted) if circuits else None
        self._envelopes = envelope_separator(lifted)
        self._convex_rows = convex_row_separators(lifted)
        optional = (
            *self._convex_rows,
            rlt_separator(lifted),
            triangle_separator(lifted),
            odd_cycle_separator(lifted),
            self.circuits,
        )
        self._separators: list[Separator] = [self._envelopes, *(s for s in optional if s)]

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats) -> None:
        """Add the tangents to the powers and the convex rows at a point in the variables."""
        point = np.nan_to_num(self.lifted.lift(np.array(self.lifted.problem.extended(point))))
        relations = self.lifted.relations
        tolerance = np.full(len(lower), math.inf)
        tolerance[relations.result[relations.exponent > 0]] = -math.inf
        self._envelopes(lower, upper, np.clip(point, lower, upper), tolerance, self.lifted.rows)
        for separator in self._convex_rows:
            separator(lower, upper, point, np.full(len(lower), -math.inf), self.lifted.rows)

    def separate(
        self,
        lower: Floats,
        upper: Floats,
        point: Floats,
        precision: float = 1.0,
        negligible: Floats | float = 0.0,
    ) -> bool:
        """Add the cuts that the point violates; False if there is none."""
        rows = self.lifted.rows
        before, size = rows.size[0], np.abs(point)
        reach = np.minimum(upper - lower, np.maximum(size, 1e-3))
        tolerance = np.maximum((precision * _TOLERANCE) * reach + 1e-12 * size, negligible)
        for separator in self._separators:
            separator(lower, upper, point, tolerance, rows)
        self.relaxation.work += 3e-5 + 5e-7 * len(point)
        return bool(rows.size[0] > before)

    def negligible(self, solution: LPSolution, worthwhile: float) -> Floats | float:
        """The error in each column whose cut would gain the LP less than `worthwhile`."""
        lifted, point, weight = self.lifted, solution.point, solution.weight
        if point is None or weight is None or not 0.0 < worthwhile < math.inf:
            return 0.0
        error, allowed = np.empty(len(point)), np.empty(len(point))
        column_errors(lifted.factors, point, error)
        allow_errors(lifted.rows, lifted.model_rows.stop, point, error, weight, worthwhile, allowed)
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
