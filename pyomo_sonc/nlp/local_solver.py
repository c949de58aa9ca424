"""Local solves by Uno's filter SQP or, where Uno has no wheel, by SciPy's SLSQP.

Neither is believed: whoever asks for a point checks it.
"""

from __future__ import annotations

import math
import threading
import warnings
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.evaluation import add_gradients, add_hessian, evaluate, factor_pairs, record
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.nlp.held_ctrl_c import HeldCtrlC
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

try:
    import unopy
except ImportError:
    unopy = None

_UNO_LOCK = threading.Lock()  # its QP solver keeps global state
_MOST_VARIABLES_UNO, _MOST_VARIABLES_SLSQP = 1500, 300  # one iteration cannot be interrupted
_MOST_FREEDOM = 300  # an SQP step takes time cubic in the dimension that the constraints leave
_OFF_THE_TIP = 1e-6


class LocalSolver:
    """Works on the variables followed by the definitions, which are equalities here."""

    def __init__(self, problem: Problem) -> None:
        flat = problem.flattened()
        self.work = 0.0
        self._size, self._tape = flat.size, record(flat)
        self._lower = np.array([c.lower for c in flat.constraints], dtype=float)
        self._upper = np.array([c.upper for c in flat.constraints], dtype=float)
        self._values = np.zeros(1 + len(flat.constraints))
        start, variable, _ = self._tape.factors
        row_ends = start[self._tape.term_start]
        row = np.repeat(np.arange(len(self._values)) - 1, np.diff(row_ends))
        *self._jacobian, slots = self._pattern(row[row_ends[1] :], variable[row_ends[1] :])
        self._jacobian_slots = np.append(variable[: row_ends[1]], slots)
        *self._hessian, self._hessian_slots = self._pattern(*factor_pairs(self._tape))
        self._curved = np.union1d(*self._hessian)
        self._powered = np.zeros(self._size, dtype=bool)
        self._powered[self._hessian[0][np.equal(*self._hessian)]] = True

    def solve(
        self, start: Floats, lower: Floats, upper: Floats, deadline: Deadline, iterations: int = 60
    ) -> Floats | None:
        """A point near a local minimum, with the variables between `lower` and `upper`."""
        free = np.full(self._size - len(lower), math.inf)
        lower, upper = np.append(lower, -free), np.append(upper, free)
        start = np.clip(start, lower, upper)
        limit = _MOST_VARIABLES_SLSQP if unopy is None else _MOST_VARIABLES_UNO
        if not 0 < self._size <= limit or deadline.expired() or not np.isfinite(start).all():
            return None
        if np.count_nonzero((lower < upper)[self._curved]) - len(self._lower) > _MOST_FREEDOM:
            return None
        point = self._run(start, lower, upper, deadline, iterations)
        at_tip = (
            self._powered & (upper - lower > 1e3 * _OFF_THE_TIP) & ((lower == 0) | (upper == 0))
        )
        if point is None or deadline.expired() or not self._is_stuck(point, at_tip):
            return point
        lower = np.where(at_tip & (lower == 0), _OFF_THE_TIP, lower)
        upper = np.where(at_tip & (upper == 0), -_OFF_THE_TIP, upper)
        return self._run(np.clip(point, lower, upper), lower, upper, deadline, iterations)

    def _is_stuck(self, point: Floats, suspects: Bools) -> bool:
        """Whether a violated row has lost its slope, as x**2 <= t**2 does at t = 0."""
        suspects = suspects & (np.abs(point) < _OFF_THE_TIP**2)
        if not suspects.any():
            return False
        values, _, (rows, columns, entries) = self.derivatives(point)
        is_violated = np.maximum(self._lower - values, values - self._upper) > FEASIBILITY_TOLERANCE
        return bool((is_violated[rows] & suspects[columns] & (np.abs(entries) < 1e-9)).any())

    def _run(
        self, start: Floats, lower: Floats, upper: Floats, deadline: Deadline, iterations: int
    ) -> Floats | None:
        method = self._slsqp if unopy is None else self._uno
        try:
            point, steps = method(start, lower, upper, deadline, iterations)
        except (RuntimeError, ValueError, ArithmeticError):
            point, steps = None, iterations
        entries = len(self._hessian_slots) + len(self._jacobian_slots)
        dense = self._size * (self._size + len(self._lower))
        self.work += 3e-4 + steps * (6e-5 + 3e-8 * entries + 6e-8 * dense)
        return point if point is not None and np.isfinite(point).all() else None

    def derivatives(self, point: Floats) -> tuple[Floats, Floats, tuple[Ints, Ints, Floats]]:
        """The constraints' values, the objective's gradient and the Jacobian's entries."""
        gradient, entries = np.empty(self._size), np.empty(len(self._jacobian[0]))
        self._write_gradient(point, gradient)
        self._write_jacobian(point, entries)
        return self._evaluate(point)[1:].copy(), gradient, (*self._jacobian[:2], entries)  # type: ignore[return-value]

    def _pattern(self, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
        keys, slots = np.unique(first * self._size + second, return_inverse=True)
        return *np.divmod(keys, max(1, self._size)), slots.astype(np.int64)

    def _evaluate(self, point: Floats) -> Floats:
        evaluate(self._tape, np.array(point), self._values, False)
        return self._values

    def _write_constraints(self, point: Floats, out: Floats) -> None:
        out[:] = self._evaluate(point)[1:]

    def _write_gradient(self, point: Floats, out: Floats) -> None:
        out[:] = 0.0
        add_gradients(self._tape, 0, 1, np.array(point), self._jacobian_slots, out)

    def _write_jacobian(self, point: Floats, out: Floats) -> None:
        out[:] = 0.0
        add_gradients(self._tape, 1, len(self._values), np.array(point), self._jacobian_slots, out)

    def _write_hessian(self, point: Floats, weight: float, duals: Floats, out: Floats) -> None:
        out[:] = 0.0
        weights = np.append(weight, duals[: len(self._lower)])
        add_hessian(self._tape, weights, np.array(point), self._hessian_slots, out)

    def _uno(
        self, start: Floats, lower: Floats, upper: Floats, deadline: Deadline, iterations: int
    ) -> tuple[Floats, int]:
        def objective(point: Floats) -> float:
            ctrl_c.reclaim()
            return self._evaluate(point)[0]

        model = unopy.Model(
            unopy.PROBLEM_NONLINEAR, self._size, lower, upper, unopy.ZERO_BASED_INDEXING
        )
        model.set_objective(unopy.MINIMIZE, objective, self._write_gradient)
        if len(self._lower):
            rows, columns = self._jacobian
            model.set_constraints(
                len(self._lower), self._write_constraints, self._lower, self._upper,
                len(rows), rows.tolist(), columns.tolist(), self._write_jacobian,
            )  # fmt: skip
        rows, columns = self._hessian
        model.set_lagrangian_hessian(
            len(rows), unopy.LOWER_TRIANGLE, rows.tolist(), columns.tolist(), self._write_hessian
        )
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate(start)
        with _UNO_LOCK, HeldCtrlC() as ctrl_c:
            solver = unopy.UnoSolver()
            solver.set_preset("filtersqp")
            solver.set_option("logger", "SILENT")
            solver.set_option("max_iterations", iterations)
            solver.set_option("time_limit", min(deadline.remaining(), 1e6))
            solver.set_option("primal_tolerance", 1e-10)
            solver.set_option("dual_tolerance", 1e-8)
            solver.set_termination_callback(lambda *_: ctrl_c.is_pressed or deadline.expired())
            result = solver.optimize(model)
        return np.array(result.primal_solution[: self._size]), result.number_subproblems_solved

    def _slsqp(
        self, start: Floats, lower: Floats, upper: Floats, deadline: Deadline, iterations: int
    ) -> tuple[Floats, int]:
        from scipy import optimize

        def jacobian(point: Floats) -> Floats:
            rows, columns, entries = self.derivatives(point)[2]
            matrix = np.zeros((len(self._lower), self._size))
            matrix[rows, columns] = entries
            return matrix

        def stop_at_deadline(_: Any) -> None:
            if deadline.expired():
                raise TimeoutError

        rows = optimize.NonlinearConstraint(
            lambda x: self._evaluate(x)[1:].copy(), self._lower, self._upper, jac=jacobian
        )
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                result = optimize.minimize(
                    lambda x: (self._evaluate(x)[0], self.derivatives(x)[1]),
                    start,
                    jac=True,
                    method="SLSQP",
                    bounds=optimize.Bounds(lower, upper),
                    constraints=[rows] if len(self._lower) else [],
                    callback=stop_at_deadline,
                    options={"maxiter": 3 * iterations, "ftol": 1e-12},
                )
            except TimeoutError:
                return start, iterations
        return result.x, 3 * result.get("nit", 1)
