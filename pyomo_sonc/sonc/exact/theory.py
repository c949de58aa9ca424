"""The theory of circuit polynomials, on small polynomials with exact coefficients.

Definitions and theorems are numbered as in Bestuzheva, Völker and Gleixner, "Strengthening SONC
Relaxations with Constraints Derived from Variable Bounds".
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from fractions import Fraction
from types import MappingProxyType

import numpy as np
from scipy.optimize import linprog

from pyomo_sonc.errors import ModelError
from pyomo_sonc.sonc.exact.rational import Equation, corrected
from pyomo_sonc.sonc.exact.text import sum_text

Exponent = tuple[int, ...]


class SparsePolynomial:
    """Σ terms[α] · x^α, where α has one power for each of `names`."""

    def __init__(
        self, terms: Mapping[Exponent, float | Fraction], names: Sequence[str] | None = None
    ) -> None:
        try:
            exact = {tuple(map(operator.index, e)): Fraction(c) for e, c in terms.items()}
        except (TypeError, ValueError, OverflowError) as error:
            raise ModelError(
                f"terms need integer powers and finite coefficients: {error}"
            ) from None
        size = max(map(len, exact), default=0)
        self.names = tuple(f"x{i + 1}" for i in range(size)) if names is None else tuple(names)
        for exponent in exact:
            if len(exponent) != len(self.names) or min(exponent, default=0) < 0:
                raise ModelError(f"exponent {exponent} is not {len(self.names)} powers from 0 up")
        self.terms = MappingProxyType({e: c for e, c in sorted(exact.items()) if c})

    def support(self) -> list[Exponent]:
        """A(f): the exponents of the terms."""
        return list(self.terms)

    def vertices(self) -> list[Exponent]:
        """V(f): the Newton polytope's vertices; anticlockwise if there are two variables."""
        support = self.support()
        found = [e for e in support if not _is_in_hull(e, [a for a in support if a != e])]
        if len(self.names) == 2 and found:
            centre = np.mean(found, axis=0)
            found.sort(key=lambda e: math.atan2(e[1] - centre[1], e[0] - centre[0]))
        return found

    def newton_polytope_contains(self, point: Sequence[float]) -> bool:
        """Whether the point lies in New(f), the convex hull of the support."""
        if len(point) != len(self.names):
            raise ModelError(f"the point {point} does not have {len(self.names)} coordinates")
        return _is_in_hull(point, self.support())

    def inner_terms(self) -> list[Exponent]:
        """Δ(f): the exponents that are not vertices."""
        return sorted(self.terms.keys() - self.vertices())

    def monomial_squares(self) -> list[Exponent]:
        """MoSq(f): the even exponents with a positive coefficient."""
        return [e for e, c in self.terms.items() if c > 0 and not any(p % 2 for p in e)]

    def is_st_polynomial(self) -> bool:
        """Definition 3: the Newton polytope is a simplex whose vertices are monomial squares."""
        vertices = self.vertices()
        are_squares = set(vertices) <= set(self.monomial_squares())
        return bool(vertices) and are_squares and affine_dependence(vertices) is None

    def is_circuit(self) -> bool:
        """Definition 1: an ST-polynomial with at most one inner term."""
        return self.is_st_polynomial() and len(self.inner_terms()) <= 1

    def circuit_number(self) -> float:
        """θ = ∏ (f_α / λ_α)^λ_α, for a circuit polynomial with an inner term."""
        inner, factors = self._circuit()
        if inner is None:
            raise ModelError(f"{self} has no inner term, so it has no circuit number")
        return math.exp(_log_product(factors))

    def is_nonnegative_circuit(self) -> bool:
        """Theorem 1: whether a circuit polynomial is nonnegative. Ties are settled exactly."""
        inner, factors = self._circuit()
        if inner is None or inner in self.monomial_squares():
            return True
        size = abs(self.terms[inner])
        room = _log_product([*factors, (size, Fraction(-1))])
        root = math.lcm(*(weight.denominator for _, weight in factors))
        if abs(room) > 1e-13 * (1 + sum(abs(_log(base)) for base, _ in factors)):
            return room > 0
        if root > 100_000:
            raise ModelError(f"{self} is too close to its circuit number to decide")
        return size**root <= math.prod(base ** int(weight * root) for base, weight in factors)

    def _circuit(self) -> tuple[Exponent | None, list[tuple[Fraction, Fraction]]]:
        """The inner exponent, and (f_α / λ_α, λ_α) for each vertex with λ_α > 0."""
        if not self.is_circuit():
            raise ModelError(f"{self} is not a circuit polynomial")
        for inner in self.inner_terms():
            weights = barycentric_coordinates(inner, self.vertices())
            return inner, [(self.terms[e] / w, w) for e, w in weights.items() if w]
        return None, []

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, SparsePolynomial)
        return is_alike and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.names, *self.terms.items()))

    def __str__(self) -> str:
        return sum_text(
            (c, [(name, p) for name, p in zip(self.names, e, strict=True) if p])
            for e, c in self.terms.items()
        )

    def __repr__(self) -> str:
        return f"<SparsePolynomial {self}>"


def barycentric_coordinates(
    point: Sequence[int], vertices: Sequence[Sequence[int]]
) -> dict[Exponent, Fraction]:
    """The λ >= 0 with Σ λ_α = 1 and Σ λ_α α = point, for the vertices of a simplex."""
    corners = [tuple(map(int, vertex)) for vertex in vertices]
    if any(len(corner) != len(point) for corner in corners):
        raise ModelError(f"the point {point} and the vertices {corners} differ in dimension")
    if affine_dependence(corners) is not None:
        raise ModelError(f"{corners} are not affinely independent")
    weights = _solved(len(corners), _combination(corners, [1, *point])) if corners else None
    if weights is None or min(weights) < 0:
        raise ModelError(f"{tuple(point)} is outside the simplex {corners}")
    return dict(zip(corners, weights, strict=True))


def affine_dependence(points: Sequence[Exponent]) -> list[Fraction] | None:
    """A nonzero d with Σ d_α = 0 and Σ d_α α = 0; None if the points form a simplex."""
    for index, point in enumerate(points):
        equations = _combination(points, [0] * (len(point) + 1))
        found = _solved(len(points), [({index: Fraction(1)}, Fraction(1)), *equations])
        if found is not None:
            return found
    return None


def _combination(points: Sequence[Exponent], sides: Sequence[int]) -> list[Equation]:
    rows = zip(*((1, *point) for point in points), strict=True)
    return [
        (dict(enumerate(map(Fraction, row))), Fraction(side))
        for row, side in zip(rows, sides, strict=True)
    ]


def _solved(count: int, equations: list[Equation]) -> list[Fraction] | None:
    return corrected([Fraction(0)] * count, equations, lambda _: 1.0)


def _is_in_hull(point: Sequence[float], others: Sequence[Exponent]) -> bool:
    if not others:
        return False
    rows = np.array([(1, *other) for other in others], dtype=float).T
    return bool(linprog(np.zeros(len(others)), A_eq=rows, b_eq=[1, *point]).success)


def _log(value: Fraction) -> float:
    shift = value.numerator.bit_length() - value.denominator.bit_length()
    return math.log(value / Fraction(2) ** shift) + shift * math.log(2)


def _log_product(factors: list[tuple[Fraction, Fraction]]) -> float:
    return math.fsum(weight * _log(base) for base, weight in factors)
