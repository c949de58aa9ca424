"""Sparse, immutable polynomials over numbered variables. Their arithmetic rounds only once."""

from __future__ import annotations

import math
from collections.abc import ItemsView, Iterable, Mapping, Sequence
from types import MappingProxyType

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.errors import TooManyTermsError
from pyomo_sonc.support.deadline import count_steps, watched

Monomial = tuple[tuple[int, int], ...]
"""(variable, power) pairs, sorted by variable, with powers of at least 1."""

ONE: Monomial = ()

# A product may form this many times its term limit in pairs before like terms are merged.
_PAIRS_PER_TERM = 10


def monomial_product(left: Monomial, right: Monomial) -> Monomial:
    if not left or not right:
        return left or right
    if left[-1][0] < right[0][0]:
        return left + right
    powers = dict(left)
    for variable, power in right:
        powers[variable] = powers.get(variable, 0) + power
    return tuple(sorted(powers.items()))


def monomial_degree(monomial: Monomial) -> int:
    degree = 0
    for _, power in monomial:  # three times as quick as a sum over a generator
        degree += power
    return degree


def monomial_value(
    monomial: Monomial, point: Sequence[float] | Mapping[int, float] | Floats
) -> float:
    """The monomial at `point`; NaN where it overflows."""
    value = 1.0
    try:
        for variable, power in monomial:
            value *= float(point[variable]) ** power
    except OverflowError:
        return math.nan
    return value


class Polynomial:
    """A map from monomials to nonzero coefficients."""

    __slots__ = ("_terms",)

    def __init__(self, terms: Mapping[Monomial, float] | None = None) -> None:
        self._terms = {
            m: c if c.__class__ is unrounded.Unrounded else float(c)
            for m, c in (terms or {}).items()
            if c != 0
        }

    @staticmethod
    def constant(value: float) -> Polynomial:
        return Polynomial({ONE: value})

    @staticmethod
    def variable(index: int) -> Polynomial:
        return Polynomial({((index, 1),): 1.0})

    @staticmethod
    def from_terms(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
        """The sum of the terms, among which a monomial may repeat."""
        merged: dict[Monomial, float] = {}
        repeated: dict[Monomial, list[float]] = {}
        for monomial, coefficient in watched(terms):
            if monomial in merged:
                repeated.setdefault(monomial, [merged[monomial]]).append(coefficient)
            else:
                merged[monomial] = coefficient
        merged.update((monomial, unrounded.total(parts)) for monomial, parts in repeated.items())
        return Polynomial(merged)

    @staticmethod
    def sum(parts: Iterable[Polynomial]) -> Polynomial:
        return Polynomial.from_terms(term for part in parts for term in part.items())

    @property
    def terms(self) -> Mapping[Monomial, float]:
        count_steps(1 + len(self._terms))
        return MappingProxyType(self._terms)

    def items(self) -> ItemsView[Monomial, float]:
        count_steps(1 + len(self._terms))
        return self._terms.items()

    def coefficient(self, monomial: Monomial) -> float:
        return self._terms.get(monomial, 0.0)

    def without_constant(self) -> Polynomial:
        return Polynomial({m: c for m, c in self.items() if m}) if ONE in self._terms else self

    def degree(self) -> int:
        count_steps(1 + len(self._terms))
        return max(map(monomial_degree, self._terms), default=0)

    def variables(self) -> set[int]:
        count_steps(1 + len(self._terms))
        return {variable for monomial in self._terms for variable, _ in monomial}

    def is_finite(self) -> bool:
        return all(map(math.isfinite, self._terms.values()))

    def value(self, point: Sequence[float] | Mapping[int, float] | Floats) -> float:
        """The polynomial at `point`; not finite where a term overflows."""
        return _exact_sum([c * monomial_value(m, point) for m, c in self.items()])

    def times(self, other: Polynomial, term_limit: float = math.inf) -> Polynomial:
        if len(self) * len(other) > _PAIRS_PER_TERM * term_limit:
            raise TooManyTermsError(f"the expansion passes the limit of {term_limit} terms")
        pairs = (
            (monomial_product(m, n), unrounded.times(c, d))
            for m, c in self.items()
            for n, d in other.items()
        )
        return Polynomial.from_terms(pairs)._limited(term_limit)

    def power(self, exponent: int, term_limit: float = math.inf) -> Polynomial:
        result, base = Polynomial.constant(1.0), self
        while exponent:
            if exponent % 2:
                result = result.times(base, term_limit)
            exponent //= 2
            if exponent:
                base = base.times(base, term_limit)
        return result

    def substituted(
        self, replacements: Mapping[int, Polynomial], term_limit: float = math.inf
    ) -> Polynomial:
        """Replace variables by polynomials, all at once.

        The terms that this creates count towards `term_limit`; untouched ones do not.
        """
        if not any(variable in replacements for variable in self.variables()):
            return self
        terms: list[tuple[Monomial, float]] = []
        created = 0
        for monomial, coefficient in watched(self.items()):
            kept = tuple(pair for pair in monomial if pair[0] not in replacements)
            if len(kept) == len(monomial):
                terms.append((monomial, coefficient))
                continue
            part = Polynomial({kept: coefficient})
            for variable, power in monomial:
                if variable in replacements:
                    part = part.times(replacements[variable].power(power, term_limit), term_limit)
            terms.extend(part.items())
            created += len(part)
            if created > _PAIRS_PER_TERM * term_limit:
                raise TooManyTermsError(f"the expansion passes the limit of {term_limit} terms")
        return Polynomial.from_terms(terms)._limited(term_limit + len(self))

    def renumbered(self, numbers: Mapping[int, int] | Sequence[int]) -> Polynomial:
        """Give variable v the number `numbers[v]`; no two may get the same."""
        return Polynomial(
            {tuple(sorted((numbers[v], p) for v, p in m)): c for m, c in watched(self.items())}
        )

    def _limited(self, term_limit: float) -> Polynomial:
        if len(self) > term_limit:
            raise TooManyTermsError(f"the expansion passes the limit of {term_limit} terms")
        return self

    def __len__(self) -> int:
        return len(self._terms)

    def __add__(self, other: Polynomial | float) -> Polynomial:
        return Polynomial.sum((self, _as_polynomial(other)))

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + -other

    def __rsub__(self, other: float) -> Polynomial:
        return -self + other

    def __neg__(self) -> Polynomial:
        return Polynomial({m: -c for m, c in self.items()})

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        if isinstance(other, Polynomial):
            return self.times(other)
        return Polynomial({m: unrounded.times(c, other) for m, c in self.items()})

    def __truediv__(self, divisor: float) -> Polynomial:
        return Polynomial({m: unrounded.quotient(c, divisor) for m, c in self.items()})

    def __pow__(self, exponent: int) -> Polynomial:
        return self.power(exponent)

    __radd__ = __add__
    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(frozenset(self._terms.items()))

    def __repr__(self) -> str:
        return f"Polynomial({self._terms})"


def _as_polynomial(value: Polynomial | float) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial.constant(value)


def _exact_sum(values: list[float]) -> float:
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return math.nan
