"""Interval propagation through the rows, and the relations and functions between columns.

Each of these constraints waits on an agenda for one of its columns to change. The agenda outlasts
a call, so the next box costs only what follows from its differences to the last one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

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
_EMPTY, _COUNT = range(2)
"""The first places of the `news`: whether a range is empty, and how many columns follow."""
_SETTLED = -1


class Agenda(NamedTuple):
    """The constraints are numbered in order: calls, relations, rows."""

    start: Ints
    constraint: Ints
    """For each column, the constraints that hold it."""
    due: Ints
    """For each constraint, the last pass that must visit it, or _SETTLED."""
    ranges: Floats
    sides: Floats
    """With `ranges`, what the settled constraints have seen."""
    news: Ints
    """The columns that one constraint has narrowed: j if by much, and -1 - j if by little."""


def new_agenda(
    columns: int, relations: Relations, calls: CallTable, rows: Rows, row_count: int
) -> Agenda:
    first_row = len(calls) + len(relations.result)
    numbers = np.arange(first_row + row_count)
    column = np.concatenate(
        (calls["base"], calls["result"], relations.result, relations.left, relations.right,
         rows.column[: rows.start[row_count]])
    )  # fmt: skip
    constraint = np.concatenate(
        (np.tile(numbers[: len(calls)], 2), np.tile(numbers[len(calls) : first_row], 3),
         np.repeat(numbers[first_row:], np.diff(rows.start[: row_count + 1])))
    )  # fmt: skip
    order = np.argsort(column, kind="stable")
    return Agenda(
        np.searchsorted(column[order], np.arange(columns + 1)).astype(np.int64),
        constraint[order].astype(np.int64),
        np.zeros(len(numbers), np.int64),
        np.zeros((columns, 2)),
        np.zeros((row_count, 2)),
        np.zeros(2 * columns + 8, np.int64),  # two sides of a row, or four steps of a call
    )


@subkernel
def _narrow(
    j: int, low: float, high: float, integer: Bools, lower: Floats, upper: Floats, news: Ints
) -> None:
    """Intersect a column's range."""
    if not (low > lower[j] or high < upper[j]):
        return
    if integer[j]:
        low, high = np.ceil(low - INTEGRALITY_TOLERANCE), np.floor(high + INTEGRALITY_TOLERANCE)
    low = min(low, HUGE) if low > lower[j] else lower[j]
    high = max(high, -HUGE) if high < upper[j] else upper[j]
    if low > high:
        if integer[j] or low - high > NEAR_MISS * max(abs(low), abs(high)):
            news[_EMPTY] = 1
        return
    width = upper[j] - lower[j]
    if width < math.inf:
        matters = high - low < (1.0 - _WORTH_ANOTHER_PASS) * width
    else:
        matters = low - lower[j] > 0.1 * abs(low) or upper[j] - high > 0.1 * abs(high)
    lower[j], upper[j] = low, high
    news[2 + news[_COUNT]] = j if matters else -1 - j
    news[_COUNT] += 1


@subkernel
def _through_relation(
    relations: Relations, r: int, integer: Bools, lower: Floats, upper: Floats, news: Ints
) -> None:
    result, left, right = relations.result[r], relations.left[r], relations.right[r]
    exponent = relations.exponent[r]
    if exponent:
        low, high = power_range(lower[left], upper[left], exponent)
    else:
        low, high = product_range(lower[left], upper[left], lower[right], upper[right])
    _narrow(result, low, high, integer, lower, upper, news)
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
        _narrow(own, low, high, integer, lower, upper, news)


@subkernel
def _through_call(
    calls: CallTable, k: int, integer: Bools, lower: Floats, upper: Floats, news: Ints
) -> None:
    call = calls[k]
    result, base, code, p = call["result"], call["base"], call["code"], call["parameter"]
    if lower[base] > call["last"] or upper[base] < call["first"]:
        news[_EMPTY] = 1
        return
    _narrow(base, call["first"], call["last"], integer, lower, upper, news)
    if integer[base] and (lower[base] == 0.0 or upper[base] == 0.0):
        low, high = image(code, 0.0, 0.0, p)
        if low > high:  # a pole, which leaves the next integer
            low, high = (1.0, math.inf) if lower[base] == 0.0 else (-math.inf, -1.0)
            _narrow(base, low, high, integer, lower, upper, news)
    low, high = image(code, lower[base], upper[base], p)
    if low > high:
        news[_EMPTY] = 1
        return
    _narrow(result, low, high, integer, lower, upper, news)
    # The preimage is dear, and its own rounding must not call for it again and again.
    y_low = lower[result] - NEAR_MISS * abs(lower[result])
    y_high = upper[result] + NEAR_MISS * abs(upper[result])
    if y_low <= low and y_high >= high:
        return
    low, high = preimage(code, lower[result], upper[result], lower[base], upper[base], p)
    if low > high:
        low, high = preimage(code, y_low, y_high, lower[base], upper[base], p)
        if low > high:
            news[_EMPTY] = 1
        return
    if IS_WHOLE[code] and integer[base]:  # a step's open end is within any tolerance of the jump
        low, high = np.ceil(low), np.floor(high)
    _narrow(base, low, high, integer, lower, upper, news)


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
    news: Ints,
) -> None:
    """Narrow the columns of sign * row <= side + margin."""
    least, size, unbounded = 0.0, abs(side), 0
    for k in range(rows.start[row], rows.start[row + 1]):
        j, value = rows.column[k], sign * rows.value[k]
        term = value * (lower[j] if value > 0.0 else upper[j])
        if term < -HUGE:
            unbounded += 1
        else:
            least += min(term, HUGE)
            size += min(abs(term), HUGE)
    if unbounded > 1:
        return
    room = side - least + (rows.start[row + 1] - rows.start[row] + 4) * ROUNDING * size
    if size > 0.0:  # nothing has been rounded into zeros, and an exact 0 is worth keeping
        room += margin
    if unbounded == 0 and room < 0.0:
        if room < -NEAR_MISS * min(size, max(1.0, abs(side))):
            news[_EMPTY] = 1
        return
    for k in range(rows.start[row], rows.start[row + 1]):
        j, value = rows.column[k], sign * rows.value[k]
        if unbounded == 0 and abs(value) * (upper[j] - lower[j]) <= room:
            continue
        term = value * (lower[j] if value > 0.0 else upper[j])
        if value != 0.0 and (term < -HUGE) == (unbounded == 1):
            limit = (room if unbounded else room + min(term, HUGE)) / value
            low, high = (-math.inf, limit) if value > 0.0 else (limit, math.inf)
            _narrow(j, low, high, integer, lower, upper, news)


@subkernel
def _wake(agenda: Agenda, j: int, until: int, lower: Floats, upper: Floats) -> None:
    agenda.ranges[j, 0], agenda.ranges[j, 1] = lower[j], upper[j]
    for k in range(agenda.start[j], agenda.start[j + 1]):
        agenda.due[agenda.constraint[k]] = max(agenda.due[agenda.constraint[k]], until)


@kernel
def propagate(
    relations: Relations,
    calls: CallTable,
    rows: Rows,
    with_rows: bool,
    margins: Floats,
    integer: Bools,
    lower: Floats,
    upper: Floats,
    passes: int,
    agenda: Agenda,
) -> bool:
    """Narrow the ranges in place; False if one is empty.

    The first rows may be missed by their `margins`. The ranges keep those points too, or a near
    miss would grow into a proof in the next row, or in the LP.
    """
    due, sides, news = agenda.due, agenda.sides, agenda.news
    first_row = len(due) - len(sides)
    end = len(due) if with_rows else first_row
    for j in range(len(lower)):
        if lower[j] != agenda.ranges[j, 0] or upper[j] != agenda.ranges[j, 1]:
            _wake(agenda, j, 0, lower, upper)
    for row in range(len(sides)):
        if rows.lower[row] != sides[row, 0] or rows.upper[row] != sides[row, 1]:
            sides[row, 0], sides[row, 1], due[first_row + row] = rows.lower[row], rows.upper[row], 0
    for current in range(passes):
        goes_on = False
        for step in range(end + first_row):  # up to the rows, and down again after them
            c = step if step < end else end + first_row - 1 - step
            if due[c] < current:
                continue
            due[c] = _SETTLED
            if c < len(calls):
                _through_call(calls, c, integer, lower, upper, news)
            elif c < first_row:
                _through_relation(relations, c - len(calls), integer, lower, upper, news)
            else:
                row = c - first_row
                margin = margins[row] if row < len(margins) else 0.0
                for which in range(1, -1, -1):
                    sign = 2.0 * which - 1.0
                    side = sign * sides[row, which]
                    if side < math.inf:
                        _through_row(rows, row, sign, side, margin, integer, lower, upper, news)
            for t in range(2, 2 + news[_COUNT]):
                j = news[t]
                goes_on |= j >= 0
                _wake(agenda, max(j, -1 - j), current + 1 if j >= 0 else 0, lower, upper)
            news[_COUNT] = 0
            if news[_EMPTY]:
                news[_EMPTY] = due[c] = 0
                return False
        if not goes_on:
            break
    return True
