"""The lifted LP of one box at a time."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.lp.backend import (
    AT_LOWER,
    BASIC,
    Backend,
    LinearProgram,
    LPResult,
    LPStatus,
    usual_work,
)
from pyomo_sonc.lp.repair import Repair, Resolve
from pyomo_sonc.lp.safe_bound import SafeBound, safe_bound
from pyomo_sonc.lp.scaling import (
    empty_scaled_lp,
    hidden_miss,
    magnified,
    scale_lp,
    unscale_multipliers,
    unscale_point,
)
from pyomo_sonc.lp.simplex.backend import SimplexBackend
from pyomo_sonc.relax.cut_pool import WarmStart, drop_stale_cuts, restore_cuts, save_cuts
from pyomo_sonc.relax.lifting.lifted import OBJECTIVE_ROW, LiftedProblem
from pyomo_sonc.relax.separators.envelopes import refresh_envelopes
from pyomo_sonc.relax.separators.estimators import refresh_estimators
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE, NEAR_MISS

_EARLY_MARGIN = 1e-3  # in scaled cost, so that the recomputed bound passes the cutoff too
_WIDE = 1e3  # on narrower ranges the two scalings hardly differ
_SHORTFALL = 1e-4  # the default gap, below which a lost bound costs no nodes
_TRIAL_RANGE = 1e4  # wide enough to show a direction, and still well scaled
_PERTURBATION = 1e-7  # in scaled cost: ten times what the solvers take for 0
_CLOSE = 1e-8  # a bound this near the LP's value, as a share of its terms, needs no further repair
_SENSITIVE = 1e-4  # multipliers are huge if near misses are worth this share of the objective
_LEAST_LOOSENING = 1e-3  # as a share of the margins; less would be lost in the solver's tolerance
_FULL_LOOSENING = 2.0  # if even that LP is empty, its ray shows more than a near miss
_LARGEST_HIDDEN = 1e-6  # a larger scaled miss is not due to the solver's tolerance
_FUTILE_WORK, _FUTILE_SHARE = 1.0, 0.2  # what failed repairs may cost: this and a share of all work


def backend_named(name: str) -> Backend:
    if name == "gurobi":
        from pyomo_sonc.lp.gurobi import GurobiBackend

        return GurobiBackend()
    return SimplexBackend()


class LPSolution(NamedTuple):
    """A safe bound on one box, with the point and prices behind it."""

    bound: float
    """Safe: +inf if the LP is proved infeasible, and -inf if nothing is proved."""
    point: Floats | None = None
    multipliers: Floats | None = None
    reduced: Floats | None = None
    weight: Floats | None = None
    """For each column, its cost and the prices of its rows, in absolute value."""
    is_near_miss: bool = False
    """Whether the rows had to be loosened, so that no point of the box may meet them better."""
    claim: float = 0.0
    """The cost at the point, which the bound should come close to."""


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
        self._zeros = np.zeros(columns)
        self._futile_work = 0.0
        own = lifted.margins[: 1 + len(lifted.problem.constraints)]
        self._accepted = 0.5 * FEASIBILITY_TOLERANCE * np.minimum(1.0, own / NEAR_MISS)
        """By how much a point may miss each constraint, with room to spare."""
        self._accepted[OBJECTIVE_ROW] = math.inf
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
        if self.lifted.offset == 0.0 or not math.isfinite(bound):
            return found
        return LPSolution(math.nextafter(bound, -math.inf), *found[1:])

    def minimise_below(
        self, cutoff: float, cost: Floats, lower: Floats, upper: Floats, deadline: Deadline
    ) -> LPSolution:
        """Minimise another cost over the points whose objective is at most the cutoff.

        The bound is to become a range, so it also holds for the points that nearly miss the rows.
        """
        sides = self.lifted.rows.upper
        sides[OBJECTIVE_ROW] = self.lifted.objective_limit(cutoff)
        try:
            found = self._minimise(cost, lower, upper, deadline)
        finally:
            sides[OBJECTIVE_ROW] = math.inf
        if found.multipliers is None:
            return found
        return found._replace(bound=found.bound - self._worth_of_margins(found.multipliers))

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
        if len(lifted.calls.every):
            refresh_estimators(lifted.calls.every, lifted.integer, lower, upper, lifted.rows)
        first = self._solve_scaled(cost, lower, upper, deadline, enough)
        expected = first.claim - _SHORTFALL * (1.0 + abs(first.claim))
        if first.bound >= min(enough, expected) or deadline.expired():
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
        loosening: float = 0.0,
    ) -> LPSolution:
        """The solver sees the constraints wider by `loosening` times their margins."""
        lp, cost_scale = self._scale(cost, lower, upper, enough, loosening)
        result = self._run(lp, True, deadline)
        if result.claim is LPStatus.FAILED and not deadline.expired():
            result = self._run(lp, False, deadline)
        is_unbounded = result.claim is LPStatus.UNBOUNDED
        if is_unbounded:
            result = self._point_to_cut_off(lp, deadline)
        elif result.claim is LPStatus.SOLVED:
            result = self._refined(lp, result, lower, upper, deadline)
        may_loosen = loosening < _FULL_LOOSENING and len(self.lifted.margins) > 1
        if result.claim is LPStatus.INFEASIBLE:
            miss = self._proved_miss(result, lower, upper, deadline)
            if miss > 1.0:
                return LPSolution(math.inf)
            if may_loosen and not deadline.expired():
                wider = _FULL_LOOSENING * (1.0 if loosening else max(miss, _LEAST_LOOSENING))
                return self._solve_scaled(cost, lower, upper, deadline, math.inf, wider)
        if result.point is None or result.multipliers is None:
            return LPSolution(-math.inf)
        point, claim, size = self._point(result.point, cost, lower, upper)
        if not size < math.inf:
            return LPSolution(-math.inf)
        multipliers = self._unscaled(result.multipliers, cost_scale)
        if result.basis is not None:
            self._basis[: len(result.basis)] = result.basis
        proof = first = safe_bound(self.lifted.rows, cost, lower, upper, multipliers)
        if first.value == -math.inf and not is_unbounded:
            goal = enough if claim > enough else claim - _CLOSE * size
            resolve = partial(self._perturbed, lp, cost_scale, deadline)
            proof = self._repaired(first, cost, lower, upper, goal, deadline, resolve)
        bound, worth = proof.value, self._worth_of_margins(proof.multipliers)
        is_sensitive = worth > _SENSITIVE * size and bound > -math.inf
        if is_sensitive:
            bound -= worth
        if result.claim is LPStatus.CUT_OFF and bound < enough < math.inf:
            return self._solve_scaled(cost, lower, upper, deadline)
        if is_sensitive and bound < enough and may_loosen and not deadline.expired():
            # Only a point that uses the margins can come up to a bound that allows for them.
            return self._solve_scaled(cost, lower, upper, deadline, math.inf, _FULL_LOOSENING)
        return LPSolution(
            bound, point, first.multipliers, proof.reduced, first.size, loosening > 0, claim
        )

    def _scale(
        self, cost: Floats, lower: Floats, upper: Floats, enough: float, loosening: float
    ) -> tuple[LinearProgram, float]:
        """The LP for the solver, and the factor by which its cost was divided."""
        rows, scaled = self.lifted.rows, self._scaled
        if loosening:
            rows = rows._replace(lower=rows.lower.copy(), upper=rows.upper.copy())
            rows.lower[: len(self.lifted.margins)] -= loosening * self.lifted.margins
            rows.upper[: len(self.lifted.margins)] += loosening * self.lifted.margins
        cost_scale, offset = scale_lp(rows, cost, lower, upper, self._scales_by_width, scaled)
        enough = (enough - offset) / cost_scale + _EARLY_MARGIN
        return scaled.program(rows.size[0], enough), cost_scale

    def _point(
        self, scaled: Floats, cost: Floats, lower: Floats, upper: Floats
    ) -> tuple[Floats, float, float]:
        """The solver's point in the columns, its cost, and the size of that sum's terms."""
        point, own = np.empty(self._columns), self._scaled
        value, size = unscale_point(scaled, own.shift, own.scale, cost, lower, upper, point)
        return point, value, size

    def _refined(
        self, lp: LinearProgram, result: LPResult, lower: Floats, upper: Floats, deadline: Deadline
    ) -> LPResult:
        """At large values, the solver's tolerance hides misses that no point is allowed."""
        if result.point is None or len(self._accepted) == 1:
            return result
        point = self._point(result.point, self._zeros, lower, upper)[0]
        miss = hidden_miss(self.lifted.rows, point, self._accepted, self._scaled.row_scale)
        if miss == 0.0:
            return result
        if miss > _LARGEST_HIDDEN:  # HiGHS gave up, as it can on an empty LP without costs
            second = self._run(lp, False, deadline)
        else:
            if result.basis is not None:
                self._basis[: len(result.basis)] = result.basis
            near, factor = magnified(lp, result.point, miss)
            second = self._run(near, True, deadline)
            if second.claim is LPStatus.SOLVED and second.point is not None:
                return second._replace(point=result.point + second.point / factor)
        is_empty = second.claim is LPStatus.INFEASIBLE
        return second if is_empty and self._proved_miss(second, lower, upper, deadline) else result

    def _repaired(
        self,
        first: SafeBound,
        cost: Floats,
        lower: Floats,
        upper: Floats,
        goal: float,
        deadline: Deadline,
        resolve: Resolve | None = None,
    ) -> SafeBound:
        repair = Repair(self.lifted.rows, self.lifted.model_rows.stop, cost, lower, upper)
        budget = 0.5 * (_FUTILE_WORK + _FUTILE_SHARE * self.work - self._futile_work)
        best = repair.best(first, goal, resolve, budget, deadline)
        self.work += repair.work
        if best.value <= goal:
            self._futile_work += repair.work
        return best

    def _perturbed(
        self, lp: LinearProgram, cost_scale: float, deadline: Deadline, signs: Floats
    ) -> Floats | None:
        result = self._run(lp._replace(cost=lp.cost - _PERTURBATION * signs), True, deadline)
        if result.point is None or result.multipliers is None:
            return None
        return self._unscaled(result.multipliers, cost_scale)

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
        self.work += result.work or usual_work(lp, result.iterations)
        return result

    def _unscaled(self, multipliers: Floats, cost_scale: float = 1.0) -> Floats:
        found = np.empty(len(multipliers))
        unscale_multipliers(multipliers, self._scaled.row_scale, cost_scale, found)
        return found

    def _worth_of_margins(self, multipliers: Floats) -> float:
        """What a bound loses if each constraint may be missed by its margin."""
        margins = self.lifted.margins
        return float(np.abs(multipliers[: len(margins)]).dot(margins)) if len(margins) > 1 else 0.0

    def _proved_miss(
        self, result: LPResult, lower: Floats, upper: Floats, deadline: Deadline
    ) -> float:
        """The multiple of its margin by which, as the ray shows, some constraint is missed."""
        if result.multipliers is None:
            return 0.0
        rows, zeros, ray = self.lifted.rows, self._zeros, self._unscaled(result.multipliers)
        proofs = [safe_bound(rows, zeros, lower, upper, sign * ray) for sign in (1.0, -1.0)]
        # The wrong sign mostly shows in multipliers that point to missing sides.
        proofs.sort(key=lambda proof: (proof.value <= 0.0, -np.count_nonzero(proof.multipliers)))
        for proof in proofs:
            if proof.value == -math.inf:
                proof = self._repaired(proof, zeros, lower, upper, 0.0, deadline)
            if proof.value > 0.0:
                worth = self._worth_of_margins(proof.multipliers)
                return proof.value / worth if worth else math.inf
        return 0.0
