"""Ratios, roots and absolute values, rewritten exactly with auxiliary variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from fractions import Fraction

from pyomo_sonc.errors import ModelError
from pyomo_sonc.translate.builder import ProblemBuilder, Root
from pyomo_sonc.translate.expressions.ranges import (
    magnitude_range,
    product_range,
    reciprocal_range,
    root_range,
)
from pyomo_sonc.translate.expressions.terms import (
    Sum,
    Term,
    Value,
    difference,
    polynomial,
    scaled,
    simplified,
)
from pyomo_sonc.translate.limits import MAX_DEGREE

_DECIMALS = 6


def as_fraction(exponent: float) -> Fraction | None:
    """The simple fraction or short decimal whose rounded form is `exponent`, if there is one."""
    exact = Fraction(exponent)
    for fraction in (exact.limit_denominator(MAX_DEGREE), round(exact, _DECIMALS)):
        if fraction and abs(float(fraction) - exponent) <= 8 * math.ulp(exponent):
            return fraction
    return None


class AlgebraicTerms:
    """The auxiliary variables of the expressions that apply where `guard` is 1.

    Their defining constraints share that guard, so 1 / x in one disjunct does not keep x from 0
    in another.
    """

    def __init__(self, builder: ProblemBuilder, guard: Value) -> None:
        self._builder = builder
        self._guard = guard
        self._known: dict[Hashable, Term] = {}

    def power(self, base: Term | Sum, exponent: Fraction) -> Value:
        """As in Python, a fractional power needs a base that is not negative."""
        if exponent < 0:
            return self.quotient(1.0, self.power(base, -exponent))
        if exponent.denominator == 1:
            return self._builder.as_term(base).power(exponent.numerator)
        if exponent > 1 and exponent.numerator > MAX_DEGREE:
            whole = self._builder.as_term(base).power(math.floor(exponent))
            return self._builder.product(whole, self.power(base, exponent % 1))
        # A long decimal takes two roots in turn, each of a moderate index.
        index = exponent.denominator if exponent.denominator <= MAX_DEGREE else 1000
        root = self._shared(("root", polynomial(base), index), lambda: self._root(base, index))
        steps, rest = divmod(exponent * index, 1)
        remainder = self.power(root, rest) if rest else 1.0
        return self._builder.product(root.power(steps), remainder) if steps else remainder

    def quotient(self, top: Value, bottom: Value) -> Value:
        top, bottom = simplified(top), simplified(bottom)
        if isinstance(bottom, float):
            if bottom == 0:
                raise ModelError("it divides by zero")
            return top / bottom if isinstance(top, float) else scaled(top, 1 / bottom)
        if isinstance(top, float) and top != 1:
            return scaled(self.quotient(1.0, bottom), top)
        key = ("ratio", polynomial(top), polynomial(bottom))
        return self._shared(key, lambda: self._ratio(top, bottom))

    def magnitude(self, value: Value) -> Value:
        low, high = self._builder.range_of(value)
        if low >= 0 or high <= 0:
            return value if low >= 0 else scaled(value, -1.0)
        merged = polynomial(value)
        return self._shared(("abs", frozenset((merged, -merged))), lambda: self._magnitude(value))

    def _shared(self, key: Hashable, create: Callable[[], Term]) -> Term:
        if key not in self._known:
            self._known[key] = create()
        return self._known[key]

    def _root(self, base: Value, index: int) -> Term:
        builder = self._builder
        values = builder.range_of(base)
        start = builder.start_of(base)
        start = start ** (1 / index) if start >= 0 else math.nan
        root = builder.auxiliary("root", root_range(values, index), start)
        builder.require(difference(root.power(index), base), 0.0, 0.0, self._guard)
        if values[0] < 0:
            builder.require(base, 0.0, math.inf, self._guard)
        builder.roots.append(Root(*map(polynomial, (base, root.power(index), self._guard))))
        return root

    def _ratio(self, top: Value, bottom: Value) -> Term:
        builder = self._builder
        tops, bottoms = builder.range_of(top), builder.range_of(bottom)
        divisor = builder.start_of(bottom)
        start = builder.start_of(top) / divisor if divisor else math.nan
        ratio = builder.auxiliary("ratio", product_range(tops, reciprocal_range(bottoms)), start)
        builder.require(difference(builder.product(ratio, bottom), top), 0.0, 0.0, self._guard)
        if tops[0] <= 0 <= tops[1] and bottoms[0] <= 0 <= bottoms[1]:
            # 0 / 0 would satisfy the row with any ratio. Only a nonzero number has a reciprocal.
            self.quotient(1.0, bottom)
        return ratio

    def _magnitude(self, value: Value) -> Term:
        # A binary for the sign, rather than w^2 = v^2, makes one branching exact and keeps a
        # linear model linear. It restricts nothing, so it needs no guard.
        builder = self._builder
        start = builder.start_of(value)
        size = builder.auxiliary("abs", magnitude_range(builder.range_of(value)), abs(start))
        is_positive = builder.binary("sign", start if math.isnan(start) else float(start >= 0))
        for sign, guard in ((1.0, is_positive), (-1.0, difference(1.0, is_positive))):
            excess = difference(size, scaled(value, sign))
            builder.require(excess, 0.0, math.inf)
            builder.require(excess, -math.inf, 0.0, guard)
        return size
