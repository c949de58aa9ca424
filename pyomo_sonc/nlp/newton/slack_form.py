"""A program as `row = slack` between bounds, in units that follow the point."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.program import Program

_LEAST_SLOPE = 1e-8  # a flatter row is not magnified further
_LARGEST_MISS = 10.0  # in a row's own unit, or one that has lost its slope would outweigh the rest


class SlackForm:
    """A point has the variables and then the slacks. An equality's slack never moves."""

    def __init__(self, program: Program, lower: Floats, upper: Floats) -> None:
        self.program, self.size, self.work = program, program.size, 0.0
        self.is_equality = program.row_lower == program.row_upper
        self.lower = np.append(lower, np.where(self.is_equality, -math.inf, program.row_lower))
        self.upper = np.append(upper, np.where(self.is_equality, math.inf, program.row_upper))
        self.rows, self.columns, _ = program.jacobian
        self._width = upper - lower
        self._evaluation_work = 4e-5 + 1e-8 * len(self.lower) + program.evaluation_work

    def values(self, point: Floats) -> Floats:
        self.work += self._evaluation_work
        return self.program.constraints(point[: self.size])

    def misses(self, values: Floats) -> Floats:
        return np.maximum(self.program.row_lower - values, values - self.program.row_upper)

    def worst_miss(self, point: Floats) -> float:
        return float(self.misses(self.values(point)).max(initial=0.0))

    def pushed_inside(self, variables: Floats, push: float, otherwise: Floats) -> Floats:
        """Off the bounds, or `otherwise` if a function has no value there.

        Each goes by a different amount, so that no symmetry holds a descent at a saddle.
        """
        room = push * self.units(variables) * np.random.default_rng(0).uniform(1.0, 2.0, self.size)
        pushed = np.clip(variables, self.lower[: self.size] + room, self.upper[: self.size] - room)
        has_values = math.isfinite(self.values(pushed).sum() + self.program.objective(pushed))
        return pushed if has_values else otherwise

    def units(self, point: Floats) -> Floats:
        """For each variable, a step that is large for it."""
        return np.minimum(np.maximum(np.abs(point[: self.size]), 1.0), self._width)

    def slopes(self, point: Floats, units: Floats) -> Floats:
        """The Jacobian's entries for steps in those units."""
        self.work += 3.0 * self._evaluation_work + 2e-8 * len(self.rows)
        return finite_part(self.program.jacobian_entries(point[: self.size])) * units[self.columns]

    def row_units(self, slopes: Floats, values: Floats) -> Floats:
        lengths = np.sqrt(np.bincount(self.rows, slopes * slopes, len(values)))
        return np.maximum(np.maximum(lengths, self.misses(values) / _LARGEST_MISS), _LEAST_SLOPE)

    def slacks(self, values: Floats, push: Floats) -> Floats:
        """The nearest to the values that are so far inside their sides."""
        low, high = self.program.row_lower, self.program.row_upper
        push = np.minimum(push, 0.25 * (high - low))
        return np.clip(values, low + push, high - push)

    def times(self, slopes: Floats, step: Floats) -> Floats:
        """The change of `row - slack`."""
        change = np.bincount(self.rows, slopes * step[self.columns], self.program.rows)
        return change - step[self.size :]

    def transposed(self, slopes: Floats, weights: Floats) -> Floats:
        """The gradient of the weighted sum of `row - slack`."""
        own = np.bincount(self.columns, slopes * weights[self.rows], self.size)
        return np.append(own, -weights)

    def slack_freedom(self, curvature: Floats) -> Floats:
        """How far each slack gives way to a unit of its multiplier."""
        return np.where(self.is_equality, 0.0, 1.0 / curvature[self.size :])


def finite_part(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
