"""The Gurobi back end."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.lp.backend import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    Basis,
    LinearProgram,
    LPResult,
    LPStatus,
    MIPLimits,
    MIPProgress,
    MIPResult,
)
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.extras import require
from pyomo_sonc.support.interruption import run_aside

gurobipy = require("gurobipy", "gurobi")
GRB = gurobipy.GRB

_CLAIMS = {
    GRB.OPTIMAL: LPStatus.SOLVED,
    GRB.INFEASIBLE: LPStatus.INFEASIBLE,
    GRB.UNBOUNDED: LPStatus.UNBOUNDED,
    GRB.INF_OR_UNBD: LPStatus.UNBOUNDED,
}
_STATUSES = np.zeros(3, dtype=int)
_STATUSES[[AT_LOWER, BASIC, AT_UPPER]] = GRB.NONBASIC_LOWER, GRB.BASIC, GRB.NONBASIC_UPPER
_REFUSALS = GRB.Error.SIZE_LIMIT_EXCEEDED, GRB.Error.NO_LICENSE  # raised before any work


@contextmanager
def errors_with_text(repeat: Callable[[], object]) -> Iterator[None]:
    """Outside the main thread, gurobipy loses the text of an error from `optimize`.

    A refusal is had again at once, by `repeat`. Any other error is named by its code.
    """
    try:
        yield
    except gurobipy.GurobiError as error:
        if error.message:
            raise
        if error.errno in _REFUSALS and threading.current_thread() is threading.main_thread():
            try:
                repeat()
            except gurobipy.GurobiError as again:
                raise again from None
        names = (name for name in dir(GRB.Error) if getattr(GRB.Error, name) == error.errno)
        text = next(names, "unknown").replace("_", " ").lower()
        raise gurobipy.GurobiError(error.errno, f"Gurobi error {error.errno}: {text}") from None


def _optimize(model: Any, deadline: Deadline, callback: Any = None) -> None:
    """In the main thread, Gurobi would take Ctrl-C for itself and not pass it on."""
    with errors_with_text(model.optimize):
        run_aside(lambda: model.optimize(callback), model.terminate, deadline, math.inf)


class _Loaded:
    """An LP in Gurobi, as small as can be, since a licence may limit rows and columns.

    Rows without sides are left out. Only a row with two different sides gets a slack column.
    """

    def __init__(self, model: Any, lp: LinearProgram, deadline: Deadline) -> None:
        low, high = lp.row_lower, lp.row_upper
        has_low, has_high = low > -math.inf, high < math.inf
        is_ranged = has_low & has_high & (low != high)
        self._lp, self._is_at_most = lp, has_high & ~has_low
        self._kept, self._ranged = np.flatnonzero(has_low | has_high), np.flatnonzero(is_ranged)
        self._variables = model.addMVar(
            len(lp.cost) + len(self._ranged),
            lb=np.append(lp.lower, low[is_ranged]),
            ub=np.append(lp.upper, high[is_ranged]),
            obj=np.append(lp.cost, np.zeros(len(self._ranged))),
        )
        self.columns = self._variables[: len(lp.cost)]
        matrix = sparse.csr_matrix((lp.value, lp.column, lp.start), shape=(len(low), len(lp.cost)))
        slacks = -sparse.identity(len(low), format="csc")[:, self._ranged]
        self.rows = model.addMConstr(
            sparse.hstack([matrix, slacks], format="csr")[self._kept],
            self._variables,
            np.where(has_low & has_high, "=", np.where(has_low, ">", "<"))[self._kept],
            np.where(is_ranged, 0.0, np.where(has_low, low, high))[self._kept],
        )
        model.Params.TimeLimit = deadline.remaining()
        model.update()

    def for_all_rows(self, values: Floats) -> Floats:
        spread = np.zeros(len(self._lp.row_lower))
        spread[self._kept] = values
        return spread

    def start_from(self, basis: Basis) -> None:
        columns, rows = np.split(basis, [len(self._lp.cost)])
        self._variables.VBasis = _STATUSES[np.append(columns, rows[self._ranged])]
        is_basic = rows == BASIC
        is_basic[self._ranged] = False  # their slacks stand for them
        self.rows.CBasis = np.where(is_basic, GRB.BASIC, GRB.NONBASIC_LOWER)[self._kept]

    def basis(self) -> Basis:
        statuses, count = self._variables.VBasis, len(self._lp.cost)
        variables = np.where(statuses == GRB.NONBASIC_UPPER, AT_UPPER, AT_LOWER)
        variables[statuses == GRB.BASIC] = BASIC
        rows = np.where(self._is_at_most, AT_UPPER, AT_LOWER)
        rows[self._ranged] = variables[count:]
        rows[self.for_all_rows(self.rows.CBasis != GRB.BASIC) == 0.0] = BASIC
        return np.append(variables[:count], rows).astype(np.int8)


class GurobiBackend:
    """LPs and MIPs by Gurobi."""

    def __init__(self) -> None:
        self._environment = gurobipy.Env(params={"OutputFlag": 0, "Threads": 1})

    def solve(self, lp: LinearProgram, basis: Basis | None, deadline: Deadline) -> LPResult:
        with gurobipy.Model(env=self._environment) as model:
            loaded = _Loaded(model, lp, deadline)
            model.Params.Method = GRB.METHOD_DUAL
            model.Params.InfUnbdInfo, model.Params.Presolve = 1, 0
            model.Params.FeasibilityTol = model.Params.OptimalityTol = 1e-8
            if basis is not None:
                loaded.start_from(basis)
            _optimize(model, deadline)
            claim, iterations = _CLAIMS.get(model.Status, LPStatus.FAILED), int(model.IterCount)
            if claim is LPStatus.INFEASIBLE:
                ray = loaded.for_all_rows(loaded.rows.FarkasDual)
                return LPResult(claim, None, ray, None, iterations)
            if claim is not LPStatus.SOLVED:
                return LPResult(claim, iterations=iterations)
            duals = loaded.for_all_rows(loaded.rows.Pi)
            return LPResult(claim, loaded.columns.X, duals, loaded.basis(), iterations)

    def solve_mip(
        self,
        lp: LinearProgram,
        offset: float,
        integer: Bools,
        limits: MIPLimits,
        deadline: Deadline,
        progress: MIPProgress,
    ) -> MIPResult:
        def watch(model: Any, where: int) -> None:
            if where == GRB.Callback.MIP:
                nodes = int(model.cbGet(GRB.Callback.MIP_NODCNT))
                progress(nodes, _bound(model.cbGet(GRB.Callback.MIP_OBJBND)))

        with gurobipy.Model(env=self._environment) as model:
            columns = _Loaded(model, lp, deadline).columns
            columns.VType = np.where(integer, GRB.INTEGER, GRB.CONTINUOUS).tolist()
            model.ObjCon = offset
            model.Params.MIPGap, model.Params.MIPGapAbs = limits.rel_gap, limits.abs_gap
            model.Params.NodeLimit = limits.nodes or math.inf
            model.Params.Seed = limits.seed % GRB.MAXINT
            model.Params.IntegralityFocus = 1
            _optimize(model, deadline, watch)
            has_bound = model.Status in (
                GRB.OPTIMAL,
                GRB.TIME_LIMIT,
                GRB.NODE_LIMIT,
                GRB.INTERRUPTED,
            )
            return MIPResult(
                _CLAIMS.get(model.Status, LPStatus.FAILED),
                columns.X if model.SolCount else None,
                _bound(model.ObjBound) if has_bound else -math.inf,
                int(model.NodeCount),
            )


def _bound(value: float) -> float:
    return value if abs(value) < GRB.INFINITY else -math.inf
