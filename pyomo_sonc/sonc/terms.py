"""A problem as a table with one column for each monomial."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.polynomial import ONE, Monomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.sonc.ranges import MonomialRanges
from pyomo_sonc.support.deadline import watched

CONSTANT = 0
"""The column of the monomial 1."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Minimise objective · y with lower <= bodies @ y <= upper, where y lists the monomials.

    The exponents may be any real numbers.
    """

    monomials: list[Monomial]
    exponents: sparse.csr_array
    objective: Floats
    bodies: sparse.csr_array
    lower: Floats
    upper: Floats
    box: Box
    least: Floats
    above: Floats
    below: Floats

    @staticmethod
    def of(problem: Problem, box: Box) -> Terms:
        """The table on a nonempty box, without the monomials that vanish there."""
        ranges = MonomialRanges(box)
        found = dict.fromkeys([ONE, *(m for p in problem.polynomials() for m in p.terms)])
        reaches = {m: reach for m in watched(found) if (reach := ranges(m)).above or reach.below}
        column = {monomial: index for index, monomial in enumerate(reaches)}
        rows = [
            [(column[m], c) for m, c in p.items() if m in column] for p in problem.polynomials()
        ]
        least, above, below = np.array(list(reaches.values())).T
        return Terms(
            monomials=list(column),
            exponents=sparse_rows(list(column), problem.size),
            objective=sparse_rows(rows[:1], len(column)).toarray()[0],
            bodies=sparse_rows(rows[1:], len(column)),
            lower=np.array([c.lower for c in problem.constraints], dtype=float),
            upper=np.array([c.upper for c in problem.constraints], dtype=float),
            box=box,
            least=least,
            above=above,
            below=below,
        )

    def __len__(self) -> int:
        return len(self.monomials)

    @property
    def sign(self) -> Floats:
        """The sign that each monomial keeps on the box, or 0 if it takes both."""
        return np.sign(self.above) - np.sign(self.below)

    @cached_property
    def is_polynomial(self) -> bool:
        powers = self.exponents.data
        return bool(((powers > 0) & (powers % 1 == 0)).all())

    @cached_property
    def is_inverted(self) -> Bools:
        """For each variable, whether it has a negative exponent anywhere."""
        exponents = self.exponents
        return sums_by(exponents.indices, exponents.data < 0, exponents.shape[1]) > 0

    @property
    def is_constrained(self) -> bool:
        """A substituted objective variable leaves an empty row behind, which does not count."""
        return bool(self.bodies.nnz or (self.lower > 0).any() or (self.upper < 0).any())

    def possible_signs(self) -> tuple[Bools, Bools]:
        """Whether the Lagrangian's coefficient of each monomial can be positive, and negative."""
        positive, negative = self.objective > 0, self.objective < 0
        entries = self.bodies.tocoo()
        for side, direction in ((self.upper, 1.0), (self.lower, -1.0)):
            pull = direction * entries.data * np.isfinite(side)[entries.row]
            positive[entries.col[pull > 0]] = True
            negative[entries.col[pull < 0]] = True
        return positive, negative


def log_magnitudes(box: Box) -> tuple[Floats, Floats]:
    """The logarithms of each variable's least and greatest absolute value."""
    least = np.maximum(np.maximum(box.lower, -box.upper), 0.0)
    with np.errstate(divide="ignore"):
        return np.log(least), np.log(np.maximum(-box.lower, box.upper))


def sparse_rows(rows: Sequence[Sequence[tuple[int, float]]], width: int) -> sparse.csr_array:
    """The matrix whose rows are given as (column, value) pairs."""
    entries = np.array([entry for row in watched(rows) for entry in row], dtype=float).reshape(
        -1, 2
    )
    starts = np.cumsum([0, *map(len, rows)])
    columns = entries[:, 0].astype(np.int64)
    return sparse.csr_array((entries[:, 1].copy(), columns, starts), shape=(len(rows), width))


def sums_by(group: Ints, values: Floats | Bools, count: int) -> Floats:
    return np.bincount(group, values, count).astype(float, copy=False)


def as_ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, dtype=np.int64)
