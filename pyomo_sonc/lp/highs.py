"""The HiGHS back end."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import highspy
import numpy as np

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
from pyomo_sonc.support.interruption import run_aside

_Model = highspy.HighsModelStatus
_CLAIMS = {
    _Model.kOptimal: LPStatus.SOLVED,
    _Model.kObjectiveBound: LPStatus.CUT_OFF,
    _Model.kInfeasible: LPStatus.INFEASIBLE,
    _Model.kUnbounded: LPStatus.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: LPStatus.UNBOUNDED,
}
# "Unknown" is an optimum that misses a tolerance: its multipliers are still of use.
_WITH_MULTIPLIERS = _Model.kOptimal, _Model.kUnknown, _Model.kObjectiveBound
_STATUSES = np.empty(3, dtype=object)
_STATUSES[AT_LOWER] = highspy.HighsBasisStatus.kLower
_STATUSES[BASIC] = highspy.HighsBasisStatus.kBasic
_STATUSES[AT_UPPER] = highspy.HighsBasisStatus.kUpper
_ROWWISE, _MINIMISE = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
_DUAL_SIMPLEX, _DEVEX, _EQUILIBRATE = 1, 1, 2
INTERRUPTIBLE_MIP = {
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_feasibility_jump": False,
}
"""Turns off the work that no callback reports and no interrupt stops."""

_LARGE_LP = 1500  # in rows and columns; a smaller one is solved before Ctrl-C is missed
_MOST_PRESOLVED = 300_000  # entries; presolve saves two thirds of a solve, but holds up Ctrl-C
GRACE_SECONDS = 0.5  # a run that has not stopped by then is in a step that it cannot break off


def new_solver(**options: Any) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(name, value)
    return highs


@contextmanager
def own_thread_pool() -> Iterator[None]:
    """HiGHS keeps a pool for each calling thread, and refuses to run if its size differs.

    Leaving none behind keeps the user's own HiGHS runs, and processes forked later, working.
    """
    highspy.Highs.resetGlobalScheduler(False)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def run_on_one_thread(highs: highspy.Highs) -> None:
    # A RuntimeError is from C++; the status then shows that nothing was solved.
    with own_thread_pool(), suppress(RuntimeError):
        highs.run()


def _run_simplex(highs: highspy.Highs, size: int, deadline: Deadline) -> None:
    if size < _LARGE_LP:
        run_on_one_thread(highs)
        return
    highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(deadline.expired()))
    try:
        run_on_one_thread(highs)
    finally:
        highs.cbSimplexInterrupt.clear()


def _run_mip(highs: highspy.Highs, deadline: Deadline, progress: MIPProgress) -> MIPResult | None:
    """None once HiGHS has returned. Within its sub-MIPs it heeds no request to stop, so it may
    have to be left to end by itself; the result is then what it last told."""
    last = MIPResult(LPStatus.FAILED, None, -math.inf, 0)
    stopped = threading.Event()

    def watch(event: Any) -> None:
        nonlocal last
        if stopped.is_set() or deadline.expired():
            event.interrupt()
            return
        told = event.data_out
        last = last._replace(bound=told.mip_dual_bound, nodes=told.mip_node_count)
        progress(last.nodes, last.bound)

    def keep(event: Any) -> None:
        nonlocal last
        last = last._replace(point=np.array(event.data_out.mip_solution))

    highs.cbMipInterrupt.subscribe(watch)
    highs.cbMipImprovingSolution.subscribe(keep)
    has_ended = run_aside(lambda: run_on_one_thread(highs), stopped.set, deadline, GRACE_SECONDS)
    return None if has_ended else last


def load(highs: Any, lp: LinearProgram, offset: float, integrality: np.ndarray) -> bool:
    status = highs.passModel(
        len(lp.cost), len(lp.row_lower), len(lp.value), _ROWWISE, _MINIMISE, offset,
        lp.cost, lp.lower, lp.upper, lp.row_lower, lp.row_upper,
        lp.start, lp.column, lp.value, integrality,
    )  # fmt: skip
    return bool(status != highspy.HighsStatus.kError)


class HighsBackend:
    """LPs and MIPs by HiGHS."""

    def __init__(self, most_pivots: int = highspy.kHighsIInf) -> None:
        self._most_pivots = most_pivots
        # The LP arrives scaled, and steepest-edge weights would be rebuilt for each basis.
        self._highs: Any = new_solver(
            solver="simplex",
            simplex_strategy=_DUAL_SIMPLEX,
            simplex_dual_edge_weight_strategy=_DEVEX,
            small_matrix_value=1e-12,
            primal_feasibility_tolerance=1e-8,
            dual_feasibility_tolerance=1e-8,
        )

    def solve(self, lp: LinearProgram, basis: Basis | None, deadline: Deadline) -> LPResult:
        highs, columns, rows = self._highs, len(lp.cost), len(lp.row_lower)
        if not load(highs, lp, 0.0, np.zeros(columns, np.int32)):
            return LPResult(LPStatus.FAILED)
        is_cold = basis is None or not (basis[:columns] == BASIC).any()
        presolves = is_cold and columns + rows >= _LARGE_LP and len(lp.value) <= _MOST_PRESOLVED
        if presolves:
            result = self._run(lp, None, "on", deadline)
            if result.claim is LPStatus.SOLVED or deadline.expired():
                return result
            highs.clearSolver()  # presolve leaves no ray, and it can err
        return self._run(lp, basis, "off", deadline)

    def _run(
        self, lp: LinearProgram, basis: Basis | None, presolve: str, deadline: Deadline
    ) -> LPResult:
        highs, columns, rows = self._highs, len(lp.cost), len(lp.row_lower)
        highs.setOptionValue("presolve", presolve)
        if basis is not None:
            start = highspy.HighsBasis()
            start.col_status = _STATUSES[basis[:columns]].tolist()
            start.row_status = _STATUSES[basis[columns:]].tolist()
            start.valid, start.alien = True, False
            highs.setBasis(start)
        # Only a second try, which has no basis, pays for HiGHS's own scaling and cost perturbation.
        highs.setOptionValue("simplex_scale_strategy", _EQUILIBRATE if basis is None else 0)
        highs.setOptionValue("dual_simplex_cost_perturbation_multiplier", float(basis is None))
        highs.setOptionValue("objective_bound", lp.enough)
        pivots = min(self._most_pivots, 1000 + 5 * (columns + rows))
        highs.setOptionValue("simplex_iteration_limit", pivots)
        # The limit is on the time that this object has spent in all its runs.
        highs.setOptionValue("time_limit", highs.getRunTime() + deadline.remaining())
        _run_simplex(highs, columns + rows, deadline)
        status = highs.getModelStatus()
        claim = _CLAIMS.get(status, LPStatus.FAILED)
        is_known, counted = highs.getInfoValue("simplex_iteration_count")
        iterations = int(counted) if is_known == highspy.HighsStatus.kOk else columns
        if presolve == "on" and status != _Model.kOptimal:
            return LPResult(LPStatus.FAILED, iterations=iterations)
        if claim is LPStatus.INFEASIBLE:
            _, has_ray, ray = highs.getDualRay()
            return LPResult(claim, None, ray if has_ray else None, None, iterations)
        solution = highs.getSolution()
        if not (status in _WITH_MULTIPLIERS and solution.dual_valid):
            return LPResult(
                claim if claim is LPStatus.UNBOUNDED else LPStatus.FAILED, iterations=iterations
            )
        point, duals = np.array(solution.col_value), np.array(solution.row_dual)
        if claim is LPStatus.CUT_OFF:
            return LPResult(claim, point, duals, None, iterations)
        return LPResult(LPStatus.SOLVED, point, duals, self._basis(lp, point, duals), iterations)

    def _basis(self, lp: LinearProgram, point: np.ndarray, duals: np.ndarray) -> Basis | None:
        """Rebuilt from arrays, since converting HiGHS's own statuses costs more than a solve."""
        if self._highs.getNumNz() == 0:  # HiGHS has factored nothing, and would crash
            return None
        status, basic = self._highs.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            return None
        basis = np.concatenate((point >= lp.upper, duals < 0.0)).view(np.int8) * np.int8(AT_UPPER)
        basis[np.where(basic >= 0, basic, len(point) - 1 - basic)] = BASIC
        return basis

    def solve_mip(
        self,
        lp: LinearProgram,
        offset: float,
        integer: Bools,
        limits: MIPLimits,
        deadline: Deadline,
        progress: MIPProgress,
    ) -> MIPResult:
        highs = new_solver(
            mip_rel_gap=limits.rel_gap,
            mip_abs_gap=limits.abs_gap,
            mip_max_nodes=min(limits.nodes or highspy.kHighsIInf, highspy.kHighsIInf),
            random_seed=limits.seed % highspy.kHighsIInf,
            time_limit=deadline.remaining(),
        )
        if not load(highs, lp, offset, integer.astype(np.int32)):
            return MIPResult(LPStatus.FAILED, None, -math.inf, 0)
        if (unfinished := _run_mip(highs, deadline, progress)) is not None:
            return unfinished
        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        stopped = status in (_Model.kTimeLimit, _Model.kInterrupt, _Model.kSolutionLimit)
        return MIPResult(
            _CLAIMS.get(status, LPStatus.FAILED),
            np.array(solution.col_value) if solution.value_valid else None,
            info.mip_dual_bound if stopped or status == _Model.kOptimal else -math.inf,
            max(0, info.mip_node_count),
        )


def solve_by_pdlp(lp: LinearProgram, steps: int, deadline: Deadline) -> LPResult:
    """An approximate solution, from a fixed number of first-order steps."""
    highs = new_solver(
        solver="pdlp",
        presolve="off",
        pdlp_iteration_limit=steps,
        small_matrix_value=1e-12,
        time_limit=deadline.remaining(),
    )
    if deadline.expired() or not load(highs, lp, 0.0, np.zeros(len(lp.cost), np.int32)):
        return LPResult(LPStatus.FAILED)
    # Nothing can ask PDLP to stop, so after Ctrl-C it is left to end by itself.
    if not run_aside(lambda: run_on_one_thread(highs), lambda: None, deadline, GRACE_SECONDS):
        return LPResult(LPStatus.FAILED)
    solution = highs.getSolution()
    point, duals = np.array(solution.col_value), np.array(solution.row_dual)
    if not (solution.dual_valid and np.isfinite(duals).all()):
        return LPResult(LPStatus.FAILED)
    # Not a basis, but it tells the cut pool which cuts are slack.
    statuses = np.full(len(point) + len(duals), AT_UPPER, np.int8)
    statuses[len(point) :][duals == 0.0] = BASIC
    return LPResult(LPStatus.SOLVED, point, duals, statuses, steps)
