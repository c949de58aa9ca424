"""Products of real powers of nonnegative factors, such as sqrt(x * y) or 1 / (x * y**0.5).

One is concave if its exponents are positive and add up to at most 1. It is convex if they are all
negative, or if only one is positive and they add up to at least 1.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.convexity.tangent import LARGEST_LOG, MARGIN, Tangent

_ROUNDED = Fraction(1, 10**15)  # 0.1 + 0.2 + 0.7 may miss 1 by this, which the margin covers
_LARGEST_DEGREE = 50.0  # exponents multiply the rounding of the logarithms
_FLOORS = (1e-2, 1e-4, 1e-7)  # where a tangent touches if the LP has a factor at 0

Factor = tuple[tuple[int, float], ...]
"""A sum of columns with positive coefficients. Column -1 is the constant 1."""


class PowerProduct(NamedTuple):
    column: int
    log_coefficient: float
    factors: tuple[tuple[Factor, float], ...]
    bend: float
    """1 if it is convex, and -1 if concave."""

    def tangents(self, lower: list[float], point: list[float]) -> Iterator[Tangent]:
        if any(j >= 0 and lower[j] < 0.0 for factor, _ in self.factors for j, _ in factor):
            return
        values = [sum(c * point[j] if j >= 0 else c for j, c in own) for own, _ in self.factors]
        for floor in _FLOORS:
            yield from self._at([max(value, floor) for value in values])
            if min(values) >= floor:
                break

    def _at(self, values: list[float]) -> Iterator[Tangent]:
        logs = [a * math.log(value) for (_, a), value in zip(self.factors, values, strict=True)]
        if not abs(self.log_coefficient) + sum(map(abs, logs)) < LARGEST_LOG:
            return
        height, bend = math.exp(self.log_coefficient + sum(logs)), self.bend
        entries: dict[int, float] = defaultdict(float)
        entries[-1] = height * (bend * (1.0 - sum(a for _, a in self.factors)) - MARGIN)
        for (factor, a), value in zip(self.factors, values, strict=True):
            # No column is negative, so a smaller coefficient only loosens the row.
            slope = height * (bend * a - MARGIN * abs(a)) / value
            entries[-1] -= MARGIN * height * abs(a)
            for j, c in factor:
                entries[j] += slope * c
        side = -entries.pop(-1)
        yield Tangent(entries | {self.column: -bend}, side)


class _Factoring:
    """A monomial as a coefficient times powers of factors, wherever none of those is negative."""

    def __init__(self, problem: Problem, monomial: Monomial) -> None:
        self._problem = problem
        self.log_coefficient = 0.0
        self.exponents: dict[Factor, Fraction] = defaultdict(Fraction)
        self._pending = [(v, Fraction(power)) for v, power in monomial]
        while self._pending:
            self._open(*self._pending.pop())

    def _open(self, symbol: int, exponent: Fraction) -> None:
        size = self._problem.size
        own = self._problem.definitions[symbol - size] if symbol >= size else None
        if isinstance(own, Call) and own.function == "power":
            self._pending.append((own.argument, exponent * Fraction(own.parameter)))
        elif not (isinstance(own, Polynomial) and self._open_sum(own, exponent)):
            self.exponents[(symbol, 1.0),] += exponent

    def _open_sum(self, own: Polynomial, exponent: Fraction) -> bool:
        """Take out what all terms share, as presolve multiplies out x * y * (x + y)."""
        powers = [dict(monomial) for monomial in own.terms]
        if not powers or min(own.terms.values()) <= 0.0:
            return False
        shared = {v: least for v in powers[0] if (least := min(p.get(v, 0) for p in powers))}
        rests = [[v for v, k in p.items() for _ in range(k - shared.get(v, 0))] for p in powers]
        if not shared or max(map(len, rests)) > 1:
            return False
        self._pending += [(v, exponent * power) for v, power in shared.items()]
        if len(own) == 1:
            self.log_coefficient += float(exponent) * math.log(*own.terms.values())
        else:
            columns = [rest[0] if rest else -1 for rest in rests]
            self.exponents[tuple(sorted(zip(columns, own.terms.values(), strict=True)))] += exponent
        return True


def power_products(problem: Problem, monomials: dict[int, Monomial]) -> Iterator[PowerProduct]:
    """Those among the given columns that have several factors, and a curvature."""
    powers = {k for k, call in problem.calls().items() if call.function == "power"}
    for column, monomial in monomials.items():
        if not any(v in powers for v, _ in monomial):
            continue
        found = _Factoring(problem, monomial)
        exponents = list(found.exponents.values())
        total, positive = sum(exponents), sum(a > 0 for a in exponents)
        if len(exponents) < 2 or sum(map(abs, exponents)) > _LARGEST_DEGREE:
            continue
        is_concave = min(exponents) >= 0 and total <= 1 + _ROUNDED
        if is_concave or positive == 0 or (positive == 1 and total >= 1 - _ROUNDED):
            factors = tuple((factor, float(a)) for factor, a in found.exponents.items())
            yield PowerProduct(column, found.log_coefficient, factors, -1.0 if is_concave else 1.0)
