"""What a subexpression is worth during the walk: a number, one term, or a sum."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_product
from pyomo_sonc.errors import ModelError
from pyomo_sonc.translate.limits import MAX_DEGREE, MAX_FACTORS

OUT_OF_RANGE = "a coefficient leaves the range of floating point; rescale the variables"


class Term:
    """A nonzero coefficient times a monomial that is not constant."""

    __slots__ = ("coefficient", "monomial")

    def __init__(self, coefficient: float, monomial: Monomial) -> None:
        self.coefficient = coefficient
        self.monomial = monomial

    def times(self, other: Term) -> Term:
        monomial = monomial_product(self.monomial, other.monomial)
        if len(monomial) > MAX_FACTORS:
            raise ModelError(f"a product has more than {MAX_FACTORS} different factors")
        return Term(_product(self.coefficient, other.coefficient), monomial)

    def power(self, exponent: int) -> Term:
        if exponent > MAX_DEGREE:
            raise ModelError(f"the power {exponent:g} passes the degree limit of {MAX_DEGREE}")
        coefficient = _in_range(unrounded.whole_power(self.coefficient, exponent))
        return Term(coefficient, tuple([(v, p * exponent) for v, p in self.monomial]))


class Sum:
    """`factor` times the sum of `parts`, which are merged only on demand.

    Merging at every level would take quadratic time in a chain such as e = 0.9 * e + x[t].
    """

    __slots__ = ("constants", "factor", "merged", "parts")

    def __init__(self, parts: Sequence[Value], factor: float = 1.0) -> None:
        self.parts = parts
        self.factor = factor
        self.merged: Polynomial | None = None
        self.constants: Sequence[float] = ()
        """The numbers that went into the constant of `merged`, where they may have cancelled."""


Value = float | Term | Sum


def variable(number: int) -> Term:
    return Term(1.0, ((number, 1),))


def total(parts: Sequence[Value]) -> Value:
    numbers = [part for part in parts if isinstance(part, float)]
    return finite(unrounded.total(numbers)) if len(numbers) == len(parts) else Sum(parts)


def scaled(value: Value, factor: float) -> Value:
    if isinstance(value, float):
        return finite(unrounded.times(value, factor))
    if factor == 0:
        return 0.0
    if isinstance(value, Term):
        return Term(_product(value.coefficient, factor), value.monomial)
    return Sum((value,), factor)


def difference(left: Value, right: Value) -> Value:
    return total((left, scaled(right, -1.0)))


def simplified(value: Value) -> Value:
    """The value as a number or a term, if that is all that is left of a sum."""
    if not isinstance(value, Sum):
        return value
    merged = polynomial(value)
    if len(merged) > 1:
        return value
    for monomial, coefficient in merged.items():
        return Term(coefficient, monomial) if monomial else coefficient
    return 0.0


def polynomial(value: Value) -> Polynomial:
    if isinstance(value, float):
        return Polynomial.constant(value)
    if isinstance(value, Term):
        return Polynomial({value.monomial: value.coefficient})
    if value.merged is None:
        terms = _terms_of(value)
        value.merged = Polynomial.from_terms(terms)
        value.constants = [coefficient for monomial, coefficient in terms if not monomial]
        if not value.merged.is_finite():
            raise ModelError(OUT_OF_RANGE)
    return value.merged


def finite(number: float) -> float:
    if not math.isfinite(number):
        raise ModelError(f"it holds a number that is not finite ({number})")
    return number


def _terms_of(whole: Sum) -> list[tuple[Monomial, float]]:
    terms: list[tuple[Monomial, float]] = []
    pending = [(whole, 1.0)]
    for current, outer in pending:
        if current.merged is not None:
            terms += [(m, _product(outer, c)) for m, c in current.merged.items()]
            continue
        factor = _product(outer, current.factor)
        for part in current.parts:
            if isinstance(part, Term):
                terms.append((part.monomial, _product(factor, part.coefficient)))
            elif isinstance(part, Sum):
                pending.append((part, factor))
            else:
                terms.append((ONE, unrounded.times(factor, part)))
    return terms


def _product(left: float, right: float) -> float:
    return _in_range(unrounded.times(left, right))


def _in_range(coefficient: float) -> float:
    if math.isinf(coefficient):
        raise ModelError(OUT_OF_RANGE)
    return coefficient
