"""A verified solve: how far the multipliers must move to make some reduced costs exactly 0.

The system has an equation for each such column, and an unknown for each row that may move. Its
triangular part is solved by substitution, and the rest with an approximate inverse. For independent
columns, the radii hold even if each entry is one unit in the last place off.
"""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.intervals import HUGE, ROUNDING, TINY
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.exact_multipliers import WORK_PER_STEP, exact_entry
from pyomo_sonc.lp.safe_bound import SafeBound
from pyomo_sonc.support.compiled import kernel

_LEAST_PIVOT = 0.05  # as a share of its column's terms; smaller ones blow up a chain's radii
_UP = 1.0 + 1e-7  # covers the rounding of a sum of up to 1e8 positive terms
_MOST_ENTRIES = 10_000_000  # of the dense part, whose few copies then fit into half a gigabyte
_WORK_PER_PRODUCT = 3e-10  # seconds, as measured, for each of rows * columns**2
_WORK_PER_CALL = 1e-4  # seconds in numpy's overhead, as measured
_WORK_OF_RANK = 2.0  # a pivoted QR and a second solve, in first solves
_LEAST_DIAGONAL = 1e-12  # of that QR, for rows of size 1: what is below is rounding
_SIMPLE = 10_000  # fractions up to this denominator can be told apart through a solve's error


class Enclosure:
    """Solves for one LP, whose first `model_rows` rows are the model's own."""

    def __init__(self, rows: Rows, cost: Floats, model_rows: int) -> None:
        self.work = 0.0
        self._rows, self._cost, self._model_rows = rows, cost, model_rows
        count = rows.size[0]
        self._row_of = np.repeat(np.arange(count), np.diff(rows.start[: count + 1]))

    def radii(
        self, start: SafeBound, wanted: Bools, freedom: Floats, substitutes: bool, budget: float
    ) -> Floats | None:
        """None if no solution is proved. `freedom` says how readily each multiplier moves.

        Along a long recurrence the radii from substitution can explode, so it can be turned off.
        """
        rows, row_of, count, left = self._rows, self._row_of, len(freedom), wanted.copy()
        pivots, found = np.empty(count, np.int64), 0
        self.work += _WORK_PER_CALL
        if substitutes:
            links = np.empty(len(row_of) + len(left) + 2 * count, np.int64)
            found = _peel(rows, row_of, start.multipliers, start.size, left, pivots, links)
        radius = self._dense_part(start, left, freedom, budget) if left.any() else np.zeros(count)
        if radius is None:
            return None
        _substitute(rows, row_of, pivots[:found], start.residual.copy(), radius)
        return radius if np.isfinite(radius).all() else None

    def _dense_part(
        self, start: SafeBound, left: Bools, freedom: Floats, budget: float
    ) -> Floats | None:
        row_of, own = self._row_of, np.flatnonzero(left)
        column, value = self._rows.column[: len(row_of)], self._rows.value[: len(row_of)]
        is_used = left[column] & (freedom[row_of] > 0.0) & (value != 0.0)
        own_rows, place = np.unique(row_of[is_used], return_inverse=True)
        work = _WORK_PER_CALL + _WORK_PER_PRODUCT * len(own_rows) * len(own) ** 2
        if not 0 < len(own_rows) * len(own) <= _MOST_ENTRIES or work > budget:
            return None
        matrix = np.zeros((len(own), len(own_rows)))
        matrix[np.searchsorted(own, column[is_used]), place] = value[is_used]
        weighted = matrix * freedom[own_rows]
        scale = np.abs(weighted).max(axis=1)
        names_a_column_twice = np.count_nonzero(matrix) < len(place)
        if names_a_column_twice or not (scale.min() > TINY and scale.max() < HUGE):
            return None
        self.work += work
        weighted, residual = weighted / scale[:, None], start.residual[own] / scale
        shares = _dense_radii(weighted, residual)
        if shares is None and _WORK_OF_RANK * work <= budget:
            self.work += _WORK_OF_RANK * work
            kept, others, factors = _dependence(weighted)
            factors *= scale[others, None] / scale[kept]
            whole = np.column_stack((matrix, self._cost[own]))
            rows = [*own_rows.tolist(), -1]  # the costs are the model's own too
            if len(others) and all(
                self._is_combination(whole[k], whole, kept, own_factors, rows)
                for k, own_factors in zip(others, factors, strict=True)
            ):
                shares = _dense_radii(weighted[kept], residual[kept])
        if shares is None:
            return None
        radius = np.zeros(len(freedom))
        radius[own_rows] = shares * freedom[own_rows]
        return radius

    def _is_combination(
        self, equation: Floats, whole: Floats, kept: Ints, factors: Floats, rows: list[int]
    ) -> bool:
        """Whether the kept equations add up to it exactly, with simple fractions for factors.

        It then holds with them. So it is for x = plus - minus, and for potentials without a ground.
        """
        if not np.abs(factors).max() < _SIMPLE:
            return False
        used = np.flatnonzero(np.abs(factors) > 0.5 / _SIMPLE)
        simple = (Fraction(f).limit_denominator(_SIMPLE) for f in factors[used].tolist())
        total: dict[int, Fraction] = defaultdict(Fraction)
        for factor, k in ((Fraction(-1), None), *zip(simple, kept[used], strict=True)):
            entries = equation if k is None else whole[k]
            for i in np.flatnonzero(entries).tolist():
                total[i] += factor * exact_entry(float(entries[i]), rows[i], self._model_rows)
                self.work += WORK_PER_STEP
        return not any(total.values())


def _dependence(matrix: Floats) -> tuple[Ints, Ints, Floats]:
    """Rows that seem independent, the others, and the factors that make each of those from them."""
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > _LEAST_DIAGONAL))
    factors = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    return order[:rank], order[rank:], factors.T


def _dense_radii(matrix: Floats, residual: Floats) -> Floats | None:
    """Limits on a solution of matrix @ z = d, for any |d| <= residual.

    For a square part S and any X, z = X d + (I - X S) z; the last term is small if X is nearly
    an inverse.
    """
    size, unknowns = matrix.shape
    if size > unknowns:
        return None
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
    first = np.abs(inverse) @ (residual + TINY)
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
