"""What the relaxation asks of an LP and MIP solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.support.deadline import Deadline

Basis = NDArray[np.int8]
"""A status for each column and then each row."""

AT_LOWER, BASIC, AT_UPPER = 0, 1, 2

_SIZE_LIMIT_EXCEEDED = 10010  # Gurobi's code, known here without importing it


def exceeds_licence(error: Exception) -> bool:
    """Whether a back end has refused a problem as too large for its licence."""
    return getattr(error, "errno", None) == _SIZE_LIMIT_EXCEEDED


class LinearProgram(NamedTuple):
    """Minimise cost * z; the matrix is stored by rows."""

    cost: Floats
    lower: Floats
    upper: Floats
    start: NDArray[np.int32]
    column: NDArray[np.int32]
    value: Floats
    row_lower: Floats
    row_upper: Floats
    enough: float = math.inf
    """The solver may stop once its multipliers prove this much."""


class LPStatus(Enum):
    """What the solver says; none of it is taken on trust."""

    SOLVED = auto()
    CUT_OFF = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()


class LPResult(NamedTuple):
    """What an LP solver claims."""

    claim: LPStatus
    point: Floats | None = None
    multipliers: Floats | None = None
    """The row duals, or a Farkas ray of either sign."""
    basis: Basis | None = None
    iterations: int = 0
    work: float = 0.0
    """An estimate of the seconds spent, where the solver has a better one than `usual_work`."""


_SPARSE_FROM = 10_000  # rows and columns; a pivot of a larger LP touches no more of them


def usual_work(lp: LinearProgram, iterations: int) -> float:
    """About the seconds that it takes to load an LP into a library and solve it there."""
    size = len(lp.cost) + len(lp.row_lower) + 0.2 * len(lp.value)
    return 2e-4 + size * 1e-6 + 2e-8 * min(size, _SPARSE_FROM) * iterations


class MIPLimits(NamedTuple):
    """When the MIP solver is to stop."""

    rel_gap: float
    abs_gap: float
    nodes: int | None
    seed: int


class MIPResult(NamedTuple):
    """What a MIP solver claims."""

    claim: LPStatus
    """FAILED also where a limit was reached."""
    point: Floats | None
    bound: float
    nodes: int


MIPProgress = Callable[[int, float], None]
"""Takes the node count and the dual bound."""


class Backend(Protocol):
    """A solver for LPs and MIPs, none of whose claims is believed as it is."""

    def solve(self, lp: LinearProgram, basis: Basis | None, deadline: Deadline) -> LPResult:
        """Solve by the dual simplex method."""

    def solve_mip(
        self,
        lp: LinearProgram,
        offset: float,
        integer: Bools,
        limits: MIPLimits,
        deadline: Deadline,
        progress: MIPProgress,
    ) -> MIPResult: ...
