"""A fixed-capacity sparse matrix of linear rows, which kernels append to."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.support.compiled import subkernel

NO_RECIPE = -1
CIRCUIT = -2
ESTIMATOR = -3
"""Less twice the place of the call, and less 1 more for a line above it."""


class Rows(NamedTuple):
    """Row r is lower[r] <= sum of value[k] * y[column[k]] <= upper[r], over start[r:r + 2]."""

    size: Ints
    """One element: the number of rows in use."""
    start: NDArray[np.int32]
    column: NDArray[np.int32]
    value: Floats
    lower: Floats
    upper: Floats
    recipe: Ints
    """Where it is 0 or more, the envelope that rewrites the row for a smaller box."""
    anchor: Floats
    """The point at which a tangent touches."""
    age: Ints
    """For how many solves in a row it has been slack."""


def empty_rows(row_capacity: int, entry_capacity: int) -> Rows:
    return Rows(
        np.zeros(1, np.int64),
        np.zeros(row_capacity + 1, np.int32),
        np.zeros(entry_capacity, np.int32),
        np.zeros(entry_capacity),
        np.zeros(row_capacity),
        np.zeros(row_capacity),
        np.full(row_capacity, NO_RECIPE),
        np.zeros(row_capacity),
        np.zeros(row_capacity, np.int64),
    )


@subkernel
def has_room(rows: Rows, entries: int) -> bool:
    count = rows.size[0]
    return count < len(rows.lower) and rows.start[count] + entries <= len(rows.value)


@subkernel
def close_cut(rows: Rows, end: int, upper: float, recipe: int, anchor: float) -> None:
    """Make the entries written after the last row, up to `end`, a row `... <= upper`."""
    row = rows.size[0]
    rows.start[row + 1] = end
    rows.lower[row] = -math.inf
    rows.upper[row] = upper
    rows.recipe[row] = recipe
    rows.anchor[row] = anchor
    rows.age[row] = 0
    rows.size[0] = row + 1


def append_row(
    rows: Rows, entries: dict[int, float], lower: float, upper: float, recipe: int = NO_RECIPE
) -> None:
    """Append a row from Python, if there is room."""
    if not has_room(rows, len(entries)):
        return
    row = rows.size[0]
    begin, end = rows.start[row], rows.start[row] + len(entries)
    rows.column[begin:end] = list(entries)
    rows.value[begin:end] = list(entries.values())
    close_cut(rows, end, upper, recipe, 0.0)
    rows.lower[row] = lower


def append_cuts(rows: Rows, columns: Ints, values: Floats, sides: Floats) -> None:
    """Append rows `... <= side` that are equally long, as many as there is room for."""
    first, length = rows.size[0], columns.shape[1]
    begin = rows.start[first]
    count = min(len(sides), len(rows.lower) - first, (len(rows.value) - begin) // length)
    entries, new = slice(begin, begin + count * length), slice(first, first + count)
    rows.column[entries], rows.value[entries] = columns[:count].ravel(), values[:count].ravel()
    rows.start[1:][new] = begin + length * np.arange(1, count + 1)
    rows.lower[new], rows.upper[new] = -math.inf, sides[:count]
    rows.recipe[new], rows.age[new] = NO_RECIPE, 0
    rows.size[0] = first + count


def row_entries(rows: Rows, row: int) -> dict[int, float]:
    span = slice(rows.start[row], rows.start[row + 1])
    return dict(zip(rows.column[span].tolist(), rows.value[span].tolist(), strict=True))
