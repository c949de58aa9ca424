"""One solve by decomposition: the model, the clock, the best point and the subproblem solver."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.gdpopt.util import lower_logger_level_to
from pyomo.core import maximize, minimize
from pyomo.opt import SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Termination

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.errors import ModelError, OptionError
from pyomo_sonc.plugins.decomposition.copies import (
    columns_of,
    point_of,
    repetition,
    working_copy,
)
from pyomo_sonc.plugins.decomposition.global_bounds import GAP_SHARE, GlobalBounds
from pyomo_sonc.plugins.sonc_bb.legacy_solver import hand_over
from pyomo_sonc.plugins.sonc_bb.loader import SoncSolutionLoader
from pyomo_sonc.plugins.sonc_bb.log import Log
from pyomo_sonc.plugins.sonc_bb.options import SoncConfig, as_dict, configured
from pyomo_sonc.plugins.sonc_bb.solving import Answer, solve_translation
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline, OutOfTime, ctrl_c_interrupts
from pyomo_sonc.support.first_use import off_the_clock
from pyomo_sonc.translate.components import remove_cut_blocks
from pyomo_sonc.translate.feasibility import FeasibilityChecker
from pyomo_sonc.translate.translation import Translation, sense_of, translate

# Copies, Pyomo's lists and the first master take about this many times as long as translating.
_SET_UP_READINGS = 30
_HEURISTICS_SHARE = 0.5  # of the time at most, as they give no bound
_SECOND_OPINION_NODES = 20  # enough to settle a small model
_SECOND_OPINION_SHARE = 0.1  # of the time so far, which a large model's root could pass
_STATUSES = {
    Termination.optimal: SolverStatus.ok,
    Termination.feasible: SolverStatus.ok,
    Termination.infeasible: SolverStatus.warning,
    Termination.unbounded: SolverStatus.warning,
    Termination.noSolution: SolverStatus.warning,
}


@dataclass(frozen=True)
class Attempt:
    """How a subproblem ended."""

    answer: Answer
    bound: float
    """In the minimising sense."""
    improved: bool

    @property
    def is_feasible(self) -> bool:
        return self.answer.point is not None

    @property
    def trusts_mip_solver(self) -> bool:
        return self.answer.trusts_mip_solver


class Job:
    """`subproblem` is a copy of the model in which decisions are fixed and then freed again."""

    translation: Translation
    subproblem: Any

    def __init__(
        self, model: Any, settings: Settings, time_limit: float | None, arguments: Mapping[str, Any]
    ) -> None:
        self.deadline = Deadline(time_limit)
        self.settings = settings
        self._subsolver = _subsolver_config(settings, arguments)
        self.model = model
        self.global_bounds = GlobalBounds(settings, self.deadline)
        self.is_set_up = False
        """Whether Pyomo's frame has taken the model, so that an error is no longer its refusal."""
        self._may_be_restricted = False
        """Whether there are callbacks, which may add constraints to the master."""
        self._fixed: list[Any] = []

    def run(self, decompose: Callable[[], None], config: Any) -> None:
        """Call `decompose`, or sonc_bb where Pyomo's frame cannot take the model."""
        self._may_be_restricted = _has_callbacks(config)
        with (
            lower_logger_level_to(config.logger, tee=config.tee),
            ctrl_c_interrupts(self.deadline),
            suppress(OutOfTime),
        ):
            started = time.thread_time()
            self.translation = translate(self.model, self.deadline)
            self._checker = FeasibilityChecker(self.translation)
            obstacle = self._decomposed(decompose, time.thread_time() - started)
            if obstacle is not None:
                tell = config.logger.warning if self._may_be_restricted else config.logger.info
                tell(f"sonc_bb solves the model whole, with no callback: {obstacle}.")
                self._solve_without_copy()

    def _decomposed(self, decompose: Callable[[], None], reading: float) -> str | None:
        """What kept the decomposition from starting, if anything did."""
        # Pyomo's steps cannot be cut short, so they start only if they will fit.
        affordable = self.deadline.remaining() / (_SET_UP_READINGS * max(reading, 1e-6))
        repeats = 1.0 if affordable < 1 else repetition(self.model)
        if repeats == math.inf:
            return "Pyomo cannot copy an expression so deep, or so long when written out"
        if repeats > affordable:
            return "setting up the decomposition would use up the time limit"
        with off_the_clock(self.deadline):
            from pyomo_sonc.search.warm_up import CompilationInterrupted, prepare_kernels
        try:
            prepare_kernels(self.translation.problem, self.deadline)
            self.subproblem = working_copy(self.model, self.translation)
            own = [v for v in columns_of(self.subproblem) if v is not None and v.is_numeric_type()]
            self._bounds = [(variable, variable.lower, variable.upper) for variable in own]
            decompose()
        except (CompilationInterrupted, OutOfTime):
            pass
        except Exception as error:
            if self.is_set_up or isinstance(error, OptionError):
                raise
            return f"Pyomo stopped with {error!r}"
        return None

    def search_for_points(self) -> None:
        """Run sonc_bb's heuristics on the whole model, unless a callback may restrict it."""
        from pyomo_sonc.search.decomposition.first_points import search_for_points

        def take(point: Floats) -> bool:
            self.global_bounds.offer(solution := self._checker.solution(point))
            return solution is not None

        if not self._may_be_restricted:
            translation = self.translation
            start = translation.start if self._subsolver.warmstart else None
            deadline = self.deadline.within(_HEURISTICS_SHARE * self.deadline.remaining())
            search_for_points(translation.problem, self.settings, start, take, deadline)

    def fix(self, assignment: Mapping[int, int]) -> None:
        """Fix these columns in the subproblem, in place of those fixed before."""
        for variable in self._fixed:
            variable.unfix()
        # What a callback has tightened, as with sonc.bound, holds for the last assignment only.
        for variable, lower, upper in self._bounds:
            variable.bounds = (lower, upper)
        remove_cut_blocks(self.subproblem)
        columns = columns_of(self.subproblem)
        self._fixed = [columns[column] for column in assignment]
        for variable, value in zip(self._fixed, assignment.values(), strict=True):
            variable.fix(value if variable.is_numeric_type() else bool(value))

    def solve_subproblem(self) -> Attempt:
        """Solve the subproblem globally, as far as it could improve on the incumbent."""
        cutoff, before = self.global_bounds.value, self.global_bounds.best
        answer = self.solve(self.subproblem, self._translated_subproblem(), cutoff)
        if answer.status is Status.UNBOUNDED:
            self.global_bounds.ending = Termination.unbounded
        bound = min(self.translation.sign * answer.bound, cutoff)
        return Attempt(answer, bound, self.global_bounds.best is not before)

    def search_whole_model(self) -> None:
        """Let sonc_bb close the gap, where the master gives no proof."""
        self.fix({})
        attempt = self.solve_subproblem()
        self.global_bounds.discard(attempt.bound, attempt.trusts_mip_solver)
        self.global_bounds.bound_open(math.inf)

    def refutes(self, bound: float) -> bool:
        """Whether a short search finds a point below a MIP solver's bound, as they do err."""
        if self._may_be_restricted:
            return False
        self.fix({})
        seconds = max(1.0, _SECOND_OPINION_SHARE * self.deadline.elapsed())
        limits = {"node_limit": _SECOND_OPINION_NODES, "time_limit": seconds}
        before = self.global_bounds.value
        self.solve(self.subproblem, self._translated_subproblem(), before, **limits)
        value = self.global_bounds.value
        return value < math.inf and value + self.settings.allowed_gap(value) < min(bound, before)

    def solve(
        self, twin: Any, translation: Translation, cutoff: float = math.inf, **defaults: Any
    ) -> Answer:
        """Run sonc_bb on a working copy, load its point there and offer it as the incumbent."""
        answer = self._answer(translation, cutoff, **defaults)
        if answer.point is not None:
            SoncSolutionLoader(twin, translation, answer.point).load_solution()
            self.offer(twin)
        return answer

    def offer(self, twin: Any) -> None:
        """Take a working copy's values as the incumbent, if they are feasible and better."""
        if not self.translation.problem.box.is_empty():  # the checker only clips to the box
            self.global_bounds.offer(self._checker.solution(point_of(twin, self.translation)))

    def finish(self, results: SolverResults, load_solutions: bool) -> SolverResults:
        """Write the ending and the bounds into the results, and hand over the best point."""
        global_bounds, solver, sign = self.global_bounds, results.solver, sense_of(self.model)
        ending = global_bounds.termination() or Termination.maxIterations
        solver.termination_condition = ending
        solver.status = _STATUSES.get(ending, SolverStatus.aborted)
        is_unbounded = ending is Termination.unbounded
        bounds = (
            (-math.inf, -math.inf) if is_unbounded else (global_bounds.bound, global_bounds.value)
        )
        if global_bounds.best is not None and not self.translation.problem.objective.degree():
            bounds = (global_bounds.value, global_bounds.value)
        lower, upper = sorted(float(sign * bound) + 0.0 for bound in bounds)
        problem = results.problem
        problem.lower_bound, problem.upper_bound = lower, upper
        problem.name, problem.sense = self.model.name, minimize if sign > 0 else maximize
        is_trusting = global_bounds.trusts_mip_solver and not is_unbounded
        # Set directly, so that it stays out of the results file.
        vars(results)["extra_info"] = Bunch(trusts_mip_solver=is_trusting)
        if global_bounds.best is not None and not is_unbounded:
            loader = SoncSolutionLoader(self.model, self.translation, global_bounds.best.point)
            hand_over(self.model, loader, results, load_solutions)
        solver.time = solver.user_time = solver.wallclock_time = self.deadline.elapsed()
        return results

    def _solve_without_copy(self) -> None:
        answer = self._answer(self.translation, math.inf)
        if answer.point is not None:
            self.global_bounds.offer(self._checker.solution(answer.point))
        if answer.status is Status.UNBOUNDED:
            self.global_bounds.ending = Termination.unbounded
        self.global_bounds.discard(self.translation.sign * answer.bound, answer.trusts_mip_solver)
        self.global_bounds.bound_open(math.inf)

    def _answer(self, translation: Translation, cutoff: float, **defaults: Any) -> Answer:
        unset = {name: value for name, value in defaults.items() if self._subsolver[name] is None}
        config = configured(self._subsolver, unset)
        limit = config.time_limit
        deadline = self.deadline.within(math.inf if limit is None else limit)
        log = Log(list(config.tee))
        log.begin(translation.problem, translation.sign)
        answer = solve_translation(translation, config, deadline, log.progress, cutoff)
        log.end(answer, deadline.elapsed())
        return answer

    def _translated_subproblem(self) -> Translation:
        try:
            return translate(self.subproblem, self.deadline)
        except ModelError:
            # 1 / n with n fixed at 0 is an error, where 1 / n with n in [0, 0] is infeasible.
            with _held_by_bounds([v for v in self._fixed if v.is_numeric_type()]):
                return translate(self.subproblem, self.deadline)


def _has_callbacks(config: Any) -> bool:
    return any(option.name().startswith("call_") for option in config.user_values())


@contextmanager
def _held_by_bounds(variables: list[Any]) -> Iterator[None]:
    bounds = [(variable.lower, variable.upper) for variable in variables]
    for variable in variables:
        variable.unfix()
        variable.bounds = (variable.value, variable.value)
    try:
        yield
    finally:
        for variable, own in zip(variables, bounds, strict=True):
            variable.bounds = own
            variable.fix()


def _subsolver_config(settings: Settings, arguments: Mapping[str, Any]) -> Any:
    inherited = {
        "rel_gap": GAP_SHARE * settings.rel_gap,
        "abs_gap": GAP_SHARE * settings.abs_gap,
        "sonc": settings.sonc,
        "lp_solver": settings.lp_solver,
    }
    named = dict(arguments)
    config = configured(SoncConfig(), inherited, as_dict(named.pop("options", None)), named)
    for name in ("checkpoint", "certificate", "logfile"):
        if config[name] is not None:
            raise OptionError(f"the subproblems cannot share one {name}")
    return config
