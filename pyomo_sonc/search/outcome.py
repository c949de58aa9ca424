"""What a search reports, while it runs and at its end. Everything is in the minimising sense."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import Summary


class Status(Enum):
    """Why a search ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    NODE_LIMIT = "node limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    """The gap is open, and what is left cannot be split in floating point."""

    @staticmethod
    def stopped_by(deadline: Deadline) -> Status:
        return Status.INTERRUPTED if deadline.interrupted else Status.TIME_LIMIT


@dataclass(frozen=True)
class Progress:
    """One line of the log, and one record of the history."""

    seconds: float
    nodes: int
    open_nodes: int
    value: float
    """The incumbent's objective; +inf without one."""
    bound: float


@dataclass(frozen=True)
class Outcome:
    """What a search returns."""

    status: Status
    point: Floats | None
    value: float
    """The objective at `point`; +inf without one."""
    bound: float
    nodes: int
    history: tuple[Progress, ...] = ()
    needs_bounds: tuple[int, ...] = ()
    """Where the bound is -inf: the variables for which no finite range was found."""
    statistics: Summary = field(default_factory=dict)
    trusts_mip_solver: bool = False
    """Whether the bound, and so the status, rests on the MIP solver's word."""
