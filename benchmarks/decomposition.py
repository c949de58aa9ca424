"""Time the decomposition solvers on the two examples, with and without circuit cuts.

    python benchmarks/decomposition.py [EXAMPLE [SOLVER ...]]

The solver "enumeration" fixes every combination of the discrete choices and calls sonc_bb,
with a constraint that the cost be no worse than the best so far.
"""

from __future__ import annotations

import itertools
import math
import runpy
import sys
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_sonc  # noqa: F401  (registers the solvers)

EXAMPLES = Path(__file__).parents[1] / "examples"
SOLVERS = {
    "process_network": ["sonc_gloa", "sonc_lbb", "sonc_bb", "enumeration"],
    "pump_station": ["sonc_goa", "sonc_bb", "enumeration"],
}


def load(example: str) -> Any:
    return runpy.run_path(str(EXAMPLES / f"{example}.py"))["model"]


def solved(model: Any, solver: str, circuits: bool) -> tuple[float, int]:
    """The minimum, and the number of iterations or nodes."""
    results = pyo.SolverFactory(solver).solve(model, sonc=circuits)
    pyo.assert_optimal_termination(results)
    steps = results.extra_info.nodes if solver == "sonc_bb" else results.solver.iterations
    return results.problem.upper_bound, steps


def enumerated(model: Any) -> tuple[float, int]:
    """Each disjunction of the examples has two disjuncts, so its first one decides it."""
    choices = [v for v in model.component_data_objects(pyo.Var) if v.is_integer()]
    disjunctions = model.component_data_objects(Disjunction)
    choices += [disjunction.disjuncts[0].binary_indicator_var for disjunction in disjunctions]
    model.improvement = pyo.Constraint(pyo.Any)
    solver, values = pyo.SolverFactory("sonc_bb"), []
    for combination in itertools.product(*(range(v.lb, v.ub + 1) for v in choices)):
        for variable, value in zip(choices, combination, strict=True):
            variable.fix(value)
        values.append(solver.solve(model, load_solutions=False).problem.upper_bound)
        if values[-1] == min(values) < math.inf:
            model.improvement[0] = model.cost.expr <= values[-1]
    return min(values), len(values)


def main(arguments: list[str]) -> None:
    pyo.SolverFactory("sonc_bb").solve(load("pooling"))  # loads the compiled kernels
    print("| example | solver | circuit cuts | minimum | iterations or nodes | CPU seconds |")
    for example in arguments[:1] or SOLVERS:
        for solver in arguments[1:] or SOLVERS[example]:
            is_enumeration = solver == "enumeration"
            for circuits in (True,) if is_enumeration else (True, False):
                model, started = load(example), time.process_time()
                value, steps = (
                    enumerated(model) if is_enumeration else solved(model, solver, circuits)
                )
                seconds = time.process_time() - started
                cells = example, solver, circuits, f"{value:.4f}", steps, f"{seconds:.1f}"
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
