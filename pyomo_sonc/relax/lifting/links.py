"""Equalities that tie a product of definitions to its expansion."""

from __future__ import annotations

from collections import Counter

from pyomo_sonc.algebra.polynomial import Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import TooManyTermsError

_LINK_TERMS = 60  # each term may need a column, and a longer link costs the LP more than it gains
_LONGEST_BASE = 10  # the square of a longer linear sum has more terms than that
_TOTAL_TERMS = 3000  # about the columns with which a node still takes milliseconds
_LARGEST_COEFFICIENT = 1e6  # the rounding of larger ones shows where the expansion cancels


def expansion_links(problem: Problem) -> list[Polynomial]:
    """Polynomials that are 0 by the definitions: a monomial minus its expansion.

    A link pays only if the expansion meets another term, since both then share a column.
    """
    if not problem.sums():
        return []
    monomials = dict.fromkeys(m for p in problem.polynomials() for m in p.terms)
    expansions = _small_expansions(problem, list(monomials))
    uses = Counter(m for expansion in expansions.values() for m in expansion.terms)
    uses.update(list(monomials))
    return [
        Polynomial({monomial: 1.0}) - expansion
        for monomial, expansion in expansions.items()
        if _is_worthwhile(expansion, uses)
    ]


def _is_worthwhile(expansion: Polynomial, uses: Counter[Monomial]) -> bool:
    shared = [uses[m] > 1 for m in expansion.terms if monomial_degree(m) > 1]
    return 2 * sum(shared) >= max(1, len(shared))


def _small_expansions(problem: Problem, monomials: list[Monomial]) -> dict[Monomial, Polynomial]:
    sums = problem.sums()
    definitions: dict[int, Polynomial] = {}

    def expand(polynomial: Polynomial) -> Polynomial | None:
        if any(v in sums and v not in definitions for v in polynomial.variables()):
            return None
        squared = (v for m in polynomial.terms for v, power in m if power > 1 and v in definitions)
        if any(
            len(definitions[v]) > _LONGEST_BASE and definitions[v].degree() == 1 for v in squared
        ):
            return None
        try:
            expansion = polynomial.substituted(definitions, _LINK_TERMS)
        except TooManyTermsError:
            return None
        is_tame = all(abs(c) <= _LARGEST_COEFFICIENT for _, c in expansion.items())
        return expansion if len(expansion) <= _LINK_TERMS and is_tame else None

    for number, definition in sums.items():
        if (expansion := expand(definition)) is not None:
            definitions[number] = expansion
    found: dict[Monomial, Polynomial] = {}
    total = 0
    for monomial in monomials:
        is_product = monomial_degree(monomial) > 1 and any(v in sums for v, _ in monomial)
        if is_product and total < _TOTAL_TERMS:
            expansion = expand(Polynomial({monomial: 1.0}))
            total += _LINK_TERMS // 10 if expansion is None else len(expansion)
            if expansion is not None:
                found[monomial] = expansion
    return found
