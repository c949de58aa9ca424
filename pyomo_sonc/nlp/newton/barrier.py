"""Descend from a feasible point, by a primal-dual barrier method on an augmented Lagrangian.

The penalty gives every program an interior and every step a factorisation without pivoting. So
a step costs a fraction of POUNCE's, which is what a heuristic with many subproblems needs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.newton.kkt import KKTSystem
from pyomo_sonc.nlp.newton.slack_form import SlackForm, finite_part
from pyomo_sonc.support.deadline import Deadline

# Sizes are in the form's units, and with an objective whose first gradient has length 1.
_PUSH = 1e-2  # off the bounds, as in Ipopt, under a gap of 1
_DEBT = 3.0  # times the gap; an objective that owes more to the misses calls for stiffer rows
_FIRST_SOFTNESS = 1e-4  # a row is missed by this much for each unit of error in its multiplier
_SOFTNESS_PER_GAP = 1e-2  # stiffer rows would allow only tiny steps along a curved valley
_TO_THE_BOUND = 0.99  # the share of its way there that a variable may go in one step
_DRIFT = 0.1  # of the barrier: a pull towards a lone bound, or its variable would run off
_CENTRED = 0.1  # of the gap; a step that promises less ends the work on this barrier
_JAMMED = 30.0  # times the gap; a short step that promises more shows a barrier too low
_FARTHEST = 0.5  # from its slack; further off the objective may fall without end
_REACH = 5.0  # times the gap, which bounds the fall that is left if the program is convex
_ACCURACY = 1e-8  # of the objective, and of the rows
_CORRECTIONS = 3  # of a trial point towards the rows, with the step's own factors
_MOST_FAILURES = 2  # in a row, each of which raises the damping tenfold


class _Iterate(NamedTuple):
    point: Floats
    objective: float
    miss: Floats
    """Each row less its slack."""


class _Step(NamedTuple):
    move: Floats
    duals: Floats
    """Of the rows, at its end."""
    change: Floats
    """Of the misses, to first order."""
    gain: float
    """In the merit, to first order."""
    below: Floats
    above: Floats
    freedom: Floats


class BarrierMethod:
    """One descent. `gap` is the barrier's weight times the number of bounds."""

    def __init__(self, form: SlackForm, start: Floats, gap: float) -> None:
        """A smaller first `gap` keeps it nearer the start."""
        self._form, program = form, form.program
        self._system = KKTSystem(program, program.hessian[:2])
        self._has_lower, self._has_upper = np.isfinite(form.lower), np.isfinite(form.upper)
        self._bounds = max(int(self._has_lower.sum() + self._has_upper.sum()), 1)
        self._gap, self._softness, self._damping = gap, _FIRST_SOFTNESS, 0.0
        self._steps, self._last_miss = 0, math.inf
        self.has_converged = False
        start, units = form.pushed_inside(start, _PUSH * gap, start), form.units(start)
        values = form.values(start)
        # A row that is flat and far from its side may be steep by the time that it binds.
        room = finite_part(-form.misses(values))
        self._row_units = np.maximum(form.row_units(form.slopes(start, units), values), room)
        self._units = np.append(units, self._row_units)
        self._drift = _DRIFT * (self._has_lower.astype(float) - self._has_upper) / self._units
        self._duals, self._centre = np.zeros(program.rows), np.zeros(program.rows)
        curvature = np.abs(self._hessian(start, 1.0)).max(initial=0.0)
        slope = float(np.linalg.norm(finite_part(program.gradient(start)) * units))
        self._weight = 1.0 / max(slope, 1e-2 * curvature, 1e-10)
        self._now = self._at(np.append(start, form.slacks(values, _PUSH * gap * self._row_units)))
        self._lower_duals = (
            self._gap / self._bounds / np.maximum(self._now.point - form.lower, 1e-300)
        )
        self._upper_duals = (
            self._gap / self._bounds / np.maximum(form.upper - self._now.point, 1e-300)
        )

    @property
    def work(self) -> float:
        return self._system.work + self._steps * (2e-4 + 1e-7 * len(self._units))

    def solve(self, cutoff: float, deadline: Deadline, iterations: int) -> Floats:
        """The variables where it ends: near a minimum, or where it sees none below the cutoff."""
        failures = 0
        while self._steps < iterations and failures <= _MOST_FAILURES and not self.has_converged:
            if deadline.expired() or (step := self._newton_step(deadline)) is None:
                break
            nearest = max((-step.move / step.below).max(), (step.move / step.above).max())
            longest = _TO_THE_BOUND / max(nearest, _TO_THE_BOUND)
            length = self._search_line(step, longest)
            failures = 0 if length else failures + 1
            if length < 0.2 * longest:
                self._damping = max(10.0 * self._damping, 1e-6)
            elif length == longest:
                self._damping /= 4.0
            if self._steps % 3 == 0 and self._duals @ self._now.miss > _DEBT * self._gap:
                self._softness = max(0.1 * self._softness, 1e-11)
            if longest < 0.1 and step.gain > _JAMMED * self._gap:
                self._raise_barrier()
            elif length > 0.3 and step.gain < _CENTRED * self._gap:
                is_hopeless = self._weight * (self._now.objective - cutoff) > _REACH * self._gap
                self._lower_barrier(0.04 if length == 1.0 else 0.2)
                self.has_converged |= is_hopeless
        return self._now.point[: self._form.size]

    def _at(self, point: Floats) -> _Iterate:
        form = self._form
        miss = (form.values(point) - point[form.size :]) / self._row_units
        return _Iterate(point, form.program.objective(point[: form.size]), miss)

    def _hessian(self, variables: Floats, weight: float) -> Floats:
        program, (rows, columns, _) = self._form.program, self._form.program.hessian
        self._form.work += 4.0 * program.evaluation_work + 2e-8 * len(rows)
        entries = program.hessian_entries(variables, weight, self._duals / self._row_units)
        return finite_part(entries) * self._units[rows] * self._units[columns]

    def _merit(self, at: _Iterate) -> float:
        form, point = self._form, at.point
        barrier = self._drift @ (point - self._now.point)
        barrier -= np.log((point - form.lower)[self._has_lower]).sum()
        barrier -= np.log((form.upper - point)[self._has_upper]).sum()
        penalty = at.miss @ (self._centre + at.miss * (0.5 / self._softness))
        return float(self._weight * at.objective + penalty + self._gap / self._bounds * barrier)

    def _newton_step(self, deadline: Deadline) -> _Step | None:
        form, size, point, units = self._form, self._form.size, self._now.point, self._units
        self._steps += 1
        units[:size] = form.units(point)
        slopes, miss = form.slopes(point, units) / self._row_units[form.rows], self._now.miss
        entries = slopes, self._hessian(point[:size], self._weight)
        below, above = (point - form.lower) / units, (form.upper - point) / units
        curvature = (self._lower_duals / below + self._upper_duals / above) * units + 1e-12
        gradient = self._gap / self._bounds * (1.0 / above - 1.0 / below + self._drift * units)
        gradient[:size] += self._weight * form.program.gradient(point[:size]) * units[:size]
        freedom = form.slack_freedom(curvature)
        while not (
            self._system.factor(
                entries, curvature[:size] + max(self._damping, 1e-8), self._softness + freedom
            )
            and self._system.is_convex()
        ):
            self._damping = max(8.0 * self._damping, 1e-6)
            if self._damping > 1e12 or deadline.expired():
                return None
        side = -miss - self._softness * self._centre - gradient[size:] * freedom
        move, duals = self._system.solve(-gradient[:size], side, refine=True)
        move = np.append(move, (duals - gradient[size:]) * freedom)
        change = form.times(slopes, move)
        gain = -float(gradient @ move + (self._centre + miss / self._softness) @ change)
        if not math.isfinite(gain):
            return None
        return _Step(move, duals, change, gain, below, above, freedom)

    def _search_line(self, step: _Step, length: float) -> float:
        """Move along the step, and return by how much: 0 if the merit does not fall."""
        merit = self._merit(self._now)
        for _ in range(10):
            goal = merit - 1e-2 * length * max(step.gain, 0.0) + 1e-14 * abs(merit)
            if (found := self._corrected(step, length, goal)) is not None:
                move, weight = length * step.move * self._units, self._gap / self._bounds
                for duals, room, sign in (
                    (self._lower_duals, step.below, -1.0),
                    (self._upper_duals, step.above, 1.0),
                ):
                    wanted = (weight + sign * duals * move) / (room * self._units)
                    np.maximum(wanted, 1e-2 * duals, out=duals)
                self._duals += length * (step.duals - self._duals)
                self._now = found
                return length
            length *= 0.4
        return 0.0

    def _corrected(self, step: _Step, length: float, goal: float) -> _Iterate | None:
        """The point at that length, bent back towards the rows until its merit meets the goal."""
        now, move, error = self._now, length * step.move, math.inf
        for _ in range(1 + _CORRECTIONS):
            move = np.clip(move, -_TO_THE_BOUND * step.below, _TO_THE_BOUND * step.above)
            trial = self._at(now.point + move * self._units)
            self._form.work += 4e-5 + 3e-8 * len(move)
            bend = trial.miss - now.miss - length * step.change
            if self._merit(trial) <= goal and np.abs(trial.miss).max(initial=0.0) <= _FARTHEST:
                return trial
            if not 0.0 < bend @ bend < 0.5 * error:
                break
            error = float(bend @ bend)
            back, duals = self._system.solve(np.zeros(self._form.size), -bend)
            move = move + np.append(back, duals * step.freedom)
        return None

    def _raise_barrier(self) -> None:
        factor = min(3.0, 1.0 / self._gap)
        self._gap *= factor
        self._lower_duals *= factor
        self._upper_duals *= factor

    def _lower_barrier(self, factor: float) -> None:
        miss = float(np.abs(self._now.miss).max(initial=0.0))
        least = _ACCURACY * max(
            self._weight * abs(self._now.objective), 1e-3 * min(self._weight, 1)
        )
        self.has_converged = self._gap <= 1.01 * least and miss < _ACCURACY
        self._gap, self._centre = max(factor * self._gap, least), self._duals.copy()
        if miss > max(0.25 * self._last_miss, 0.1 * _ACCURACY):
            softest = min(self._softness, _SOFTNESS_PER_GAP * self._gap)
            self._softness = max(0.1 * self._softness, softest, 1e-11)
        self._last_miss = miss
