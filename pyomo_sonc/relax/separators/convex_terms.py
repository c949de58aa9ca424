"""Tangents to the terms of several variables that `relax/convexity/` proves convex or concave."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import Rows, append_row
from pyomo_sonc.relax.convexity.log_sums import log_sums
from pyomo_sonc.relax.convexity.norms import norms
from pyomo_sonc.relax.convexity.power_products import power_products
from pyomo_sonc.relax.convexity.tangent import ConvexTerm
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import MENDED, Errors, Separator
from pyomo_sonc.support.deadline import watched

_TOUCHING = 1e-6  # of a term's value: this near its tangent, it is on it


class ConvexTerms(Separator):
    """Its cuts close in on such a term without branching."""

    name = "convex_terms"

    def __init__(self, terms: list[ConvexTerm]) -> None:
        self._terms = terms

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> ConvexTerms | None:
        problem, calls = lifted.problem, lifted.calls
        if len(calls.defining) == 0:
            return None
        perspectives = set(calls.every["result"][len(calls.plain) :].tolist())
        numbered = watched(enumerate(lifted.columns.monomials))
        others = {j: monomial for j, monomial in numbered if j not in perspectives}
        terms: list[ConvexTerm] = [*log_sums(problem), *norms(problem)]
        terms += power_products(problem, others)
        return cls(terms) if terms else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        low, at, allowed = lower.tolist(), point.tolist(), tolerance.tolist()
        for term in self._terms:
            for entries, side in term.tangents(low, at):
                if sum(a * at[j] for j, a in entries.items()) - side > allowed[term.column]:
                    append_row(rows, {j: a for j, a in entries.items() if a}, -math.inf, side)
                    break

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats, rows: Rows) -> None:
        self.separate(lower, upper, point, np.full(len(lower), -math.inf), rows)

    def explain(self, lower: Floats, upper: Floats, point: Floats, errors: Errors) -> None:
        """A term that is on the side of its tangents needs cuts, and no split of its parts."""
        low, at = lower.tolist(), point.tolist()
        for term in self._terms:
            j = term.column
            if errors.weight[j] > 0.0 and (tangent := next(term.tangents(low, at), None)):
                miss = tangent.side - sum(a * at[k] for k, a in tangent.entries.items())
                if miss < _TOUCHING * abs(at[j]):
                    errors.weight[j] *= MENDED
