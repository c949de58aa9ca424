"""Bounds from any row multipliers and the columns' ranges, after Neumaier and Shcherbina."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.compiled import kernel, subkernel
from pyomo_sonc.algebra.intervals import HUGE, ROUNDING, TINY, product_range
from pyomo_sonc.algebra.rows import Rows

_CANCELLED = 1e-11
"""On a side without a bound, a reduced cost counts as 0 below this share of its own terms."""


@subkernel
def _is_in_range(rows: Rows, row: int, multiplier: float, side: float) -> bool:
    """Whether the row's products are free of overflow, and of underflow, which hides a column."""
    for k in range(rows.start[row], rows.start[row + 1]):
        if rows.value[k] != 0.0 and not TINY < abs(multiplier * rows.value[k]) < HUGE:
            return False
    return side == 0.0 or TINY < abs(multiplier * side) < HUGE


@kernel
def safe_bound(
    rows: Rows,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    point: Floats,
    multipliers: Floats,
    reduced: Floats,
    work: Floats,
) -> float:
    """A lower bound on cost * y, whatever the multipliers are.

    Unusable multipliers are set to 0. `reduced` receives rates such that
    cost * y >= bound + reduced[j] * (y[j] - the end of its range that the sign points to).
    """
    for j in range(len(cost)):
        reduced[j], work[0, j], work[1, j] = cost[j], abs(cost[j]), 2.0
    bound, error = 0.0, 0.0
    for row in range(rows.size[0]):
        side = rows.lower[row] if multipliers[row] > 0.0 else rows.upper[row]
        if multipliers[row] == 0.0 or not _is_in_range(rows, row, multipliers[row], side):
            multipliers[row] = 0.0
            continue
        bound += multipliers[row] * side
        error += abs(bound) + abs(multipliers[row] * side)
        for k in range(rows.start[row], rows.start[row + 1]):
            term = multipliers[row] * rows.value[k]
            reduced[rows.column[k]] -= term
            work[0, rows.column[k]] += abs(term)
            work[1, rows.column[k]] += 1.0
    for j in range(len(cost)):
        if work[0, j] == 0.0:
            continue
        noise = 0.5 * ROUNDING * work[1, j] * work[0, j]
        low, high = lower[j], upper[j]
        if abs(reduced[j]) <= _CANCELLED * work[0, j]:
            low = low if low > -math.inf else min(-2.0 * abs(point[j]), high)
            high = high if high < math.inf else max(2.0 * abs(point[j]), low)
        least, most = reduced[j] - noise, reduced[j] + noise
        term = product_range(least, most, low, high)[0]
        bound += term
        error += abs(bound) + abs(term)
        is_clear = abs(reduced[j]) > _CANCELLED * work[0, j] + noise
        reduced[j] = (least if least > 0.0 else most) if is_clear else 0.0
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
