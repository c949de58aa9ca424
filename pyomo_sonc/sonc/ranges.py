"""Outward-rounded ranges of monomials, and the variable bounds that constraints imply.

A power may be any real number but 0. A variable with a fractional power must not be negative.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.support.deadline import Deadline

# The certificate checker must make at least as many passes to arrive at the same box.
_PASSES = 3
_PADDING = 1e-11  # far above the rounding of a row's sum or a root, and of the checker's own
_UNDERFLOW = 1e-320  # more than a product or a quotient can lose by it


class Reach(NamedTuple):
    """A quantity's least magnitude, and how far it reaches above and below 0."""

    least: float
    above: float
    below: float

    def interval(self) -> tuple[float, float]:
        return (-self.below or self.least, self.above or -self.least)


_ANYWHERE, _NONNEGATIVE = Reach(0.0, math.inf, math.inf), Reach(0.0, math.inf, 0.0)


class MonomialRanges:
    """The reach of any monomial on one box."""

    def __init__(self, box: Box) -> None:
        self._bounds = list(zip(box.lower.tolist(), box.upper.tolist(), strict=True))
        self._power = cache(self._power_reach)
        self._is_free = (np.isneginf(box.lower) & np.isposinf(box.upper)).tolist()

    def __call__(self, monomial: Monomial) -> Reach:
        if monomial and all(self._is_free[variable] for variable, _ in monomial):
            return _ANYWHERE if any(power % 2 for _, power in monomial) else _NONNEGATIVE
        least, above, below = 1.0, 1.0, 0.0
        for variable, power in monomial:
            factor = self._power(variable, power)
            least = math.nextafter(least * factor.least, 0.0)
            above, below = (
                max(_product_up(above, factor.above), _product_up(below, factor.below)),
                max(_product_up(above, factor.below), _product_up(below, factor.above)),
            )
        return Reach(least, above, below)

    def _power_reach(self, variable: int, power: float) -> Reach:
        lower, upper = self._bounds[variable]
        nearest = max(lower, -upper, 0.0)
        if power > 0:
            least = _power(nearest, power, 0.0)
            above, below = (_power(max(end, 0.0), power, math.inf) for end in (upper, -lower))
        else:
            least = _power(max(-lower, upper), power, 0.0)
            above, below = (
                _power(nearest, power, math.inf) if end > 0 else 0.0 for end in (upper, -lower)
            )
        return Reach(least, above, below) if power % 2 else Reach(least, max(above, below), 0.0)


def _product_up(left: float, right: float) -> float:
    if left == 0.0 or right == 0.0:
        return 0.0
    return left * right if 1.0 in (left, right) else math.nextafter(left * right, math.inf)


def _power(base: float, power: float, towards: float) -> float:
    if base == 0.0:
        return 0.0 if power > 0 else math.inf
    if base == 1.0 or power == 1:
        return base
    try:
        value = base**power
    except OverflowError:
        value = math.inf
    return math.nextafter(math.nextafter(value, towards), towards)


def implied_box(problem: Problem, deadline: Deadline) -> Box:
    """The box, cut down wherever a constraint confines a power of a single variable."""
    box = problem.box
    for _ in range(_PASSES if problem.constraints else 0):
        if box.is_empty():
            break
        ranges = cache(MonomialRanges(box))
        lower, upper = box.lower.copy(), box.upper.copy()
        for constraint in problem.constraints:
            if deadline.expired():
                return box
            reaches = [ranges(monomial) for monomial in constraint.body.terms]
            for variable, power, low, high in _confined_powers(constraint, reaches):
                low, high = _roots(low, high, power, box.lower[variable], box.upper[variable])
                lower[variable] = max(lower[variable], low)
                upper[variable] = min(upper[variable], high)
        if (lower == box.lower).all() and (upper == box.upper).all():
            break
        box = Box(lower, upper)
    return box


def _confined_powers(
    constraint: Constraint, reaches: list[Reach]
) -> Iterator[tuple[int, int, float, float]]:
    """(variable, power, low, high) with low <= variable**power <= high."""
    terms = list(constraint.body.items())
    ends = [
        _outwards(reach.interval(), c, operator.mul)
        for (_, c), reach in zip(terms, reaches, strict=True)
    ]
    ceilings = _side_less_others(constraint.upper, [low for low, _ in ends])
    floors = _side_less_others(-constraint.lower, [-high for _, high in ends])
    for (monomial, coefficient), floor, ceiling in zip(terms, floors, ceilings, strict=True):
        if len(monomial) == 1:
            yield (*monomial[0], *_outwards((-floor, ceiling), coefficient, operator.truediv))


def _outwards(
    ends: tuple[float, float], factor: float, scale: Callable[[float, float], float]
) -> tuple[float, float]:
    """The scaled interval, widened past underflow. The padding covers any other rounding."""
    low, high = ends if factor > 0 else ends[::-1]
    return (
        scale(low, factor) - _UNDERFLOW * (low != 0),
        scale(high, factor) + _UNDERFLOW * (high != 0),
    )


def _side_less_others(side: float, values: list[float]) -> list[float]:
    """For each value, an upper bound on the side minus all the other values."""
    padding = _PADDING + len(values) * sys.float_info.epsilon
    parts = [padding * abs(value) - value for value in values]
    before = accumulate(parts, initial=side + padding * abs(side))
    after = list(accumulate(reversed(parts), initial=0.0))[-2::-1]
    sums = (left + right for left, right in zip(before, after, strict=False))
    return [total if math.isfinite(total) else math.inf for total in sums]


def _roots(low: float, high: float, power: int, lower: float, upper: float) -> tuple[float, float]:
    """An interval that holds each x in [lower, upper] with low <= x**power <= high."""
    if power < 0 or power % 1:
        return _positive_roots(low, high, power) if lower >= 0 else (lower, upper)
    if power % 2:
        return -_root_up(-low, power), _root_up(high, power)
    outer = _root_up(max(high, 0.0), power)
    inner = -_root_up(-max(low, 0.0), power)
    return (inner if lower > -inner else -outer), (-inner if upper < inner else outer)


def _positive_roots(low: float, high: float, power: float) -> tuple[float, float]:
    first, second = (max(end, 0.0) for end in ((low, high) if power > 0 else (high, low)))
    inner = min(_power(first, 1 / power, 0.0), sys.float_info.max)
    return inner * (1 - _PADDING), _power(second, 1 / power, math.inf) * (1 + _PADDING)


def _root_up(value: float, power: int) -> float:
    root = math.copysign(abs(value) ** (1 / power), value)
    return root + _PADDING * abs(root) if math.isfinite(root) else math.inf
