"""A back end for root bounds, whose effort grows only in step with the LP's size.

On a lifted LP with thousands of product columns the simplex method's factors fill in, and a
single solve takes minutes. A few hundred steps of PDLP give multipliers that are nearly as good,
and a safe bound needs no more than that.
"""

from __future__ import annotations

import numpy as np

from pyomo_sonc.deadline import Deadline
from pyomo_sonc.relax.backend import AT_UPPER, BASIC, Basis, Claim, LinearProgram, LPResult
from pyomo_sonc.relax.highs import HighsBackend, _load, _new_solver, _run_on_one_thread
from pyomo_sonc.relax.lifted import LiftedProblem

_MANY_PRODUCTS = 1500
_MOST_PIVOTS = 2000
_STEPS = 400


def root_backend(lifted: LiftedProblem, has_other_bound: bool) -> HighsBackend:
    """With `has_other_bound`, a hard LP that PDLP cannot bound is given up."""
    is_large = len(lifted.columns) - lifted.columns.variables > _MANY_PRODUCTS
    return FirstOrderBackend(has_other_bound) if is_large else HighsBackend()


class FirstOrderBackend(HighsBackend):
    """Uses the simplex method until one solve needs too many pivots, and PDLP from then on."""

    def __init__(self, may_give_up: bool) -> None:
        super().__init__()
        self._limited = HighsBackend(_MOST_PIVOTS)
        self._may_give_up = may_give_up
        self._is_hard = False

    def solve(self, lp: LinearProgram, basis: Basis | None, deadline: Deadline) -> LPResult:
        # Inexact multipliers prove nothing unless each column's range absorbs its error.
        has_ranges = bool(np.isfinite(lp.upper - lp.lower).all())
        if not (has_ranges or self._may_give_up):
            return super().solve(lp, basis, deadline)
        if not self._is_hard:
            result = self._limited.solve(lp, basis, deadline)
            self._is_hard = result.claim is Claim.FAILED and result.iterations >= _MOST_PIVOTS
            if not self._is_hard:
                return result
        return _by_pdlp(lp, deadline) if has_ranges else LPResult(Claim.FAILED)


def _by_pdlp(lp: LinearProgram, deadline: Deadline) -> LPResult:
    highs = _new_solver(
        solver="pdlp",
        presolve="off",
        pdlp_iteration_limit=_STEPS,
        small_matrix_value=1e-12,
        time_limit=deadline.remaining(),
    )
    if deadline.expired() or not _load(highs, lp, 0.0, np.zeros(len(lp.cost), np.int32)):
        return LPResult(Claim.FAILED)
    _run_on_one_thread(highs)
    solution = highs.getSolution()
    point, duals = np.array(solution.col_value), np.array(solution.row_dual)
    if not (solution.dual_valid and np.isfinite(duals).all()):
        return LPResult(Claim.FAILED)
    # Not a basis, but it tells the cut pool which cuts are slack.
    statuses = np.full(len(point) + len(duals), AT_UPPER, np.int8)
    statuses[len(point) :][duals == 0.0] = BASIC
    return LPResult(Claim.SOLVED, point, duals, statuses, _STEPS)
