"""The Gurobi back end."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Bools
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


def _optimize(model: Any, deadline: Deadline, callback: Any = None) -> None:
    """In the main thread, Gurobi would take Ctrl-C for itself and not pass it on."""
    run_aside(lambda: model.optimize(callback), model.terminate, deadline, math.inf)


class GurobiBackend:
    def __init__(self) -> None:
        self._environment = gurobipy.Env(params={"OutputFlag": 0, "Threads": 1})

    def _build(self, model: Any, lp: LinearProgram, deadline: Deadline) -> tuple[Any, Any]:
        """Gurobi has no ranged rows, so each row is an equality with a bounded slack."""
        rows = len(lp.row_lower)
        variables = model.addMVar(
            len(lp.cost) + rows,
            lb=np.append(lp.lower, lp.row_lower),
            ub=np.append(lp.upper, lp.row_upper),
            obj=np.append(lp.cost, np.zeros(rows)),
        )
        matrix = sparse.csr_matrix((lp.value, lp.column, lp.start), shape=(rows, len(lp.cost)))
        matrix = sparse.hstack([matrix, -sparse.identity(rows)], format="csr")
        equalities = model.addMConstr(matrix, variables, "=", np.zeros(rows))
        model.Params.TimeLimit = deadline.remaining()
        model.update()
        return variables, equalities

    def solve(self, lp: LinearProgram, basis: Basis | None, deadline: Deadline) -> LPResult:
        with gurobipy.Model(env=self._environment) as model:
            variables, equalities = self._build(model, lp, deadline)
            model.Params.Method = GRB.METHOD_DUAL
            model.Params.InfUnbdInfo, model.Params.Presolve = 1, 0
            model.Params.FeasibilityTol = model.Params.OptimalityTol = 1e-8
            if basis is not None:
                variables.VBasis = _STATUSES[basis]
                equalities.CBasis = np.full(len(lp.row_lower), GRB.NONBASIC_LOWER)
            _optimize(model, deadline)
            claim, iterations = _CLAIMS.get(model.Status, LPStatus.FAILED), int(model.IterCount)
            if claim is LPStatus.INFEASIBLE:
                return LPResult(claim, None, equalities.FarkasDual, None, iterations)
            if claim is not LPStatus.SOLVED:
                return LPResult(claim, iterations=iterations)
            statuses = variables.VBasis
            found = np.where(statuses == GRB.NONBASIC_UPPER, AT_UPPER, AT_LOWER).astype(np.int8)
            found[statuses == GRB.BASIC] = BASIC
            found[len(lp.cost) :][equalities.CBasis == GRB.BASIC] = BASIC
            return LPResult(claim, variables.X[: len(lp.cost)], equalities.Pi, found, iterations)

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
            columns = self._build(model, lp, deadline)[0][: len(lp.cost)]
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
