"""Odd-cycle inequalities for products of binaries, after Barahona and Mahjoub.

z = x + y - 2xy is 1 where x and y differ, which happens an even number of times on a closed walk.
So if an odd number of its edges count 1 - z and the others z, the sum is at least 1. The least
such sum is a shortest path between the two copies of a variable in a doubled graph.
"""

from __future__ import annotations

import math
from collections import Counter
from itertools import pairwise

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import Rows, append_row
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator

_LEAST_DEPTH = 0.1  # of at most 1; a shallower cut is not worth its row
_STEP_COST = 1e-3  # prefers short walks
_MOST_SOURCES = 60  # each costs a search for shortest paths
_FRACTIONAL = 0.05  # few deep cuts pass through a variable that is nearer to a whole number
_FEWEST_EDGES = 20  # branching settles a smaller graph sooner
_HIGHEST_MEAN_DEGREE = 12  # a denser graph has triangles enough


def binary_products(lifted: LiftedProblem) -> dict[tuple[int, int], int]:
    """The column of each product of two binaries."""
    binary, products = lifted.problem.binaries(), lifted.columns.pair_products()
    return {pair: column for pair, column in products.items() if binary.issuperset(pair)}


class OddCycles(Separator):
    """Shortest odd walks in the graph whose edges are the products."""

    name = "odd_cycles"

    def __init__(self, products: dict[tuple[int, int], int]) -> None:
        from scipy.sparse import csr_array

        self._products = products
        self._columns = np.array(list(products.values()))
        self._ends = np.array(list(products)).T
        self._variables, ends = np.unique(self._ends.ravel(), return_inverse=True)
        first, second = 2 * ends.reshape(2, -1)
        tails = np.concatenate((first, first + 1, first, first + 1))
        heads = np.concatenate((second, second + 1, second + 1, second))
        arcs = np.block([[tails, heads], [heads, tails]]).astype(np.int32)
        self._graph = csr_array((np.arange(1.0, 2 * len(tails) + 1), tuple(arcs)))
        self._order = (self._graph.data.astype(np.int64) - 1) % len(tails)

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> OddCycles | None:
        products = binary_products(lifted)
        count = len({v for pair in products for v in pair})
        is_sparse = len(products) <= _HIGHEST_MEAN_DEGREE * count / 2
        return cls(products) if is_sparse and len(products) > max(count, _FEWEST_EDGES) else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        from scipy.sparse.csgraph import dijkstra

        distance = np.abs(point[self._variables] - 0.5)
        sources = np.argsort(distance, kind="stable")[:_MOST_SOURCES]
        sources = 2 * sources[distance[sources] < 0.5 - _FRACTIONAL]
        if len(sources) == 0:
            return
        z = np.clip(point[self._ends].sum(axis=0) - 2.0 * point[self._columns], 0.0, 1.0)
        self._graph.data[:] = np.concatenate((z, z, 1.0 - z, 1.0 - z))[self._order] + _STEP_COST
        lengths, previous = dijkstra(
            self._graph, indices=sources, return_predecessors=True, limit=1.0 - _LEAST_DEPTH
        )
        seen: set[int] = set()
        found = lengths[np.arange(len(sources)), sources + 1]
        for k in np.argsort(found, kind="stable").tolist():
            source = int(sources[k])
            if found[k] < math.inf and source >> 1 not in seen:
                walk = [source + 1]
                while walk[-1] != source:
                    walk.append(int(previous[k, walk[-1]]))
                seen.update(node >> 1 for node in walk)
                self._append(walk, point, rows)

    def _append(self, walk: list[int], point: Floats, rows: Rows) -> None:
        """The coefficients are whole numbers, so nothing is rounded."""
        counts, side = Counter[int](), -1
        for tail, head in pairwise(walk):
            crosses = (tail ^ head) & 1
            sign, side = 2 * crosses - 1, side + crosses
            x, y = sorted(self._variables[[tail >> 1, head >> 1]].tolist())
            counts.update({x: sign, y: sign, self._products[x, y]: -2 * sign})
        entries = {j: float(a) for j, a in counts.items() if a}
        if sum(a * point[j] for j, a in entries.items()) > side + _LEAST_DEPTH:
            append_row(rows, entries, -math.inf, side)
