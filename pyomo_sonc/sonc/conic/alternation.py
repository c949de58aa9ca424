"""The conic program without constraints, solved in time that is linear in its size.

An interior-point step factorises a matrix that fills in as the terms couple the variables. Here
the two halves of the program take turns instead, and each falls into independent pieces:

- for fixed monomial values y, each target moves its weights towards its cheapest cover, by a
  proximal step in entropy, which is a small Newton solve for its point z in the box;
- for fixed weights, each cover monomial takes the value at which its coefficient is just spent.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.sonc.circuits import Covers, newton_shift
from pyomo_sonc.sonc.cone_solver import ConeStatus
from pyomo_sonc.sonc.conic.proposal import Proposal
from pyomo_sonc.sonc.conic.unconstrained import Unconstrained
from pyomo_sonc.sonc.scaling import Scaling
from pyomo_sonc.support.deadline import Deadline

# Between two looks at the bound, which cost more than a turn.
_TURNS = (4, 4, 4, 8, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_NEWTON_STEPS = 12  # convergence is quadratic, and the next turn goes on from there
_BALANCE = 1e-7  # of a circuit's exponents; the repair removes the rest at no visible cost
_ROUNDING = 1e-13  # a step that loses less than this has only met rounding
_LONGEST_STEP = 4.0  # in logarithms: past it, Newton's model of exp is useless
# A pair keeps this much weight, so that it can come back.
_LEAST_LOG_WEIGHT = -25.0


class _Weights(NamedTuple):
    """The logarithms of the pairs' weights, of each target's own range's, and of its value w."""

    pairs: Floats
    ranges: Floats
    value: Floats


def alternating_proposals(covers: Covers, start: Scaling, deadline: Deadline) -> Iterator[Proposal]:
    """Ever better proposals. Each one's objective is the value of a feasible primal point."""
    state = _Alternation(covers, start)
    state.move_weights(deadline)
    for turns in _TURNS:
        for _ in range(turns):
            if deadline.expired():
                break
            state.move_values()
            state.move_weights(deadline)
        proposal = state.proposal()
        if not np.isfinite(proposal.objective):
            return
        yield proposal
        if deadline.expired():
            return


class _Alternation:
    def __init__(self, covers: Covers, start: Scaling) -> None:
        self._covers, self._program = covers, Unconstrained(covers)
        self._low, self._high = self._program.low, self._program.high
        self._first_pairs = self._program.first_pairs
        self._log_y = start.columns
        self._z = np.clip(start.variables[covers.slot_variable], self._low, self._high)
        self._weights = _Weights(np.zeros(len(covers.cover)), *np.zeros((2, len(covers))))

    def move_values(self) -> None:
        self._log_y = self._program.balancing_values(self._flows())

    def _flows(self) -> Floats:
        worth = self._program.size[self._covers.target] * np.exp(self._weights.value)
        return worth[self._covers.owner] * np.exp(self._weights.pairs)

    def move_weights(self, deadline: Deadline) -> None:
        """Maximise each target's smoothed value over z, by damped and projected Newton steps."""
        covers, z = self._covers, self._z
        found = self._reweighted(z)
        damping = np.full(len(covers), 1e-6)
        for _ in range(_NEWTON_STEPS):
            weight = np.exp(found.pairs)
            slope = covers.residuals(weight)[0]
            movable = np.where(slope > 0, z < self._high, z > self._low)
            is_open = covers.slot_totals(np.abs(slope) * movable) > _BALANCE
            if not is_open.any() or deadline.expired():
                break
            shift = newton_shift(
                covers, weight, slope, movable & is_open[covers.slot_owner], damping
            )
            length = np.maximum.reduceat(np.abs(covers.steps @ shift), self._first_pairs)
            shift /= np.maximum(length / _LONGEST_STEP, 1.0)[covers.slot_owner]
            moved = np.clip(z + shift, self._low, self._high)
            improves = self._reweighted(moved).value >= found.value - _ROUNDING
            damping = np.where(improves, damping / 10, np.maximum(damping * 30, 0.03))
            z = np.where(improves[covers.slot_owner], moved, z)
            found = self._reweighted(z)
        self._z = z
        self._weights = _Weights(
            np.maximum(found.pairs, _LEAST_LOG_WEIGHT),
            np.maximum(found.ranges, _LEAST_LOG_WEIGHT),
            found.value,
        )

    def _reweighted(self, z: Floats) -> _Weights:
        """Each weight divided by its limit, and normalised."""
        covers = self._covers
        pairs = self._weights.pairs - self._program.log_limits(self._log_y, z)
        ranges = self._weights.ranges - self._program.log_reach[covers.target]
        top = np.maximum(np.maximum.reduceat(pairs, self._first_pairs), ranges)
        total = top + np.log(
            covers.totals(np.exp(pairs - top[covers.owner])) + np.exp(ranges - top)
        )
        return _Weights(pairs - total[covers.owner], ranges - total, -total)

    def proposal(self) -> Proposal:
        claim, weight = ConeStatus.CONVERGING, np.exp(self._weights.pairs)
        return self._program.proposal(claim, self._log_y, self._z, weight, self._flows())
