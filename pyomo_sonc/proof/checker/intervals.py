"""Intervals of decimals, rounded outwards. Their cost does not grow with a power's size."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import NamedTuple

from pyomo_sonc.proof.checker.model import Powers, Sides

ZERO, ONE, INFINITY = Decimal(0), Decimal(1), Decimal("Infinity")


def _context(digits: int, rounding: str) -> Context:
    # With no traps, overflow and underflow round in the stated direction too.
    return Context(digits, rounding, Emin=-5000, Emax=5000, clamp=0, flags=[], traps=[])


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
        corners = [(a, b) if a and b else (ZERO, ZERO) for a in self for b in other]
        return Interval(
            min(DOWN.multiply(a, b) for a, b in corners), max(UP.multiply(a, b) for a, b in corners)
        )

    def magnitude(self) -> Interval:
        mirror = self.negated()
        return Interval(max(self.low, mirror.low, ZERO), max(self.high, mirror.high))

    def power(self, exponent: int) -> Interval:
        low, high = self if exponent % 2 else self.magnitude()
        return Interval(_power(low, exponent, DOWN, UP), _power(high, exponent, UP, DOWN))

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


def monomial_range(powers: Powers, box: Mapping[str, Interval]) -> Interval:
    result = Interval(ONE, ONE)
    for name, power in powers:
        result = result.times(box[name].power(power))
    return result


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
