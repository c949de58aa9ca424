"""Bounds from any row multipliers and the columns' ranges, after Neumaier and Shcherbina."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.intervals import HUGE, ROUNDING, TINY, product_range
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.support.compiled import kernel, subkernel


class SafeBound(NamedTuple):
    """A bound that holds even if each entry, side and range is one unit in the last place off."""

    value: float
    multipliers: Floats
    """Those that were given, with the unusable ones set to 0."""
    reduced: Floats
    """cost * y >= value + reduced[j] * (y[j] - the end of its range that the sign points to)."""
    size: Floats
    """For each column, its cost and the prices of its rows, in absolute value."""
    residual: Floats
    """No reduced cost is larger than this, in absolute value."""
    doubtful: Bools
    """The columns whose reduced cost may point to a missing bound. Any one makes `value` -inf."""


def safe_bound(
    rows: Rows,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    multipliers: Floats,
    radius: Floats | None = None,
    settled: Bools | None = None,
) -> SafeBound:
    """A lower bound on cost * y, whatever the multipliers are.

    With `radius` and `settled`, the caller has proved that there are multipliers within the radius
    of these under which no settled column's reduced cost points to a missing bound.
    """
    multipliers, work = multipliers.copy(), np.zeros((4, len(cost)))
    radius = np.zeros(len(multipliers)) if radius is None else radius.copy()
    doubtful = np.zeros(len(cost), bool) if settled is None else settled.copy()
    value = _bound(rows, cost, lower, upper, multipliers, radius, doubtful, work)
    return SafeBound(value, multipliers, work[_REDUCED], work[_SIZE], work[_NOISE], doubtful)


_REDUCED, _SIZE, _NOISE, _TERMS = range(4)


@subkernel
def _is_in_range(rows: Rows, row: int, multiplier: float, side: float) -> bool:
    """Whether the row's products are free of overflow, and of underflow, which hides a column."""
    for k in range(rows.start[row], rows.start[row + 1]):
        if rows.value[k] != 0.0 and not TINY < abs(multiplier * rows.value[k]) < HUGE:
            return False
    return side == 0.0 or TINY < abs(multiplier * side) < HUGE


@subkernel
def _combine(rows: Rows, multipliers: Floats, radius: Floats, work: Floats) -> tuple[float, float]:
    """Take the rows off the reduced costs in `work`. Return the sides' sum and its size."""
    bound, error = 0.0, 0.0
    for row in range(rows.size[0]):
        side = rows.lower[row] if multipliers[row] > 0.0 else rows.upper[row]
        if multipliers[row] == 0.0 or not _is_in_range(rows, row, multipliers[row], side):
            if radius[row] != 0.0:
                radius[row] += 2.0 * abs(multipliers[row])
            multipliers[row] = 0.0
        else:
            bound += multipliers[row] * side
            error += abs(bound) + abs(multipliers[row] * side)
            for k in range(rows.start[row], rows.start[row + 1]):
                term = multipliers[row] * rows.value[k]
                work[_REDUCED, rows.column[k]] -= term
                work[_SIZE, rows.column[k]] += abs(term)
                work[_TERMS, rows.column[k]] += 1.0
        if radius[row] != 0.0:
            if radius[row] > abs(multipliers[row]):  # the sign is open, so either side may count
                side = max(abs(rows.lower[row]), abs(rows.upper[row]))
            bound -= 2.0 * radius[row] * abs(side) + TINY  # twice, for the rounding of the charge
            error += abs(bound)
            for k in range(rows.start[row], rows.start[row + 1]):
                if rows.value[k] != 0.0:
                    work[_NOISE, rows.column[k]] += 2.0 * radius[row] * abs(rows.value[k]) + TINY
    return bound, error


@kernel
def _bound(
    rows: Rows,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    multipliers: Floats,
    radius: Floats,
    marked: Bools,
    work: Floats,
) -> float:
    """`marked` gives the settled columns, and receives the doubtful ones."""
    for j in range(len(cost)):
        work[_REDUCED, j], work[_SIZE, j], work[_TERMS, j] = cost[j], abs(cost[j]), 3.0
    bound, error = _combine(rows, multipliers, radius, work)
    for j in range(len(cost)):
        is_settled, marked[j] = marked[j], False
        if work[_SIZE, j] == 0.0 and work[_NOISE, j] == 0.0:
            continue
        noise = work[_NOISE, j] + 0.5 * ROUNDING * work[_TERMS, j] * work[_SIZE, j]
        least, most = work[_REDUCED, j] - noise, work[_REDUCED, j] + noise
        work[_NOISE, j] = abs(work[_REDUCED, j]) + noise
        work[_REDUCED, j] = least if least > 0.0 else min(most, 0.0)
        if is_settled:
            least = max(least, 0.0) if upper[j] == math.inf else least
            most = min(most, 0.0) if lower[j] == -math.inf else most
        term = product_range(least, most, lower[j], upper[j])[0] if noise < HUGE else -math.inf
        marked[j] = term == -math.inf
        bound += term
        error += abs(bound) + abs(term)
    bound -= ROUNDING * error
    return bound if bound < math.inf else -math.inf


@kernel
def tighten_by_reduced_costs(
    reduced: Floats, room: float, integer: Bools, lower: Floats, upper: Floats
) -> float:
    """Cut off what costs more than `room`. Return the largest share of a range that went."""
    largest = 0.0
    for j in range(len(reduced)):
        if reduced[j] == 0.0:
            continue
        end = lower[j] if reduced[j] > 0.0 else upper[j]
        reach = room / abs(reduced[j]) * (1.0 + 1e-12) + ROUNDING * abs(end)
        if integer[j] and reach < 1e15:
            reach = math.floor(reach + 1e-6) * 1.0 if abs(end) < 1e9 else math.inf
        if reach < upper[j] - lower[j]:
            largest = max(largest, 1.0 - reach / (upper[j] - lower[j]))
            if reduced[j] > 0.0:
                upper[j] = end + reach
            else:
                lower[j] = end - reach
    return largest
