"""One solve, from the model to an answer that holds on the user's own expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.plugins.sonc_bb.options import settings_of
from pyomo_sonc.search.outcome import Outcome, Progress, Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced
from pyomo_sonc.support.first_use import off_the_clock
from pyomo_sonc.support.statistics import Summary
from pyomo_sonc.translate.feasibility import FeasibilityChecker, Solution, best_of
from pyomo_sonc.translate.translation import Translation

Watcher = Callable[[Progress], None]

# Auxiliary variables meet their definitions only within a tolerance, so the search's objective
# can be below the user's. This share of the allowed gap is set aside for the difference.
_AUXILIARY_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Answer:
    """The end of a solve. Values and bounds are in the model's own sense."""

    status: Status
    bound: float
    point: Floats | None = None
    value: float | None = None
    nodes: int = 0
    history: tuple[Progress, ...] = ()
    needs_bounds: tuple[str, ...] = ()
    statistics: Summary = field(default_factory=dict)
    trusts_mip_solver: bool = False

    @property
    def gap(self) -> float:
        return math.inf if self.value is None else relative_gap(self.value, self.bound)


def relative_gap(value: float, bound: float) -> float:
    """The distance from the objective to the bound, as a share of the objective."""
    if not (math.isfinite(value) and math.isfinite(bound)):
        return math.inf
    return abs(value - bound) / abs(value) if value else (math.inf if bound else 0.0)


def solve_translation(
    translation: Translation,
    config: Any,
    deadline: Deadline,
    watch: Watcher,
    cutoff: float = math.inf,
    model: Any = None,
) -> Answer:
    """A checkpoint needs the `model` that was translated."""
    with off_the_clock(deadline):
        from pyomo_sonc.plugins.sonc_bb.checkpointing import checkpoint_file
        from pyomo_sonc.search.solve import solve

    settings = replace(settings_of(config), cutoff=cutoff)
    try:
        with enforced(deadline):
            referee = _Referee(translation, settings, deadline)
            checkpoint = checkpoint_file(config.checkpoint, model, translation)
    except OutOfTime:
        return Answer(Status.stopped_by(deadline), -translation.sign * math.inf)
    outcome = solve(
        translation.problem,
        referee.search_settings(),
        deadline,
        start=translation.start if config.warmstart else None,
        check=referee.accepts,
        report=lambda progress: watch(_in_sense(progress, translation.sign)),
        threads=config.threads,
        executor=config.executor,
        checkpoint=checkpoint,
    )
    return referee.answer(outcome)


class _Referee:
    """Stands between the search, which sees the problem, and the user, who sees the model."""

    def __init__(self, translation: Translation, settings: Settings, deadline: Deadline) -> None:
        self._deadline, self._longest_check = deadline, 0.0
        self._translation = translation
        self._settings = settings
        self._checker = FeasibilityChecker(translation)
        self._share = _AUXILIARY_SHARE if translation.has_auxiliaries else 0.0
        self._best_refused: Solution | None = None
        self._accepted: tuple[bytes, Solution] | None = None

    def search_settings(self) -> Settings:
        settings, kept = self._settings, 1 - 2 * self._share
        return replace(settings, rel_gap=kept * settings.rel_gap, abs_gap=kept * settings.abs_gap)

    def accepts(self, point: Floats) -> bool:
        """Whether the point is feasible, and as good as the search takes it to be."""
        solution = self._solution(point)
        if solution is None:
            return False
        if self._share:
            excess = solution.value - self._translation.problem.objective_value(point)
            allowed = self._share * self._settings.allowed_gap(solution.value) + solution.rounding
            if not excess <= allowed:
                self._best_refused = best_of((self._best_refused, solution))
                return False
        self._accepted = point.tobytes(), solution
        return True

    def answer(self, outcome: Outcome) -> Answer:
        sign = self._translation.sign
        found = None if outcome.point is None else self._solution(outcome.point)
        best = None if outcome.status is Status.INFEASIBLE else best_of((found, self._best_refused))
        return Answer(
            status=self._status(outcome, best),
            bound=sign * (outcome.bound if best is None else min(outcome.bound, best.value)) + 0.0,
            point=None if best is None else best.point,
            value=None if best is None else sign * best.value + 0.0,
            nodes=outcome.nodes,
            history=tuple(_in_sense(progress, sign) for progress in outcome.history),
            needs_bounds=self._names(outcome.needs_bounds),
            statistics=outcome.statistics,
            trusts_mip_solver=outcome.trusts_mip_solver,
        )

    def _solution(self, point: Floats) -> Solution | None:
        """The answer is the last point accepted, and a large model is slow to judge."""
        if self._accepted is not None and self._accepted[0] == point.tobytes():
            return self._accepted[1]
        started = self._deadline.elapsed()
        solution = self._checker.solution(point)
        # The search often ends with a point, so it must end in time for one more check.
        if (excess := self._deadline.elapsed() - started - self._longest_check) > 0:
            self._deadline.reserve(excess)
            self._longest_check += excess
        return solution

    def _status(self, outcome: Outcome, best: Solution | None) -> Status:
        is_closed = best is not None and (
            best.value - outcome.bound <= self._settings.allowed_gap(best.value) + best.rounding
        )
        if outcome.status in (Status.OPTIMAL, Status.STALLED):
            return Status.OPTIMAL if is_closed else Status.STALLED
        return outcome.status

    def _names(self, numbers: tuple[int, ...]) -> tuple[str, ...]:
        """The user's variables among these; failing that, the auxiliaries."""
        variables, names = self._translation.variables, self._translation.problem.names
        own = [number for number in numbers if variables[number] is not None]
        return tuple(names[number] for number in own or numbers)


def _in_sense(progress: Progress, sign: float) -> Progress:
    return replace(progress, value=sign * progress.value, bound=sign * progress.bound)
