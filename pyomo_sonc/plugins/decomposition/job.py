"""One solve by decomposition: the model, the clock, the best point and the subproblem solver."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo.opt import SolverResults, SolverStatus
from pyomo.opt import TerminationCondition as Termination

from pyomo_sonc.errors import ModelError, OptionError
from pyomo_sonc.plugins.decomposition.copies import (
    check_can_be_copied,
    columns_of,
    point_of,
    working_copy,
)
from pyomo_sonc.plugins.decomposition.global_bounds import GAP_SHARE, GlobalBounds
from pyomo_sonc.plugins.sonc_bb.loader import SoncSolutionLoader
from pyomo_sonc.plugins.sonc_bb.log import Log
from pyomo_sonc.plugins.sonc_bb.options import SoncConfig, as_dict, configured
from pyomo_sonc.plugins.sonc_bb.solving import Answer, solve_translation
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline, ctrl_c_interrupts
from pyomo_sonc.support.first_use import off_the_clock
from pyomo_sonc.translate.components import remove_cut_blocks
from pyomo_sonc.translate.feasibility import FeasibilityChecker
from pyomo_sonc.translate.translation import Translation, translate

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


class Job:
    """`subproblem` is a copy of the model in which decisions are fixed and then freed again."""

    def __init__(
        self, model: Any, settings: Settings, time_limit: float | None, arguments: Mapping[str, Any]
    ) -> None:
        self.deadline = Deadline(time_limit)
        self.settings = settings
        self._subsolver = _subsolver_config(settings, arguments)
        self.model = model
        self.translation = translate(model)
        check_can_be_copied(model)
        with off_the_clock(self.deadline):
            from pyomo_sonc.search.warm_up import ensure_compiled

            ensure_compiled()
        self.subproblem = working_copy(model, self.translation)
        self.global_bounds = GlobalBounds(settings, self.deadline)
        self._checker = FeasibilityChecker(self.translation)
        self._fixed: list[Any] = []
        own = [v for v in columns_of(self.subproblem) if v is not None and v.is_numeric_type()]
        self._bounds = [(variable, variable.lower, variable.upper) for variable in own]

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
        self.global_bounds.discard(self.solve_subproblem().bound)
        self.global_bounds.bound_open(math.inf)

    def solve(
        self, twin: Any, translation: Translation, cutoff: float = math.inf, **defaults: Any
    ) -> Answer:
        """Run sonc_bb on a working copy, load its point there and offer it as the incumbent."""
        unset = {name: value for name, value in defaults.items() if self._subsolver[name] is None}
        config = configured(self._subsolver, unset)
        limit = config.time_limit
        deadline = self.deadline.within(math.inf if limit is None else limit)
        log = Log(list(config.tee))
        log.begin(translation.problem, translation.sign)
        answer = solve_translation(translation, config, deadline, log.progress, cutoff)
        log.end(answer, deadline.elapsed())
        if answer.point is not None:
            SoncSolutionLoader(twin, translation, answer.point).load_solution()
            self.global_bounds.offer(self._checker.solution(point_of(twin, self.translation)))
        return answer

    @contextmanager
    def running(self) -> Iterator[None]:
        """Let Ctrl-C end the run with what it has, and keep compilation off its clock."""
        from pyomo_sonc.search.warm_up import ensure_compiled

        ensure_compiled(self.deadline)
        with ctrl_c_interrupts(self.deadline):
            yield

    def finish(self, results: SolverResults) -> SolverResults:
        """Write the ending and the bounds into the results, and load the best point."""
        global_bounds, solver, sign = self.global_bounds, results.solver, self.translation.sign
        ending = global_bounds.termination() or Termination.maxIterations
        solver.termination_condition = ending
        solver.status = _STATUSES.get(ending, SolverStatus.aborted)
        solver.user_time = solver.wallclock_time = self.deadline.elapsed()
        is_unbounded = ending is Termination.unbounded
        bounds = (
            (-math.inf, -math.inf) if is_unbounded else (global_bounds.bound, global_bounds.value)
        )
        lower, upper = sorted(float(sign * bound) + 0.0 for bound in bounds)
        results.problem.lower_bound, results.problem.upper_bound = lower, upper
        if global_bounds.best is not None and not is_unbounded:
            SoncSolutionLoader(self.model, self.translation, global_bounds.best.point).load_vars()
        return results

    def _translated_subproblem(self) -> Translation:
        try:
            return translate(self.subproblem)
        except ModelError:
            # 1 / n with n fixed at 0 is an error, where 1 / n with n in [0, 0] is infeasible.
            with _held_by_bounds([v for v in self._fixed if v.is_numeric_type()]):
                return translate(self.subproblem)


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
    for name in ("checkpoint", "logfile"):
        if config[name] is not None:
            raise OptionError(f"the subproblems cannot share one {name}")
    return config
