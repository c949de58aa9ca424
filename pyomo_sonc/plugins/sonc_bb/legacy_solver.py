"""`sonc_bb` in `pyomo.environ.SolverFactory`, which GDPopt, MindtPy and `pyomo solve` use."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Termination
from pyomo.opt.results.solution import SolutionSet

from pyomo_sonc.plugins.sonc_bb.loader import SoncSolutionLoader
from pyomo_sonc.plugins.sonc_bb.options import as_dict, configured
from pyomo_sonc.plugins.sonc_bb.solver import SoncSolver, run
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.support.collector import full_passes_postponed
from pyomo_sonc.translate.translation import sense_of

# Pyomo refuses to load results whose solver status is `error`, and GDPopt and MindtPy raise on
# most termination conditions, so each ending maps to a pair that all three accept.
_ENDINGS = {
    Status.OPTIMAL: (SolverStatus.ok, Termination.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, Termination.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, Termination.unbounded),
    Status.TIME_LIMIT: (SolverStatus.aborted, Termination.maxTimeLimit),
    Status.NODE_LIMIT: (SolverStatus.aborted, Termination.maxIterations),
    Status.INTERRUPTED: (SolverStatus.aborted, Termination.userInterrupt),
    Status.STALLED: (SolverStatus.aborted, Termination.maxIterations),
}

# Pyomo passes these to any solver. They concern files, and sonc_bb writes none.
_FILE_KEYWORDS = ("keepfiles", "solnfile", "solver_io", "file_determinism", "report_timing")


class LegacySoncSolver(LegacySolverWrapper, SoncSolver):
    """Returns normally whatever the status, and keeps no option from one solve to the next."""

    def __init__(self, **options: Any) -> None:
        options.pop("solver_io", None)
        lasting = as_dict(options.pop("options", None)) | as_dict(
            options.pop("solver_options", None)
        )
        super().__init__(**options)
        self.options.update(lasting)

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        for name, value in as_dict(options).items():
            self.options[name] = value

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve the model to global optimality. Keywords override `options`, and both `self`'s."""
        given = as_dict(keywords.pop("options_string", None))
        given |= as_dict(keywords.pop("options", None))
        suffixes = {*(keywords.pop("suffixes", None) or ())}
        named = {k: v for k, v in keywords.items() if k not in _FILE_KEYWORDS and v is not None}
        config = configured(self.config, given, named)
        with full_passes_postponed(config.time_limit):
            results = run(model, config, within=self._outer_deadline)
            legacy = _legacy_results(model, results)
            if results.incumbent_objective is not None:
                hand_over(model, results.solution_loader, legacy, config.load_solutions, suffixes)
            else:
                legacy.solution.__class__ = _NoSolutions
        return legacy


class _NoSolutions(SolutionSet):
    """`pyomo solve --summary` asks for a solution without looking whether there is one."""

    def __call__(self, i: int = 1) -> Solution:
        return super().__call__(i) if len(self) else Solution()


def _legacy_results(model: Any, results: Results) -> SolverResults:
    extra, sign = results.extra_info, sense_of(model)
    legacy = SolverResults()
    solver, problem = legacy.solver, legacy.problem
    solver.name = results.solver_name
    solver.status, solver.termination_condition = _ENDINGS[Status(extra.status)]
    solver.termination_message = solver.message = extra.message
    solver.time = solver.wallclock_time = results.timing_info.wall_time
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = extra.nodes
    solver.statistics.branch_and_bound.number_of_created_subproblems = extra.nodes
    problem.name = model.name
    problem.sense = pyo.minimize if sign > 0 else pyo.maximize
    problem.number_of_objectives = 1
    problem.number_of_variables = extra.variables
    problem.number_of_constraints = extra.constraints
    value, bound = results.incumbent_objective, results.objective_bound
    value = sign * math.inf if value is None else value
    problem.lower_bound, problem.upper_bound = (bound, value) if sign > 0 else (value, bound)
    # Set directly, so that they stay out of the results file.
    legacy.__dict__.update(extra_info=Bunch(**extra.value()), _smap=None, _smap_id=None)
    return legacy


def hand_over(
    model: Any,
    loader: SoncSolutionLoader,
    legacy: SolverResults,
    is_loaded: bool,
    suffixes: Collection[str] = (),
) -> None:
    """Load the solution, or leave it in `legacy` for `model.solutions.load_from`."""
    wanted = {*suffixes, *(name for name, _ in active_import_suffix_generator(model))}
    solution, symbols = _legacy_solution(loader, legacy, wanted)
    if is_loaded:
        loader.load_solution()
    if is_loaded and hasattr(model, "solutions"):  # `pyomo solve` reads the solution from there
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        model.solutions.add_solution(solution, id(symbols))
    # After a limit, GDPopt takes results without a solution to mean an infeasible model.
    if not is_loaded or solution.status is not SolutionStatus.optimal:
        legacy.solution.insert(solution)
        legacy.__dict__["_smap"] = symbols


def _legacy_solution(
    loader: SoncSolutionLoader, legacy: SolverResults, suffixes: set[str]
) -> tuple[Solution, SymbolMap]:
    solution, symbols = Solution(), SymbolMap(NumericLabeler("x"))
    is_optimal = legacy.solver.termination_condition == Termination.optimal
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    solution.gap = abs(legacy.problem.upper_bound - legacy.problem.lower_bound)
    solution._cuid = False
    variables, constraints = solution.variable, solution.constraint
    for variable, value in loader.get_vars().items():
        variables[symbols.getSymbol(variable)] = {"Value": value}
    for variable, cost in loader.get_reduced_costs().items() if "rc" in suffixes else ():
        variables[symbols.getSymbol(variable)]["Rc"] = cost
    for name, numbers in (("Dual", loader.get_duals), ("Slack", loader.get_slacks)):
        for constraint, number in numbers().items() if name.lower() in suffixes else ():
            constraints.setdefault(symbols.getSymbol(constraint), {})[name] = number
    return solution, symbols
