"""SONC circuit cuts. The mathematics is in `sonc/separation/` and `sonc/conic/`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE, monomial_degree
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.algebra.rows import CIRCUIT, Rows, append_row
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.sonc.separation.simplex import separate_circuits
from pyomo_sonc.sonc.separation.table import CircuitTable, circuit_table
from pyomo_sonc.sonc.signomials.coordinates import Coordinates
from pyomo_sonc.support.deadline import Deadline

_MOST_CONES = 6000  # a larger conic program takes longer than the rounds of cuts that it saves


class CircuitSeparator(Separator):
    """Bounds a monomial by others that surround it in the Newton polytope."""

    name = "circuits"
    is_sonc = True

    def __init__(self, lifted: LiftedProblem, table: CircuitTable) -> None:
        self._lifted, self._table = lifted, table

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> CircuitSeparator | None:
        monomials, rows = lifted.columns.monomials, lifted.rows
        in_rows = set(rows.column[: rows.start[lifted.permanent_rows]].tolist())
        coordinates = Coordinates(lifted.problem)
        exponents = list(map(coordinates.exponents, monomials))
        targets = [
            j
            for j, monomial in enumerate(monomials)
            if (j in in_rows or (len(monomial) == 1 and monomial == exponents[j]))
            and not (lifted.integer[j] and monomial_degree(monomial) == len(monomial))
        ]
        table = circuit_table(exponents, targets, coordinates.symbols, list(coordinates.linear))
        return cls(lifted, table) if len(table.target) else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_circuits(self._table, lower, upper, point, tolerance, rows)

    def start(self, lower: Floats, upper: Floats, rows: Rows, deadline: Deadline) -> None:
        """The conic program's cuts, where ranges are so wide that separation would be slow."""
        lifted, count = self._lifted, self._lifted.columns.variables
        if lifted.centred or not lifted.has_wide_products(lower, upper):
            return
        if not Coordinates(lifted.problem).is_polynomial:  # the root has a start of its own for it
            return
        from pyomo_sonc.sonc.conic.bound import conic_cuts

        problem = replace(lifted.flat, box=Box(lower[:count].copy(), upper[:count].copy()))
        append_circuit_cuts(lifted, conic_cuts(problem, deadline, _MOST_CONES), lower, upper, rows)


def append_circuit_cuts(
    lifted: LiftedProblem, cuts: Iterable[CircuitCut], lower: Floats, upper: Floats, rows: Rows
) -> None:
    """Append the conic program's cuts, for each sign that their targets can take."""
    index = lifted.columns.index
    for cut in cuts:
        cover = {index.get(m, -1): c for m, c in cut.cover if m != ONE}
        target = index.get(cut.target, -1)
        if (target < 0 and cut.target != ONE) or target in cover or -1 in cover:
            continue
        if any(lower[j] < 0.0 < upper[j] for j in cover):
            continue
        constant = sum(c for m, c in cut.cover if m == ONE)
        entries = {j: -c if lower[j] >= 0.0 else c for j, c in cover.items()}
        if cut.target == ONE:
            append_row(rows, entries, -np.inf, -1.0, CIRCUIT)
            continue
        for sign, is_possible in ((1.0, upper[target] > 0.0), (-1.0, lower[target] < 0.0)):
            if is_possible:
                append_row(rows, {target: sign, **entries}, -np.inf, constant, CIRCUIT)
