"""Polynomials with exact coefficients, and the doubt that rounded data leave in them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

from pyomo_sonc.proof.checker.tree.statement import Factors, Uncertain

_TYPED_DIGITS = 12
_DOUBT_OF_FLOAT = Fraction(1, 2**51)  # its last two bits
_LONGEST_BITS = 20_000  # a recurrence can double a fraction's length at each step

_Coefficients = dict[Factors, Fraction]


class NoRule(Exception):
    """The checker cannot express this."""


def constant(value: Fraction | int, doubt: Fraction | int = 0) -> Uncertain:
    return Uncertain({(): Fraction(value)} if value else {}, {(): Fraction(doubt)} if doubt else {})


def symbol(name: str) -> Uncertain:
    return Uncertain({((name, 1),): Fraction(1)}, {})


def read_number(number: Any) -> tuple[Fraction, Fraction]:
    """Its value and its doubt. A short decimal or a whole number is what it is on paper."""
    exact = None
    if isinstance(number, numbers.Rational):
        exact = Fraction(int(number.numerator), int(number.denominator))
        if abs(exact.numerator) <= 2**53:
            return exact, Fraction(0)
    try:
        value, doubt = _read_float(float(number))
    except (TypeError, ValueError, OverflowError):
        raise NoRule(f"{number!r} is not a finite number") from None
    # As a float, 10**20 + 1 would pass for the short decimal 1e20.
    return (value, doubt) if doubt or exact is None else (exact, doubt)


@lru_cache(4096)
def _read_float(number: float) -> tuple[Fraction, Fraction]:
    exact, digits = Fraction(number), Decimal(repr(number))
    if number.is_integer() and abs(number) <= 2**53:
        return exact, Fraction(0)
    if len(bytes(digits.as_tuple().digits).rstrip(b"\0")) <= _TYPED_DIGITS:
        return Fraction(digits), Fraction(0)
    return exact, abs(exact) * _DOUBT_OF_FLOAT


def as_constant(polynomial: Uncertain) -> tuple[Fraction, Fraction] | None:
    if any(polynomial.terms) or any(polynomial.doubts):
        return None
    return polynomial.terms.get((), Fraction(0)), polynomial.doubts.get((), Fraction(0))


def monomials(polynomial: Uncertain) -> list[Factors]:
    return list(polynomial.terms | polynomial.doubts)


def total(parts: Iterable[Uncertain]) -> Uncertain:
    result = Uncertain({}, {})
    for part in parts:
        _add(result.terms, part.terms.items())
        _add(result.doubts, part.doubts.items())
    return result


def negated(polynomial: Uncertain) -> Uncertain:
    return Uncertain({m: -c for m, c in polynomial.terms.items()}, polynomial.doubts)


def difference(left: Uncertain, right: Uncertain) -> Uncertain:
    return total((left, negated(right)))


def expanded(left: Uncertain, right: Uncertain, binaries: set[str]) -> Uncertain:
    """The product. A binary variable is its own square."""

    def pairs(first: _Coefficients, second: _Coefficients) -> Iterable[tuple[Factors, Fraction]]:
        for m, c in first.items():
            for n, d in second.items():
                powers = dict(m)
                for name, power in n:
                    powers[name] = 1 if name in binaries else powers.get(name, 0) + power
                yield tuple(sorted(powers.items())), d if c == 1 else c if d == 1 else c * d

    result = Uncertain({}, {})
    _add(result.terms, pairs(left.terms, right.terms))
    for first, second in (left.terms, right.doubts), (left.doubts, right.terms):
        _add(result.doubts, ((m, abs(c)) for m, c in pairs(first, second)))
    _add(result.doubts, pairs(left.doubts, right.doubts))
    for c in (*result.terms.values(), *result.doubts.values()):
        if c.numerator.bit_length() + c.denominator.bit_length() > _LONGEST_BITS:
            raise NoRule(f"a coefficient passes the limit of {_LONGEST_BITS} bits")
    return result


def reciprocal(value: Fraction, doubt: Fraction) -> Uncertain:
    if abs(value) <= doubt:
        raise NoRule("it divides by 0")
    return constant(1 / value, doubt / abs(value) / (abs(value) - doubt))


def log_of_constant(value: Fraction, doubt: Fraction) -> Uncertain:
    """With a doubt that covers the C library, and the rounding of the argument."""
    if value <= 2 * doubt or not 1e-300 < value < 1e300:
        raise NoRule("the base of a power is not positive, or is out of range")
    log = Fraction(math.log(value))
    return constant(log, (2 * abs(log) + 1) * _DOUBT_OF_FLOAT + 2 * doubt / value)


def _add(coefficients: _Coefficients, more: Iterable[tuple[Factors, Fraction]]) -> None:
    for monomial, coefficient in more:
        if monomial not in coefficients:
            coefficients[monomial] = coefficient
        elif value := coefficients[monomial] + coefficient:
            coefficients[monomial] = value
        else:
            del coefficients[monomial]
