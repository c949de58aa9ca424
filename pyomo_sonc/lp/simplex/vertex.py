"""The state of a solve: each constraint's sides, value and multiplier, and which are active.

Constraint j < n is column j's range, and constraint n + i is row i.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.lp.backend import BASIC, Basis, LinearProgram
from pyomo_sonc.lp.simplex.factors import LU, NOISE, OPEN, Indices, Lines, Nucleus, empty_factors
from pyomo_sonc.support.compiled import subkernel

LOW, HIGH, ACTIVITY, DUAL, SIGN, WEIGHT, CHANGE, ROW, SIZES, SLACKS = range(10)
"""The vectors. A sign is 1 at the lower side, -1 at the upper, and 0 if neither is active."""

TOLERANCE = 1e-8  # on sides and on multipliers, as HiGHS is set
_PERTURBATION = 1e-6  # far above the tolerance, and far below the costs, which are scaled to 100
_FURTHEST_SIDE = 1e6  # a step to a side beyond it would leave errors as large as the tolerance


class Workspace(NamedTuple):
    """All that a solve writes to. Nothing in it carries over to the next."""

    rows: Lines
    columns: Lines
    lu: LU
    nucleus: Nucleus
    vectors: Floats
    owner: Ints
    """The active constraint in each slot."""
    lists: Indices
    basis: Basis


def empty_workspace(columns: int, rows: int, entries: int) -> Workspace:
    """For exactly so many columns, and at most so many rows and entries."""
    by_rows, by_columns = (
        Lines(np.zeros(lines + 2, np.uint32), np.zeros(entries, np.uint32), np.zeros(entries))
        for lines in (rows, columns)
    )
    return Workspace(
        by_rows,
        by_columns,
        *empty_factors(columns, rows, entries),
        np.zeros((10, columns + rows)),
        np.zeros(columns, np.int64),
        np.zeros((2, columns + 1), np.uint32),
        np.zeros(columns + rows, np.int8),
    )


@subkernel
def load(lp: LinearProgram, basis: Basis, rows: Lines, columns: Lines, vectors: Floats) -> None:
    n, m = len(lp.cost), len(lp.row_lower)
    for j in range(n + 2):
        columns.start[j] = 0
    for k in range(len(lp.value)):
        rows.index[k], rows.value[k] = lp.column[k], lp.value[k]
        columns.start[rows.index[k] + 2] += 1
    for j in range(n):
        columns.start[j + 2] += columns.start[j + 1]
    for i in range(m):
        rows.start[i + 1] = lp.start[i + 1]
        for u in range(np.uint64(lp.start[i]), np.uint64(lp.start[i + 1])):
            at = columns.start[rows.index[u] + 1]
            columns.index[at], columns.value[at] = i, rows.value[u]
            columns.start[rows.index[u] + 1] = at + 1
    for i in range(n + m):
        low = vectors[LOW, i] = lp.lower[i] if i < n else lp.row_lower[i - n]
        high = vectors[HIGH, i] = lp.upper[i] if i < n else lp.row_upper[i - n]
        is_free = (i >= n) & (low == -math.inf) & (high == math.inf)
        vectors[SIGN, i] = 0.0 if is_free else BASIC - basis[i]
        vectors[DUAL, i] = 0.0


@subkernel
def extend(columns: Lines, v: Floats, n: int) -> None:
    """Fill in the rows' values behind the columns'."""
    activity = v[n:]
    for i in range(len(activity)):
        activity[i] = 0.0
    for j in range(n):
        x = v[j]
        if abs(x) > NOISE:
            for k in range(np.uint64(columns.start[j]), np.uint64(columns.start[j + 1])):
                activity[columns.index[k]] += columns.value[k] * x


@subkernel
def active_side(vectors: Floats, i: int) -> float:
    """A free column that is not basic stands at 0."""
    side = vectors[LOW, i] if vectors[SIGN, i] > 0.0 else vectors[HIGH, i]
    return side if abs(side) < math.inf else 0.0


@subkernel
def wrongness(vectors: Floats, i: int) -> float:
    """How far an active constraint's multiplier is on the wrong side of 0."""
    if vectors[LOW, i] == vectors[HIGH, i]:
        return 0.0
    if (vectors[LOW, i] == -math.inf) & (vectors[HIGH, i] == math.inf):
        return abs(vectors[DUAL, i])
    return -vectors[SIGN, i] * vectors[DUAL, i]


@subkernel
def seat(vectors: Floats, owner: Ints, total: int) -> bool:
    """Make the signs agree with the factors, which give bounds in place of dependent rows.

    Return whether there were any.
    """
    marks, is_new = vectors[CHANGE], False
    for i in range(total):
        marks[i] = 0.0
    for slot in range(len(owner)):
        if owner[slot] == OPEN:
            owner[slot], is_new = slot, True
        i = owner[slot]
        is_upper = (vectors[SIGN, i] < 0.0) | (vectors[LOW, i] == -math.inf)
        marks[i] = -1.0 if is_upper & (vectors[HIGH, i] < math.inf) else 1.0
    for i in range(total):
        vectors[SIGN, i] = marks[i]
    return is_new


@subkernel
def make_dual_feasible(rows: Lines, vectors: Floats, owner: Ints) -> bool:
    """Move each constraint with a wrong multiplier to its other side, or else shift the cost.

    A row's missing side is put beyond what the columns' ranges allow, so that no solution meets
    it. Return whether the cost was shifted.
    """
    n, is_shifted = len(owner), False
    for slot in range(n):
        i = owner[slot]
        if wrongness(vectors, i) > TOLERANCE:
            sign = vectors[SIGN, i]
            own, other = (LOW, HIGH) if sign > 0.0 else (HIGH, LOW)
            if i >= n and math.isinf(vectors[other, i]):
                side = sign
                for k in range(rows.start[i - n], rows.start[i - n + 1]):
                    end = HIGH if sign * rows.value[k] > 0.0 else LOW
                    side += rows.value[k] * vectors[end, rows.index[k]]
                if (sign * (side - vectors[own, i]) > 0.0) & (abs(side) < _FURTHEST_SIDE):
                    vectors[other, i] = side
            if vectors[HIGH, i] - vectors[LOW, i] < math.inf:
                vectors[SIGN, i] = -sign
            else:
                vectors[DUAL, i], is_shifted = 0.0, True
    return is_shifted


@subkernel
def perturb(vectors: Floats, owner: Ints) -> None:
    """Shift the cost so that no two multipliers reach 0 together."""
    for slot in range(len(owner)):
        i = owner[slot]
        if (vectors[LOW, i] > -math.inf) | (vectors[HIGH, i] < math.inf):
            vectors[DUAL, i] += vectors[SIGN, i] * _PERTURBATION * (1.0 + i * 61 % 97 / 97)
