"""Find the most violated circuit cut for each monomial, by a tiny simplex method.

For a target b, weights w on signed monomials a that sum to 1, and r = b - sum(w * a),

    |y_b| <= C * prod(|y_a| ** w_a),  C = prod(high ** r if r > 0 else low ** r),

where low <= |x| <= high. The logarithm of the right side is linear in w and r, so the best
weights solve an LP with one row for each variable of b, and one more. The cut is a tangent.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import Factors, integers, offsets
from pyomo_sonc.algebra.polynomial import Monomial, monomial_degree
from pyomo_sonc.algebra.rows import CIRCUIT, Rows, close_cut, has_room
from pyomo_sonc.support.compiled import kernel, subkernel

_MOST_VARIABLES = 24
_MOST_CANDIDATES = 80
_MOST_VARIABLES_FOR_SUBSETS = 6
_NO_BOUND = 745.0  # no float has a logarithm beyond this, so it stands for a missing bound
_FLOOR = 1e-6
_CONSTANT = -1


class CircuitTable(NamedTuple):
    """The target columns, each one's candidate columns, and the simplex method's memory."""

    target: Ints
    start: Ints
    candidate: Ints
    log_value: Floats
    """For each column, where the tangent touches; inf if it is not signed."""
    log_range: Floats
    place: Ints
    """For each variable of the current target, its row in the small LP."""
    basis: Ints
    """A column, _CONSTANT, or -2 - 2 * row for r > 0 and -3 - 2 * row for r < 0."""
    inverse: Floats
    vectors: Floats


def circuit_table(
    monomials: Sequence[Monomial], targets: Iterable[int], variables: int
) -> CircuitTable:
    by_support: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for column in sorted(range(len(monomials)), key=lambda j: -monomial_degree(monomials[j])):
        by_support[tuple(v for v, _ in monomials[column])].append(column)
    lists = {}
    for target in targets:
        support = tuple(v for v, _ in monomials[target])
        if len(support) <= _MOST_VARIABLES:
            candidates = [j for j in _candidates(support, by_support) if j != target]
            if any(monomial_degree(monomials[j]) > 1 for j in candidates):
                lists[target] = candidates
    size = _MOST_VARIABLES + 1
    return CircuitTable(
        integers(lists),
        offsets(map(len, lists.values())),
        integers(column for candidates in lists.values() for column in candidates),
        np.zeros(len(monomials)),
        np.zeros((variables, 2)),
        np.zeros(variables, np.int64),
        np.zeros(size, np.int64),
        np.zeros((size, size)),
        np.zeros((4, size)),
    )


def _candidates(
    support: tuple[int, ...], by_support: dict[tuple[int, ...], list[int]]
) -> list[int]:
    """Columns in these variables alone: pure powers first, and of those the highest."""
    found = []
    share = max(2, _MOST_CANDIDATES // (len(support) + 1))
    for variable in support:
        powers = by_support[variable,]
        found += powers if len(powers) <= share else powers[:: -(-len(powers) // share)]
    sizes = range(2, len(support) + 1)
    for size in sizes if len(support) <= _MOST_VARIABLES_FOR_SUBSETS else sizes[-1:]:
        for subset in combinations(support, size):
            found += by_support.get(subset, ())[:share]
    return found[:_MOST_CANDIDATES]


@kernel
def separate_circuits(
    table: CircuitTable,
    factors: Factors,
    lower: Floats,
    upper: Floats,
    point: Floats,
    tolerance: Floats,
    rows: Rows,
) -> None:
    """Append the cuts that `point` violates by more than their target's tolerance."""
    for j in range(len(point)):
        least, most = max(lower[j], -upper[j], 0.0), max(-lower[j], upper[j])
        if j < len(table.place):
            table.log_range[j, 0] = math.log(least) if least > 0.0 else -_NO_BOUND
            table.log_range[j, 1] = math.log(most) if 0.0 < most < math.inf else _NO_BOUND
        touch = max(abs(point[j]), least, _FLOOR * min(1.0, most))
        is_signed = lower[j] >= 0.0 or upper[j] <= 0.0
        table.log_value[j] = math.log(touch) if is_signed and touch > 0.0 else math.inf
    for t in range(len(table.target)):
        target = table.target[t]
        size = factors.start[target + 1] - factors.start[target]
        if abs(point[target]) > tolerance[target] and has_room(rows, size + 2):
            log_bound = _best_circuit(table, factors, t)
            if math.exp(log_bound) < abs(point[target]) - tolerance[target]:
                _append_cut(table, factors, target, lower, point, tolerance[target], rows)


@subkernel
def _cost(table: CircuitTable, factors: Factors, first: int, member: int) -> float:
    if member >= 0:
        return table.log_value[member]
    if member == _CONSTANT:
        return 0.0
    variable = factors.variable[first + ((-2 - member) >> 1)]
    return -table.log_range[variable, 0] if member & 1 else table.log_range[variable, 1]


@subkernel
def _best_circuit(table: CircuitTable, factors: Factors, t: int) -> float:
    """Leave the optimal basis and its weights in the table, and return the LP's value."""
    basis, inverse, vectors = table.basis, table.inverse, table.vectors
    first = factors.start[table.target[t]]
    size = factors.start[table.target[t] + 1] - first
    for i in range(size + 1):
        for j in range(size + 1):
            inverse[i, j] = 1.0 if i == j else 0.0
        if i < size:
            table.place[factors.variable[first + i]] = i
        basis[i] = -2 - 2 * i if i < size else _CONSTANT
        vectors[0, i] = factors.power[first + i] if i < size else 1.0
    value = 0.0
    for _ in range(8 * size + 8):
        value = 0.0
        for j in range(size + 1):
            vectors[1, j] = 0.0
        for i in range(size + 1):
            cost = _cost(table, factors, first, basis[i])
            value += cost * vectors[0, i]
            for j in range(size + 1):
                vectors[1, j] += cost * inverse[i, j]
        entering, best = _CONSTANT, -vectors[1, size]
        for member in range(-1 - 2 * size, -1):
            price = vectors[1, (-2 - member) >> 1]
            reduced = _cost(table, factors, first, member) + (price if member & 1 else -price)
            if reduced < best:
                entering, best = member, reduced
        for c in range(table.start[t], table.start[t + 1]):
            column = table.candidate[c]
            reduced = table.log_value[column] - vectors[1, size]
            for k in range(factors.start[column], factors.start[column + 1]):
                reduced -= vectors[1, table.place[factors.variable[k]]] * factors.power[k]
            if reduced < best:
                entering, best = column, reduced
        if best > -1e-9 or not _pivot(table, factors, size, entering):
            break
    return value


@subkernel
def _pivot(table: CircuitTable, factors: Factors, size: int, entering: int) -> bool:
    inverse, vectors = table.inverse, table.vectors
    leaving, step = -1, math.inf
    for i in range(size + 1):
        if entering < _CONSTANT:
            rate = inverse[i, (-2 - entering) >> 1] * (-1.0 if entering & 1 else 1.0)
        else:
            rate = inverse[i, size]
        if entering >= 0:
            for k in range(factors.start[entering], factors.start[entering + 1]):
                rate += inverse[i, table.place[factors.variable[k]]] * factors.power[k]
        vectors[2, i] = rate
        if rate > 1e-9 and vectors[0, i] / rate < step:
            leaving, step = i, vectors[0, i] / rate
    if leaving < 0:
        return False
    for j in range(size + 1):
        inverse[leaving, j] /= vectors[2, leaving]
    for i in range(size + 1):
        if i != leaving:
            vectors[0, i] = max(0.0, vectors[0, i] - step * vectors[2, i])
            for j in range(size + 1):
                inverse[i, j] -= vectors[2, i] * inverse[leaving, j]
    vectors[0, leaving] = step
    table.basis[leaving] = entering
    return True


@subkernel
def _append_cut(
    table: CircuitTable,
    factors: Factors,
    target: int,
    lower: Floats,
    point: Floats,
    tolerance: float,
    rows: Rows,
) -> None:
    """Recompute r and C from the weights alone, so that a poor pivot cannot make the cut wrong."""
    basis, vectors = table.basis, table.vectors
    first = factors.start[target]
    size = factors.start[target + 1] - first
    total, degree = 0.0, 0.0
    for i in range(size + 1):
        if basis[i] < _CONSTANT or vectors[0, i] < 1e-12:
            vectors[0, i] = 0.0
        total += vectors[0, i]
        vectors[3, i] = factors.power[first + i] if i < size else 0.0
        degree += vectors[3, i]
    log_bound = 0.0
    for i in range(size + 1):
        vectors[0, i] /= total
        if basis[i] >= 0:
            log_bound += vectors[0, i] * table.log_value[basis[i]]
            for k in range(factors.start[basis[i]], factors.start[basis[i] + 1]):
                vectors[3, table.place[factors.variable[k]]] -= vectors[0, i] * factors.power[k]
    for i in range(size):
        rest = vectors[3, i]
        log_bound += rest * table.log_range[factors.variable[first + i], 1 if rest > 0.0 else 0]
    bound = math.exp(log_bound) * (1.0 + 1e-12 * degree)

    end = rows.start[rows.size[0]]
    rows.column[end], rows.value[end] = target, 1.0 if point[target] > 0.0 else -1.0
    constant, violation, entries = 0.0, abs(point[target]), 1
    for i in range(size + 1):
        if basis[i] == _CONSTANT:
            constant = bound * vectors[0, i]
        elif vectors[0, i] > 0.0:
            # A slope that underflowed would drop its monomial; a larger one only weakens the cut.
            slope = bound * vectors[0, i] * math.exp(max(-table.log_value[basis[i]], -400.0))
            rows.column[end + entries] = basis[i]
            rows.value[end + entries] = -slope if lower[basis[i]] >= 0.0 else slope
            violation += rows.value[end + entries] * point[basis[i]]
            entries += 1
    if 1e-100 < bound < 1e100 and tolerance < violation - constant < math.inf:
        close_cut(rows, end + entries, constant, CIRCUIT, 0.0)
