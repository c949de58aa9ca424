"""Boxes around the incumbent, as large as a short search can settle."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.search.heuristics.integers.trials import Trials
from pyomo_sonc.support.deadline import Deadline

_AGREED = 0.1  # an LP value this near the incumbent's would round to it in any dive
_FIRST_OPEN_SHARE = 0.4  # the searches that follow adapt it within a few calls


class Neighbourhoods:
    """One heuristic's, since the right size depends on who searches them."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._open_share = _FIRST_OPEN_SHARE
        """Of the decisions."""
        self._is_adaptive = False
        """Whether that share made the last box."""

    def next(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Box | None:
        """With an LP point as the guide, it fixes what that and the incumbent agree on (RINS)."""
        trials, best = self._trials, self._trials.best()
        assert best is not None
        self._is_adaptive = guide is None
        if guide is None:
            return trials.neighbourhood(whole, best, self._open_share, deadline)
        is_agreed = np.abs(best - guide)[trials.integers] < _AGREED
        return trials.rounder.fixed(whole, trials.integers[is_agreed], best, deadline)

    def adapt(self, has_improved: bool, is_finished: bool, was_misled: bool = False) -> None:
        """Smaller if the last was too hard or its model misled, and larger if it held nothing."""
        if has_improved:
            change = 1.2 if is_finished else 1.0
        else:
            change = 0.6 if not is_finished else 0.85 if was_misled else 1.4
        if self._is_adaptive:
            self.resize(change)

    def resize(self, factor: float) -> None:
        self._open_share = min(max(factor * self._open_share, 0.02), 1.0)
