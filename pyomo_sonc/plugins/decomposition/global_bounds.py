"""What a decomposition has proved so far, in the minimising sense."""

from __future__ import annotations

import math

from pyomo.opt import TerminationCondition as Termination

from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.feasibility import Solution, best_of

GAP_SHARE = 0.9
"""The share of the allowed gap that a discarded part may use up."""


class GlobalBounds:
    """Every assignment is either still open, or was discarded with a bound of its own."""

    def __init__(self, settings: Settings, deadline: Deadline) -> None:
        self.best: Solution | None = None
        self.ending: Termination | None = None
        """Set when something other than the bounds or the clock ends the run."""
        self._settings, self._deadline = settings, deadline
        self._open, self._discarded, self._bound = -math.inf, math.inf, -math.inf

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def bound(self) -> float:
        return min(self._bound, self.value)

    @property
    def enough(self) -> float:
        """A part with this bound need not be searched."""
        if self.best is None:
            return math.inf
        return self.value - GAP_SHARE * self._settings.allowed_gap(self.value)

    def offer(self, solution: Solution | None) -> None:
        self.best = best_of((self.best, solution))

    def discard(self, bound: float) -> None:
        """Take a part, for which this bound is proved, out of the open ones."""
        self._discarded = min(self._discarded, bound)

    def bound_open(self, bound: float) -> None:
        """Take in a bound on all that is still open; +inf if nothing is."""
        self._open = max(self._open, bound)
        self._bound = max(self._bound, min(self._open, self._discarded))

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
        if self._open >= self.enough:  # only subproblems that were left unfinished keep the gap
            return Termination.noSolution if self.best is None else Termination.feasible
        return None
