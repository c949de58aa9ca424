"""A verified solve: how far the multipliers must move to make some reduced costs exactly 0.

The system has an equation for each such column, and an unknown for each row that may move. Its
triangular part is solved by substitution, and the rest with an approximate inverse. The radii hold
even if each entry is one unit in the last place off.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.intervals import ROUNDING, TINY
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.safe_bound import DualBound
from pyomo_sonc.support.compiled import kernel

_LEAST_PIVOT = 0.05  # as a share of its column's terms; smaller ones blow up a chain's radii
_UP = 1.0 + 1e-7  # covers the rounding of a sum of up to 1e8 positive terms
_MOST_ENTRIES = 10_000_000  # of the dense part, whose few copies then fit into half a gigabyte
_WORK_PER_PRODUCT = 3e-10  # seconds, as measured, for each of rows * columns**2


def enclose(
    rows: Rows,
    cost: Floats,
    start: DualBound,
    wanted: Bools,
    freedom: Floats,
    substitutes: bool,
    budget: float,
) -> tuple[Floats | None, float]:
    """The radii, or None if the wanted columns are not proved independent, and the work done.

    `freedom` says how readily each multiplier moves. Along a long recurrence the radii from
    substitution can grow exponentially, so it can be turned off.
    """
    count, left = len(freedom), wanted.copy()
    radius, pivots = np.zeros(count), np.empty(count, np.int64)
    row_of = np.repeat(np.arange(count), np.diff(rows.start[: count + 1]))
    found, work = 0, 5e-5
    if substitutes:
        links = np.empty(len(row_of) + len(cost) + 2 * count, np.int64)
        found = _peel(rows, row_of, start.multipliers, start.size, left, pivots, links)
    if left.any():
        column, value = rows.column[: len(row_of)], rows.value[: len(row_of)]
        is_used = left[column] & (freedom[row_of] > 0.0) & (value != 0.0)
        own_rows, place = np.unique(row_of[is_used], return_inverse=True)
        own = np.flatnonzero(left)
        dense_work = _WORK_PER_PRODUCT * len(own_rows) * len(own) ** 2
        if not 0 < len(own_rows) * len(own) <= _MOST_ENTRIES or dense_work > budget:
            return None, work
        matrix = np.zeros((len(own), len(own_rows)))
        matrix[np.searchsorted(own, column[is_used]), place] = value[is_used]
        work += 1e-4 + dense_work
        if np.count_nonzero(matrix) < len(place):  # a row names a column twice
            return None, work
        distinct = _distinct(matrix, cost[own])
        shares = _dense_radii(matrix[distinct] * freedom[own_rows], start.residual[own[distinct]])
        if shares is None:
            return None, work
        radius[own_rows] = shares * freedom[own_rows]
    _substitute(rows, row_of, pivots[:found], start.residual.copy(), radius)
    return (radius if np.isfinite(radius).all() else None), work


def _distinct(matrix: Floats, cost: Floats) -> list[int]:
    """One of each set of equations that differ only in sign, as those of x = plus - minus do."""
    whole = np.column_stack((matrix, cost))
    sign = np.sign(whole[np.arange(len(whole)), (whole != 0.0).argmax(axis=1)])
    return list({row.tobytes(): k for k, row in enumerate(whole * sign[:, None] + 0.0)}.values())


def _dense_radii(matrix: Floats, residual: Floats) -> Floats | None:
    """Limits on a solution of matrix @ z = d, for any |d| <= residual.

    For a square part S and any X, z = X d + (I - X S) z; the last term is small if X is nearly
    an inverse.
    """
    size, unknowns = matrix.shape
    scale = np.abs(matrix).max(axis=1)
    if size > unknowns or not scale.min() > TINY:
        return None
    matrix = matrix / scale[:, None]
    factors, swaps, is_singular = lapack.dgetrf(matrix.T)
    if is_singular:
        return None
    order = list(range(unknowns))
    for k, other in enumerate(swaps.tolist()):
        order[k], order[other] = order[other], order[k]
    square, identity = matrix[:, order[:size]], np.identity(size)
    inverse = lapack.dgetri(factors[:size], np.arange(size, dtype=np.int32))[0].T
    rounding = ROUNDING * (size + 4) * (np.abs(inverse) @ np.abs(square).sum(axis=1))
    error = np.abs(identity - inverse @ square).sum(axis=1) + rounding
    if not error.max() < 0.4:  # below a half, so that no z is above twice the largest `first`
        return None
    first = np.abs(inverse) @ (residual / scale + TINY)
    radii = np.zeros(unknowns)
    radii[order[:size]] = _UP * (first + 2.0 * error * first.max())
    return radii


@kernel
def _peel(
    rows: Rows,
    row_of: Ints,
    multipliers: Floats,
    size: Floats,
    left: Bools,
    pivots: Ints,
    links: Ints,
) -> int:
    """Pair off rows with the only column that they have left. Return the number of pivots."""
    entries, count = len(row_of), len(multipliers)
    following, head = links[:entries], links[entries : entries + len(left)]
    remaining, queue = links[len(links) - 2 * count :], links[len(links) - count :]
    for j in range(len(left)):
        head[j] = -1
    queued = 0
    for row in range(count):
        remaining[row] = 0
        for k in range(rows.start[row], rows.start[row + 1]):
            j = rows.column[k]
            if left[j] and rows.value[k] != 0.0 and multipliers[row] != 0.0:
                following[k], head[j] = head[j], k
                remaining[row] += 1
        if remaining[row] == 1:
            queue[queued] = row
            queued += 1
    found, done = 0, 0
    while done < queued:
        row = queue[done]
        done += 1
        for k in range(rows.start[row], rows.start[row + 1]):
            j = rows.column[k]
            if left[j] and abs(multipliers[row] * rows.value[k]) > _LEAST_PIVOT * size[j]:
                left[j], pivots[found] = False, k
                found += 1
                entry = head[j]
                while entry >= 0:
                    remaining[row_of[entry]] -= 1
                    if remaining[row_of[entry]] == 1:
                        queue[queued] = row_of[entry]
                        queued += 1
                    entry = following[entry]
    return found


@kernel
def _substitute(rows: Rows, row_of: Ints, pivots: Ints, residual: Floats, radius: Floats) -> None:
    """Given the dense part's radii, find those of the pivots' rows, from the last to the first."""
    for step in range(len(radius) + len(pivots)):
        row = step
        if step >= len(radius):
            k = pivots[len(radius) + len(pivots) - 1 - step]
            row = row_of[k]
            radius[row] = _UP * residual[rows.column[k]] / abs(rows.value[k]) + TINY
        if radius[row] != 0.0:
            for k in range(rows.start[row], rows.start[row + 1]):
                residual[rows.column[k]] += radius[row] * abs(rows.value[k]) + TINY
