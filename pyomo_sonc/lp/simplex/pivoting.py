"""The dual and primal simplex methods, on the active constraints rather than the basic columns.

A slack row then costs nothing in a solve, and the pivot row needs no product with the matrix.
A start that is neither primal nor dual feasible gets shifted costs for the dual method, and the
primal method takes the shifts back.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.lp.backend import BASIC, Basis, LinearProgram
from pyomo_sonc.lp.simplex.choices import (
    dual_ratio_test,
    most_violated,
    most_wrong,
    primal_ratio_test,
)
from pyomo_sonc.lp.simplex.factors import (
    MOST_UPDATES,
    NOISE,
    OPEN,
    Indices,
    Lines,
    factorise,
    solve,
    solve_transposed,
)
from pyomo_sonc.lp.simplex.vertex import (
    ACTIVITY,
    CHANGE,
    DUAL,
    HIGH,
    LOW,
    ROW,
    SIGN,
    TOLERANCE,
    WEIGHT,
    Workspace,
    active_side,
    extend,
    load,
    make_dual_feasible,
    perturb,
    seat,
)
from pyomo_sonc.support.compiled import kernel, subkernel

OPTIMAL, CUT_OFF, INFEASIBLE, GAVE_UP = range(4)

_DRIFT = 1e-7  # if the pivot differs by this share between its row and column, factor again
_MOST_STALLS = 30  # pivots in a row that gain nothing; shorter runs mostly end by themselves
_MOST_PHASES = 12  # two or three are usual; more mean that rounding undoes each


@subkernel
def _spread(rows: Lines, constraint: int, row: Floats) -> None:
    """Write out a constraint's coefficients in full."""
    n = len(row)
    for j in range(n):
        row[j] = 0.0
    if constraint < n:
        row[constraint] = 1.0
    else:
        for k in range(rows.start[constraint - n], rows.start[constraint - n + 1]):
            row[rows.index[k]] += rows.value[k]


@subkernel
def _list_nonzero(row: Floats, nonzero: Indices) -> int:
    count = 0
    for j in range(len(row)):
        nonzero[np.uint64(count)] = j
        count += abs(row[j]) > NOISE
    return count


@subkernel
def _move(activity: Floats, weight: Floats, change: Floats, step: float, growth: float) -> None:
    """Go along the edge, and update the dual method's weights."""
    for i in range(len(activity)):
        activity[i] += step * change[i]
        grown = growth * change[i] * change[i]
        weight[i] = grown if grown > weight[i] else weight[i]


@subkernel
def _reprice(vectors: Floats, owner: Ints, nonzero: Indices, price: float, growth: float) -> None:
    """Give the entering constraint its price, and update the primal method's weights."""
    for t in range(len(nonzero)):
        i, entry = np.uint64(owner[nonzero[t]]), vectors[ROW, nonzero[t]]
        vectors[DUAL, i] -= price * entry
        vectors[WEIGHT, i] = max(vectors[WEIGHT, i], growth * entry * entry)


@kernel
def simplex(
    lp: LinearProgram, basis: Basis, most_operations: float, space: Workspace
) -> tuple[int, int, float]:
    """Return the outcome and the numbers of pivots and operations. The rest is in `space`."""
    rows, columns, lu, nucleus, vectors, owner, lists, result = space
    n = len(lp.cost)
    total = n + len(lp.row_lower)
    activity, change, row = vectors[ACTIVITY][:total], vectors[CHANGE][:total], vectors[ROW][:n]
    dual, signs, weight = vectors[DUAL], vectors[SIGN], vectors[WEIGHT]
    nonzero, listed = lists[0], lists[1]
    load(lp, basis, rows, columns, vectors)
    per_pivot = 2.0 * total + len(lp.value)
    # Typed, as numba would compile each subkernel once more for a literal.
    zero, one = int(np.int64(0)), int(np.int64(1))
    steps = updates = pivots = phases = stalls = count = zero
    needs_factors = needs_point = needs_phase = True
    is_primal = is_shifted = False
    outcome, objective, operations = GAVE_UP, 0.0, 2.0 * per_pivot
    while (operations < most_operations) & (pivots < 200 + 3 * total) & (phases < _MOST_PHASES):
        operations += per_pivot
        if needs_factors:
            for j in range(n):
                owner[j] = OPEN if signs[j] == 0.0 else j
            steps, spent = factorise(rows, columns, signs[n:total], owner, lu, nucleus)
            if steps < 0:
                break
            needs_phase |= seat(vectors, owner, total)
            operations += spent
            updates, needs_factors, needs_point = zero, False, True
        if needs_point:
            objective, residual = 0.0, 0.0
            for j in range(n):
                activity[j] = active_side(vectors, owner[j])
            solve(lu, steps, updates, activity, listed, _list_nonzero(activity[:n], listed))
            extend(columns, activity, n)
            for j in range(n):
                objective += lp.cost[j] * activity[j]
                residual += abs(activity[owner[j]] - active_side(vectors, owner[j]))
            needs_point, needs_factors = False, (updates > 0) & (not residual < 0.1 * TOLERANCE)
            if needs_factors:
                continue
            if not abs(objective) + residual < math.inf:
                break
        if needs_phase:
            for j in range(n):
                row[j] = lp.cost[j]
            solve_transposed(lu, steps, updates, row)
            for i in range(total):
                weight[i], dual[i] = 1.0, 0.0
            for j in range(n):
                dual[owner[j]] = row[j]
            needs_phase, phases, is_shifted = False, phases + 1, False
            is_primal, is_priced = most_violated(vectors, total) < 0, most_wrong(vectors, owner) < 0
            if is_primal & is_priced:
                outcome = OPTIMAL
                break
            if not (is_primal | is_priced):
                is_shifted, needs_point = make_dual_feasible(rows, vectors, owner), True
                continue

        # A pivot needs the entering constraint's row and the leaving one's edge, in either order.
        if is_primal:
            slot = most_wrong(vectors, owner)
            if slot < 0:
                needs_point = needs_phase = True
                continue
        else:
            if (objective > lp.enough) & (not is_shifted):
                outcome = CUT_OFF
                break
            if stalls >= _MOST_STALLS:
                perturb(vectors, owner)
                stalls, is_shifted = zero, True
            entering = most_violated(vectors, total)
            if entering < 0:
                needs_point = needs_phase = True
                continue
            side = 1.0 if activity[entering] < vectors[LOW, entering] else -1.0
            _spread(rows, entering, row)
            solve_transposed(lu, steps, updates, row)
            count = _list_nonzero(row, nonzero)
            miss = side * (vectors[LOW if side > 0.0 else HIGH, entering] - activity[entering])
            slot, flips = dual_ratio_test(vectors, owner, nonzero[:count], listed, side, miss)
            if slot < 0:
                for j in range(n):
                    dual[owner[j]] = -side * row[j]
                dual[entering], outcome = side, INFEASIBLE
                break
            if flips:
                for j in range(n):
                    change[j] = 0.0
                for t in range(flips):
                    i = owner[listed[t]]
                    change[listed[t]] = signs[i] * (vectors[HIGH, i] - vectors[LOW, i])
                    objective += dual[i] * change[listed[t]]
                    signs[i] = -signs[i]
                solve(lu, steps, updates, change, listed, flips)
                extend(columns, change, n)
                _move(activity, weight, change, 1.0, 0.0)
        leaving, listed[0] = owner[slot], slot
        _spread(rows, slot, change[:n])
        solve(lu, steps, updates, change, listed, one)
        extend(columns, change, n)
        if is_primal:
            way = -1.0 if dual[leaving] > 0.0 else 1.0
            entering = primal_ratio_test(vectors, total, leaving, way)
            if entering < 0:  # unbounded, which HiGHS is to confirm
                break
            side = -1.0 if way * change[entering] > 0.0 else 1.0
            _spread(rows, entering, row)
            solve_transposed(lu, steps, updates, row)
            count = _list_nonzero(row, nonzero)

        pivot = row[slot]
        if not abs(pivot - change[entering]) <= _DRIFT * abs(pivot):
            if updates == 0:
                break
            needs_factors = needs_phase = True
            continue
        pivots += 1
        step = (vectors[LOW if side > 0.0 else HIGH, entering] - activity[entering]) / pivot
        objective += dual[leaving] * step
        stalls = stalls + 1 if abs(dual[leaving]) < TOLERANCE else 0
        growth = weight[leaving if is_primal else entering] / (pivot * pivot)
        _move(activity, weight, change, step, 0.0 if is_primal else growth)
        signs[leaving] = 0.0
        signs[entering] = side
        if entering == leaving:
            continue
        price = dual[leaving] / pivot
        if (side * price < 0.0) & (not is_primal):  # within the tolerance; the bound must not fall
            price = 0.0
        _reprice(vectors, owner, nonzero[:count], price, growth if is_primal else 0.0)
        weight[entering if is_primal else leaving] = max(growth, 1.0)
        dual[leaving], dual[entering], owner[slot] = 0.0, price, entering
        for j in range(n):
            lu.updates[updates, j] = row[j]
        lu.updates[updates, slot], lu.updated[updates] = 1.0 / pivot, slot
        updates += 1
        needs_factors = updates == MOST_UPDATES
    for i in range(total):
        result[i] = BASIC - int(signs[i])
    return outcome, pivots, operations
