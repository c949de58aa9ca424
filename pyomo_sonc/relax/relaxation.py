"""The lifted LP of one box at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.lp.backend import (
    AT_LOWER,
    BASIC,
    Backend,
    LinearProgram,
    LPResult,
    LPStatus,
    MIPLimits,
    MIPProgress,
    MIPResult,
)
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.lp.safe_bound import safe_bound
from pyomo_sonc.lp.scaling import empty_scaled_lp, scale_lp
from pyomo_sonc.relax.cut_pool import WarmStart, drop_stale_cuts, restore_cuts, save_cuts
from pyomo_sonc.relax.lifting.lifted import OBJECTIVE_ROW, LiftedProblem
from pyomo_sonc.relax.separators.envelopes import refresh_envelopes
from pyomo_sonc.support.deadline import Deadline

_EARLY_MARGIN = 1e-3  # in scaled cost, so that the recomputed bound passes the cutoff too
_WIDE = 1e3
_SHORTFALL = 1e-4
_TRIAL_RANGE = 1e4


def backend_named(name: str) -> Backend:
    if name == "gurobi":
        from pyomo_sonc.lp.gurobi import GurobiBackend

        return GurobiBackend()
    return HighsBackend()


@dataclass(frozen=True)
class LPSolution:
    bound: float
    """Safe: +inf if the LP is proved infeasible, and -inf if nothing is proved."""
    point: Floats | None = None
    multipliers: Floats | None = None
    reduced: Floats | None = None
    weight: Floats | None = None
    """For each column, its cost and the prices of its rows, in absolute value."""


class Relaxation:
    """Holds the current cuts, in the lifted problem's row buffer, and their basis."""

    def __init__(self, lifted: LiftedProblem, backend: Backend) -> None:
        self.lifted = lifted
        self.backend = backend
        self.work = 0.0
        """An estimate of the seconds spent that, unlike a clock, repeats from run to run."""
        self._columns = columns = len(lifted.columns)
        self._scales_by_width = False
        self._scaled = empty_scaled_lp(columns, lifted.rows)
        self._basis = np.zeros(columns + len(lifted.rows.lower), np.int8)
        self._zeros, self._scratch = np.zeros(columns), np.zeros((2, columns))
        self.restore(None)

    def save(self) -> WarmStart:
        rows = self.lifted.rows
        basis = self._basis[: self._columns + rows.size[0]]
        return save_cuts(rows, self.lifted.permanent_rows, basis)

    def restore(self, saved: WarmStart | None) -> None:
        self._basis[self._columns :] = BASIC
        if saved is None:
            self.lifted.rows.size[0] = self.lifted.permanent_rows
            self._basis[: self._columns] = AT_LOWER
        else:
            restore_cuts(self.lifted.rows, self.lifted.permanent_rows, saved)
            self._basis[: len(saved.basis)] = saved.basis

    def drop_stale_cuts(self, oldest: int) -> None:
        lifted = self.lifted
        drop_stale_cuts(lifted.rows, lifted.permanent_rows, self._basis[self._columns :], oldest)

    def minimise_objective(
        self, lower: Floats, upper: Floats, deadline: Deadline, cutoff: float = math.inf
    ) -> LPSolution:
        """Once the bound has passed the cutoff, the solve may stop short of the optimum."""
        enough = self.lifted.objective_limit(cutoff)
        found = self._minimise(self.lifted.cost, lower, upper, deadline, enough)
        bound = found.bound + self.lifted.offset
        if self.lifted.offset != 0.0 and math.isfinite(bound):
            bound = math.nextafter(bound, -math.inf)
        return LPSolution(bound, found.point, found.multipliers, found.reduced, found.weight)

    def minimise_below(
        self, cutoff: float, cost: Floats, lower: Floats, upper: Floats, deadline: Deadline
    ) -> LPSolution:
        """Minimise another cost over the points whose objective is at most the cutoff."""
        sides = self.lifted.rows.upper
        sides[OBJECTIVE_ROW] = self.lifted.objective_limit(cutoff)
        try:
            return self._minimise(cost, lower, upper, deadline)
        finally:
            sides[OBJECTIVE_ROW] = math.inf

    def solve_as_mip(
        self,
        lower: Floats,
        upper: Floats,
        limits: MIPLimits,
        deadline: Deadline,
        progress: MIPProgress,
    ) -> MIPResult:
        """Hand the unscaled rows to the MIP solver, whose bound comes without a proof."""
        lifted, rows = self.lifted, self.lifted.rows
        count = rows.size[0]
        entries = rows.start[count]
        lp = LinearProgram(
            lifted.cost, lower, upper,
            rows.start[: count + 1], rows.column[:entries], rows.value[:entries],
            rows.lower[:count], rows.upper[:count],
        )  # fmt: skip
        integer = lifted.integer & (np.arange(self._columns) < lifted.problem.size)
        return self.backend.solve_mip(lp, lifted.offset, integer, limits, deadline, progress)

    def _minimise(
        self,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        deadline: Deadline,
        enough: float = math.inf,
    ) -> LPSolution:
        """Where the LP proves much less than it claims, try the other scaling too."""
        lifted = self.lifted
        lifted.fit_rows(lower, upper)
        refresh_envelopes(lifted.relations, lifted.integer, lower, upper, lifted.rows)
        first = self._solve_scaled(cost, lower, upper, deadline, enough)
        if first.bound >= enough or deadline.expired():
            return first
        value = 0.0 if first.point is None else float(cost @ first.point)
        if first.bound >= value - _SHORTFALL * (1.0 + abs(value)):
            return first
        if np.max(upper - lower, initial=0.0, where=upper - lower < math.inf) <= _WIDE:
            return first
        self._scales_by_width = not self._scales_by_width
        second = self._solve_scaled(cost, lower, upper, deadline)
        if second.bound > first.bound:
            return second
        self._scales_by_width = not self._scales_by_width
        return first

    def _solve_scaled(
        self,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        deadline: Deadline,
        enough: float = math.inf,
    ) -> LPSolution:
        lifted, scaled = self.lifted, self._scaled
        cost_scale = scale_lp(lifted.rows, cost, lower, upper, self._scales_by_width, scaled)
        count = lifted.rows.size[0]
        entries = scaled.start[count]
        lp = LinearProgram(
            scaled.cost, scaled.lower, scaled.upper,
            scaled.start[: count + 1], scaled.column[:entries], scaled.value[:entries],
            scaled.row_lower[:count], scaled.row_upper[:count],
            (enough - float(cost @ scaled.shift)) / cost_scale + _EARLY_MARGIN,
        )  # fmt: skip
        result = self._run(lp, True, deadline)
        if result.claim is LPStatus.FAILED and not deadline.expired():
            result = self._run(lp, False, deadline)
        if result.claim is LPStatus.UNBOUNDED:
            result = self._point_to_cut_off(lp, deadline)
        if result.claim is LPStatus.INFEASIBLE and self._proves_infeasible(result, lower, upper):
            return LPSolution(math.inf)
        if result.point is None or result.multipliers is None:
            return LPSolution(-math.inf)
        with np.errstate(all="ignore"):
            point = np.minimum(np.maximum(scaled.shift + scaled.scale * result.point, lower), upper)
            multipliers = self._unscaled(result.multipliers) * cost_scale
        if not np.isfinite(point).all():
            return LPSolution(-math.inf)
        if result.basis is not None:
            self._basis[: len(result.basis)] = result.basis
        reduced = np.empty(self._columns)
        bound = safe_bound(
            lifted.rows, cost, lower, upper, point, multipliers, reduced, self._scratch
        )
        if result.claim is LPStatus.CUT_OFF and bound < enough < math.inf:
            return self._solve_scaled(cost, lower, upper, deadline)
        return LPSolution(bound, point, multipliers, reduced, self._scratch[0].copy())

    def _point_to_cut_off(self, lp: LinearProgram, deadline: Deadline) -> LPResult:
        """The best point of an unbounded LP within a trial range or, if that has none, any."""
        low, high = np.maximum(lp.lower, -_TRIAL_RANGE), np.minimum(lp.upper, _TRIAL_RANGE)
        result = self._run(lp._replace(lower=low, upper=high), True, deadline)
        if result.claim is not LPStatus.INFEASIBLE:
            return result
        return self._run(lp._replace(cost=self._zeros, enough=math.inf), True, deadline)

    def _run(self, lp: LinearProgram, warm: bool, deadline: Deadline) -> LPResult:
        size = self._columns + len(lp.row_lower)
        result = self.backend.solve(lp, self._basis[:size] if warm else None, deadline)
        self.work += 2e-4 + (size + 0.2 * len(lp.value)) * (1e-6 + 2e-8 * result.iterations)
        return result

    def _unscaled(self, multipliers: Floats) -> Floats:
        # Mere noise would leave a reduced cost on a column that has no bound to absorb it.
        cleaned = np.where(np.abs(multipliers) > 1e-13, multipliers, 0.0)
        return cleaned * self._scaled.row_scale[: len(multipliers)]

    def _proves_infeasible(self, result: LPResult, lower: Floats, upper: Floats) -> bool:
        if result.multipliers is None:
            return False
        rows, zeros, ray = self.lifted.rows, self._zeros, self._unscaled(result.multipliers)
        reduced, near = np.empty(self._columns), self._scaled.shift
        return any(
            safe_bound(rows, zeros, lower, upper, near, sign * ray, reduced, self._scratch) > 0.0
            for sign in (1.0, -1.0)
        )
