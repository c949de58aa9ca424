"""A box of the problem as a MIP: its relaxation, or its linearisation at a point."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.algebra.rows import Rows, empty_rows
from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.lp.mip_search import ScaledMIP, scaled_mip
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator

_STEEPEST = 1e7  # a steeper tangent is at the edge of a domain, and holds nowhere else
_ROWS_PER_POINT = 4  # for each column that is not a variable: both sides, with a perspective


class LinearModel:
    """Starts with the problem's rows over the lifted columns. Nothing in it needs to be valid."""

    def __init__(self, lifted: LiftedProblem, box: Box) -> None:
        self._lifted, self._box = lifted, box
        self.cost = lifted.cost.copy()
        self._lower, self._upper = [box.lower], [box.upper]
        self._blocks: list[tuple[Ints, Ints, Floats, Floats, Floats]] = []
        self._is_linearised = np.zeros(len(self.cost), dtype=bool)
        lifted.fit_rows(box.lower, box.upper)
        self._copy(lifted.rows, np.arange(1, lifted.model_rows.stop))

    def linearise(self, point: Floats, price: float = math.inf) -> None:
        """Replace products and functions by their tangents, except where envelopes are exact.

        At a finite `price` a tangent may be missed; that is what a miss of its own size costs.
        """
        lifted, lower, upper = self._lifted, self._box.lower, self._box.upper
        count, calls = lifted.columns.products, lifted.problem.calls()
        result, left, right, exponent = (own[:count] for own in lifted.relations[:4])
        arguments = np.array([call.argument for call in calls.values()], dtype=int)
        slopes = [math.nan if call.is_whole else call.slope(point) for call in calls.values()]
        first = np.where(exponent > 0, exponent * point[left] ** (exponent - 1), point[right])
        second = np.where(exponent > 0, 0.0, point[left])
        columns = np.column_stack(
            (np.append(result, [*calls]), np.append(left, arguments), np.append(right, arguments))
        ).astype(int)
        values = np.column_stack(
            (-np.ones(len(columns)), np.append(first, slopes), np.append(second, 0.0 * arguments))
        )
        side = (values * point[columns]).sum(axis=1)
        is_exact = upper - lower <= lifted.integer
        is_kept = ~is_exact[columns[:, 1:]].any(axis=1) & np.isfinite(side)
        is_kept &= np.abs(values).max(axis=1) < _STEEPEST
        columns, values, side = columns[is_kept], values[is_kept], side[is_kept]
        if price < math.inf:
            size = np.abs(values * point[columns]).sum(axis=1)
            size += np.minimum(1e-2 * (upper - lower)[columns[:, 0]], 1.0) + 1e-6
            self._append_elastic(columns, values, side, price / size)
        else:
            self._is_linearised[columns[:, 0]] = True
            self._append(columns, values, side, side)

    def relax(self, separators: Sequence[Separator], points: Sequence[Floats]) -> None:
        """Add envelopes, and tangents at the points, for all that has not been linearised."""
        lower, upper = self._box.lower, self._box.upper
        room = _ROWS_PER_POINT * (len(points) + 5) * (len(lower) - self._lifted.problem.size + 50)
        rows = empty_rows(room, 4 * room)
        for separator in separators:
            separator.add_facets(lower, upper, rows)
            for point in points:
                separator.add_tangents(lower, upper, np.clip(point, lower, upper), rows)
        start = rows.start[: rows.size[0] + 1]
        if len(start) == 1:
            return
        value, column = rows.value[: start[-1]], rows.column[: start[-1]]
        side, result = rows.upper[: len(start) - 1], column[start[:-1]]
        key = np.add.reduceat(value * np.sqrt(2.0 + column), start[:-1]) + side
        is_kept = np.zeros(len(side), dtype=bool)
        is_kept[np.unique(key + 1j * result, return_index=True)[1]] = True  # secants repeat
        self._copy(rows, np.flatnonzero(is_kept & ~self._is_linearised[result]))

    def exclude(self, binaries: Ints, assignments: Iterable[Floats]) -> None:
        """No-good cuts: at least one of the binaries differs from each assignment."""
        for values in assignments:
            least = np.array([1.0 - values.sum()])
            self._append(binaries[None], 1.0 - 2.0 * values[None], least, least + math.inf)

    def add_distance(self, columns: Ints, target: Floats, weight: Floats) -> None:
        """Add the weighted distance of the columns from their targets to the cost."""
        lower, upper = self._box.lower[columns], self._box.upper[columns]
        target = np.clip(target, lower, upper)
        has_two_values = self._lifted.integer[columns] & (upper - lower == 1.0)
        is_linear = has_two_values | (target == lower) | (target == upper)
        slope = np.where(
            has_two_values, 1.0 - 2.0 * (target - lower), (target == lower) * 2.0 - 1.0
        )
        self.cost[columns[is_linear]] += (weight * slope)[is_linear]
        columns, target = columns[~is_linear, None], target[~is_linear]
        self._append_elastic(columns, np.ones(columns.shape), target, weight[~is_linear])

    def program(self, cutoff: float) -> ScaledMIP:
        """`cutoff` is on the problem's own objective."""
        lengths, column, value, low, high = map(np.concatenate, zip(*self._blocks, strict=True))
        integer, whole = np.zeros(len(self.cost), dtype=bool), self._lifted.flat.size
        integer[:whole] = self._lifted.integer[:whole]
        lp = LinearProgram(
            self.cost, np.concatenate(self._lower), np.concatenate(self._upper),
            np.append(0, np.cumsum(lengths)), column, value, low, high,
            cutoff - self._lifted.offset,
        )  # fmt: skip
        return scaled_mip(lp, integer)

    def _append(self, columns: Ints, values: Floats, lower: Floats, upper: Floats) -> None:
        lengths = np.full(len(columns), columns.shape[1])
        self._blocks.append((lengths, columns.ravel(), values.ravel(), lower, upper))

    def _append_elastic(self, columns: Ints, values: Floats, side: Floats, price: Floats) -> None:
        """Equalities that may be missed, at a price for each unit."""
        above, ones = len(self.cost) + np.arange(len(side)), np.ones(len(side))
        self.cost = np.concatenate((self.cost, price, price))
        self._lower.append(np.zeros(2 * len(side)))
        self._upper.append(np.full(2 * len(side), math.inf))
        columns = np.column_stack((columns, above, above + len(side)))
        self._append(columns, np.column_stack((values, -ones, ones)), side, side)

    def _copy(self, rows: Rows, chosen: Ints) -> None:
        lengths = (rows.start[chosen + 1] - rows.start[chosen]).astype(int)
        entries = np.repeat(rows.start[chosen + 1] - np.cumsum(lengths), lengths)
        entries += np.arange(len(entries))
        sides = rows.lower[chosen], rows.upper[chosen]
        self._blocks.append(
            (lengths, rows.column[entries].astype(int), rows.value[entries], *sides)
        )
