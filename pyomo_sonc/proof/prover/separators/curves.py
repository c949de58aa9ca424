"""The checker's functions in floating point, and the best line under one at a point."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from pyomo_sonc.proof.checker.tree import functions

_NEAR_POLE = 1e-6  # of the range, or of 1: a tangent nearer to 0 is too steep for the LP
_PAST_THE_TANGENT = 1e-11  # the anchor's slope is then the steeper, whatever the rounding


class Curve(NamedTuple):
    value: Callable[[float], float]
    slope: Callable[[float], float]
    function: functions.ExactFunction
    odd_power: int = 0
    is_steep_at_zero: bool = False


class Line(NamedTuple):
    """sign · f(x) >= slope · x + intercept."""

    slope: float
    intercept: float
    anchor: float
    depends_on_range: bool


@cache
def power_curve(k: int) -> Curve:
    odd = k if k % 2 and k > 0 else 0
    return Curve(lambda x: x**k, lambda x: k * x ** (k - 1), functions.WholePower(k), odd, k < 0)


def curve_of(function: functions.ExactFunction) -> Curve:
    if isinstance(function, functions.WholePower):
        return power_curve(function.exponent)
    if isinstance(function, functions.RealPower):
        p = float(function.exponent.low)
        return Curve(lambda x: math.pow(x, p), lambda x: p * math.pow(x, p - 1), function, 0, p < 1)
    if isinstance(function, functions.Logarithm):
        return Curve(math.log, lambda x: 1 / x, function, 0, True)
    if isinstance(function, functions.XLogX):
        return Curve(lambda x: x and x * math.log(x), lambda x: math.log(x) + 1, function, 0, True)
    if isinstance(function, functions.Abs):
        return Curve(abs, lambda x: math.copysign(1.0, x), function)
    return Curve(math.exp, math.exp, function)


def value_at(curve: Curve, x: float) -> float:
    """NaN where it has none."""
    try:
        return curve.value(x)
    except (ArithmeticError, ValueError):
        return math.nan


def line_below(curve: Curve, sign: int, low: float, high: float, x: float) -> Line | None:
    """A tangent to the convex envelope of sign · f on [low, high], at x."""
    if not curve.function.domain.low <= low < high:
        return None
    try:
        line = _line_below(curve, sign, low, high, x)
    except (ArithmeticError, ValueError):
        return None
    return line if line and math.isfinite(line.slope + line.intercept) else None


def _line_below(curve: Curve, sign: int, low: float, high: float, x: float) -> Line | None:
    side = -1 if high <= 0 else 1
    is_convex, is_bent = sign * curve.function.curvature(side) > 0, False
    if low < 0 < high and curve.function.excludes_zero:
        return None
    if low < 0 < high and curve.odd_power:
        # It is convex on the side of `sign`, where a line from the other end touches it.
        touch = -_touching_share(curve.odd_power) * (low if sign > 0 else high)
        is_convex, is_bent = low < touch < high, True
        x = max(x, touch) if sign > 0 else min(x, touch)
    if not is_convex:
        at_low = sign * curve.value(low)
        slope = (sign * curve.value(high) - at_low) / (high - low)
        return Line(slope, at_low - slope * low, high if sign > 0 else low, True)
    if curve.is_steep_at_zero:
        x = side * max(side * x, _NEAR_POLE * min(1.0, max(-low, high)))
    slope = sign * curve.slope(x)
    step = _PAST_THE_TANGENT * (abs(x) + isinstance(curve.function, functions.Exp))
    return Line(slope, sign * curve.value(x) - slope * x, x + math.copysign(step, x), is_bent)


@cache
def _touching_share(k: int) -> float:
    """The tangent to x^k at r passes through (-1, -1), if (k - 1) r^k + k r^(k - 1) = 1."""
    low, high = 0.0, 1.0
    for _ in range(50):
        r = (low + high) / 2
        low, high = (r, high) if (k - 1) * r**k + k * r ** (k - 1) < 1 else (low, r)
    return high
