"""Find the most violated circuit cut for each target, by a tiny simplex method.

Each column has |y_a| = exp(a·u). For a target b, weights w on signed columns a that sum to 1,
and r = b - sum(w * a),

    |y_b| <= C * prod(|y_a| ** w_a),  log C = the greatest r·u on the box.

The logarithm of the right side is linear in w and r, so the best weights solve an LP with one
row for each coordinate, and one more. The cut is a tangent.
"""

from __future__ import annotations

import math

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import CIRCUIT, Rows, close_cut, has_room
from pyomo_sonc.sonc.separation.table import CONSTANT_MEMBER, CircuitTable
from pyomo_sonc.support.compiled import kernel, subkernel

# No float has a logarithm beyond this, so for whole powers it stands for a missing bound. It does
# not for a root, which is far from 0 at the least float, nor for a variable under an exponential.
_NO_BOUND = 745.0
_COST_OF_NO_BOUND = 1e4  # steers the LP away from a bound that is really missing
_FLOOR = 1e-6  # a tangent nearer to 0 is too steep for the LP
_CONSTANT_TOLERANCE = 1e-5  # of a cut that covers 1: a tenth of the default gap
_ROUNDING = 6e-15  # of a sum of 25 products, relative to the sum of their sizes
_MOST_DRIFT = 1e-9  # its margin is a few thousand times this, at worst

# The rows of `table.vectors`.
_WEIGHT, _PRICE, _RATE, _REST, _SIZE = range(5)


@kernel
def separate_circuits(
    table: CircuitTable, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
) -> None:
    """Append the cuts that `point` violates by more than their target's tolerance."""
    symbols = len(table.place) - len(table.linear)
    for j in range(len(point)):
        least, most = max(lower[j], -upper[j], 0.0), max(-lower[j], upper[j])
        if j < symbols:
            missing = _NO_BOUND if table.is_whole[j] else math.inf
            table.log_range[j, 0] = math.log(least) if least > 0.0 else -missing
            table.log_range[j, 1] = math.log(most) if 0.0 < most < math.inf else missing
        touch = max(abs(point[j]), least, _FLOOR * min(1.0, most))
        is_signed = lower[j] >= 0.0 or upper[j] <= 0.0
        table.log_value[j] = math.log(touch) if is_signed and touch > 0.0 else math.inf
    for k in range(len(table.linear)):
        table.log_range[symbols + k, 0] = lower[table.linear[k]]
        table.log_range[symbols + k, 1] = upper[table.linear[k]]
    for t in range(len(table.target)):
        target, size = table.target[t], table.axis_start[t + 1] - table.axis_start[t]
        value = 1.0 if target == CONSTANT_MEMBER else point[target]
        allowed = _CONSTANT_TOLERANCE if target == CONSTANT_MEMBER else tolerance[target]
        if abs(value) > allowed and has_room(rows, size + 2):
            log_bound = _best_circuit(table, t)
            if math.exp(log_bound) < abs(value) - allowed:
                _append_cut(table, t, value, lower, point, allowed, rows)


@subkernel
def _cost(table: CircuitTable, first: int, member: int) -> float:
    if member >= 0:
        return table.log_value[member]
    if member == CONSTANT_MEMBER:
        return 0.0
    axis = table.axis[first + ((-2 - member) >> 1)]
    cost = -table.log_range[axis, 0] if member & 1 else table.log_range[axis, 1]
    return min(cost, _COST_OF_NO_BOUND)


@subkernel
def _best_circuit(table: CircuitTable, t: int) -> float:
    """Leave the optimal basis and its weights in the table, and return the LP's value."""
    basis, inverse, vectors = table.basis, table.inverse, table.vectors
    first = table.axis_start[t]
    size = table.axis_start[t + 1] - first
    for i in range(size + 1):
        power = table.axis_power[first + i] if i < size else 1.0
        for j in range(size + 1):
            inverse[i, j] = 0.0
        inverse[i, i] = -1.0 if power < 0.0 else 1.0
        if i < size:
            table.place[table.axis[first + i]] = i
        basis[i] = (-3 if power < 0.0 else -2) - 2 * i if i < size else CONSTANT_MEMBER
        vectors[_WEIGHT, i] = abs(power)
    value = 0.0
    for _ in range(8 * size + 8):
        value = 0.0
        for j in range(size + 1):
            vectors[_PRICE, j] = 0.0
        for i in range(size + 1):
            cost = _cost(table, first, basis[i])
            value += cost * vectors[_WEIGHT, i]
            for j in range(size + 1):
                vectors[_PRICE, j] += cost * inverse[i, j]
        entering, best = CONSTANT_MEMBER, -vectors[_PRICE, size]
        for member in range(-1 - 2 * size, -1):
            price = vectors[_PRICE, (-2 - member) >> 1]
            reduced = _cost(table, first, member) + (price if member & 1 else -price)
            if reduced < best:
                entering, best = member, reduced
        for c in range(table.start[t], table.start[t + 1]):
            column = table.candidate[c]
            reduced = table.log_value[column] - vectors[_PRICE, size]
            for k in range(table.factor_start[column], table.factor_start[column + 1]):
                reduced -= vectors[_PRICE, table.place[table.coordinate[k]]] * table.power[k]
            if reduced < best:
                entering, best = column, reduced
        if best > -1e-9 or not _pivot(table, size, entering):
            break
    return value


@subkernel
def _pivot(table: CircuitTable, size: int, entering: int) -> bool:
    inverse, vectors = table.inverse, table.vectors
    leaving, step = -1, math.inf
    for i in range(size + 1):
        if entering < CONSTANT_MEMBER:
            rate = inverse[i, (-2 - entering) >> 1] * (-1.0 if entering & 1 else 1.0)
        else:
            rate = inverse[i, size]
        if entering >= 0:
            for k in range(table.factor_start[entering], table.factor_start[entering + 1]):
                rate += inverse[i, table.place[table.coordinate[k]]] * table.power[k]
        vectors[_RATE, i] = rate
        if rate > 1e-9 and vectors[_WEIGHT, i] / rate < step:
            leaving, step = i, vectors[_WEIGHT, i] / rate
    if leaving < 0:
        return False
    for j in range(size + 1):
        inverse[leaving, j] /= vectors[_RATE, leaving]
    for i in range(size + 1):
        if i != leaving:
            vectors[_WEIGHT, i] = max(0.0, vectors[_WEIGHT, i] - step * vectors[_RATE, i])
            for j in range(size + 1):
                inverse[i, j] -= vectors[_RATE, i] * inverse[leaving, j]
    vectors[_WEIGHT, leaving] = step
    table.basis[leaving] = entering
    return True


@subkernel
def _log_bound(table: CircuitTable, t: int) -> float:
    """Recompute r and C from the weights alone, so that a poor pivot cannot make the cut wrong."""
    basis, vectors = table.basis, table.vectors
    first = table.axis_start[t]
    size = table.axis_start[t + 1] - first
    total = 0.0
    for i in range(size + 1):
        if basis[i] < CONSTANT_MEMBER or vectors[_WEIGHT, i] < 1e-12:
            vectors[_WEIGHT, i] = 0.0
        total += vectors[_WEIGHT, i]
        vectors[_REST, i] = table.axis_power[first + i] if i < size else 0.0
        vectors[_SIZE, i] = abs(vectors[_REST, i])
    log_bound = 0.0
    for i in range(size + 1):
        vectors[_WEIGHT, i] /= total
        if basis[i] >= 0:
            log_bound += vectors[_WEIGHT, i] * table.log_value[basis[i]]
            for k in range(table.factor_start[basis[i]], table.factor_start[basis[i] + 1]):
                part = vectors[_WEIGHT, i] * table.power[k]
                vectors[_REST, table.place[table.coordinate[k]]] -= part
                vectors[_SIZE, table.place[table.coordinate[k]]] += abs(part)
    pinned, drift, spread = 0, 0.0, 3.0
    for i in range(size):
        rest, axis = vectors[_REST, i], table.axis[first + i]
        low, high = table.log_range[axis, 0], table.log_range[axis, 1]
        error = 0.0 if table.is_whole[axis] else _ROUNDING * vectors[_SIZE, i]
        if vectors[_SIZE, i] == 0.0:
            continue
        end = high if rest > 0.0 else low
        if high - low < math.inf or (abs(end) < math.inf and abs(rest) > 1e-6 * vectors[_SIZE, i]):
            reach = abs(end) if abs(rest) > error else max(-low, high)
            log_bound += rest * end + error * reach
            spread += vectors[_SIZE, i] * max(_finite_size(low), _finite_size(high))
        else:
            drift += _balanced(table, t, i, pinned, abs(rest) + error)
            pinned += drift > 0.0
    if drift == 0.0:
        return log_bound
    for i in range(size + 1):
        spread += abs(table.log_value[basis[i]]) if basis[i] >= 0 else 0.0
    return log_bound + 4.0 * drift * spread if drift < _MOST_DRIFT else math.inf


@subkernel
def _finite_size(value: float) -> float:
    return abs(value) if abs(value) < math.inf else 0.0


@subkernel
def _balanced(table: CircuitTable, t: int, row: int, earlier: int, rest: float) -> float:
    """By how much the weights must move, relatively, to make this row's r exactly 0.

    It is a step of Gram and Schmidt's process, so the earlier rows stay balanced. Their vectors
    and their moves are kept in the place of the inverse and the rates, which are done with.
    """
    first = table.axis_start[t]
    size = table.axis_start[t + 1] - first
    basis, vectors, directions = table.basis, table.vectors, table.inverse
    is_flat = True
    for i in range(size + 1):
        step = table.axis_power[first + row]
        if basis[i] >= 0:
            for k in range(table.factor_start[basis[i]], table.factor_start[basis[i] + 1]):
                step -= table.power[k] if table.coordinate[k] == table.axis[first + row] else 0.0
        directions[earlier, i] = step * vectors[_WEIGHT, i]
        is_flat = is_flat and directions[earlier, i] == 0.0
    if is_flat:
        return 0.0
    for other in range(earlier):
        overlap = 0.0
        for i in range(size + 1):
            overlap += directions[other, i] * directions[earlier, i]
        for i in range(size + 1):
            directions[earlier, i] -= overlap * directions[other, i]
        rest += abs(overlap) * vectors[_RATE, other]
    length = 1e-300
    for i in range(size + 1):
        length += directions[earlier, i] ** 2
    for i in range(size + 1):
        directions[earlier, i] /= math.sqrt(length)
    vectors[_RATE, earlier] = rest / math.sqrt(length)
    return vectors[_RATE, earlier]


@subkernel
def _append_cut(
    table: CircuitTable,
    t: int,
    value: float,
    lower: Floats,
    point: Floats,
    tolerance: float,
    rows: Rows,
) -> None:
    basis, vectors, target = table.basis, table.vectors, table.target[t]
    degree = 0.0
    for k in range(table.axis_start[t], table.axis_start[t + 1]):
        degree += abs(table.axis_power[k])
    bound = math.exp(_log_bound(table, t)) * (1.0 + 1e-12 * max(degree, 1.0))
    end = rows.start[rows.size[0]]
    rows.column[end], rows.value[end] = target, 1.0 if value > 0.0 else -1.0
    constant, violation, entries = 0.0, abs(value), 0 if target == CONSTANT_MEMBER else 1
    for i in range(table.axis_start[t + 1] - table.axis_start[t] + 1):
        if basis[i] == CONSTANT_MEMBER:
            constant = bound * vectors[_WEIGHT, i]
        elif vectors[_WEIGHT, i] > 0.0:
            # A slope that underflowed would drop its monomial; a larger one only weakens the cut.
            slope = bound * vectors[_WEIGHT, i] * math.exp(max(-table.log_value[basis[i]], -400.0))
            rows.column[end + entries] = basis[i]
            rows.value[end + entries] = -slope if lower[basis[i]] >= 0.0 else slope
            violation += rows.value[end + entries] * point[basis[i]]
            entries += 1
    if entries and 1e-100 < bound < 1e100 and tolerance < violation - constant < math.inf:
        side = constant - 1.0 + 1e-15 if target == CONSTANT_MEMBER else constant
        close_cut(rows, end + entries, side, CIRCUIT, 0.0)
