"""Time the decomposition solvers on the two examples, with and without circuit cuts.

    python benchmarks/decomposition.py [EXAMPLE [SOLVER ...]]

The solver "enumeration" fixes the discrete choices and calls sonc_bb. Its time is extrapolated from
a seeded sample of the combinations, and flatters it: each solve has the minimum as a cutoff.
"""

from __future__ import annotations

import itertools
import random
import runpy
import sys
import time
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_sonc.search.warm_up import ensure_compiled

EXAMPLES = Path(__file__).parents[1] / "examples"
SAMPLE = 100
SOLVERS = {
    "process_network": ["sonc_gloa", "sonc_lbb", "sonc_bb", "enumeration"],
    "pump_station": ["sonc_goa", "sonc_bb", "enumeration"],
}


def load(example: str) -> Any:
    return runpy.run_path(str(EXAMPLES / f"{example}.py"))["model"]


def solved(model: Any, solver: str, circuits: bool) -> tuple[float, int, float]:
    """The minimum, the number of iterations or nodes, and the CPU seconds."""
    started = time.process_time()
    results = pyo.SolverFactory(solver).solve(model, sonc=circuits)
    pyo.assert_optimal_termination(results)
    steps = results.extra_info.nodes if solver == "sonc_bb" else results.solver.iterations
    return results.problem.upper_bound, steps, time.process_time() - started


def enumerated(model: Any) -> tuple[float, int, float]:
    """Each disjunction of the examples has two disjuncts, so its first one decides it."""
    minimum = solved(model.clone(), "sonc_bb", True)[0]
    model.cutoff = pyo.Constraint(expr=model.cost.expr <= minimum)
    choices = [v for v in model.component_data_objects(pyo.Var) if v.is_integer()]
    disjunctions = model.component_data_objects(Disjunction)
    choices += [disjunction.disjuncts[0].binary_indicator_var for disjunction in disjunctions]
    combinations = list(itertools.product(*(range(v.lb, v.ub + 1) for v in choices)))
    solver, started = pyo.SolverFactory("sonc_bb"), time.process_time()
    for combination in random.Random(0).sample(combinations, SAMPLE):
        for variable, value in zip(choices, combination, strict=True):
            variable.fix(value)
        solver.solve(model, load_solutions=False)
    return minimum, len(combinations), (time.process_time() - started) * len(combinations) / SAMPLE


def main(arguments: list[str]) -> None:
    ensure_compiled()
    solved(load("pooling"), "sonc_bb", True)  # loads the libraries
    print("| example | solver | circuit cuts | minimum | iterations or nodes | CPU seconds |")
    for example in arguments[:1] or SOLVERS:
        for solver in arguments[1:] or SOLVERS[example]:
            is_enumeration = solver == "enumeration"
            for circuits in (True,) if is_enumeration else (True, False):
                model = load(example)
                found = enumerated(model) if is_enumeration else solved(model, solver, circuits)
                cells = example, solver, circuits, f"{found[0]:.4f}", found[1], f"{found[2]:.1f}"
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
