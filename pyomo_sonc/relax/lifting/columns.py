"""One LP column for each monomial, and the products and powers that tie the columns together."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial, monomial_degree
from pyomo_sonc.support.deadline import watched

NO_SWITCH = -1
_EXTRA_RELATIONS = 20_000  # each is visited in every pass of propagation
_MOST_FACTORS_TO_SEARCH = 12  # the search takes time quadratic in the factors


class Relations(NamedTuple):
    """y[result] = y[left] * y[right] where exponent is 0, and y[left] ** exponent elsewhere.

    The first relations define the columns, in their order; the others are implied by them.
    """

    result: Ints
    left: Ints
    right: Ints
    exponent: Ints
    turn: Floats
    """For an odd power on [-1, inf), where the convex hull starts to follow the curve."""
    switch: Ints
    """For a power, a binary that is 0 only where the base is; else NO_SWITCH."""


class Columns:
    """Columns 0 to variables - 1 are the variables; a later one follows both of its factors."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.monomials: list[Monomial] = [((v, 1),) for v in range(variables)]
        self.index = {monomial: j for j, monomial in enumerate(self.monomials)}
        self._defining: list[tuple[int, int, int, int]] = []
        self._given: list[tuple[int, int, int, int]] = []

    def __len__(self) -> int:
        return len(self.monomials)

    @property
    def products(self) -> int:
        """How many columns are products or powers."""
        return len(self.monomials) - self.variables

    def include(self, monomials: Iterable[Monomial]) -> None:
        """Give each a column, low degrees first, so that high ones can be built on them."""
        for monomial in watched(sorted(dict.fromkeys(monomials), key=monomial_degree)):
            if monomial:
                self._column(monomial)

    def entries(self, polynomial: Polynomial) -> dict[int, float]:
        """The coefficient of each column; the constant is left out."""
        return {self.index[monomial]: c for monomial, c in polynomial.items() if monomial}

    def pair_products(self) -> dict[tuple[int, int], int]:
        """The column of each product of two different variables."""
        return {
            (m[0][0], m[1][0]): column
            for column, m in enumerate(self.monomials)
            if len(m) == 2 and m[0][1] == m[1][1] == 1
        }

    def highest_even_powers(self) -> dict[int, int]:
        """The column of each variable's highest even power, for those that have one."""
        even = sorted(m for m in self.monomials if len(m) == 1 and m[0][1] % 2 == 0)
        return {monomial[0][0]: self.index[monomial] for monomial in even}

    def relate(self, product: Monomial, factor: Monomial, variable: int) -> None:
        """Note that `product` is `factor` times the variable, though it does not read so."""
        result, other = self._column(product), self._column(factor)
        self._given.append((result, min(other, variable), max(other, variable), 0))

    @property
    def essential_relations(self) -> int:
        """How many of the first relations say what no other does."""
        return len(self._defining) + len(self._given)

    def relations(self, switches: Mapping[int, int]) -> Relations:
        listed = dict.fromkeys(self._defining + self._given)
        for column in watched(range(self.variables, len(self))):
            if len(listed) > self.essential_relations + _EXTRA_RELATIONS:
                break
            listed.update(dict.fromkeys(self._implied(column)))
        result, left, right, exponent = np.array(list(listed), np.int64).reshape(-1, 4).T
        turn = np.array([_turning_point(k) for k in exponent.tolist()], dtype=float)
        switch = integers(switches.get(j, NO_SWITCH) if k else NO_SWITCH for _, j, _, k in listed)
        return Relations(result.copy(), left.copy(), right.copy(), exponent.copy(), turn, switch)

    def _column(self, monomial: Monomial) -> int:
        if monomial in self.index:
            return self.index[monomial]
        if len(monomial) == 1:
            variable, power = monomial[0]
            return self._append(monomial, variable, variable, power)
        left, right = map(self._column, self._split(monomial))
        return self._append(monomial, min(left, right), max(left, right), 0)

    def _split(self, monomial: Monomial) -> tuple[Monomial, Monomial]:
        if len(monomial) <= _MOST_FACTORS_TO_SEARCH:
            for k in reversed(range(len(monomial))):
                rest = monomial[:k] + monomial[k + 1 :]
                if rest in self.index:
                    return rest, monomial[k : k + 1]
        half = (len(monomial) + 1) // 2
        return monomial[:half], monomial[half:]

    def _append(self, monomial: Monomial, left: int, right: int, exponent: int) -> int:
        column = self.index[monomial] = len(self.monomials)
        self.monomials.append(monomial)
        self._defining.append((column, left, right, exponent))
        return column

    def _implied(self, column: int) -> Iterable[tuple[int, int, int, int]]:
        monomial = self.monomials[column]
        common = math.gcd(*(power for _, power in monomial))
        for exponent in (2, 3):
            root = tuple((v, power // exponent) for v, power in monomial)
            if common % exponent == 0 and root in self.index:
                yield column, self.index[root], self.index[root], exponent
        if len(monomial) > _MOST_FACTORS_TO_SEARCH:
            return
        for k, (variable, power) in enumerate(monomial):
            for taken in sorted({1, power}):
                kept = ((variable, power - taken),) if taken < power else ()
                left = self.index.get(((variable, taken),))
                right = self.index.get(monomial[:k] + kept + monomial[k + 1 :])
                if left is not None and right is not None and left != right:
                    yield column, min(left, right), max(left, right), 0


@cache
def _turning_point(exponent: int) -> float:
    """The t > 0 whose tangent to x**exponent passes through (-1, -1), rounded up."""
    if exponent % 2 == 0:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        if (exponent - 1) * middle**exponent + exponent * middle ** (exponent - 1) < 1:
            low = middle
        else:
            high = middle
    return high * (1 + 1e-12)
