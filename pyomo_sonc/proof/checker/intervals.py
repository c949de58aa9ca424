"""Intervals of decimals, rounded outwards. Their cost does not grow with a power's size."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import NamedTuple

from pyomo_sonc.proof.checker.model import Exponential, Powers, Sides

ZERO, ONE, INFINITY = Decimal(0), Decimal(1), Decimal("Infinity")


def _context(digits: int, rounding: str) -> Context:
    # With no traps, overflow and underflow round in the stated direction too.
    return Context(digits, rounding, Emin=-5000, Emax=5000, clamp=0, flags=[], traps=[])


# A float has 17 digits, and a proof's slack is 1e-12. Logarithms are slow, so they get fewer.
DOWN, UP = _context(60, ROUND_FLOOR), _context(60, ROUND_CEILING)
_LOGARITHM = _context(25, ROUND_FLOOR)


class Interval(NamedTuple):
    low: Decimal
    high: Decimal

    @staticmethod
    def around(value: Fraction | int) -> Interval:
        numerator, denominator = Decimal(value.numerator), Decimal(value.denominator)
        return Interval(DOWN.divide(numerator, denominator), UP.divide(numerator, denominator))

    @staticmethod
    def between(sides: Sides) -> Interval:
        lower, upper = sides
        return Interval(
            INFINITY.copy_negate() if lower is None else Interval.around(lower).low,
            INFINITY if upper is None else Interval.around(upper).high,
        )

    def negated(self) -> Interval:
        return Interval(self.high.copy_negate(), self.low.copy_negate())

    def plus(self, other: Interval) -> Interval:
        return Interval(DOWN.add(self.low, other.low), UP.add(self.high, other.high))

    def times(self, other: Interval) -> Interval:
        """An infinite end is never reached, so 0 times it is 0."""
        if self.low > ZERO and other.low > ZERO:  # the commonest case, in a quarter of the time
            return Interval(DOWN.multiply(self.low, other.low), UP.multiply(self.high, other.high))
        corners = [(a, b) if a and b else (ZERO, ZERO) for a in self for b in other]
        return Interval(
            min(DOWN.multiply(a, b) for a, b in corners), max(UP.multiply(a, b) for a, b in corners)
        )

    def magnitude(self) -> Interval:
        mirror = self.negated()
        return Interval(max(self.low, mirror.low, ZERO), max(self.high, mirror.high))

    def inverse(self) -> Interval:
        """Holds 1 / x for each x of the interval but 0."""
        if self.low < ZERO < self.high or self.low == self.high == ZERO:
            return Interval(INFINITY.copy_negate(), INFINITY)
        if self.low < ZERO:
            return self.negated().inverse().negated()
        return Interval(DOWN.divide(ONE, self.high), UP.divide(ONE, self.low.copy_abs()))

    def power(self, exponent: int | Fraction) -> Interval:
        """A fractional power is taken of the magnitude."""
        if exponent.denominator > 1:
            return self.magnitude().log().times(Interval.around(exponent)).exp()
        if exponent < 0:
            return self.power(-exponent).inverse()
        whole = int(exponent)
        low, high = self if whole % 2 else self.magnitude()
        return Interval(_power(low, whole, DOWN, UP), _power(high, whole, UP, DOWN))

    def root(self, exponent: int) -> Interval:
        """The real roots, taking the root of a negative number to be negative."""
        return Interval(
            _root_up(self.low.copy_negate(), exponent).copy_negate(), _root_up(self.high, exponent)
        )

    def log(self) -> Interval:
        """`ln` is correctly rounded to nearest, so its neighbours enclose the logarithm."""
        context = _LOGARITHM
        low = context.ln(self.low)
        high = low if self.low == self.high else context.ln(self.high)
        return Interval(
            context.next_minus(low) if low else low, context.next_plus(high) if high else high
        )

    def exp(self) -> Interval:
        """`exp` is correctly rounded too."""
        context = _LOGARITHM
        low, high = context.next_minus(context.exp(self.low)), context.exp(self.high)
        return Interval(max(low, ZERO), context.next_plus(high))


class Ranges:
    """The ranges of monomials on a box."""

    def __init__(self, box: dict[str, Interval], exponentials: Mapping[str, Exponential]) -> None:
        self.box, self.exponentials = box, exponentials
        self._logs: dict[str, Interval] = {}

    def __call__(self, powers: Powers) -> Interval:
        result = Interval(ONE, ONE)
        for name, power in powers:
            if name in self.exponentials:
                result = result.times(self.log(name).times(Interval.around(power)).exp())
            else:
                result = result.times(self.box[name].power(power))
        return result

    def log(self, name: str) -> Interval:
        """The range of the logarithm of its magnitude."""
        if name not in self._logs:
            if name in self.exponentials:
                base, variable = self.exponentials[name]
                exponent = Interval(ONE, ONE) if variable is None else self.box[variable]
                self._logs[name] = log_of_base(base).times(exponent)
            else:
                self._logs[name] = self.box[name].magnitude().log()
        return self._logs[name]

    def is_nonnegative(self, powers: Powers) -> bool:
        return all(name in self.exponentials or self.box[name].low >= ZERO for name, _ in powers)


def log_of_base(base: Fraction | None) -> Interval:
    return Interval(ONE, ONE) if base is None else Interval.around(base).log()


def _power(base: Decimal, exponent: int, towards: Context, away: Context) -> Decimal:
    """sign(base) · |base|^exponent, rounded as `towards` rounds."""
    if base < ZERO:
        return _power(base.copy_negate(), exponent, away, towards).copy_negate()
    result = base
    for bit in bin(exponent)[3:]:
        result = towards.multiply(result, result)
        if bit == "1":
            result = towards.multiply(result, base)
    return result


def _root_up(value: Decimal, exponent: int) -> Decimal:
    """A guess at the root, kept only if its power confirms it."""
    if exponent == 1 or not value or value == INFINITY:
        return value
    guess = _LOGARITHM.exp(DOWN.divide(_LOGARITHM.ln(value.copy_abs()), exponent))
    root = UP.fma(guess, Decimal("1e-18"), guess.copy_sign(value))
    return root if root.is_finite() and _power(root, exponent, DOWN, UP) >= value else INFINITY
