"""Outward-rounded ranges, for functions' arguments and big-M constants."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_sonc.algebra.polynomial import Polynomial

Range = tuple[float, float]


_ROUNDING = 1e-15  # a few units in the last place, which covers libm's `pow`
_TINY = 1e-300  # below it and above the next, floats lose their relative accuracy
_HUGE = 1e300  # leaves room to add ends without overflow
_EXACT_INTEGERS = 2.0**40  # well within the integers that floats hold exactly


def polynomial_range(polynomial: Polynomial, ranges: Sequence[Range]) -> Range:
    lows, highs = [], []
    for monomial, coefficient in polynomial.items():
        term = (coefficient, coefficient)
        for variable, power in monomial:
            factor = power_range(ranges[variable], power)
            term = factor if term == (1, 1) else product_range(term, factor)
        lows.append(term[0])
        highs.append(term[1])
    return _sum_below(lows), -_sum_below([-high for high in highs])


def product_range(left: Range, right: Range) -> Range:
    corners = [_product(a, b) for a in left for b in right]
    return min(low for low, _ in corners), max(high for _, high in corners)


def power_range(base: Range, exponent: int) -> Range:
    if exponent == 1:
        return base
    low, high = base if exponent % 2 else magnitude_range(base)
    return _power(low, exponent)[0], _power(high, exponent)[1]


def magnitude_range(values: Range) -> Range:
    low, high = values
    return max(low, -high, 0.0), max(-low, high)


def _product(left: float, right: float) -> Range:
    if left == 0 or right == 0:
        return 0.0, 0.0
    value = left * right
    is_exact = abs(left) == 1 or abs(right) == 1 or _are_small_integers(left, right, value)
    return (value, value) if is_exact else _around(value)


def _power(base: float, exponent: int) -> Range:
    try:
        value = base**exponent
    except OverflowError:
        value = math.copysign(math.inf, base) if exponent % 2 else math.inf
    return (value, value) if _are_small_integers(base, value) else _around(value)


def _are_small_integers(*numbers: float) -> bool:
    return all(abs(number) < _EXACT_INTEGERS and number == int(number) for number in numbers)


def _around(value: float) -> Range:
    """A range that holds the number whose rounded, underflowed or overflowed form is `value`."""
    size = abs(value)
    low, high = min(size * (1 - _ROUNDING), _HUGE), max(size * (1 + _ROUNDING), _TINY)
    low = low if low > _TINY else 0.0
    return (low, high) if math.copysign(1, value) > 0 else (-high, -low)


def _sum_below(values: list[float]) -> float:
    try:
        rounded = math.fsum(values)
        is_above = math.isfinite(rounded) and math.fsum([*values, -rounded]) < 0
    except (OverflowError, ValueError):
        return -math.inf
    return math.nextafter(rounded, -math.inf) if is_above else rounded
