"""Covers and SONC decompositions of a polynomial on the whole space."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.sonc.candidates import candidate_pairs
from pyomo_sonc.sonc.circuits import Circuits, Covers
from pyomo_sonc.sonc.conic.bound import conic_bound
from pyomo_sonc.sonc.exact.rational import exact_weights
from pyomo_sonc.sonc.exact.text import number_text
from pyomo_sonc.sonc.exact.theory import Exponent, SparsePolynomial, affine_dependence
from pyomo_sonc.sonc.gp.simplex_covers import simplex_weights
from pyomo_sonc.sonc.terms import Terms
from pyomo_sonc.support.deadline import Deadline

_Weights = dict[Exponent, Fraction]


@dataclass(frozen=True)
class SoncDecomposition:
    """f = bound + the sum of `circuits` + `squares`, exactly. Each circuit is nonnegative."""

    bound: Fraction
    circuits: tuple[SparsePolynomial, ...]
    squares: SparsePolynomial

    def __str__(self) -> str:
        parts = [*self.circuits, self.squares] if self.squares.terms else self.circuits
        return "\n".join([number_text(self.bound), *(f"+ ({part})" for part in parts)])


def covers(polynomial: SparsePolynomial) -> dict[Exponent, _Weights | None]:
    """For each nonconstant term that is not a monomial square, a simplex that holds it.

    A simplex is given as barycentric coordinates, and None where there is none. Its vertices are
    monomial squares or the origin, which has as much weight as it can.
    """
    problem = _problem(polynomial)
    terms = Terms.of(problem, problem.box)
    pairs = candidate_pairs(terms, len(terms) ** 2, Deadline())
    candidates = Covers(terms, pairs.target, pairs.cover)
    weight = simplex_weights(candidates, Deadline())
    found = {target: w for target, w, _ in _exact(Circuits(candidates, weight, weight))}
    squares = set(polynomial.monomial_squares())
    return {e: found.get(e) for e in polynomial.terms if any(e) and e not in squares}


def sonc_decomposition(polynomial: SparsePolynomial) -> SoncDecomposition | None:
    """The decomposition with the greatest bound, to the solver's accuracy, if one is found."""
    proof = conic_bound(_problem(polynomial), Deadline()).proof
    if proof is None:
        return None
    pieces = [
        piece
        for target, weights, coefficients in _exact(proof.circuits)
        for piece in _circuit_terms(target, polynomial.terms[target], weights, coefficients)
    ]
    rest = dict(polynomial.terms)
    for piece in pieces:
        for exponent, coefficient in piece.items():
            rest[exponent] = rest.get(exponent, 0) - coefficient
    bound = rest.pop((0,) * len(polynomial.names), Fraction(0))
    for piece in pieces:
        for exponent in piece.keys() & rest.keys():
            piece[exponent] += rest.pop(exponent)
    circuits = tuple(SparsePolynomial(piece, polynomial.names) for piece in pieces)
    squares = SparsePolynomial(rest, polynomial.names)
    holds = squares.monomial_squares() == squares.support() and all(
        circuit.is_circuit() and circuit.is_nonnegative_circuit() for circuit in circuits
    )
    return SoncDecomposition(bound, circuits, squares) if holds else None


def _problem(polynomial: SparsePolynomial) -> Problem:
    free = np.full(len(polynomial.names), math.inf)
    terms = {
        tuple((v, p) for v, p in enumerate(e) if p): float(c) for e, c in polynomial.terms.items()
    }
    return Problem(Polynomial(terms), (), Box(-free, free), free < 0, polynomial.names)


def _exact(circuits: Circuits) -> Iterator[tuple[Exponent, _Weights, _Weights]]:
    """Each circuit's target, and its cover's weights and coefficients."""
    terms = circuits.covers.terms

    def dense(monomial: Monomial) -> Exponent:
        powers = dict(monomial)
        return tuple(powers.get(v, 0) for v in range(len(terms.box.lower)))

    for circuit, pairs in circuits.members().items():
        target = terms.monomials[circuits.covers.target[circuit]]
        cover = [terms.monomials[column] for column in circuits.covers.cover[pairs]]
        weights = exact_weights(target, cover, circuits.weight[pairs].tolist(), terms.box)
        if weights is not None:
            exponents, coefficients = list(map(dense, cover)), circuits.coefficient[pairs]
            yield (
                dense(target),
                dict(zip(exponents, weights, strict=True)),
                dict(zip(exponents, map(Fraction, coefficients), strict=True)),
            )


def _circuit_terms(
    target: Exponent, inner: Fraction, weights: _Weights, coefficients: _Weights
) -> Iterator[dict[Exponent, Fraction]]:
    """Split one inequality into circuits. By convexity their numbers add up to at least its own."""
    simplices = list(_simplices(weights))
    ratios = {e: coefficients[e] / weights[e] for e in weights}
    numbers = []
    for simplex in simplices:
        total = sum(simplex.values())
        log = math.fsum(w / total * math.log(ratios[e]) for e, w in simplex.items())
        numbers.append(total * Fraction(math.exp(log)))
    for simplex, number in zip(simplices, numbers, strict=True):
        yield {target: inner * number / sum(numbers)} | {
            e: w * ratios[e] for e, w in simplex.items()
        }


def _simplices(weights: _Weights) -> Iterator[_Weights]:
    """Carathéodory: write the weights as a sum of weights on simplices, with the same centre."""
    while weights:
        simplex = weights
        while (direction := affine_dependence(list(simplex))) is not None:
            simplex = _stepped_to_zero(simplex, dict(zip(simplex, direction, strict=True)))
        rest = _stepped_to_zero(weights, simplex)
        yield {e: weights[e] - rest.get(e, 0) for e in simplex}
        weights = rest


def _stepped_to_zero(weights: _Weights, direction: _Weights) -> _Weights:
    """Subtract the largest multiple of `direction` that leaves no weight negative."""
    length = min(weights[e] / d for e, d in direction.items() if d > 0)
    moved = {e: w - length * direction.get(e, 0) for e, w in weights.items()}
    return {e: w for e, w in moved.items() if w}
