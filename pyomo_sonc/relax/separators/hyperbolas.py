"""Tangents to a monomial that a row keeps away from 0, as in r * x**2 = 1 or x * y * z >= 8.

Within one orthant that set is convex. With weights w = a / sum(a) and any p > 0, AM/GM gives

    sum(w * |x| / p) >= (|x**a| / p**a) ** (1 / sum(a)).
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Monomial, monomial_degree
from pyomo_sonc.algebra.rows import Rows, append_row
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator

_MOST_HYPERBOLAS = 2000  # they are gone through in Python, in every round
_FLOOR = 1e-3  # of a factor's typical size: where the tangent touches if the LP has it at 0
_MARGIN = 1e-11  # covers the rounding of logarithms up to the next limit
_LARGEST_LOG = 100.0  # keeps every coefficient far from overflow


class Hyperbolas(Separator):
    """Tangents to the products that a row keeps away from 0."""

    name = "hyperbolas"

    def __init__(self, hyperbolas: dict[int, Monomial]) -> None:
        self._hyperbolas = hyperbolas

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Hyperbolas | None:
        hyperbolas = find_hyperbolas(lifted)
        return cls(hyperbolas) if hyperbolas else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_hyperbolas(self._hyperbolas, lower, upper, point, tolerance, rows)

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats, rows: Rows) -> None:
        self.separate(lower, upper, point, np.full(len(lower), -math.inf), rows)


def find_hyperbolas(lifted: LiftedProblem) -> dict[int, Monomial]:
    """The products that stand alone in a row which 0 does not satisfy, by their columns."""
    found: dict[int, Monomial] = {}
    for constraint in lifted.flat.constraints:
        monomials = [m for m in constraint.body.terms if m]
        if len(monomials) != 1 or len(monomials[0]) < 2 or len(found) >= _MOST_HYPERBOLAS:
            continue
        column = lifted.columns.index.get(monomials[0])
        if column and not constraint.lower <= constraint.body.coefficient(()) <= constraint.upper:
            found[column] = monomials[0]
    return found


def separate_hyperbolas(
    hyperbolas: dict[int, Monomial],
    lower: Floats,
    upper: Floats,
    point: Floats,
    tolerance: Floats,
    rows: Rows,
) -> None:
    low, high, at = lower.tolist(), upper.tolist(), point.tolist()
    for column, monomial in hyperbolas.items():
        least, degree = max(low[column], -high[column]), monomial_degree(monomial)
        if not 0.0 < least < math.inf or any(low[v] < 0.0 < high[v] for v, _ in monomial):
            continue
        floor = _FLOOR * least ** (1.0 / degree)
        touch = [abs(at[v]) or floor for v, _ in monomial]
        logs = [math.log(p) for p in touch]
        shortfall = math.log(least) - sum(
            a * log for (_, a), log in zip(monomial, logs, strict=True)
        )
        if not all(abs(log) < _LARGEST_LOG for log in (shortfall / degree, *logs)):
            continue
        if -least * math.expm1(-max(shortfall, 0.0)) > tolerance[column]:
            entries = {
                v: (-a if low[v] >= 0.0 else a) / (degree * p)
                for (v, a), p in zip(monomial, touch, strict=True)
            }
            append_row(rows, entries, -math.inf, -math.exp(shortfall / degree) * (1.0 - _MARGIN))
