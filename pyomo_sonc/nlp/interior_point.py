"""Local solves by POUNCE, a port of Ipopt, where the cheaper methods fail or do not converge."""

from __future__ import annotations

import os
import threading
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.program import Program
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.first_use import off_the_clock
from pyomo_sonc.support.interruption import run_aside

_GRACE = 0.2  # seconds for the last iteration; a factorisation that takes longer is left behind
_IMPORT_LOCK = threading.Lock()
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "tol": 1e-7,
    "constr_viol_tol": 1e-9,  # below the search's tolerance
    "acceptable_constr_viol_tol": 1e-9,
    "bound_relax_factor": 0.0,  # a bound may be the end of a function's domain
    "feral_min_par_flops": 1e300,  # one thread
    # Its second opinions repeat a failed solve from the same start; the search has better ones.
    "mu_strategy_fallback": "no",
    "feral_increase_quality_retry": "no",
    "feral_infeasibility_scaling_retry": "no",
    "infeasibility_mu_strategy_retry": "no",
    "infeasibility_perturbed_start_retry": "no",
}


@cache
def library() -> Any:
    """None where it has no wheel. It logs to stderr unless the environment says not to."""
    with _IMPORT_LOCK:
        is_ours = "RUST_LOG" not in os.environ
        os.environ.setdefault("RUST_LOG", "off")  # read once, on import
        try:
            import pounce
        except ImportError:
            return None
        finally:
            if is_ours:
                del os.environ["RUST_LOG"]
    return pounce


def solve_by_interior_point(
    program: Program,
    start: Floats,
    lower: Floats,
    upper: Floats,
    deadline: Deadline,
    iterations: int,
) -> tuple[Floats, float]:
    """The last point, and the work spent."""
    with off_the_clock(deadline):
        if library() is None:
            return start, 0.0
    point, steps, size, own = start, 0, program.size, Deadline(None, deadline)
    # It refuses more equalities than variables, though they may well be redundant.
    surplus = np.count_nonzero(program.row_lower == program.row_upper) - size
    idle = np.zeros(surplus + 1 if surplus > 0 else 0)

    def goes_on(**_: float) -> bool:
        nonlocal steps
        steps += 1
        return steps <= iterations and not own.expired()

    def run() -> None:
        nonlocal point, steps
        callbacks = SimpleNamespace(
            objective=lambda x: program.objective(x[:size]),
            gradient=lambda x: np.append(program.gradient(x[:size]), idle),
            constraints=lambda x: program.constraints(x[:size]),
            jacobianstructure=lambda: program.jacobian[:2],
            jacobian=lambda x: program.jacobian_entries(x[:size]),
            hessianstructure=lambda: program.hessian[:2],
            hessian=lambda x, duals, weight: program.hessian_entries(x[:size], weight, duals),
            intermediate=goes_on,
        )
        bounds = np.append(lower, idle - 1.0), np.append(upper, idle + 1.0)
        sides = program.row_lower, program.row_upper
        try:
            solver = library().Problem(size + len(idle), program.rows, callbacks, *bounds, *sides)
            for name, value in {**_OPTIONS, "max_iter": iterations}.items():
                solver.add_option(name, value)
            with np.errstate(all="ignore"):
                point = np.array(solver.solve(np.append(start, idle))[0][:size])
        except BaseException:  # a panic in Rust is no Exception; no signal reaches this thread
            steps = iterations

    run_aside(run, own.interrupt, deadline, _GRACE)
    return point, 2e-3 + steps * work_per_step(program)


def work_per_step(program: Program) -> float:
    entries = program.size + program.rows + len(program.jacobian[0]) + len(program.hessian[0])
    return 4e-4 + 7e-7 * entries
