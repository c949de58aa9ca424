"""Linear estimators of any function: a slope is guessed, and its intercept is verified."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.functions.ranges import (
    LIBM_ERROR,
    MOST_PIECES,
    halfway,
    image,
    in_domain,
    part,
    value_range,
)
from pyomo_sonc.algebra.functions.registry import GREATEST, IS_WHOLE, derivatives, piece
from pyomo_sonc.support.compiled import subkernel

_SLOPE_ERROR = 1e-11  # relative; a power's slope magnifies the rounding of p - 1 by up to 700 p
_UNDERFLOW = 1e-300  # more than is lost where a slope or a product underflows
_STEEPEST = 1e8  # relative to the flatter end, or to 1: an LP cannot use more
_LARGEST = 1e100  # a slope or intercept beyond this overflows in what follows
_OFF_THE_EDGE = 1e-6  # how far from a vertical tangent one is taken, relative to a narrow interval
_PIVOTS = 12  # they converge quadratically


@subkernel
def _height(code: int, x: float, sign: float, slope: float, p: float) -> float:
    """A lower bound on sign * f(x) - slope * x, at a finite x."""
    least, greatest = value_range(code, x, p)
    f, line = (least if sign > 0.0 else -greatest), slope * x
    if abs(f) == math.inf or x == 0.0 or slope == 0.0:
        return f
    height = f - line - LIBM_ERROR * (abs(f) + abs(line)) - _UNDERFLOW
    return height if height == height else -math.inf


@subkernel
def _convex_floor(
    code: int, start: float, end: float, at: float, sign: float, slope: float, p: float
) -> tuple[float, float]:
    """A lower bound on the height over a convex piece, and where it is least."""
    error = _SLOPE_ERROR * abs(slope) + _UNDERFLOW
    x = min(max(at, start), end)
    if abs(sign * derivatives(code, x, p)[1] - slope) > error:
        left, right = start, end
        if sign * derivatives(code, start, p)[1] >= slope:
            x = start
        elif sign * derivatives(code, end, p)[1] <= slope:
            x = end
        else:
            x = halfway(left, right)
            while left < x < right:
                if sign * derivatives(code, x, p)[1] < slope:
                    left = x
                else:
                    right = x
                x = halfway(left, right)
            x = right if left == start else left
    # The least lies between two points whose slopes are surely on either side of ours, and
    # there the tangent at x is below the function.
    excess, loss = sign * derivatives(code, x, p)[1] - slope, 0.0
    for side in (-1.0, 1.0):
        edge, descent = (end if side > 0.0 else start), error - side * excess
        if x != edge and not descent <= 0.0:
            reach, room = 1e-8 * abs(x) + 1e-100, abs(edge - x)
            while reach < room:
                if side * (sign * derivatives(code, x + side * reach, p)[1] - slope) > error:
                    break
                reach *= 1e3
            loss = max(loss, 2.0 * descent * min(reach, room))
    least = _height(code, x, sign, slope, p) - loss
    return (least if abs(x) < math.inf and excess == excess and least == least else -math.inf), x


@subkernel
def _staircase_floor(
    code: int, low: float, high: float, at: float, sign: float, slope: float, p: float
) -> tuple[float, float]:
    """The corners lie on two lines, so only those at the first and last jumps can be least."""
    trend = sign if GREATEST[code] == math.inf else 0.0
    if (high == math.inf and slope > trend) or (low == -math.inf and slope < trend):
        return -math.inf, at
    if low == -math.inf:
        low = min(at, p) - 2.0
    if high == math.inf:
        high = max(at, p) + 2.0
    first, last = piece(code, low, p)[1], piece(code, high, p)[0]
    least, where = math.inf, at
    for corner in (
        low,
        first,
        math.nextafter(first, math.inf),
        math.nextafter(last, -math.inf),
        last,
        high,
    ):
        x = min(max(corner, low), high)
        height = _height(code, x, sign, slope, p)
        if height < least:
            least, where = height, x
    return least, where


@subkernel
def _floor(
    code: int, low: float, high: float, at: float, sign: float, slope: float, p: float
) -> tuple[float, float]:
    """A lower bound on sign * f(x) - slope * x over the interval, and where it is least."""
    if IS_WHOLE[code]:
        return _staircase_floor(code, low, high, at, sign, slope, p)
    least, where, entry = math.inf, at, low
    for _ in range(MOST_PIECES):
        start, end, direction, bend, pole = part(code, entry, 1.0, low, high, p)
        if bend == 0.0 or sign * pole * direction < 0.0:
            break
        if sign * bend > 0.0:
            height, x = _convex_floor(code, start, end, at, sign, slope, p)
            if height < least:
                least, where = height, x
        else:
            for x in (start, end):
                if abs(x) < math.inf:
                    height = _height(code, x, sign, slope, p)
                else:  # the limit of the slope is exact, and says which way the height goes
                    excess = math.copysign(1.0, x) * (sign * derivatives(code, x, p)[1] - slope)
                    height = math.inf if excess >= 0.0 else -math.inf
                if height < least:
                    least, where = height, x
        if end >= high:
            return (least if least < math.inf else -math.inf), where
        entry = math.nextafter(end, math.inf)
    return -math.inf, at


@subkernel
def estimator(
    code: int, low: float, high: float, at: float, sign: float, p: float
) -> tuple[float, float]:
    """(slope, intercept) with sign * f(x) >= slope * x + intercept on the interval's domain.

    At `at` it touches the convex envelope, unless that is too steep. Both are NaN if there is none.
    """
    low, high = in_domain(code, low, high, p)
    if low > high:
        return math.nan, math.nan
    sign = 1.0 * sign
    least, greatest = image(code, low, high, p)
    best_slope, best_intercept = 0.0, (least if sign > 0.0 else -greatest)
    at = min(max(at if abs(at) < math.inf else 0.0, low), high)
    at_low, at_high = abs(derivatives(code, low, p)[1]), abs(derivatives(code, high, p)[1])
    margin = _OFF_THE_EDGE * min(high - low, 1.0)
    if at_low == math.inf:
        at = max(at, low + margin)
    if at_high == math.inf:
        at = min(at, high - margin)
    flattest = min(at_low, at_high)
    steepest = min(_STEEPEST * (flattest if 1.0 < flattest < math.inf else 1.0), _LARGEST)
    slope = sign if IS_WHOLE[code] and GREATEST[code] == math.inf else 0.0
    slope += sign * derivatives(code, at, p)[1]
    # The simplex method: the chord from `left` to `right` sinks towards the envelope.
    left, right, chord = at, at, sign * derivatives(code, at, p)[0]
    for _ in range(_PIVOTS if low < high else 0):
        if not abs(slope) <= steepest:
            slope = math.copysign(steepest, slope)
        intercept, x = _floor(code, low, high, at, sign, slope, p)
        reached = slope * at + intercept
        if reached > best_slope * at + best_intercept and abs(intercept) < _LARGEST:
            best_slope, best_intercept = slope, intercept
        if intercept == -math.inf or (x - left) * (x - right) == 0.0:
            break
        if chord - reached <= 1e-12 * (abs(reached) + abs(intercept)):
            break
        if x < at:
            left = x
        else:
            right = x
        base = sign * derivatives(code, left, p)[0]
        slope = (sign * derivatives(code, right, p)[0] - base) / (right - left)
        chord = base + slope * (at - left)
    if best_intercept > -_LARGEST:
        return best_slope, min(best_intercept, _LARGEST)
    return math.nan, math.nan
