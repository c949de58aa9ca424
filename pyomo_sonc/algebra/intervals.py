"""Interval arithmetic on scalars, rounded outwards, for use inside kernels."""

from __future__ import annotations

import math

from pyomo_sonc.support.compiled import subkernel

ROUNDING = 4e-16
"""A little more than the relative error of one operation and of applying this margin."""

TINY = 1e-200  # far above any underflow, and far below any tolerance
HUGE = 1e300  # leaves room to add up many such ends without overflow


@subkernel
def product_down(a: float, b: float) -> float:
    """A lower bound on a * b, where 0 * inf is 0."""
    if a == 0.0 or b == 0.0:
        return 0.0
    product = a * b
    if (a > 0.0) != (b > 0.0):
        return min(product * (1.0 + ROUNDING), -TINY)
    return 0.0 if product < TINY else min(product * (1.0 - ROUNDING), HUGE)


@subkernel
def product_range(a_low: float, a_high: float, b_low: float, b_high: float) -> tuple[float, float]:
    low = min(
        min(product_down(a_low, b_low), product_down(a_low, b_high)),
        min(product_down(a_high, b_low), product_down(a_high, b_high)),
    )
    high = min(
        min(product_down(-a_low, b_low), product_down(-a_low, b_high)),
        min(product_down(-a_high, b_low), product_down(-a_high, b_high)),
    )
    return low, 0.0 - high


@subkernel
def factor_range(
    low: float, high: float, other_low: float, other_high: float, own_low: float, own_high: float
) -> tuple[float, float]:
    """The range of x, given x * other in [low, high] and x in [own_low, own_high]."""
    if other_low <= 0.0 <= other_high:
        if low <= 0.0 <= high:
            return own_low, own_high
        # The product stays away from 0, so x lies outside a gap around 0.
        least = (low if low > 0.0 else -high) * (1.0 - 2.0 * ROUNDING)
        right = least / abs(other_high if low > 0.0 else other_low)
        left = -least / abs(other_low if low > 0.0 else other_high)
        if own_low > left:
            own_low = max(own_low, min(right, HUGE))
        if own_high < right:
            own_high = min(own_high, max(left, -HUGE))
        return own_low, own_high
    first, second = 1.0 / other_high, 1.0 / other_low
    first, second = first - abs(first) * ROUNDING, second + abs(second) * ROUNDING
    return product_range(low, high, first, second)


@subkernel
def whole_power(base: float, exponent: int) -> float:
    result = 1.0
    while exponent > 1:
        if exponent & 1:
            result *= base
        base *= base
        exponent >>= 1
    return result * base if exponent else result


@subkernel
def _power_down(base: float, exponent: int, sign: float) -> float:
    """A lower bound on sign * base**exponent."""
    if base == 0.0:
        return 0.0
    size = whole_power(abs(base), exponent)
    if (sign < 0.0) != (base < 0.0 and exponent & 1 == 1):
        return -max(size * (1.0 + exponent * ROUNDING), TINY)
    return 0.0 if size < TINY else min(size * (1.0 - exponent * ROUNDING), HUGE)


@subkernel
def power_range(low: float, high: float, exponent: int) -> tuple[float, float]:
    if exponent & 1 == 0:
        low, high = max(low, -high, 0.0), max(-low, high)
    return _power_down(low, exponent, 1.0), 0.0 - _power_down(high, exponent, -1.0)


@subkernel
def _root_down(value: float, exponent: int) -> float:
    # The error of 1 / exponent is magnified by the logarithm, which is at most 710.
    root = math.pow(abs(value), 1.0 / exponent)
    return root * (1.0 - 1e-13) if value >= 0.0 else -root * (1.0 + 1e-13)


@subkernel
def base_range(
    low: float, high: float, exponent: int, own_low: float, own_high: float
) -> tuple[float, float]:
    """The range of x, given x**exponent in [low, high] and x in [own_low, own_high]."""
    if exponent & 1:
        return _root_down(low, exponent), -_root_down(-high, exponent)
    inner, outer = _root_down(max(low, 0.0), exponent), -_root_down(-max(high, 0.0), exponent)
    return (inner if own_low > -inner else -outer), (-inner if own_high < inner else outer)
