"""A nonlinear program with its definitions put back by the chain rule, as the user wrote it.

An equality for each definition lets the iterates drift off a function's graph, where a convex
objective is no longer convex and a root or a quotient can be far from its variable.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.evaluation import Tape, row_value
from pyomo_sonc.nlp.program import NonlinearProgram, pattern
from pyomo_sonc.support.compiled import kernel

_WIDEST = 40  # a definition in more variables keeps its equality, or the Hessian would be dense
_DEEPEST = 40  # and so does one this far down a chain, as each level is a pass over all of them


class Products(NamedTuple):
    """out[target[k]] += left[first[k]] * right[second[k]], for each k in turn."""

    target: Ints
    first: Ints
    second: Ints


@kernel
def add_products(products: Products, left: Floats, right: Floats, out: Floats) -> None:
    """`right` may be `out` itself."""
    for k in range(len(products.target)):
        out[products.target[k]] += left[products.first[k]] * right[products.second[k]]


@kernel
def define(tape: Tape, rows: Ints, columns: Ints, sides: Floats, point: Floats) -> None:
    """Solve each row, which is `sum - column = side`, for its column."""
    for k in range(len(rows)):
        point[columns[k]] = 0.0
        point[columns[k]] = row_value(tape, 1 + rows[k], point) - sides[rows[k]]


class CondensedProgram:
    """Over the variables `columns` of the lifted program. A definition's bounds become a row."""

    _source: Ints
    _defining: Ints
    _defined: Ints

    def __init__(
        self, lifted: NonlinearProgram, defined: Ints, lower: Floats, upper: Floats
    ) -> None:
        """`defined` has, for each row, the variable that it defines, or -1."""
        self._lifted = lifted
        self._plan_sensitivities(defined)
        is_gone = np.zeros(lifted.size, dtype=bool)
        is_gone[self._defined] = True
        self.columns = np.flatnonzero(~is_gone)
        self._kept = np.setdiff1d(np.arange(lifted.rows), self._defining)
        self._bounded = np.flatnonzero(is_gone & ((lower > -math.inf) | (upper < math.inf)))
        self.row_lower = np.append(lifted.row_lower[self._kept], lower[self._bounded])
        self.row_upper = np.append(lifted.row_upper[self._kept], upper[self._bounded])
        self.size, self.rows = len(self.columns), len(self.row_lower)
        self._source = (np.cumsum(~is_gone) - 1)[self._source]
        self._plan_jacobian()
        self._plan_hessian()
        self._point = np.full(lifted.size, math.nan)
        self._slopes: tuple[Floats, Floats] | None = None
        self.evaluation_work = 2e-5 + 1.6 * lifted.evaluation_work

    def _plan_sensitivities(self, defined: Ints) -> None:
        """Choose the definitions that go, level by level, and lay out each one's gradient.

        That of variable v is in the slots from `_start[v]` on, by the variables in `_source`.
        """
        size, (rows, columns, _) = self._lifted.size, self._lifted.jacobian
        self._start, self._count = np.arange(size), np.ones(size, dtype=np.int64)
        self._source = np.arange(size)
        entries = np.flatnonzero((defined[rows] >= 0) & (defined[rows] != columns))
        is_open = np.zeros(size, dtype=bool)
        is_open[defined[rows[entries]]] = True
        forward, used = [np.zeros((3, 0), dtype=np.int64)], [entries[:0]]
        for _ in range(_DEEPEST):
            if not len(entries):
                break
            is_late = np.isin(rows[entries], rows[entries[is_open[columns[entries]]]])
            ready, entries = entries[~is_late], entries[is_late]
            is_open[defined[rows[ready]]] = False
            which, slots = self._expand(columns[ready])
            owners, _, _ = pattern(defined[rows[ready[which]]], self._source[slots], size)
            ready = ready[np.bincount(owners, minlength=size)[defined[rows[ready]]] <= _WIDEST]
            which, slots = self._expand(columns[ready])
            owners, sources, target = pattern(
                defined[rows[ready[which]]], self._source[slots], size
            )
            gone, first, count = np.unique(owners, return_index=True, return_counts=True)
            self._start[gone], self._count[gone] = len(self._source) + first, count
            forward.append(np.array([len(self._source) + target, ready[which], slots]))
            self._source = np.append(self._source, sources)
            used.append(ready)
        self._forward = Products(*np.hstack(forward))
        entries = np.concatenate(used)
        self._defining = rows[entries][np.diff(rows[entries], prepend=-1) != 0]
        self._defined = defined[self._defining]
        entries = entries[::-1].copy()
        self._backward = Products(columns[entries], entries, defined[rows[entries]])

    def _expand(self, variables: Ints) -> tuple[Ints, Ints]:
        """Every slot of each variable's gradient, after that variable's place in the list."""
        counts = self._count[variables]
        which = np.repeat(np.arange(len(variables)), counts)
        return which, np.arange(len(which)) + (self._start[variables] - np.cumsum(counts) + counts)[
            which
        ]

    def _plan_jacobian(self) -> None:
        rows, columns, _ = self._lifted.jacobian
        number = np.full(self._lifted.rows, -1)
        number[self._kept] = np.arange(len(self._kept))
        entries = np.flatnonzero(number[rows] >= 0)
        self._outer = Products(columns[entries], entries, number[rows[entries]])
        row = np.append(self._outer.second, np.arange(len(self._kept), self.rows))
        which, slots = self._expand(np.append(columns[entries], self._bounded))
        self.jacobian = pattern(row[which], self._source[slots], self.size)
        entries = np.append(entries, np.full(len(self._bounded), len(rows)))  # the slope 1
        self._chain = Products(self.jacobian[2], entries[which], slots)

    def _plan_hessian(self) -> None:
        """As T' (H T), where H is the lifted Hessian and T holds the gradients."""
        rows, columns, _ = self._lifted.hessian
        entries = np.append(np.arange(len(rows)), np.flatnonzero(rows != columns))
        rows, columns = (
            np.append(rows, columns[rows != columns]),
            np.append(columns, rows[rows != columns]),
        )
        which, slots = self._expand(columns)
        rows, columns, target = pattern(rows[which], self._source[slots], self.size)
        self._right, self._half_size = Products(target, entries[which], slots), len(rows)
        which, slots = self._expand(rows)
        is_lower = self._source[slots] >= columns[which]
        which, slots = which[is_lower], slots[is_lower]
        self.hessian = pattern(self._source[slots], columns[which], self.size)
        self._left = Products(self.hessian[2], which, slots)

    def lift(self, point: Floats) -> Floats:
        """The point with its definitions."""
        if not np.array_equal(point, self._point[self.columns]):
            lifted, self._slopes = self._lifted, None
            self._point[self.columns] = point
            define(lifted.tape, self._defining, self._defined, lifted.row_lower, self._point)
        return self._point

    def _first_order(self, point: Floats) -> tuple[Floats, Floats]:
        """The lifted Jacobian's entries followed by a 1, and the variables' gradients."""
        full = self.lift(point)
        if self._slopes is None:
            entries = np.append(self._lifted.jacobian_entries(full), 1.0)
            gradients = np.zeros(len(self._source))
            gradients[: len(full)] = 1.0
            add_products(self._forward, entries, gradients, gradients)
            self._slopes = entries, gradients
        return self._slopes

    def objective(self, point: Floats) -> float:
        return self._lifted.objective(self.lift(point))

    def constraints(self, point: Floats) -> Floats:
        full = self.lift(point)
        return np.append(self._lifted.constraints(full)[self._kept], full[self._bounded])

    def gradient(self, point: Floats) -> Floats:
        adjoint = self._lifted.gradient(self.lift(point))
        add_products(self._backward, self._first_order(point)[0], adjoint, adjoint)
        return adjoint[self.columns]

    def jacobian_entries(self, point: Floats) -> Floats:
        out = np.zeros(len(self.jacobian[0]))
        add_products(self._chain, *self._first_order(point), out)
        return out

    def hessian_entries(self, point: Floats, weight: float, duals: Floats) -> Floats:
        full, (entries, gradients), duals = (
            self.lift(point),
            self._first_order(point),
            np.array(duals),
        )
        adjoint = weight * self._lifted.gradient(full)
        adjoint[self._bounded] += duals[len(self._kept) : self.rows]
        add_products(self._outer, entries, duals, adjoint)
        add_products(self._backward, entries, adjoint, adjoint)
        weights = np.zeros(self._lifted.rows)
        weights[self._kept] = duals[: len(self._kept)]
        weights[self._defining] = adjoint[self._defined]
        half, out = np.zeros(self._half_size), np.zeros(len(self.hessian[0]))
        add_products(
            self._right, self._lifted.hessian_entries(full, weight, weights), gradients, half
        )
        add_products(self._left, half, gradients, out)
        return out
