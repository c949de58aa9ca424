"""What a decomposition has proved so far, in the minimising sense."""

from __future__ import annotations

import math

from pyomo.opt import TerminationCondition as Termination

from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.feasibility import Solution, best_of

GAP_SHARE = 0.9
"""The share of the allowed gap that a discarded part may use up."""


class _Partition:
    """The bounds on the open assignments, on the discarded ones, and on both."""

    def __init__(self) -> None:
        self.open, self._discarded, self.bound = -math.inf, math.inf, -math.inf

    def discard(self, bound: float) -> None:
        self._discarded = min(self._discarded, bound)

    def bound_open(self, bound: float) -> None:
        self.open = max(self.open, bound)
        self.bound = max(self.bound, min(self.open, self._discarded))


class GlobalBounds:
    """Every assignment is either still open, or was discarded with a bound of its own."""

    def __init__(self, settings: Settings, deadline: Deadline) -> None:
        self.best: Solution | None = None
        self.ending: Termination | None = None
        """Set when something other than the bounds or the clock ends the run."""
        self._settings, self._deadline = settings, deadline
        self._claimed, self._proved = _Partition(), _Partition()
        """With and without what a MIP solver has said."""

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def bound(self) -> float:
        return min(self._claimed.bound, self.value)

    @property
    def trusts_mip_solver(self) -> bool:
        return self._proved.bound < self.bound

    @property
    def enough(self) -> float:
        """A part with this bound need not be searched."""
        if self.best is None:
            return math.inf
        return self.value - GAP_SHARE * self._settings.allowed_gap(self.value)

    def offer(self, solution: Solution | None) -> None:
        self.best = best_of((self.best, solution))

    def discard(self, bound: float, trusts_mip_solver: bool = False) -> None:
        """Take a part, which has this bound, out of the open ones."""
        self._claimed.discard(bound)
        self._proved.discard(-math.inf if trusts_mip_solver else bound)

    def bound_open(self, bound: float, trusts_mip_solver: bool = False) -> None:
        """Take in a bound on all that is still open; +inf if nothing is."""
        self._claimed.bound_open(bound)
        self._proved.bound_open(-math.inf if trusts_mip_solver else bound)

    def termination(self) -> Termination | None:
        """Why the run is over; None while it goes on."""
        if self.ending is Termination.unbounded:
            return self.ending
        if self.best is None and self.bound == math.inf:
            return Termination.infeasible
        if self.best is not None:
            allowed = self._settings.allowed_gap(self.value) + self.best.rounding
            if self.value - self.bound <= allowed:
                return Termination.optimal
        if self._deadline.interrupted:
            return Termination.userInterrupt
        if self.ending is not None:
            return self.ending
        if self._deadline.expired():
            return Termination.maxTimeLimit
        if self._claimed.open >= self.enough:  # only unfinished subproblems keep the gap
            return Termination.noSolution if self.best is None else Termination.feasible
        return None
