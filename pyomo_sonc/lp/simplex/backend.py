"""The back end that chooses between our simplex method and HiGHS's."""

from __future__ import annotations

from pyomo_sonc.lp.backend import Basis, LinearProgram, LPResult, LPStatus, usual_work
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.lp.simplex.pivoting import CUT_OFF, GAVE_UP, INFEASIBLE, simplex
from pyomo_sonc.lp.simplex.vertex import ACTIVITY, DUAL, Workspace, empty_workspace
from pyomo_sonc.support.compiled import kernels_are_compiled
from pyomo_sonc.support.deadline import Deadline

_LARGEST_LP = 8000  # in rows and columns; our pivots pass over all of them, and HiGHS's do not
_MOST_OPERATIONS = 5e7  # a tenth of a second, for which nothing looks at the clock
_WORK_PER_CALL, _WORK_PER_OPERATION = 5e-5, 2.5e-9


class SimplexBackend(HighsBackend):
    """HiGHS gets the large LPs, the second tries, and whatever our method gives up on."""

    def __init__(self) -> None:
        super().__init__()
        self._space = empty_workspace(0, 0, 0)
        self._room = 0, 0, 0

    def solve(self, lp: LinearProgram, basis: Basis | None, deadline: Deadline) -> LPResult:
        columns = len(lp.cost)
        size = columns + len(lp.row_lower)
        if basis is None or not _suits_our_method(size):
            return super().solve(lp, basis, deadline)
        space = self._space_for(columns, size - columns, len(lp.value))
        outcome, pivots, operations = simplex(lp, basis, _MOST_OPERATIONS, space)
        work = _WORK_PER_CALL + _WORK_PER_OPERATION * operations
        if outcome == GAVE_UP:
            start = space.basis[:size] if operations >= _MOST_OPERATIONS else basis
            result = super().solve(lp, start, deadline)
            return result._replace(work=work + usual_work(lp, result.iterations))
        duals = space.vectors[DUAL, columns:size].copy()
        if outcome == INFEASIBLE:
            return LPResult(LPStatus.INFEASIBLE, None, duals, None, pivots, work)
        point = space.vectors[ACTIVITY, :columns].copy()
        if outcome == CUT_OFF:
            return LPResult(LPStatus.CUT_OFF, point, duals, None, pivots, work)
        return LPResult(LPStatus.SOLVED, point, duals, space.basis[:size].copy(), pivots, work)

    def _space_for(self, columns: int, rows: int, entries: int) -> Workspace:
        if columns != self._room[0] or rows > self._room[1] or entries > self._room[2]:
            self._room = columns, 2 * rows, 2 * entries
            self._space = empty_workspace(*self._room)
        return self._space


def _suits_our_method(size: int) -> bool:
    return size <= _LARGEST_LP and kernels_are_compiled()
