"""Keep the best bound and the history, report progress, and name the reason for stopping."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.outcome import Outcome, Progress, Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import Statistics

_REPORT_SECONDS = 1.0  # as often as a person reads a log


class Monitor:
    """Keeps a solve's counts and history, reports them, and says when to stop."""

    def __init__(
        self,
        incumbent: Incumbent,
        settings: Settings,
        deadline: Deadline,
        report: Callable[[Progress], None] | None = None,
        save: Callable[[float, bool], None] | None = None,
    ) -> None:
        """`save` gets the bound at each update, and whether it rests on the MIP solver's word."""
        self.deadline = deadline
        self.bound = -math.inf
        self.nodes = 0
        self.statistics = Statistics()
        self._incumbent, self._settings, self._report = incumbent, settings, report
        self._save = save
        self._open_nodes = 0
        self._proved = -math.inf
        """The best bound that does not rest on the MIP solver's word."""
        self._history: list[Progress] = []
        self._reported_at, self._recorded_at = -math.inf, -math.inf

    def update(self, nodes: int, open_nodes: int, bound: float, is_proved: bool = True) -> None:
        """Take in a valid bound on the whole problem, at a moment when no node is being solved."""
        self._proved = max(self._proved, bound) if is_proved else self._proved
        self.nodes, self._open_nodes, self.bound = nodes, open_nodes, max(self.bound, bound)
        self._withdraw_if_refuted()
        now = self.deadline.elapsed()
        is_new = not self._history or self._incumbent.value < self._history[-1].value
        is_due = is_new or now - self._reported_at >= _REPORT_SECONDS
        if is_due or now > 1.03 * self._recorded_at:
            self._record(is_due)
        if self._save is not None:
            self._save(self.bound, self._trusts_mip_solver())

    def start_from(self, bound: float, trusts_mip_solver: bool = False) -> None:
        """Take in a bound that was known before the search."""
        self.bound = max(self.bound, bound)
        self._proved = self._proved if trusts_mip_solver else max(self._proved, bound)

    def is_proved_empty(self) -> bool:
        return self._proved == math.inf

    def is_settled(self) -> bool:
        """Whether the gap is closed or a limit is reached."""
        self._withdraw_if_refuted()
        return self._reason() is not Status.STALLED

    def finish(
        self, bound: float, status: Status | None = None, needs_bounds: tuple[int, ...] = ()
    ) -> Outcome:
        incumbent = self._incumbent
        self.bound = min(bound, incumbent.value)
        status = status or self._reason()
        if status in (Status.OPTIMAL, Status.INFEASIBLE):
            self._open_nodes = 0
        self._record(True)
        return Outcome(
            status,
            incumbent.point,
            incumbent.value,
            self.bound,
            self.nodes,
            tuple(self._history),
            needs_bounds if self.bound == -math.inf else (),
            self.statistics.summary(),
            self._trusts_mip_solver(),
        )

    def _withdraw_if_refuted(self) -> None:
        """A point below the MIP solver's bound shows that its word is worthless."""
        value = self._incumbent.value
        if self.bound > value + self._settings.allowed_gap(value):
            self.bound = self._proved

    def _trusts_mip_solver(self) -> bool:
        return bool(min(self.bound, self._incumbent.value) > self._proved)

    def _reason(self) -> Status:
        value, limit = self._incumbent.value, self._settings.node_limit
        if value < math.inf and value - self.bound <= self._settings.allowed_gap(value):
            return Status.OPTIMAL
        if self.bound >= self._settings.cutoff:
            return Status.INFEASIBLE
        if self.deadline.expired():
            return Status.stopped_by(self.deadline)
        if limit is not None and self.nodes >= limit:
            return Status.NODE_LIMIT
        return Status.STALLED

    def _record(self, tell: bool) -> None:
        value, now = self._incumbent.value, self.deadline.elapsed()
        progress = Progress(now, self.nodes, self._open_nodes, value, min(self.bound, value))
        self._history.append(progress)
        self._recorded_at = now
        if tell:
            self._reported_at = now
            if self._report is not None:
                self._report(progress)
