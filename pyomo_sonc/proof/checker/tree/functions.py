"""The functions that have rules. Each is convex or concave on either side of 0."""

from __future__ import annotations

from decimal import Decimal
from functools import lru_cache

from pyomo_sonc.proof.checker.box import solutions
from pyomo_sonc.proof.checker.intervals import DOWN, INFINITY, ONE, UP, ZERO, Interval

REALS = Interval(INFINITY.copy_negate(), INFINITY)
NONNEGATIVE = Interval(ZERO, INFINITY)
_SERIES_ERROR = Interval(Decimal("-1e-23"), Decimal("1e-23"))
_BELOW_LEAST_ENTROPY = Decimal("-0.36787944117144233")  # -1 / e, rounded down
_CACHED = 2**14  # the numbers of some dozens of leaves


def exactly(value: Decimal | int) -> Interval:
    return Interval(Decimal(value), Decimal(value))


@lru_cache(_CACHED)
def log_of(x: Decimal) -> Interval:
    """log x = log c + 2 atanh z, where c is x to three digits, so |z| = |x - c| / (x + c) < 0.003.

    The series is then within 1e-23 after five terms. It takes a tenth of the time of `ln`.
    """
    if not (x and x.is_finite()) or x.adjusted() >= DOWN.Emax:  # x + c would overflow
        return exactly(x).log()
    c = Decimal(f"{x:.2e}")
    z = DOWN.divide(DOWN.subtract(x, c), DOWN.add(x, c))
    square, series = DOWN.multiply(z, z), ZERO
    for factor in _SERIES:
        series = DOWN.fma(series, square, factor)
    rest, (low, high) = DOWN.multiply(series, z), _log_with_error(c)
    return Interval(DOWN.add(low, rest), UP.add(high, rest))


_SERIES = [DOWN.divide(2, k) for k in (9, 7, 5, 3, 1)]


@lru_cache(_CACHED)
def _log_with_error(c: Decimal) -> Interval:
    return exactly(c).log().plus(_SERIES_ERROR)


def logarithm(x: Interval) -> Interval:
    return Interval(log_of(x.low).low, log_of(x.high).high)


class ExactFunction:
    """Its methods get arguments within `domain`. `side` is the sign of the argument."""

    domain = REALS
    excludes_zero = False

    def image(self, x: Interval) -> Interval:
        raise NotImplementedError

    def preimage(self, y: Interval, x: Interval) -> Interval:
        """Holds each point of x whose value is in y, which is a part of the image of x."""
        return x

    def slope(self, x: Interval, side: int) -> Interval:
        raise NotImplementedError

    def curvature(self, side: int) -> int:
        """1 where it is convex, and -1 where it is concave."""
        return 1


class Exp(ExactFunction):
    def image(self, x: Interval) -> Interval:
        return _exp(x)

    def preimage(self, y: Interval, x: Interval) -> Interval:
        return logarithm(y)

    def slope(self, x: Interval, side: int) -> Interval:
        return _exp(x)


class Logarithm(ExactFunction):
    domain, excludes_zero = NONNEGATIVE, True

    def image(self, x: Interval) -> Interval:
        return logarithm(x)

    def preimage(self, y: Interval, x: Interval) -> Interval:
        return _exp(y)

    def slope(self, x: Interval, side: int) -> Interval:
        return x.inverse()

    def curvature(self, side: int) -> int:
        return -1


class XLogX(ExactFunction):
    domain = NONNEGATIVE

    def image(self, x: Interval) -> Interval:
        ends = [Interval(min(end, _HUGE), end).times(log_of(end)) for end in x]
        slopes = self.slope(x, 1)
        least = _BELOW_LEAST_ENTROPY if slopes.low <= ZERO <= slopes.high else INFINITY
        return Interval(min(least, ends[0].low, ends[1].low), max(ends[0].high, ends[1].high))

    def slope(self, x: Interval, side: int) -> Interval:
        return logarithm(x).plus(exactly(ONE))


_HUGE = DOWN.next_minus(INFINITY)


class Abs(ExactFunction):
    def image(self, x: Interval) -> Interval:
        return x.magnitude()

    def preimage(self, y: Interval, x: Interval) -> Interval:
        return Interval(
            y.low if x.low > y.low.copy_negate() else y.high.copy_negate(),
            y.low.copy_negate() if x.high < y.low else y.high,
        )

    def slope(self, x: Interval, side: int) -> Interval:
        return exactly(side)


class WholePower(ExactFunction):
    """The exponent is -1, or 2 or more."""

    def __init__(self, exponent: int) -> None:
        self.exponent, self.excludes_zero = exponent, exponent < 0

    def image(self, x: Interval) -> Interval:
        return _whole_power(x, self.exponent)

    def preimage(self, y: Interval, x: Interval) -> Interval:
        return y.inverse() if self.exponent < 0 else solutions(y, self.exponent, x)

    def slope(self, x: Interval, side: int) -> Interval:
        return exactly(self.exponent).times(_whole_power(x, self.exponent - 1))

    def curvature(self, side: int) -> int:
        return side if self.exponent % 2 else 1


class RealPower(ExactFunction):
    """The exponent is somewhere in an interval that holds no whole number."""

    domain = NONNEGATIVE

    def __init__(self, exponent: Interval) -> None:
        self.exponent, self.excludes_zero = exponent, exponent.low < ZERO

    def image(self, x: Interval) -> Interval:
        return _exp(logarithm(x).times(self.exponent))

    def preimage(self, y: Interval, x: Interval) -> Interval:
        return _exp(logarithm(y).times(self.exponent.inverse()))

    def slope(self, x: Interval, side: int) -> Interval:
        return self.exponent.times(self.image(x)).times(x.inverse())

    def curvature(self, side: int) -> int:
        return -1 if ZERO <= self.exponent.low < ONE else 1


_exp = lru_cache(_CACHED)(Interval.exp)
_whole_power = lru_cache(_CACHED)(Interval.power)
