"""A nonlinear program with sparse derivatives, in the form that local solvers ask for."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.evaluation import Tape, add_gradients, add_hessian, evaluate, factor_pairs


class Program(Protocol):
    """What a local solver reads."""

    size: int
    rows: int
    row_lower: Floats
    row_upper: Floats
    evaluation_work: float
    """Of the objective and the constraints at one point."""

    @property
    def jacobian(self) -> tuple[Ints, Ints, Ints]:
        """The `pattern` of its entries."""

    @property
    def hessian(self) -> tuple[Ints, Ints, Ints]:
        """The `pattern` of the lower triangle of the Lagrangian's Hessian."""

    def objective(self, point: Floats) -> float: ...

    def constraints(self, point: Floats) -> Floats: ...

    def gradient(self, point: Floats) -> Floats: ...

    def jacobian_entries(self, point: Floats) -> Floats: ...

    def hessian_entries(self, point: Floats, weight: float, duals: Floats) -> Floats: ...


def pattern(rows: Ints, columns: Ints, width: int) -> tuple[Ints, Ints, Ints]:
    """The row and column of each distinct entry, by rows, and which of them each given one is."""
    keys, slots = np.unique(rows * width + columns, return_inverse=True)
    return *np.divmod(keys, max(1, width)), slots.astype(np.int64)


def violations(program: Program, point: Floats) -> Floats:
    values = program.constraints(point)
    return np.maximum(program.row_lower - values, values - program.row_upper)


class NonlinearProgram:
    """Minimise the tape's first row, with the others between `row_lower` and `row_upper`."""

    def __init__(self, tape: Tape, row_lower: Floats, row_upper: Floats) -> None:
        self.tape, self.row_lower, self.row_upper = tape, row_lower, row_upper
        self.size, self.rows = tape.variables, len(row_lower)
        self.evaluation_work = 1e-5 + 2e-8 * len(tape.coefficient) + 4e-8 * len(tape.calls)
        self._values = np.zeros(1 + self.rows)
        self._evaluated: bytes | None = None

    @cached_property
    def jacobian(self) -> tuple[Ints, Ints, Ints]:
        start, variable, _ = self.tape.factors
        row_ends = start[self.tape.term_start]
        row = np.repeat(np.arange(self.rows), np.diff(row_ends[1:]))
        rows, columns, slots = pattern(row, variable[row_ends[1] :], self.size)
        return rows, columns, np.append(variable[: row_ends[1]], slots)

    @cached_property
    def hessian(self) -> tuple[Ints, Ints, Ints]:
        return pattern(*factor_pairs(self.tape), self.size)

    def _evaluate(self, point: Floats) -> Floats:
        if (key := point.tobytes()) != self._evaluated:
            evaluate(self.tape, np.array(point), self._values, False)
            self._evaluated = key
        return self._values

    def objective(self, point: Floats) -> float:
        return float(self._evaluate(point)[0])

    def constraints(self, point: Floats) -> Floats:
        return self._evaluate(point)[1:].copy()

    def gradient(self, point: Floats) -> Floats:
        out = np.zeros(self.size)
        add_gradients(self.tape, 0, 1, np.array(point), self.jacobian[2], out)
        return out

    def jacobian_entries(self, point: Floats) -> Floats:
        out = np.zeros(len(self.jacobian[0]))
        add_gradients(self.tape, 1, 1 + self.rows, np.array(point), self.jacobian[2], out)
        return out

    def hessian_entries(self, point: Floats, weight: float, duals: Floats) -> Floats:
        out = np.zeros(len(self.hessian[0]))
        weights = np.append(weight, duals[: self.rows])
        add_hessian(self.tape, weights, np.array(point), self.hessian[2], out)
        return out
