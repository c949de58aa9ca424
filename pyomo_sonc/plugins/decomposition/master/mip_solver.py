"""Any of Pyomo's MIP solvers behind one call, with a time limit and a dual bound."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Termination
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_sonc.errors import OptionError
from pyomo_sonc.plugins.decomposition.master.mip_runs import new_solver, own_turn, run_solver
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import sense_of

MASTER_GAP = 1e-5
"""Below the overall gap, so that the master's dual bound can close that."""
MIP_TOLERANCE = 1e-6
"""A MIP solver prunes nodes this close to its incumbent, and leaves them out of its bound."""

_WITH_BOUND = (Termination.optimal, Termination.maxTimeLimit, Termination.maxIterations)
_LEAST_SECONDS = 0.01  # some interfaces take a limit of 0 for none
# Masters are many and small, and HiGHS's sub-MIPs, restarts and strong branching triple their time.
_HIGHS_OPTIONS = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "threads": 1,
}
# HiGHS calls some feasible masters infeasible with its presolve, and misses the optimum of others
# without it. So each is solved both ways, and the weaker claim counts.
_HIGHS_VARIANTS = ({"presolve": "off"}, {"presolve": "on"})


@dataclass(frozen=True)
class MipAnswer:
    """What the MIP solver says of a master problem."""

    termination: Termination
    bound: float
    """The solver's dual bound, never its incumbent, in the minimising sense."""
    is_loaded: bool


_TOO_LATE = MipAnswer(Termination.maxTimeLimit, -math.inf, False)


class MipSolver:
    """`arguments` go to the solver's `solve`, and override `gap` and `threads`."""

    def __init__(
        self,
        name: str,
        arguments: Mapping[str, Any],
        deadline: Deadline,
        gap: float = MASTER_GAP,
        threads: int = 0,
    ) -> None:
        self._name, self._arguments, self._deadline = name, dict(arguments), deadline
        shared = {"threads": threads} if threads else {}
        self._variants: list[dict[str, Any]] = [{}]
        if "highs" in name:
            shared_by_both = {**_HIGHS_OPTIONS, "mip_rel_gap": gap, **shared}
            # Pyomo updates its persistent model outside the capture of HiGHS's output.
            shared_by_both["output_flag"] = bool(arguments.get("tee"))
            self._variants = [shared_by_both | variant for variant in _HIGHS_VARIANTS]
        elif "gurobi" in name:
            self._variants = [{"mipgap": gap, **shared}]
        self.forget()
        with own_turn(deadline) as is_own_turn:
            if is_own_turn and not _is_available(name):
                raise OptionError(f"the mip_solver '{name}' is not available")

    def forget(self) -> None:
        """Start afresh. A persistent interface is slow to follow a model that changes wholly."""
        self._solvers: list[Any] = []

    def solve(self, model: Any) -> MipAnswer:
        """Load a solution if there is one. No ending raises."""
        with own_turn(self._deadline) as is_own_turn:
            if not is_own_turn:
                return _TOO_LATE
            self._solvers = self._solvers or [new_solver(self._name) for _ in self._variants]
            runs = zip(self._solvers, self._variants, strict=True)
            claims = [self._claim(solver, model, options) for solver, options in runs]
        answer, results = min(claims, key=lambda claim: (not claim[0].is_loaded, claim[0].bound))
        if answer.is_loaded:
            results.solver.status = SolverStatus.ok  # or Pyomo would warn about a limit
            model.solutions.load_from(results)
        return replace(answer, bound=min(claim.bound for claim, _ in claims))

    def _claim(self, solver: Any, model: Any, options: Mapping[str, Any]) -> tuple[MipAnswer, Any]:
        """What one run says, and the results from which its solution can be loaded."""
        if self._deadline.expired():
            return _TOO_LATE, None
        if isinstance(solver, PersistentSolver):
            solver.set_instance(model)
        results = run_solver(self._name, solver, model, self._keywords(options), self._deadline)
        termination = results.solver.termination_condition
        if termination not in _WITH_BOUND:
            is_infeasible = termination == Termination.infeasible
            return MipAnswer(termination, math.inf if is_infeasible else -math.inf, False), None
        has_point = len(results.solution) > 0 and len(results.solution(0).variable) > 0
        sign = sense_of(model)
        bound = results.problem.lower_bound if sign > 0 else results.problem.upper_bound
        is_known = isinstance(bound, int | float) and math.isfinite(bound)
        return MipAnswer(termination, sign * bound if is_known else -math.inf, has_point), results

    def _keywords(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        keywords = {**self._arguments, "load_solutions": False}
        options = dict(keywords.pop("options", {}))
        given = {key.lower() for key in options}
        options |= {key: value for key, value in defaults.items() if key not in given}
        seconds = max(self._deadline.remaining(), _LEAST_SECONDS)
        if math.isfinite(seconds):
            seconds = min(seconds, keywords.pop("timelimit", None) or math.inf)
            # Gurobi's and CPLEX's older interfaces ignore the keyword, or kill the solver by it.
            if self._name.startswith(("gurobi", "cplex")):
                own = [options.pop(key) for key in list(options) if key.lower() == "timelimit"]
                options["timelimit"] = min([seconds, *own])
            else:
                takes_fractions = seconds < 1 or "highs" in self._name
                keywords["timelimit"] = seconds if takes_fractions else math.ceil(seconds)
        return keywords | ({"options": options} if options else {})


def _is_available(name: str) -> bool:
    with LoggingIntercept(module="pyomo.opt", level=logging.WARNING):
        return bool(new_solver(name).available(exception_flag=False))
