"""A back end for root bounds, whose effort grows only in step with the LP's size.

On a lifted LP with thousands of product columns the simplex method's factors fill in, and a
single solve takes minutes. A few hundred steps of PDLP give multipliers that are nearly as good,
and a safe bound needs no more than that.
"""

from __future__ import annotations

import numpy as np

from pyomo_sonc.lp.backend import Basis, LinearProgram, LPResult, LPStatus
from pyomo_sonc.lp.highs import HighsBackend, solve_by_pdlp
from pyomo_sonc.lp.simplex.backend import SimplexBackend
from pyomo_sonc.support.deadline import Deadline

_MANY_PRODUCTS = 1500  # up to here the simplex method's factors stay sparse enough
_MOST_PIVOTS = 2000  # a solve that takes more has begun to fill in
_STEPS = 400  # of PDLP, whose multipliers improve only slowly from there


def root_backend(products: int, has_other_bound: bool) -> HighsBackend:
    """With `has_other_bound`, a hard LP that PDLP cannot bound is given up."""
    return FirstOrderBackend(has_other_bound) if products > _MANY_PRODUCTS else SimplexBackend()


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
            self._is_hard = result.claim is LPStatus.FAILED and result.iterations >= _MOST_PIVOTS
            if not self._is_hard:
                return result
        return solve_by_pdlp(lp, _STEPS, deadline) if has_ranges else LPResult(LPStatus.FAILED)
