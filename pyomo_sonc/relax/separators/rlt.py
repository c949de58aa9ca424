"""RLT: a model row times a variable's bound, where every product already has a column."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import integers, offsets
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.near_miss import LARGEST_FACTOR
from pyomo_sonc.algebra.rows import NO_RECIPE, Rows, close_cut, has_room, row_entries
from pyomo_sonc.relax.lifting.columns import Columns, Relations
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc.support.deadline import watched

_MOST_ENTRIES = 200_000  # they are summed in every round, in about the time of one LP


class RowProducts(NamedTuple):
    """For each (row, factor), the column of each of the row's entries times the factor."""

    row: Ints
    factor: Ints
    start: Ints
    product: Ints
    place: Ints
    """Work space: where a column stands in the cut being written, or -1."""


class RLT(Separator):
    """Products of a row and a bound."""

    name = "rlt"

    def __init__(self, table: RowProducts, margins: Floats) -> None:
        self._table, self._margins = table, margins

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> RLT | None:
        table = row_products(lifted.columns, lifted.relations, lifted.rows, lifted.model_rows)
        return cls(table, lifted.margins) if len(table.row) else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_row_products(self._table, self._margins, lower, upper, point, tolerance, rows)


def row_products(
    columns: Columns, relations: Relations, rows: Rows, model_rows: range
) -> RowProducts:
    partners: dict[int, dict[int, int]] = defaultdict(dict)
    for result, left, right, exponent in zip(*(a.tolist() for a in relations[:4]), strict=True):
        if exponent <= 2:
            partners[left][right] = partners[right][left] = result
    found: dict[tuple[int, int], list[int]] = {}
    entries = 0
    for row in watched(model_rows):
        own = list(row_entries(rows, row))
        if len(own) < 2 or entries > _MOST_ENTRIES:
            continue
        fewest = min((partners[j] for j in own), key=len)
        for factor in sorted(f for f in fewest if all(f in partners[j] for j in own)):
            found[row, factor] = [partners[j][factor] for j in own]
            entries += len(own)
    return RowProducts(
        integers(row for row, _ in found),
        integers(factor for _, factor in found),
        offsets(map(len, found.values())),
        integers(column for products in found.values() for column in products),
        integers([-1] * len(columns)),
    )


@kernel
def separate_row_products(
    table: RowProducts,
    margins: Floats,
    lower: Floats,
    upper: Floats,
    point: Floats,
    tolerance: Floats,
    rows: Rows,
) -> None:
    """Append violated cuts of the form sign * (row - side) * (factor - bound) <= 0.

    A cut inherits its row's margin, or it would turn a near miss into a proof.
    """
    for t in range(len(table.row)):
        row, factor = table.row[t], table.factor[t]
        first, length = rows.start[row], table.start[t + 1] - table.start[t]
        activity, lifted, least = 0.0, 0.0, 0.0
        for k in range(length):
            product = table.product[table.start[t] + k]
            activity += rows.value[first + k] * point[rows.column[first + k]]
            lifted += rows.value[first + k] * point[product]
            least = max(least, abs(rows.value[first + k]) * tolerance[product])
        is_equality = rows.lower[row] == rows.upper[row]
        for choice in range(4):
            side = rows.upper[row] if choice & 1 else rows.lower[row]
            bound = 0.0 if is_equality else upper[factor] if choice & 2 else lower[factor]
            sign = 1.0 if choice == 1 or choice == 2 else -1.0
            violation = sign * (lifted - side * point[factor] - bound * (activity - side))
            reach = min(max(bound - lower[factor], upper[factor] - bound), LARGEST_FACTOR)
            slack = margins[row] * reach if row < len(margins) else 0.0
            is_finite = abs(side) + abs(bound) < 1e100
            if not (is_finite and violation > least + slack and has_room(rows, 2 * length + 1)):
                continue
            begin = end = rows.start[rows.size[0]]
            margin = abs(side * bound)
            for k in range(2 * length + 1):
                if k < length:
                    column, value = table.product[table.start[t] + k], rows.value[first + k]
                elif k < 2 * length:
                    column = rows.column[first + k - length]
                    value = -bound * rows.value[first + k - length]
                else:
                    column, value = factor, -side
                if table.place[column] >= 0:
                    rows.value[table.place[column]] += sign * value
                    margin += abs(value) * min(max(-lower[column], upper[column]), 1e9)
                elif value != 0.0:
                    table.place[column] = end
                    rows.column[end], rows.value[end] = column, sign * value
                    end += 1
            for k in range(begin, end):
                table.place[rows.column[k]] = -1
            if math.isfinite(margin):
                close_cut(
                    rows, end, 4.0 * ROUNDING * margin + slack - sign * side * bound, NO_RECIPE, 0.0
                )
            break
