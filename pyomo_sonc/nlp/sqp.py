"""Local solves of small programs by Uno's filter SQP or, where Uno has no wheel, SciPy's SLSQP."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.held_ctrl_c import HeldCtrlC
from pyomo_sonc.nlp.program import Program
from pyomo_sonc.support.deadline import Deadline

try:
    import unopy
except ImportError:
    unopy = None

_UNO_LOCK = threading.Lock()  # its QP solver keeps global state
_MOST_VARIABLES = 150  # up to here it is the fastest method, and beyond its failures take seconds
_MOST_ENTRIES = 2_500_000  # of the Jacobian, were it dense: its factors may be


def suits(program: Program) -> bool:
    return program.size <= _MOST_VARIABLES and program.size * program.rows <= _MOST_ENTRIES


def solve_by_sqp(
    program: Program,
    start: Floats,
    lower: Floats,
    upper: Floats,
    deadline: Deadline,
    iterations: int,
) -> tuple[Floats, float]:
    """The last point, and the work spent."""
    method = _slsqp if unopy is None else _uno
    try:
        point, steps = method(program, start, lower, upper, deadline, iterations)
    except (RuntimeError, ValueError, ArithmeticError):
        point, steps = start, iterations
    entries = len(program.hessian[2]) + len(program.jacobian[2])
    dense = program.size * (program.size + program.rows)
    return point, 3e-4 + steps * (1e-4 + 3e-8 * entries + 6e-8 * dense)


def _writing(function: Callable[..., Floats]) -> Callable[..., None]:
    def write(*arguments: Any) -> None:
        arguments[-1][:] = function(*arguments[:-1])

    return write


def _set_constraints(model: Any, program: Program) -> None:
    """Uno gives the factors of a basis five times the Jacobian's entries.

    Where they need more, its Fortran code prints a complaint that no option silences. So a slack
    row of explicit zeros makes room for dense factors.
    """
    rows, columns, _ = program.jacobian
    count, entries, rank = program.rows, len(rows), min(program.rows, program.size)
    zeros = max(0, (rank * count - rank * rank // 2 + 2 * count) // 5 - entries)
    slack = [1.0] * (zeros > 0)

    def write_values(point: Floats, out: Floats) -> None:
        out[:count], out[count:] = program.constraints(point), 0.0

    def write_jacobian(point: Floats, out: Floats) -> None:
        out[:entries], out[entries:] = program.jacobian_entries(point), 0.0

    model.set_constraints(
        count + len(slack),
        write_values,
        np.append(program.row_lower, np.negative(slack)),
        np.append(program.row_upper, slack),
        entries + zeros,
        rows.tolist() + [count] * zeros,
        columns.tolist() + [0] * zeros,
        write_jacobian,
    )


def _uno(
    program: Program,
    start: Floats,
    lower: Floats,
    upper: Floats,
    deadline: Deadline,
    iterations: int,
) -> tuple[Floats, int]:
    def objective(point: Floats) -> float:
        ctrl_c.reclaim()
        return program.objective(point)

    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, program.size, lower, upper, unopy.ZERO_BASED_INDEXING
    )
    model.set_objective(unopy.MINIMIZE, objective, _writing(program.gradient))
    if program.rows:
        _set_constraints(model, program)
    rows, columns, _ = program.hessian
    model.set_lagrangian_hessian(
        len(rows), unopy.LOWER_TRIANGLE, rows.tolist(), columns.tolist(),
        _writing(program.hessian_entries),
    )  # fmt: skip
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
    return np.array(result.primal_solution[: program.size]), result.number_subproblems_solved


def _slsqp(
    program: Program,
    start: Floats,
    lower: Floats,
    upper: Floats,
    deadline: Deadline,
    iterations: int,
) -> tuple[Floats, int]:
    from scipy import optimize

    def jacobian(point: Floats) -> Floats:
        matrix = np.zeros((program.rows, program.size))
        matrix[program.jacobian[:2]] = program.jacobian_entries(point)
        return matrix

    def stop_at_deadline(_: Any) -> None:
        if deadline.expired():
            raise TimeoutError

    rows = optimize.NonlinearConstraint(
        program.constraints, program.row_lower, program.row_upper, jac=jacobian
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            result = optimize.minimize(
                program.objective,
                start,
                jac=program.gradient,
                method="SLSQP",
                bounds=optimize.Bounds(lower, upper),
                constraints=[rows] if program.rows else [],
                callback=stop_at_deadline,
                options={"maxiter": 3 * iterations, "ftol": 1e-12},
            )
        except TimeoutError:
            return start, iterations
    return result.x, 3 * result.get("nit", 1)
