"""Guesses at the size of each monomial at the relaxation's optimum.

An interior-point solver resolves about eight digits, while x^60 on [0, 2] spans eighteen.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.sonc.terms import Terms, log_magnitudes

_LARGEST_LOG = 300.0  # the product of two such units is still a float
_DESCENT_STEPS = 40  # with a pace that grows by 1.3, enough to cross that whole range


@dataclass(frozen=True, eq=False)
class Scaling:
    """The logarithm of the unit in which each variable, and each column, is measured."""

    variables: Floats
    columns: Floats

    @staticmethod
    def at(terms: Terms, variables: Floats) -> Scaling:
        return Scaling(variables, np.clip(terms.exponents @ variables, -_LARGEST_LOG, _LARGEST_LOG))

    def refined(self, terms: Terms, magnitudes: Floats) -> Scaling:
        """The scaling that a solution suggests, given its columns' magnitudes in these units."""
        with np.errstate(divide="ignore"):
            seen = self.columns + np.log(np.clip(np.nan_to_num(magnitudes), 1e-6, 1e12))
            reach = np.log(np.maximum(terms.above, terms.below))
        floor = np.minimum(Scaling.at(terms, _nearest_to_one(terms)).columns, self.columns)
        floor = np.where(terms.is_inverted.any(), -np.inf, floor)  # small terms then matter too
        columns = np.clip(np.minimum(np.maximum(seen, floor), reach), -_LARGEST_LOG, _LARGEST_LOG)
        columns[0] = 0.0
        return Scaling(self.variables, columns)

    def excess(self, terms: Terms) -> Floats:
        """By how much each column's unit passes the product of its variables' units."""
        return self.columns - terms.exponents @ self.variables

    def is_close_to(self, other: Scaling) -> bool:
        return bool(np.abs(self.columns - other.columns).max() < 3.0)


def first_guesses(terms: Terms) -> Iterator[Scaling]:
    """Scalings to try in turn, the likeliest first."""
    unit, high = _nearest_to_one(terms), log_magnitudes(terms.box)[1]
    yield Scaling.at(terms, _descended(terms, unit))
    yield Scaling.at(terms, np.where(np.isfinite(high), high, unit))
    yield Scaling.at(terms, unit)


def _nearest_to_one(terms: Terms) -> Floats:
    low, high = log_magnitudes(terms.box)
    return np.where(np.isneginf(high), 0.0, np.clip(0.0, low, high))


def _descended(terms: Terms, start: Floats) -> Floats:
    """Grow each log |x_i| while the objective's harmful terms outweigh its helpful ones.

    A variable with negative exponents may also shrink.
    """
    columns = np.flatnonzero(terms.objective[1:]) + 1
    if not len(columns):
        return start
    exponents = terms.exponents[columns]
    rising, falling = (part.T.tocsr() for part in (exponents.maximum(0), (-exponents).maximum(0)))
    sizes = np.log(np.abs(terms.objective[columns]))
    helps = (terms.objective * terms.sign)[columns] > 0
    degree = np.ones(len(start))
    np.maximum.at(
        degree, exponents.indices, np.repeat(abs(exponents).sum(axis=1), np.diff(exponents.indptr))
    )
    # Without a bound or a helpful term, only the constraints can say where a variable stops.
    low, high = log_magnitudes(terms.box)
    high = np.where(np.isinf(high) & (rising @ helps == 0), start, high)
    high = np.maximum(np.minimum(high, _LARGEST_LOG / degree), start)
    low = np.where(terms.is_inverted & (np.isfinite(low) | (falling @ helps > 0)), low, start)
    low = np.minimum(np.maximum(low, -_LARGEST_LOG / degree), start)
    point, pace, last = start, 1.0 / degree, np.zeros(len(start))
    for _ in range(_DESCENT_STEPS):
        logs = sizes + exponents @ point
        values = np.exp(logs - logs.max())
        up, down = rising @ (values * ~helps), rising @ (values * helps)
        if falling.nnz:
            up, down = up + falling @ (values * helps), down + falling @ (values * ~helps)
        pull = np.clip(np.log(up + 1e-300) - np.log(down + 1e-300), -2.0, 2.0)
        pace = pace * np.where(pull * last > 0, 1.3, np.where(pull * last < 0, 0.5, 1.0))
        moved = np.clip(point + pace * pull, low, high)
        if np.abs((moved - point) * degree).max() < 0.02:
            break
        point, last = moved, np.where(moved == point, 0.0, pull)
    return point
