"""Find a point that meets the rows, by Levenberg and Marquardt's method with affine scaling.

With no objective to pull at it, this succeeds from starts where an interior-point method fails,
and where there is no point it finds that out in a small part of the time.
"""

from __future__ import annotations

import math
import zlib

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.newton.kkt import KKTSystem
from pyomo_sonc.nlp.newton.slack_form import SlackForm
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import SEARCH_TOLERANCE

FAR, NEAR = 1e-1, 1e-6
"""The first damping for a start that is a guess, and for one that nearly meets the rows."""

_MET = 0.1 * SEARCH_TOLERANCE
_CENTRING = 1e-2  # of the squared miss: a push off the bounds, where products lose their slopes
_TO_THE_BOUND = 0.9  # the share of its way there that a variable may go in one step
_SLACK_DAMPING = 1e-2  # of the variables', so that a row that does not bind holds nothing back
_LENGTHS = 1.0, 0.4, 0.1  # to try before the damping is raised, which needs new factors
_DAMPINGS = 12  # raised tenfold each time; by then the step is all gradient
_PROGRESS, _PATIENCE = 0.9, 20  # a miss that stays above this share for so many steps is stuck
_STRESS = 4.0  # how much more the worst row weighs after each such stop
_BLAMED = 0.2  # of the worst miss; a row that is missed by more has its variables drawn again
_LOOSENED = 1e-3  # off the bounds again, since a variable that touches one hardly moves
_SHAKE = 0.3  # of a variable's size, around the start


class Restoration:
    """Minimises the squared misses. Each row is weighted by its slope at the current point."""

    def __init__(self, form: SlackForm) -> None:
        self._form, self._system = form, KKTSystem(form.program)
        self._damping, self._steps = FAR, 0
        self._stress = np.ones(form.program.rows)
        self._pull = np.zeros(len(form.lower))
        """The gradient that the last step left, which tells the bounds that will bind."""

    @property
    def work(self) -> float:
        return self._system.work + self._steps * (1.5e-4 + 8e-8 * len(self._pull))

    def persist(self, start: Floats, escapes: int, deadline: Deadline, iterations: int) -> Floats:
        """Solve, and go on from a local minimum of the misses for so many times."""
        form, random = self._form, np.random.default_rng(zlib.crc32(start.tobytes()))
        best = point = self.solve(start, FAR, deadline, iterations)
        least = form.worst_miss(best)
        for escape in range(escapes):
            if least <= SEARCH_TOLERANCE or deadline.expired():
                break
            values, units = form.values(point), form.units(point)
            misses = form.misses(values) / form.row_units(form.slopes(point, units), values)
            misses = np.maximum(misses, 0.0) / misses.max()
            self._stress *= 1.0 + _STRESS * misses
            self._stress /= self._stress.min()
            blamed = form.columns[misses[form.rows] > _BLAMED] if escape % 2 else []
            drawn = start + _SHAKE * random.uniform(-1, 1, form.size) * form.units(start)
            shaken = point.copy()
            shaken[blamed] = drawn[blamed]
            shaken = form.pushed_inside(shaken, _LOOSENED, point)
            point = self.solve(shaken, FAR, deadline, iterations)
            if (miss := form.worst_miss(point)) < least:
                best, least = point, miss
        self._stress[:] = 1.0
        return best

    def solve(self, start: Floats, damping: float, deadline: Deadline, iterations: int) -> Floats:
        """The variables where it ends."""
        form, point, values = self._form, start, self._form.values(start)
        self._damping, self._pull[:] = damping, 0.0
        least, idle = np.full(2, math.inf), 0
        for _ in range(iterations):
            if not form.misses(values).max(initial=0.0) > _MET or deadline.expired():
                break
            units = form.units(point)
            slopes = form.slopes(point, units)
            row_units = form.row_units(slopes, values) / self._stress
            if point is start:
                point = np.append(start, form.slacks(values, min(damping, 1e-2) * row_units))
            miss = values - point[form.size :]
            sizes = np.array([np.square(miss / row_units).sum(), np.abs(miss).sum()])
            is_better = sizes < _PROGRESS * least
            least, idle = np.where(is_better, sizes, least), 0 if is_better.any() else idle + 1
            is_close = form.misses(values).max() <= SEARCH_TOLERANCE  # the rest may be rounding
            if idle > (0 if is_close else _PATIENCE):
                break
            found = self._step(point, miss, slopes, np.append(units, row_units), deadline)
            if found is None:
                break
            point, values = found
        return point[: form.size]

    def _step(
        self, point: Floats, miss: Floats, slopes: Floats, units: Floats, deadline: Deadline
    ) -> tuple[Floats, Floats] | None:
        """The next point with its rows' values; None if no step lessens the miss."""
        form, size, row_units = self._form, self._form.size, units[self._form.size :]
        self._steps += 1
        slopes, miss = slopes / row_units[form.rows], miss / row_units
        below = np.maximum((point - form.lower) / units, 1e-14)
        above = np.maximum((form.upper - point) / units, 1e-14)
        squares, gradient = float(miss @ miss), form.transposed(slopes, miss)
        centring = _CENTRING * squares / len(point)
        down, up = centring / below, centring / above
        curvature = np.maximum(np.maximum(gradient, self._pull), down) / below
        curvature += np.maximum(-np.minimum(gradient, self._pull), up) / above
        push = down - up
        for _ in range(_DAMPINGS):
            damped = curvature + self._damping * _SLACK_DAMPING
            damped[:size] += self._damping
            freedom = form.slack_freedom(damped)
            if self._system.factor((slopes,), damped[:size], 1.0 + freedom):
                step, left = self._system.solve(push[:size], push[size:] * freedom - miss)
                step = np.append(step, (left + push[size:]) * freedom)
                self._pull = form.transposed(slopes, left)
                for length in _LENGTHS:
                    move = np.clip(length * step, -_TO_THE_BOUND * below, _TO_THE_BOUND * above)
                    new, values = self._moved(point, move * units)
                    if np.square((values - new[size:]) / row_units).sum() < (1 - 1e-6) * squares:
                        self._damping = max(self._damping * (0.25 if length == 1 else 2.0), 1e-14)
                        return new, values
            if deadline.expired():
                break
            self._damping, push = max(10.0 * self._damping, 1e-6 * squares), 0.1 * push
        return None

    def _moved(self, point: Floats, move: Floats) -> tuple[Floats, Floats]:
        """A slack follows its row wherever that takes it further inside."""
        form, new = self._form, np.clip(point + move, self._form.lower, self._form.upper)
        values, slacks = form.values(new), new[form.size :]
        np.copyto(slacks, values, where=form.misses(values) < form.misses(slacks))
        return new, values
