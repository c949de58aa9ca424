"""Each monomial's magnitude as exp(α·u), with real exponents α over coordinates u.

A symbol is a variable or a definition. Coordinate v is log |x_v| for symbol v. A symbol under an
exponential is a coordinate as it stands, and those are numbered after the symbols.

An exponent is rounded once. That moves α·u by less than evaluating the term does.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import cast

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Monomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem

_Exponents = dict[int, Fraction]


class Coordinates:
    """The coordinates of a problem, and the exponents of its monomials."""

    def __init__(self, problem: Problem) -> None:
        self.symbols = problem.size + len(problem.definitions)
        self.linear: dict[int, int] = {}
        """The coordinate of each symbol that is under an exponential."""
        self._definitions = dict(enumerate(problem.definitions, problem.size))
        self._calls: dict[int, _Exponents] = {}
        for number, call in self._definitions.items():
            if isinstance(call, Call) and call.function == "power":
                self._calls[number] = self._raised(call.argument, call.parameter)
            elif isinstance(call, Call) and call.function == "exp":
                self._calls[number] = self._exponential(call.argument)

    def __len__(self) -> int:
        return self.symbols + len(self.linear)

    @property
    def is_polynomial(self) -> bool:
        """Whether each monomial is its own exponents."""
        return not self._calls

    def exponents(self, monomial: Monomial) -> Monomial:
        """(coordinate, exponent) pairs, whose exponents may be any real numbers but 0."""
        if not any(symbol in self._calls for symbol, _ in monomial):
            return monomial
        total = _combined((self._of(symbol), power) for symbol, power in monomial)
        return real_monomial(total.items())

    def _of(self, symbol: int) -> _Exponents:
        return self._calls.get(symbol, {symbol: Fraction(1)})

    def _raised(self, symbol: int, power: float) -> _Exponents:
        """A fractional exponent goes only to coordinates that the domain keeps nonnegative."""
        inner = self._definitions.get(symbol)
        keeps_signs = isinstance(inner, Call) and inner.function == "power"
        if power % 1 and keeps_signs and cast(Call, inner).parameter % 1 == 0:
            return {symbol: Fraction(power)}
        return _combined([(self._of(symbol), power)])

    def _exponential(self, symbol: int) -> _Exponents:
        inner = self._definitions.get(symbol)
        terms = [(symbol, 1.0)]
        if inner is not None and not isinstance(inner, Call):
            is_linear = all(monomial_degree(monomial) == 1 for monomial in inner.terms)
            terms = [(m[0][0], c) for m, c in inner.items()] if is_linear else terms
        parts = []
        for term, coefficient in terms:
            inner = self._definitions.get(term)
            if isinstance(inner, Call) and inner.function == "log":
                parts.append((self._raised(inner.argument, coefficient), 1.0))
            else:
                parts.append(({self.linear.setdefault(term, len(self)): Fraction(1)}, coefficient))
        return _combined(parts)


def real_monomial(exponents: Iterable[tuple[int, Fraction | float]]) -> Monomial:
    """Sorted and rounded, with whole exponents as integers and without zeros."""
    rounded = ((coordinate, float(exponent)) for coordinate, exponent in exponents)
    return cast(Monomial, tuple(sorted((k, e if e % 1 else int(e)) for k, e in rounded if e)))


def _combined(parts: Iterable[tuple[_Exponents, float]]) -> _Exponents:
    total: _Exponents = {}
    for exponents, factor in parts:
        for coordinate, exponent in exponents.items():
            total[coordinate] = total.get(coordinate, 0) + exponent * Fraction(factor)
    return total
