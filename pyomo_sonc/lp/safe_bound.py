"""Bounds from any row multipliers and the columns' ranges, after Neumaier and Shcherbina."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.intervals import HUGE, ROUNDING, TINY, product_range
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.support.compiled import kernel, subkernel

_CANCELLED = 1e-11
"""On a side without a bound, a reduced cost counts as 0 below this share of its own terms."""

_STRAY = 1e-10
"""A row that adds less to the bound has only rounding for a multiplier.

It shrinks with the multipliers' scale, which is the costs' or, for a ray, that of its sum."""


@subkernel
def _is_in_range(rows: Rows, row: int, multiplier: float, side: float) -> bool:
    """Whether the row's products are free of overflow, and of underflow, which hides a column."""
    for k in range(rows.start[row], rows.start[row + 1]):
        if rows.value[k] != 0.0 and not TINY < abs(multiplier * rows.value[k]) < HUGE:
            return False
    return side == 0.0 or TINY < abs(multiplier * side) < HUGE


@subkernel
def _combine(
    rows: Rows, cost: Floats, multipliers: Floats, reduced: Floats, work: Floats
) -> tuple[float, float]:
    """The sides' sum and its size. `work` gets each reduced cost's size and count of terms."""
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
    return bound, error


@subkernel
def _drop_hidden_rows(
    rows: Rows,
    lower: Floats,
    upper: Floats,
    point: Floats,
    multipliers: Floats,
    sizes: Floats,
    stray: float,
) -> bool:
    """Give up the rows whose whole slope along an open range would pass for cancellation.

    A far tangent to x * y >= 1 is one: without its slope it says that y stays above 0.
    """
    has_dropped = False
    for row in range(rows.size[0]):
        if multipliers[row] == 0.0:
            continue
        is_hidden, size = False, 0.0
        for k in range(rows.start[row], rows.start[row + 1]):
            j, term = rows.column[k], multipliers[row] * rows.value[k]
            size += abs(term * point[j])
            is_open = upper[j] == math.inf if term > 0.0 else lower[j] == -math.inf
            is_hidden |= is_open and 0.0 < abs(term) <= 4.0 * _CANCELLED * sizes[j]
        side = rows.lower[row] if multipliers[row] > 0.0 else rows.upper[row]
        if is_hidden and size + abs(multipliers[row] * side) > stray:
            multipliers[row], has_dropped = 0.0, True
    return has_dropped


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
    largest = 0.0
    for j in range(len(cost)):
        largest = max(largest, abs(cost[j]))
    while True:
        bound, error = _combine(rows, cost, multipliers, reduced, work)
        stray = _STRAY * min(1.0, largest if largest > 0.0 else abs(bound))
        if not _drop_hidden_rows(rows, lower, upper, point, multipliers, work[0], stray):
            break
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
