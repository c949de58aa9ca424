"""The call to Clarabel, which may fail, stall or be wrong."""

from __future__ import annotations

import time
from collections.abc import Generator
from enum import Enum, auto
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.support.deadline import Deadline

_SHORT_STEP = 0.3  # an interior-point method that still converges takes longer ones
_ROUGH_GAP, _ROUGH_RESIDUAL = 3e-5, 1e-6  # within the default gap of a search


class ConeStatus(Enum):
    """What the solver says, which is only ever used to decide what to try next."""

    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STOPPED = auto()
    CONVERGING = auto()


_CLAIMS = {
    "Solved": ConeStatus.SOLVED,
    "AlmostSolved": ConeStatus.SOLVED,
    "PrimalInfeasible": ConeStatus.INFEASIBLE,
    "AlmostPrimalInfeasible": ConeStatus.INFEASIBLE,
    "DualInfeasible": ConeStatus.UNBOUNDED,
    "AlmostDualInfeasible": ConeStatus.UNBOUNDED,
}


class RowCounts(NamedTuple):
    """Rows come in the order: equalities, inequalities, then three for each exponential cone."""

    equalities: int
    linear: int
    cones: int


class Pace(NamedTuple):
    """How hard one attempt of the conic solver tries."""

    step_fraction: float
    stops_at_stall: bool = False
    """On large programs, most iterations are short steps near the optimum."""
    hasty: bool = False
    """Seven digits and no iterative refinement, which halves the time."""


def solve_cones(
    costs: Floats,
    matrix: sparse.csc_array,
    sides: Floats,
    rows: RowCounts,
    pace: Pace,
    deadline: Deadline,
) -> tuple[ConeStatus, Floats, Floats] | None:
    """Minimise costs · x with sides − matrix · x in the cones: the claim, x and the duals.

    The duals lie in the dual cones and have matrixᵀ · duals = −costs. None if the solver fails.
    """
    cones = [
        clarabel.ZeroConeT(rows.equalities),
        clarabel.NonnegativeConeT(rows.linear - rows.equalities),
        *[clarabel.ExponentialConeT()] * rows.cones,
    ]
    no_quadratic = sparse.csc_array((len(costs), len(costs)))
    watch = _Watch(deadline, pace.stops_at_stall)
    try:
        settings = _settings(pace)
        solver = clarabel.DefaultSolver(no_quadratic, costs, matrix, sides, cones, settings)
        if deadline.expired():
            return None
        verdicts = watch.verdicts()
        next(verdicts)
        solver.set_termination_callback(verdicts.send)
        solution = solver.solve()
        primal, dual = np.array(solution.x, dtype=float), np.array(solution.z, dtype=float)
    except BaseException as error:
        if not is_solver_failure(error):
            raise
        return None
    finally:
        if watch.interruption is not None:
            raise watch.interruption
    if primal.shape != costs.shape or dual.shape != sides.shape:
        return None
    claim = (
        ConeStatus.SOLVED
        if watch.stalled
        else _CLAIMS.get(str(solution.status), ConeStatus.STOPPED)
    )
    return claim, primal, dual


def is_solver_failure(error: BaseException) -> bool:
    """Whether a subsolver's error is its own; a Rust panic is not an Exception."""
    return isinstance(error, Exception) or type(error).__name__ == "PanicException"


class _Watch:
    """Tells Clarabel, before each iteration, whether to stop."""

    def __init__(self, deadline: Deadline, stops_at_stall: bool) -> None:
        self._deadline, self._stops_at_stall = deadline, stops_at_stall
        self.stalled = False
        self.interruption: BaseException | None = None

    def verdicts(self) -> Generator[bool, Any, None]:
        """Clarabel prints a callback's exception and carries on, which would swallow Ctrl-C.

        A function can be interrupted before it enters its `try`. A generator resumes inside it.
        """
        stop, last = False, time.perf_counter()
        try:
            while True:
                info = yield stop
                previous, last = last, time.perf_counter()
                self.stalled = self._stops_at_stall and _has_stalled(info)
                stop = self.stalled or self._deadline.remaining() <= last - previous
        except GeneratorExit:
            raise
        except BaseException as error:
            self.interruption = error
        yield True


def _has_stalled(info: Any) -> bool:
    is_close = info.gap_abs < _ROUGH_GAP * abs(info.cost_primal)
    is_feasible = max(info.res_primal, info.res_dual) < _ROUGH_RESIDUAL
    return bool(is_close and is_feasible and info.step_length < _SHORT_STEP)


def _settings(pace: Pace) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.max_step_fraction = pace.step_fraction
    settings.iterative_refinement_enable = not pace.hasty
    settings.min_switch_step_length = 1e-2
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7 if pace.hasty else 1e-9
    return settings
