"""The cut generators, behind one interface."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE, monomial_degree
from pyomo_sonc.algebra.rows import CIRCUIT, Rows, append_row
from pyomo_sonc.relax.lifting.columns import Relations
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.cones import find_cones, separate_cones
from pyomo_sonc.relax.separators.envelopes import separate_envelopes
from pyomo_sonc.relax.separators.hyperbolas import find_hyperbolas, separate_hyperbolas
from pyomo_sonc.relax.separators.odd_cycles import OddCycles, binary_products
from pyomo_sonc.relax.separators.rlt import row_products, separate_row_products
from pyomo_sonc.relax.separators.triangles import find_triangles, separate_triangles
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.sonc.separation import circuit_table, separate_circuits

_FEWEST_TRIANGLES = 30
_FEWEST_EDGES = 20
_HIGHEST_MEAN_DEGREE = 12

Separator = Callable[[Floats, Floats, Floats, Floats, Rows], None]
"""Takes the columns' lower and upper bounds, an LP point and a tolerance for each column, and
appends violated rows that hold at every feasible point within those bounds."""


def envelope_separator(lifted: LiftedProblem) -> Separator:
    return partial(separate_envelopes, lifted.relations, lifted.integer)


def rlt_separator(lifted: LiftedProblem) -> Separator | None:
    table = row_products(lifted.columns, lifted.relations, lifted.rows, lifted.model_rows)
    return partial(separate_row_products, table) if len(table.row) else None


def triangle_separator(lifted: LiftedProblem) -> Separator | None:
    triangles = find_triangles(lifted.columns)
    is_worthwhile = triangles.shape[1] >= _FEWEST_TRIANGLES and not lifted.centred
    return partial(separate_triangles, triangles) if is_worthwhile else None


def odd_cycle_separator(lifted: LiftedProblem) -> Separator | None:
    """For sparse graphs of products: a dense one has triangles enough."""
    products = binary_products(lifted)
    count = len({v for pair in products for v in pair})
    is_worthwhile = max(count, _FEWEST_EDGES) < len(products) <= _HIGHEST_MEAN_DEGREE * count / 2
    return OddCycles(products) if is_worthwhile else None


def convex_row_separators(lifted: LiftedProblem) -> list[Separator]:
    """For rows that describe a convex set, though their terms are not convex."""
    cones, hyperbolas = list(find_cones(lifted)), find_hyperbolas(lifted)
    separators: list[Separator] = [partial(separate_cones, cones)] if cones else []
    return [*separators, partial(separate_hyperbolas, hyperbolas)] if hyperbolas else separators


def circuit_separator(lifted: LiftedProblem) -> Separator | None:
    monomials, rows = lifted.columns.monomials, lifted.rows
    in_rows = set(rows.column[: rows.start[lifted.permanent_rows]].tolist())
    targets = [
        j
        for j, monomial in enumerate(monomials)
        if (j in in_rows or len(monomial) == 1)
        and not (lifted.integer[j] and monomial_degree(monomial) == len(monomial))
    ]
    table = circuit_table(monomials, targets, lifted.columns.variables)
    return partial(separate_circuits, table, lifted.factors) if len(table.target) else None


def append_all_facets(lifted: LiftedProblem, lower: Floats, upper: Floats) -> None:
    """Append the whole envelope of each relation that defines a column."""
    count = len(lifted.columns) - lifted.columns.variables
    defining = Relations._make(array[:count] for array in lifted.relations)
    near, everything = np.clip(0.0, lower, upper), np.full(len(lower), -np.inf)
    separate_envelopes(defining, lifted.integer, lower, upper, near, everything, lifted.rows)


def append_circuit_cuts(
    lifted: LiftedProblem, cuts: Iterable[CircuitCut], lower: Floats, upper: Floats
) -> None:
    """Append the conic program's cuts, for each sign that their targets can take."""
    index = lifted.columns.index
    for cut in cuts:
        cover = {index.get(m, -1): c for m, c in cut.cover if m != ONE}
        target = index.get(cut.target)
        if target is None or target in cover or -1 in cover:
            continue
        if any(lower[j] < 0.0 < upper[j] for j in cover):
            continue
        constant = sum(c for m, c in cut.cover if m == ONE)
        entries = {j: -c if lower[j] >= 0.0 else c for j, c in cover.items()}
        for sign, is_possible in ((1.0, upper[target] > 0.0), (-1.0, lower[target] < 0.0)):
            if is_possible:
                append_row(lifted.rows, {target: sign, **entries}, -np.inf, constant, CIRCUIT)
