"""`sonc_bb` in Pyomo's current solver interface."""

from __future__ import annotations

import datetime
import logging
import math
from contextlib import ExitStack
from importlib import metadata
from typing import Any

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError

from pyomo_sonc.errors import OptionError
from pyomo_sonc.plugins.sonc_bb.loader import SoncSolutionLoader
from pyomo_sonc.plugins.sonc_bb.log import Log, ending
from pyomo_sonc.plugins.sonc_bb.options import SoncConfig, apply_options, configured
from pyomo_sonc.plugins.sonc_bb.proving import check_destination, prove_answer, seconds_kept
from pyomo_sonc.plugins.sonc_bb.solving import Answer, Watcher, solve_translation
from pyomo_sonc.search.outcome import Progress, Status
from pyomo_sonc.support.collector import full_passes_postponed
from pyomo_sonc.support.deadline import Deadline, OutOfTime, ctrl_c_interrupts
from pyomo_sonc.translate.translation import Translation, sense_of, translate

logger = logging.getLogger("pyomo_sonc")

# Checking and loading a solution cannot be cut short. They take about this share of the time that
# reading the model took, and may pass the limit by so many seconds.
_LOADING_SHARE, _OVERRUN = 0.4, 0.15

_TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STALLED: TerminationCondition.minStepLength,
}


class SoncSolver(SolverBase):
    """Global branch-and-bound for NLPs, MINLPs and disjunctive programs, with SONC cuts."""

    CONFIG = SoncConfig()
    name = "sonc_bb"
    _outer_deadline: Deadline | None = None  # a decomposition's, where this solves its masters

    def __init__(self, **options: Any) -> None:
        super().__init__(name=options.pop("name", self.name))
        apply_options(self.config, options)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return _VERSION

    def solve(self, model: Any, **options: Any) -> Results:
        """Solve the model to global optimality. The options override `self.config`."""
        config = configured(self.config, options)
        results = run(model, config, within=self._outer_deadline)
        is_optimal = results.solution_status is SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise NoOptimalSolutionError(
                f"sonc_bb stopped with the status: {results.extra_info.message}. Pass "
                "raise_exception_on_nonoptimal_result=False to get the results all the same."
            )
        if config.load_solutions:
            if results.solution_status is SolutionStatus.noSolution:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results


def run(
    model: Any, config: Any, watch: Watcher | None = None, within: Deadline | None = None
) -> Results:
    """Solve without loading a solution or raising on a status.

    `watch` receives each `Progress`, in the model's own sense.
    """
    started = datetime.datetime.now(datetime.UTC)
    if config.certificate is not None:
        check_destination(config)
    deadline = Deadline(config.time_limit, within)
    with (
        ctrl_c_interrupts(deadline),
        full_passes_postponed(config.time_limit),
        ExitStack() as files,
    ):
        log = Log([*config.tee, *_opened(config.logfile, files)])
        report, proof = _reporter(log, watch), None
        deadline.reserve(seconds_kept(config))
        translation, answer = _answer(model, config, deadline, log, report)
        if config.certificate is not None:
            deadline.reserve(-seconds_kept(config))
            log.begin_proof()
            proof = prove_answer(model, translation, answer, config, deadline, report)
        log.end(answer, deadline.elapsed(), proof.message if proof else None)
    if answer.needs_bounds:
        logger.warning("sonc_bb: %s", ending(answer))
    results = _results(model, translation, answer)
    results.extra_info.certificate = proof
    results.solver_config = config
    results.solver_log = log.text
    results.timing_info.start_timestamp = started
    results.timing_info.wall_time = deadline.elapsed()
    return results


def _reporter(log: Log, watch: Watcher | None) -> Watcher:
    def report(progress: Progress) -> None:
        log.progress(progress)
        if watch is not None:
            watch(progress)

    return report


def _answer(
    model: Any, config: Any, deadline: Deadline, log: Log, report: Watcher
) -> tuple[Translation | None, Answer]:
    try:
        translation = translate(model, deadline)
    except OutOfTime:
        return None, Answer(Status.stopped_by(deadline), -sense_of(model) * math.inf)
    deadline.reserve(max(0.0, _LOADING_SHARE * deadline.elapsed() - _OVERRUN))
    log.begin(translation.problem, translation.sign)
    return translation, solve_translation(translation, config, deadline, report, model=model)


def _opened(path: str | None, files: ExitStack) -> list[Any]:
    try:
        return [] if path is None else [files.enter_context(open(path, "w", encoding="utf-8"))]
    except OSError as error:
        raise OptionError(f"cannot write the logfile '{path}': {error.strerror}") from None


def _results(model: Any, translation: Translation | None, answer: Answer) -> Results:
    results = Results()
    results.solver_name = SoncSolver.name
    results.solver_version = _VERSION
    results.termination_condition = _TERMINATION[answer.status]
    results.incumbent_objective = answer.value
    results.objective_bound = answer.bound
    if translation is None or answer.point is None:
        message = f"sonc_bb found no solution ({answer.status.value})"
        results.solution_loader = NoSolutionSolutionLoader(model, message)
    else:
        is_optimal = answer.status is Status.OPTIMAL
        results.solution_status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
        results.solution_loader = SoncSolutionLoader(model, translation, answer.point)
    extra = results.extra_info
    extra.status = answer.status.value
    extra.message = ending(answer)
    extra.gap = answer.gap
    extra.nodes = answer.nodes
    extra.history = answer.history
    extra.needs_bounds = answer.needs_bounds
    extra.statistics = answer.statistics
    extra.trusts_mip_solver = answer.trusts_mip_solver
    extra.variables = 0 if translation is None else translation.problem.size
    extra.constraints = 0 if translation is None else len(translation.problem.constraints)
    return results


def _installed_version() -> tuple[int, ...]:
    try:
        parts = metadata.version("pyomo_sonc").split(".")
    except metadata.PackageNotFoundError:  # run from a checkout
        return (0, 0, 0)
    return tuple(int(part) for part in parts if part.isdigit())


_VERSION = _installed_version()
