"""Shift and scale the LP for each box, so that the solver's tolerances shrink with the box.

The solver only proposes multipliers: bounds are recomputed from the unscaled rows, so whatever
is dropped or rounded here can weaken a bound but never make it wrong.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.support.compiled import kernel

_WIDEST = 1e9  # the rounding of a larger scaled bound passes the solver's tolerance
_SMALLEST_ENTRY = 1e-11  # far below the solver's tolerance; the safe bound still counts it
_SOLVERS_NOISE = 1e-14  # as a share of a row's terms: what a few dozen roundings leave
_NOISE_IN_PRICES = 1e-13  # it would leave a reduced cost on a column with no bound to absorb it
_VISIBLE = 1e-4  # a miss that is magnified to this is far above the solvers' tolerances


class ScaledLP(NamedTuple):
    """Minimise cost * z over the rows, where y = shift + scale * z."""

    cost: Floats
    lower: Floats
    upper: Floats
    start: NDArray[np.int32]
    column: NDArray[np.int32]
    value: Floats
    row_lower: Floats
    row_upper: Floats
    shift: Floats
    scale: Floats
    row_scale: Floats

    def program(self, count: int, enough: float = math.inf) -> LinearProgram:
        """The first `count` rows, as a solver takes them."""
        entries = self.start[count]
        return LinearProgram(
            self.cost, self.lower, self.upper,
            self.start[: count + 1], self.column[:entries], self.value[:entries],
            self.row_lower[:count], self.row_upper[:count], enough,
        )  # fmt: skip


def empty_scaled_lp(columns: int, rows: Rows) -> ScaledLP:
    cost, lower, upper, shift, scale = np.zeros((5, columns))
    row_lower, row_upper, row_scale = np.zeros((3, len(rows.lower)))
    # Unlike zeros_like, this takes no memory for the room that stays unused.
    start, column = (np.zeros(len(own), own.dtype) for own in (rows.start, rows.column))
    value = np.zeros(len(rows.value))
    return ScaledLP(
        cost, lower, upper, start, column, value, row_lower, row_upper, shift, scale, row_scale
    )


@kernel
def scale_lp(
    rows: Rows, cost: Floats, lower: Floats, upper: Floats, by_width: bool, lp: ScaledLP
) -> tuple[float, float]:
    """Fill `lp`. Return the factor by which the cost was divided, and the cost of the shift.

    A wide column is scaled as if its value were far inside its range or, `by_width`, as large.
    """
    cost_scale = offset = 0.0
    for j in range(len(cost)):
        width = upper[j] - lower[j]
        shift = min(max(0.0, lower[j]), upper[j])
        scale = min(width, max(1.0, abs(shift), math.sqrt(width) if width < 1e12 else 0.0))
        if by_width and width < 1e30:
            scale = width
        # Envelopes carry a margin of many roundings, which must stay below the tolerances.
        scale = max(scale, 1e-6 * abs(shift), 1e-30) if width > 0.0 else 0.0
        lp.shift[j], lp.scale[j] = shift, scale
        low, high = (
            ((lower[j] - shift) / scale, (upper[j] - shift) / scale) if scale else (0.0, 0.0)
        )
        lp.lower[j] = low if low > -_WIDEST else -math.inf
        lp.upper[j] = high if high < _WIDEST else math.inf
        cost_scale = max(cost_scale, abs(cost[j]) * scale)
        offset += cost[j] * shift
    cost_scale = 0.01 * cost_scale if cost_scale > 0.0 else 1.0
    for j in range(len(cost)):
        lp.cost[j] = cost[j] * lp.scale[j] / cost_scale
    end = 0
    for row in range(rows.size[0]):
        largest, base, size = 0.0, 0.0, 0.0
        first, last = np.uint64(rows.start[row]), np.uint64(rows.start[row + 1])
        for k in range(first, last):
            column = np.uint32(rows.column[k])
            largest = max(largest, abs(rows.value[k]) * lp.scale[column])
            term = rows.value[k] * lp.shift[column]
            base += term
            size += abs(term)
        factor = 1.0 / max(largest, 1e-6 * size, 1e-30) if largest > 0.0 else 1.0 / max(size, 1.0)
        low, high = (rows.lower[row] - base) * factor, (rows.upper[row] - base) * factor
        is_usable = factor > 0.0 and (low > -_WIDEST or high < _WIDEST)
        for k in range(first, last if is_usable else first):
            value = rows.value[k] * lp.scale[np.uint32(rows.column[k])] * factor
            if abs(value) > _SMALLEST_ENTRY:
                lp.column[end], lp.value[end] = rows.column[k], value
                end += 1
        lp.start[row + 1] = end
        lp.row_scale[row] = factor if is_usable else 0.0
        lp.row_lower[row] = min(low, _WIDEST) if is_usable and low > -_WIDEST else -math.inf
        lp.row_upper[row] = max(high, -_WIDEST) if is_usable and high < _WIDEST else math.inf
    return cost_scale, offset


@kernel
def unscale_point(
    scaled: Floats,
    shift: Floats,
    scale: Floats,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    point: Floats,
) -> tuple[float, float]:
    """Fill in the point, within the ranges. Return its cost, and the size of that sum's terms.

    The size is not finite unless the whole point is.
    """
    value = size = 0.0
    for j in range(len(point)):
        y = shift[j] + scale[j] * scaled[j]
        point[j] = y = lower[j] if y < lower[j] else upper[j] if y > upper[j] else y
        value += cost[j] * y
        size += abs(cost[j]) * (1.0 if abs(y) < 1.0 else abs(y))
    return value, size


@kernel
def unscale_multipliers(scaled: Floats, row_scale: Floats, factor: float, found: Floats) -> None:
    for row in range(len(found)):
        is_kept = abs(scaled[row]) > _NOISE_IN_PRICES
        found[row] = scaled[row] * row_scale[row] * factor if is_kept else 0.0


@kernel
def hidden_miss(rows: Rows, point: Floats, allowed: Floats, row_scale: Floats) -> float:
    """The largest scaled miss among the first rows that are missed by more than is `allowed`."""
    largest = 0.0
    for row in range(len(allowed)):
        activity, size = 0.0, 0.0
        for k in range(rows.start[row], rows.start[row + 1]):
            term = rows.value[k] * point[rows.column[k]]
            activity += term
            size += abs(term)
        miss = max(rows.lower[row] - activity, activity - rows.upper[row])
        if miss > max(allowed[row], _SOLVERS_NOISE * size):
            largest = max(largest, miss * row_scale[row])
    return largest


def magnified(lp: LinearProgram, centre: Floats, miss: float) -> tuple[LinearProgram, float]:
    """The same LP in t = factor * (z - centre), in which the solver sees the miss; and the factor.

    It has the same multipliers and rays. This is a step of iterative refinement.
    """
    factor = _VISIBLE / max(miss, _SOLVERS_NOISE)
    shape = len(lp.row_lower), len(lp.cost)
    activity = sparse.csr_matrix((lp.value, lp.column, lp.start), shape=shape) @ centre
    return lp._replace(
        lower=factor * (lp.lower - centre),
        upper=factor * (lp.upper - centre),
        row_lower=factor * (lp.row_lower - activity),
        row_upper=factor * (lp.row_upper - activity),
        enough=math.inf,
    ), factor
