"""Linear equalities times variables, after Liberti's reduction constraints.

Such a row ties the model's products together on every box, and propagates too. One product that
the model lacks is worth a new column: its envelope then bounds the sum of the others.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from pyomo_sonc.algebra.near_miss import LARGEST_FACTOR, near_miss
from pyomo_sonc.algebra.polynomial import Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem

_MOST_ENTRIES = 10_000  # these rows are in every LP of the search
_MOST_LOOKUPS = 500_000  # about a tenth of a second


def reduction_rows(problem: Problem) -> list[tuple[Polynomial, float]]:
    """Polynomials that are 0 at every feasible point, each with its margin for a near miss."""
    equalities = [
        (c.body - c.lower, near_miss(c))
        for c in problem.constraints
        if c.lower == c.upper and c.body.degree() == 1 and len(c.body.variables()) > 1
    ]
    if not equalities:
        return []
    sizes = dict(enumerate(np.maximum(-problem.box.lower, problem.box.upper).tolist()))
    first = [row for row, _ in _products(equalities, problem.polynomials(), sizes)]
    return list(_products(equalities, [*problem.polynomials(), *first], sizes)) if first else []


def _products(
    equalities: list[tuple[Polynomial, float]], known: Iterable[Polynomial], sizes: dict[int, float]
) -> Iterator[tuple[Polynomial, float]]:
    partners: dict[int, set[int]] = defaultdict(set)
    for monomial in (m for p in known for m in p.terms if monomial_degree(m) == 2):
        first, second = monomial[0][0], monomial[-1][0]
        partners[first].add(second)
        partners[second].add(first)
    entries = lookups = 0
    for equality, margin in equalities:
        own = equality.variables()
        counts = Counter(factor for v in own for factor in partners[v])
        lookups += counts.total()
        for factor in sorted(f for f, count in counts.items() if count >= len(own) - 1):
            entries += len(own)
            if entries > _MOST_ENTRIES:
                return
            size = min(sizes.get(factor, LARGEST_FACTOR), LARGEST_FACTOR)
            yield equality * Polynomial.variable(factor), margin * size
        if lookups > _MOST_LOOKUPS:
            return
