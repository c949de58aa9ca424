"""Padberg's triangle inequalities, for three variables whose three products all have columns.

Between opposite corners a and b of their box, prod(x - a) and prod(b - x) have the same known
sign, and the cubic terms cancel in their sum.
"""

from __future__ import annotations

from collections import defaultdict
from itertools import islice

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.intervals import ROUNDING, TINY
from pyomo_sonc.algebra.rows import Rows, append_cuts
from pyomo_sonc.relax.lifting.columns import Columns
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator

_FEWEST_TRIANGLES = 30  # fewer do not repay the cost of a call
_MOST_TRIANGLES = 30_000  # a complete graph on 57 variables; all are measured in every round
_LARGEST = 1e30  # the product of three such bounds is far from overflow
_LEAST_DEPTH = 0.02  # on the unit cube, where the deepest is 0.5
_BEST_FOR = 2  # a cut must be the deepest for this many of its three products
_FLIPS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], dtype=bool)
"""For each of the four cuts, the variables in which corner a is at the upper end."""
_NEXT, _LAST = [1, 2, 0], [2, 0, 1]


class Triangles(Separator):
    """The deepest of each triangle's four inequalities."""

    name = "triangles"

    def __init__(self, triangles: Ints) -> None:
        self._triangles = triangles

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Triangles | None:
        triangles = find_triangles(lifted.columns)
        is_worthwhile = triangles.shape[1] >= _FEWEST_TRIANGLES and not lifted.centred
        return cls(triangles) if is_worthwhile else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_triangles(self._triangles, lower, upper, point, tolerance, rows)


def find_triangles(columns: Columns) -> Ints:
    """A column for each triangle: its variables, then the product that is opposite each."""
    product: dict[int, dict[int, int]] = defaultdict(dict)
    for (first, second), column in columns.pair_products().items():
        product[first][second] = column
    triangles = (
        (i, j, k, product[j][k], own[k], own[j])
        for i, own in product.items()
        for j in own
        for k in sorted(own.keys() & product.get(j, {}).keys())
    )
    return np.array(list(islice(triangles, _MOST_TRIANGLES)), np.int64).reshape(-1, 6).T.copy()


def separate_triangles(
    triangles: Ints, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
) -> None:
    """Append a few cuts for each product at most, since most of them say much the same."""
    variables, products = triangles[:3], triangles[3:]
    low, width, x = lower[variables], (upper - lower)[variables], point[variables]
    area = width[_NEXT] * width[_LAST]
    unit = (x - low) / width
    pairs = (point[products] - low[_NEXT] * x[_LAST] - low[_LAST] * (x - low)[_NEXT]) / area
    total = pairs.sum(axis=0)
    depths = np.vstack((unit.sum(axis=0) - total - 1.0, total - 2.0 * pairs - unit))
    depth = depths.max(axis=0)
    found = np.flatnonzero(depth > _LEAST_DEPTH)
    found = found[depth[found] > (tolerance[products[:, found]] / area[:, found]).min(axis=0)]
    if len(found) == 0:
        return
    deepest = np.zeros(len(point))
    depth = depth[found] + 1e-12 * found  # so that a tie has one winner
    np.maximum.at(deepest, products[:, found].ravel(), np.tile(depth, 3))
    found = found[(deepest[products[:, found]] == depth).sum(axis=0) >= _BEST_FOR]
    _append(triangles[:, found], depths[:, found].argmax(axis=0), lower, upper, rows)


def _append(triangles: Ints, kinds: Ints, lower: Floats, upper: Floats, rows: Rows) -> None:
    low, high, is_flipped = lower[triangles[:3]], upper[triangles[:3]], _FLIPS[kinds].T
    a, b = np.where(is_flipped, high, low), np.where(is_flipped, low, high)
    sign, reach = np.where(kinds == 0, -1.0, 1.0), np.maximum(-low, high)
    values = sign * np.vstack((a[_NEXT] * a[_LAST] - b[_NEXT] * b[_LAST], b - a))
    sides = sign * (a.prod(axis=0) - b.prod(axis=0)) + 20.0 * ROUNDING * reach.prod(axis=0) + TINY
    is_tame = reach.max(axis=0) < _LARGEST
    append_cuts(rows, triangles.T[is_tame], values.T[is_tame], sides[is_tame])
