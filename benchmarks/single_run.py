"""One timed solve of one instance, in a process of its own. Used by compare.py."""

from __future__ import annotations

import ast
import json
import logging
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import identify_variables

from pyomo_sonc.cli.model_file import load_model

FACTORY_NAMES = {"sonc_bb": "sonc_bb", "scip": "scip_direct", "gurobi": "gurobi_direct_minlp"}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
_COMMON_OPTIONS = {"threads": 1, "rel_gap": 1e-4, "abs_gap": 1e-6}
_START_UP_SECONDS = 90
_STATUSES = {
    "convergenceCriteriaSatisfied": "optimal",
    "provenInfeasible": "infeasible",
    "maxTimeLimit": "time limit",
}


@dataclass(frozen=True)
class Run:
    """`value` and `bound` are in the model's own sense, and None where there is none."""

    instance: str
    solver: str
    status: str
    seconds: float
    sign: int = 1
    """-1 where the model maximises."""
    value: float | None = None
    bound: float | None = None
    violation: float = 0.0
    message: str = ""


@dataclass(frozen=True)
class Contender:
    """A solver as named on the command line: NAME[+sonc][:OPTION=VALUE]..."""

    factory_name: str
    with_cuts: bool
    options: dict[str, Any]

    @staticmethod
    def parse(text: str) -> Contender:
        head, *settings = text.split(":")
        name = head.removesuffix("+sonc")
        if name not in FACTORY_NAMES or not all("=" in setting for setting in settings):
            raise ValueError(f"write {'|'.join(FACTORY_NAMES)}[+sonc][:OPTION=VALUE], not {text!r}")
        pairs = (setting.split("=", 1) for setting in settings)
        return Contender(FACTORY_NAMES[name], name != head, {k: _literal(v) for k, v in pairs})

    def solve(self, model: pyo.ConcreteModel, seconds: float) -> Any:
        start = time.perf_counter()
        if self.with_cuts:
            pyo.TransformationFactory("sonc.bound").apply_to(model, time_limit=seconds / 2)
        return SolverFactory(self.factory_name).solve(
            model,
            time_limit=max(seconds - (time.perf_counter() - start), 0.01),
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **(_COMMON_OPTIONS | self.options),
        )

    def warm_up(self) -> None:
        """Load libraries and compiled kernels before the clock starts."""
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(-2, 2))
        model.n = pyo.Var(bounds=(-2, 2), domain=pyo.Integers)
        model.curve = pyo.Constraint(expr=model.x**2 * model.n <= 1)
        model.cost = pyo.Objective(expr=model.x**6 + model.n**4 - 4 * model.x**3 * model.n)
        self.solve(model, 300)  # under so long a limit, even a small model waits for the kernels


def run_in_process(instance: Path, solver: str, seconds: float) -> Run:
    failed = Run(str(instance), solver, "crash", seconds)
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "run.json")
        try:
            process = subprocess.run(
                [sys.executable, __file__, str(instance), solver, str(seconds), str(answer)],
                env=os.environ | ONE_THREAD,
                capture_output=True,
                timeout=2 * seconds + _START_UP_SECONDS,
            )
        except subprocess.TimeoutExpired:
            return replace(failed, status="overrun", message="it was stopped by force")
        if answer.exists():
            return Run(**json.loads(answer.read_text()))
    last_words = process.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
    if "size-limited license" in last_words:
        return replace(failed, status="licence")
    return replace(failed, message=last_words or f"exit code {process.returncode}")


def measure(instance: str, solver: str, seconds: float) -> Run:
    contender, model = Contender.parse(solver), load_model(instance)
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    contender.warm_up()

    start = time.perf_counter()
    results = contender.solve(model, seconds)
    elapsed = time.perf_counter() - start

    status = _STATUSES.get(results.termination_condition.name, results.termination_condition.name)
    sign = 1 if objective is None else int(objective.sense)
    run = Run(instance, solver, status, elapsed, sign, bound=_finite(results.objective_bound))
    if results.solution_status.name not in ("optimal", "feasible"):
        return run
    results.solution_loader.load_vars()
    goal = 0.0 if objective is None else objective.expr
    return replace(run, value=float(pyo.value(goal)), violation=violation(constraints, goal))


def violation(constraints: list[Any], goal: Any) -> float:
    """The worst violation of a constraint, bound or integrality, relative to max(1, |side|)."""
    expressions = [goal, *(constraint.body for constraint in constraints)]
    used = {id(v): v for e in expressions for v in identify_variables(e, include_fixed=False)}
    errors = [abs(v.value - round(v.value)) for v in used.values() if v.is_integer()]
    for item in [*constraints, *used.values()]:
        level = item()
        if not math.isfinite(level):
            return math.inf
        for side, direction in ((item.lb, -1), (item.ub, 1)):
            if side is not None:
                errors.append(direction * (level - side) / max(1, abs(side)))
    return max([0.0, *errors])


def _finite(number: float | None) -> float | None:
    return number if number is not None and abs(number) < 1e20 else None


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    path, name, limit, destination = sys.argv[1:]
    Path(destination).write_text(json.dumps(asdict(measure(path, name, float(limit)))))
