"""Sparse LU factors of the active constraints, and their updates in product form.

A vertex is where n of the bounds and rows are active. Each has a slot: bound j has slot j, and a
row has that of its pivot column. So a solve works on one vector in place, by steps that are all
v[slot] = (v[slot] - sum of value[k] * v[index[k]]) * inverse. A bound needs no step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.support.compiled import subkernel

Indices = NDArray[np.uint32]
"""Unsigned, or numba would test each one for being negative."""

MOST_UPDATES = 48  # each is a dense vector; with more, factoring again is cheaper
OPEN = -1
"""The owner of a slot that no constraint has yet."""

_LARGEST_NUCLEUS = 700  # its dense table then takes 4 MB, of which only the entries are touched
LEAST_PIVOT = 1e-9  # the rows arrive scaled to 1, so a smaller one means a singular basis
_THRESHOLD = 0.1  # of a column's largest entry: the usual trade of stability for sparsity
_CANCELLED = 1e-100  # stands for 0 in a place that is already listed
NOISE = 1e-14  # less than rounding leaves of a scaled entry, and not worth following
_SLOT, _BEGIN, _END = range(3)
_ROW_COUNT, _COLUMN_COUNT, _QUEUE, _ROW_OF, _COLUMN_OF, _PLACE, _ROW_LENGTH, _LENGTH = range(8)


class Lines(NamedTuple):
    """A sparse matrix, by rows or by columns."""

    start: Indices
    index: Indices  # type: ignore[assignment]
    value: Floats


class LU(NamedTuple):
    """The steps of a solve, in order, and the updates since they were found."""

    steps: Indices
    """For each, its slot and the first and the end of its entries."""
    inverse: Floats
    entry: Indices
    value: Floats
    updates: Floats
    """Each entering constraint in terms of those that were active, with 1 / pivot at its slot."""
    updated: Indices
    """The slot of each update."""


class Nucleus(NamedTuple):
    """Room to eliminate what is left after the singletons, as a dense table with sparse lists."""

    table: Floats
    """All 0 between two uses."""
    lists: NDArray[np.uint16]
    counts: Ints


def empty_factors(columns: int, rows: int, entries: int) -> tuple[LU, Nucleus]:
    cells = min(columns, _LARGEST_NUCLEUS) * min(rows, _LARGEST_NUCLEUS)
    lu = LU(
        np.zeros((2 * columns, 3), np.uint32),
        np.zeros(2 * columns),
        np.zeros(entries + cells, np.uint32),
        np.zeros(entries + cells),
        np.zeros((MOST_UPDATES, columns)),
        np.zeros(MOST_UPDATES, np.uint32),
    )
    counts = np.zeros((8, max(columns, rows) + 1), np.int64)
    return lu, Nucleus(np.zeros(cells), np.zeros((2, cells), np.uint16), counts)


@subkernel
def _peel(own: Lines, other: Lines, count: Ints, other_count: Ints, queue: Ints, mate: Ints) -> int:
    """Pivot on each line that has one entry left. Return how many, listed in `queue` and `mate`.

    A count of -1 marks a line that is not, or no longer, to be eliminated.
    """
    done = waiting = 0
    for line in range(len(count)):
        queue[waiting] = line
        waiting += count[line] == 1
    seen = 0
    while seen < waiting:
        line, partner = queue[seen], -1
        seen += 1
        for k in range(own.start[line], own.start[line + 1]):
            if other_count[own.index[k]] >= 0 and abs(own.value[k]) > LEAST_PIVOT:
                partner = int(np.int64(own.index[k]))
        if partner >= 0:
            count[line] = other_count[partner] = -1
            queue[done], mate[done] = line, partner
            done += 1
            for k in range(other.start[partner], other.start[partner + 1]):
                touched = other.index[k]
                left = count[touched]
                count[touched] = left - (left > 0)
                queue[waiting] = touched
                waiting += left == 2
    return done


@subkernel
def _close_step(steps: Indices, step: int, slot: int, begin: int, end: int) -> None:
    steps[step, _SLOT], steps[step, _BEGIN], steps[step, _END] = slot, begin, end


@subkernel
def factorise(
    rows: Lines, columns: Lines, active: Floats, owner: Ints, lu: LU, nucleus: Nucleus
) -> tuple[int, int]:
    """Give the open slots to the rows that are `active`, as far as those are independent.

    Return the number of steps, which is -1 if there is no room, and of operations spent.
    """
    n, m = len(owner), len(active)
    steps, inverse, entry, value = lu.steps, lu.inverse, lu.entry, lu.value
    table, lists, counts = nucleus
    row_count, column_count = counts[_ROW_COUNT][:m], counts[_COLUMN_COUNT][:n]
    queue, row_of, column_of = counts[_QUEUE], counts[_ROW_OF], counts[_COLUMN_OF]
    place, row_length, length = counts[_PLACE], counts[_ROW_LENGTH], counts[_LENGTH]
    for j in range(n):
        column_count[j] = 0 if owner[j] == OPEN else -1
    for i in range(m):
        count = -1
        if active[i] != 0.0:
            count = 0
            for k in range(np.uint64(rows.start[i]), np.uint64(rows.start[i + 1])):
                is_open = owner[rows.index[k]] == OPEN
                column_count[rows.index[k]] += is_open
                count += is_open
        row_count[i] = count

    # Steps go in from both ends: singleton rows come first in a solve, and singleton columns last.
    first, last, used = 0, 2 * n, 0
    by_columns = _peel(columns, rows, column_count, row_count, column_of, row_of)
    by_rows = _peel(rows, columns, row_count, column_count, queue, place)
    for t in range(by_columns + by_rows):
        if t < by_columns:
            last -= 1
            i, j, step = row_of[t], column_of[t], last
        else:
            i, j, step = queue[t - by_columns], place[t - by_columns], first
            first += 1
        begin = used
        for k in range(np.uint64(rows.start[i]), np.uint64(rows.start[i + 1])):
            if rows.index[k] == j:
                inverse[step] = 1.0 / rows.value[k]
            else:
                entry[used], value[used] = rows.index[k], rows.value[k]
                used += 1
        owner[j] = n + i
        _close_step(steps, step, j, begin, used)

    height = width = 0
    for i in range(m):
        row_of[height] = i
        height += row_count[i] > 0
    for j in range(n):
        place[j] = -1
        if column_count[j] > 0:
            column_of[width], place[j], length[width], queue[width] = j, width, 0, width
            width += 1
    if height * width > len(table):
        return -1, 0
    for r in range(height):
        count = 0
        for k in range(rows.start[row_of[r]], rows.start[row_of[r] + 1]):
            c = place[rows.index[k]]
            if c >= 0:
                if table[r * width + c] == 0.0:
                    lists[0, r * width + count], lists[1, c * height + length[c]] = c, r
                    length[c] += 1
                    count += 1
                table[r * width + c] = table[r * width + c] + rows.value[k] or _CANCELLED
        row_count[r] = row_length[r] = count
    for c in range(width):
        column_count[c] = length[c]

    # Markowitz's rule, cut short: the shortest column, and its shortest row that is stable.
    operations = 0
    for left in range(width, 0, -1):
        at, fewest = 0, height + 1
        for t in range(left):
            if column_count[queue[t]] < fewest:
                at, fewest = t, column_count[queue[t]]
                if fewest <= 1:
                    break
        c, queue[at] = queue[at], queue[left - 1]
        column_count[c], largest, members, count = -1, 0.0, lists[1][c * height :], 0
        for t in range(length[c]):
            if row_count[members[t]] >= 0:
                row_count[members[t]] -= 1
                largest = max(largest, abs(table[members[t] * width + c]))
                members[count] = members[t]
                count += 1
        if not largest > LEAST_PIVOT:
            continue
        r, fewest = 0, width
        for t in range(count):
            i = int(np.int64(members[t]))
            if row_count[i] < fewest and abs(table[i * width + c]) >= _THRESHOLD * largest:
                r, fewest = i, row_count[i]
        row_count[r], owner[column_of[c]] = -1, n + row_of[r]
        cells, begin = table[r * width :], used
        inverse[first], cells[c] = 1.0 / cells[c], 0.0
        for k in range(rows.start[row_of[r]], rows.start[row_of[r] + 1]):
            if place[rows.index[k]] < 0:
                entry[used], value[used] = rows.index[k], rows.value[k]
                used += 1
        for t in range(row_length[r]):
            d = lists[0, r * width + t]
            if column_count[d] < 0 and abs(cells[d]) > NOISE:
                entry[used], value[used] = column_of[d], cells[d]
                used += 1
        _close_step(steps, first, column_of[c], begin, used)
        begin = used
        for t in range(row_length[r]):
            d = lists[0, r * width + t]
            if column_count[d] >= 0:
                column_count[d] -= 1
                if abs(cells[d]) > NOISE:
                    entry[used], value[used] = d, cells[d] * inverse[first]
                    used += 1
            cells[d] = 0.0
        first += 1
        operations += left // 2 + count * (4 + used - begin)
        for t in range(count):
            i = int(np.int64(members[t]))
            if i != r:
                cells = table[i * width :]
                factor = cells[c]
                for u in range(np.uint64(begin), np.uint64(used)):
                    e = entry[u]
                    if cells[e] == 0.0:
                        lists[0, i * width + row_length[i]], lists[1, e * height + length[e]] = e, i
                        row_length[i] += 1
                        row_count[i] += 1
                        length[e] += 1
                        column_count[e] += 1
                    cells[e] = cells[e] - factor * value[u] or _CANCELLED
        if used > begin:
            for t in range(begin, used):
                entry[t] = column_of[entry[t]]
            last -= 1
            inverse[last] = 1.0
            _close_step(steps, last, column_of[c], begin, used)
    for r in range(height):
        for t in range(row_length[r] if row_count[r] >= 0 else 0):
            table[r * width + lists[0, r * width + t]] = 0.0
    for t in range(last, 2 * n):
        _close_step(steps, first, steps[t, _SLOT], steps[t, _BEGIN], steps[t, _END])
        inverse[first] = inverse[t]
        first += 1
    return first, operations + 6 * used


@subkernel
def solve(lu: LU, steps: int, updates: int, v: Floats, listed: Indices, count: int) -> None:
    """From the active constraints' values to the columns'. `listed` has the slots that aren't 0."""
    for t in range(updates - 1, -1, -1):
        slot = lu.updated[t]
        total, v[slot] = v[slot], 0.0
        is_listed = total != 0.0
        for u in range(count):
            total -= lu.updates[t, listed[u]] * v[listed[u]]
        if is_listed or abs(total) > NOISE:
            v[slot], listed[count] = total * lu.updates[t, slot] or _CANCELLED, slot
            count += not is_listed
    for t in range(steps):
        total = v[lu.steps[t, _SLOT]]
        for k in range(np.uint64(lu.steps[t, _BEGIN]), np.uint64(lu.steps[t, _END])):
            total -= lu.value[k] * v[lu.entry[k]]
        v[lu.steps[t, _SLOT]] = total * lu.inverse[t]


@subkernel
def solve_transposed(lu: LU, steps: int, updates: int, v: Floats) -> None:
    """From a linear form in the columns to its multiples of the active constraints."""
    for back in range(steps):
        t = np.uint64(steps - 1 - back)
        slot = lu.steps[t, _SLOT]
        if v[slot] != 0.0:
            v[slot] = share = v[slot] * lu.inverse[t]
            for k in range(np.uint64(lu.steps[t, _BEGIN]), np.uint64(lu.steps[t, _END])):
                v[lu.entry[k]] -= lu.value[k] * share
    for u in range(updates):
        slot = lu.updated[u]
        if abs(v[slot]) > NOISE:
            share = v[slot] * lu.updates[u, slot]
            for j in range(len(v)):
                v[j] -= lu.updates[u, j] * share
            v[slot] = share
