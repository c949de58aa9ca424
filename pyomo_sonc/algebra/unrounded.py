"""Arithmetic on a model's numbers that rounds once, however many steps a result takes.

A short decimal such as 0.1 stands for that decimal, as it does on paper. A long one is itself the
rounded result of a computation, and is in doubt by its last places. Results are floats that keep
their digits and their doubt, so 0.1 + 0.2 - 0.3 and 49 * (1 / 49) - 1 are both 0. Whatever treats
such a result as a plain float is off by less than one unit in its last place, which the margins
of every bound and every proof of infeasibility cover.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal
from fractions import Fraction
from functools import lru_cache, reduce


def _context(digits: int) -> Context:
    return Context(digits, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[])


_TYPED = _context(12)  # one computed float in ten thousand is this short by chance
_KEPT = _context(60)  # whole fractions would make a long recurrence take quadratic time
_SUMMED = _context(700)  # spans the range of floats, so that a sum loses no term
_DOUBT_OF_KEPT = 1e-55  # many roundings of the digits that are kept
_DOUBT_OF_FLOAT = 2.0**-51  # a few roundings
_WHOLE = 2.0**53  # floats hold every integer up to here
_LEAST_NORMAL = 2.3e-308  # below it, floats lose their relative accuracy


class Unrounded(float):
    """The float nearest to `digits`, of which the share `doubt` is uncertain. It is never 0."""

    __slots__ = ("digits", "doubt")
    digits: Decimal
    doubt: float

    def __new__(cls, value: float, digits: Decimal, doubt: float) -> Unrounded:
        number = super().__new__(cls, value)
        number.digits, number.doubt = digits, doubt
        return number

    def __neg__(self) -> Unrounded:
        return Unrounded(-float(self), self.digits.copy_negate(), self.doubt)

    def __reduce__(self) -> tuple[type, tuple[float, Decimal, float]]:
        return Unrounded, (float(self), self.digits, self.doubt)


def times(left: float, right: float) -> float:
    if left.__class__ is not Unrounded and left in (1.0, -1.0):
        return right if left > 0 else -right
    if right.__class__ is not Unrounded and right in (1.0, -1.0):
        return left if right > 0 else -left
    if not (left and right and math.isfinite(left) and math.isfinite(right)):
        return left * right
    (a, a_doubt), (b, b_doubt) = _read(left), _read(right)
    return _written(_SUMMED.multiply(a, b), a_doubt + b_doubt)


def quotient(top: float, bottom: float) -> float:
    if not (top and bottom and math.isfinite(top) and math.isfinite(bottom)):
        return top / bottom
    (a, a_doubt), (b, b_doubt) = _read(top), _read(bottom)
    ratio = _KEPT.divide(a, b)
    is_exact = _SUMMED.multiply(ratio, b) == a
    return _written(ratio, a_doubt + b_doubt + (0.0 if is_exact else _DOUBT_OF_KEPT))


def whole_power(base: float, exponent: int) -> float:
    """Infinite where it overflows."""
    if base == 1.0 and base.__class__ is not Unrounded:
        return 1.0
    if exponent < 0:
        return quotient(1.0, whole_power(base, -exponent))
    result = 1.0
    for bit in bin(exponent)[2:]:
        result = times(result, result)
        result = times(result, base) if bit == "1" else result
    return result


def total(parts: Sequence[float]) -> float:
    """The sum; 0 if the doubt in its parts could account for all of it."""
    parts = [part for part in parts if part]
    if len(parts) < 2 or not all(map(math.isfinite, parts)):
        return parts[0] if len(parts) == 1 else sum(parts, 0.0)
    read = list(map(_read, parts))
    digits = reduce(_SUMMED.add, (own for own, _ in read))
    if not digits:
        return 0.0
    doubt = sum(abs(float(_TYPED.divide(own, digits))) * share for own, share in read if share)
    return 0.0 if doubt >= 1.0 else _written(digits, doubt)


def as_written(number: float) -> Fraction:
    """The exact value that a finite number stands for."""
    digits, doubt = _read(number)
    return Fraction(number if doubt else digits)


def difference(left: float, right: float) -> float:
    return total((left, -right))


def rounded_up(number: float) -> float:
    """The same number, with a float that is not below it."""
    if not math.isfinite(number):
        return number
    digits, doubt = _read(number)
    if Decimal(number) >= digits:
        return number
    return Unrounded(math.nextafter(number, math.inf), digits, doubt)


def doubt_of(number: float) -> float:
    """How far the number may be from what was meant; 0 for one that looks typed."""
    return abs(number) * _read(number)[1] if math.isfinite(number) else 0.0


def as_computed(number: float) -> float:
    """The same number, in as much doubt as any long float."""
    return Unrounded(number, _KEPT.plus(Decimal(number)), _DOUBT_OF_FLOAT)


def log_size(number: float) -> float:
    """log |number|, even where its float has underflowed."""
    return float(_TYPED.ln(_read(number)[0].copy_abs()))


def has_underflowed(number: float) -> bool:
    return number.__class__ is Unrounded and abs(number) < _LEAST_NORMAL


def _read(number: float) -> tuple[Decimal, float]:
    if isinstance(number, Unrounded):
        return number.digits, number.doubt
    return _read_float(float(number))


@lru_cache(maxsize=4096)
def _read_float(number: float) -> tuple[Decimal, float]:
    digits = Decimal(repr(number))
    if _TYPED.plus(digits) == digits or (number.is_integer() and abs(number) <= _WHOLE):
        return digits, 0.0
    return _KEPT.plus(Decimal(number)), _DOUBT_OF_FLOAT


def _written(digits: Decimal, doubt: float) -> float:
    value = float(digits)
    if math.isinf(value):
        return value
    if not doubt and abs(value) >= _LEAST_NORMAL and _TYPED.plus(digits) == digits:
        return value
    kept = _KEPT.plus(digits)
    doubt += 0.0 if kept == digits else _DOUBT_OF_KEPT
    return Unrounded(value or math.copysign(math.ulp(0.0), value), kept, doubt)
