"""Interval propagation through the rows, and the relations and functions between columns."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.functions.dispatch import IS_WHOLE, image, preimage
from pyomo_sonc.algebra.intervals import (
    HUGE,
    ROUNDING,
    base_range,
    factor_range,
    power_range,
    product_range,
)
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.relax.lifting.calls import CallTable
from pyomo_sonc.relax.lifting.columns import Relations
from pyomo_sonc.support.compiled import kernel, subkernel
from pyomo_sonc.tolerances import INTEGRALITY_TOLERANCE, NEAR_MISS

_WORTH_ANOTHER_PASS = 0.01  # of a range; smaller steps can go on without end
_EMPTY = -1


@subkernel
def _narrow(
    j: int, low: float, high: float, integer: Bools, lower: Floats, upper: Floats, due: Ints
) -> None:
    """Intersect a column's range. due[-1] is the current pass, or _EMPTY once a range is."""
    if not (low > lower[j] or high < upper[j]):
        return
    if integer[j]:
        low, high = np.ceil(low - INTEGRALITY_TOLERANCE), np.floor(high + INTEGRALITY_TOLERANCE)
    low = min(low, HUGE) if low > lower[j] else lower[j]
    high = max(high, -HUGE) if high < upper[j] else upper[j]
    if low > high:
        if integer[j] or low - high > NEAR_MISS * max(abs(low), abs(high)):
            due[-1] = _EMPTY
        return
    width = upper[j] - lower[j]
    if width < math.inf:
        matters = high - low < (1.0 - _WORTH_ANOTHER_PASS) * width
    else:
        matters = low - lower[j] > 0.1 * abs(low) or upper[j] - high > 0.1 * abs(high)
    lower[j], upper[j] = low, high
    if matters and due[-1] != _EMPTY:
        due[j] = due[-2] = due[-1] + 1


@subkernel
def _through_relation(
    relations: Relations, r: int, integer: Bools, lower: Floats, upper: Floats, due: Ints
) -> None:
    result, left, right = relations.result[r], relations.left[r], relations.right[r]
    exponent = relations.exponent[r]
    if exponent:
        low, high = power_range(lower[left], upper[left], exponent)
    else:
        low, high = product_range(lower[left], upper[left], lower[right], upper[right])
    _narrow(result, low, high, integer, lower, upper, due)
    if lower[result] <= low and upper[result] >= high:
        return
    for side in range(1 if exponent else 2):
        own, other = (right, left) if side else (left, right)
        if exponent:
            low, high = base_range(lower[result], upper[result], exponent, lower[own], upper[own])
        else:
            low, high = factor_range(
                lower[result], upper[result], lower[other], upper[other], lower[own], upper[own]
            )
        _narrow(own, low, high, integer, lower, upper, due)


@subkernel
def _through_call(
    calls: CallTable, k: int, integer: Bools, lower: Floats, upper: Floats, due: Ints
) -> None:
    call = calls[k]
    result, base, code, p = call["result"], call["base"], call["code"], call["parameter"]
    if lower[base] > call["last"] or upper[base] < call["first"]:
        due[-1] = _EMPTY
        return
    _narrow(base, call["first"], call["last"], integer, lower, upper, due)
    if integer[base] and (lower[base] == 0.0 or upper[base] == 0.0):
        low, high = image(code, 0.0, 0.0, p)
        if low > high:  # a pole, which leaves the next integer
            low, high = (1.0, math.inf) if lower[base] == 0.0 else (-math.inf, -1.0)
            _narrow(base, low, high, integer, lower, upper, due)
    low, high = image(code, lower[base], upper[base], p)
    if low > high:
        due[-1] = _EMPTY
        return
    _narrow(result, low, high, integer, lower, upper, due)
    # The preimage is dear, and its own rounding must not call for it again and again.
    y_low = lower[result] - NEAR_MISS * abs(lower[result])
    y_high = upper[result] + NEAR_MISS * abs(upper[result])
    if y_low <= low and y_high >= high:
        return
    low, high = preimage(code, lower[result], upper[result], lower[base], upper[base], p)
    if low > high:
        low, high = preimage(code, y_low, y_high, lower[base], upper[base], p)
        if low > high:
            due[-1] = _EMPTY
        return
    if IS_WHOLE[code] and integer[base]:  # a step's open end is within any tolerance of the jump
        low, high = np.ceil(low), np.floor(high)
    _narrow(base, low, high, integer, lower, upper, due)


@subkernel
def _through_calls(
    calls: CallTable, is_up: bool, integer: Bools, lower: Floats, upper: Floats, due: Ints
) -> None:
    for step in range(len(calls)):
        k = step if is_up else len(calls) - 1 - step
        if due[-1] != _EMPTY and max(due[calls[k]["base"]], due[calls[k]["result"]]) >= due[-1]:
            _through_call(calls, k, integer, lower, upper, due)


@subkernel
def _through_row(
    rows: Rows,
    row: int,
    sign: float,
    side: float,
    margin: float,
    integer: Bools,
    lower: Floats,
    upper: Floats,
    due: Ints,
) -> None:
    """Narrow the columns of sign * row <= side + margin."""
    least, size, unbounded, is_due = 0.0, abs(side), 0, False
    for k in range(rows.start[row], rows.start[row + 1]):
        j, value = rows.column[k], sign * rows.value[k]
        term = value * (lower[j] if value > 0.0 else upper[j])
        is_due |= due[j] >= due[-1]
        if term < -HUGE:
            unbounded += 1
        else:
            least += min(term, HUGE)
            size += min(abs(term), HUGE)
    if unbounded > 1 or not (is_due or due[-1] == 0):
        return
    room = side - least + (rows.start[row + 1] - rows.start[row] + 4) * ROUNDING * size
    if size > 0.0:  # nothing has been rounded into zeros, and an exact 0 is worth keeping
        room += margin
    if unbounded == 0 and room < 0.0:
        if room < -NEAR_MISS * min(size, max(1.0, abs(side))):
            due[-1] = _EMPTY
        return
    for k in range(rows.start[row], rows.start[row + 1]):
        j, value = rows.column[k], sign * rows.value[k]
        term = value * (lower[j] if value > 0.0 else upper[j])
        if value != 0.0 and (term < -HUGE) == (unbounded == 1):
            limit = (room if unbounded else room + min(term, HUGE)) / value
            low, high = (-math.inf, limit) if value > 0.0 else (limit, math.inf)
            _narrow(j, low, high, integer, lower, upper, due)


@kernel
def propagate(
    relations: Relations,
    calls: CallTable,
    rows: Rows,
    row_count: int,
    margins: Floats,
    integer: Bools,
    lower: Floats,
    upper: Floats,
    passes: int,
    due: Ints,
) -> bool:
    """Narrow the ranges in place; False if one is empty. `due` has two more places than columns.

    The first rows may be missed by their `margins`. The ranges keep those points too, or a near
    miss would grow into a proof in the next row, or in the LP.
    """
    for j in range(len(due)):
        due[j] = 0
    count = len(relations.result)
    for current in range(passes):
        due[-1] = current
        _through_calls(calls, True, integer, lower, upper, due)
        if due[-1] == _EMPTY:
            return False
        for step in range(2 * count + 2 * row_count):
            if count <= step < count + 2 * row_count:
                row, sign = (step - count) >> 1, -1.0 if (step - count) & 1 else 1.0
                side = rows.upper[row] if sign > 0.0 else -rows.lower[row]
                if side < math.inf:
                    margin = margins[row] if row < len(margins) else 0.0
                    _through_row(rows, row, sign, side, margin, integer, lower, upper, due)
            else:  # up the relations before the rows, and down again after them
                r = step if step < count else 2 * count + 2 * row_count - 1 - step
                latest = max(due[relations.left[r]], due[relations.right[r]])
                if max(latest, due[relations.result[r]]) >= current:
                    _through_relation(relations, r, integer, lower, upper, due)
            if due[-1] == _EMPTY:
                return False
        _through_calls(calls, False, integer, lower, upper, due)
        if due[-1] == _EMPTY:
            return False
        if due[-2] <= current:
            break
    return True
