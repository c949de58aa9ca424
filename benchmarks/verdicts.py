"""Judge each run against the best feasible point that any run found."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from single_run import Run

FEASIBILITY = 1e-5
OBJECTIVE_SLACK = 2e-4
VERDICTS = ("solved", "open", "refused", "failed", "wrong")


@dataclass(frozen=True)
class Judged:
    run: Run
    verdict: str
    reason: str = ""

    @property
    def gap(self) -> float:
        """|value - bound| / max(|value|, |bound|), at most 1, and 1 where either is missing."""
        value, bound = self.run.value, self.run.bound
        if self.verdict != "open" or value is None or bound is None:
            return float(self.verdict != "solved")
        return min(1.0, abs(value - bound) / max(abs(value), abs(bound), 1e-6))


def judge(runs: list[Run], seconds: float) -> list[Judged]:
    feasible = defaultdict(list)
    for run in runs:
        if run.value is not None and run.violation <= FEASIBILITY:
            feasible[run.instance].append(run.value)
    return [Judged(run, *_verdict(run, feasible[run.instance], seconds)) for run in runs]


def _verdict(run: Run, feasible: list[float], seconds: float) -> tuple[str, str]:
    if run.status == "licence":
        return "refused", "too large for the licence"
    if run.status in ("crash", "overrun"):
        return "failed", f"{run.status}: {run.message}"
    if reason := _falsehood(run, feasible):
        return "wrong", reason
    if run.seconds > 1.2 * seconds + 1:
        return "failed", f"it took {run.seconds:.1f} s"
    if run.status in ("optimal", "infeasible"):
        return "solved", ""
    # No point can confirm or refute a claim such as "unbounded", so it earns nothing.
    return "open", "" if run.status == "time limit" else f"it stopped as {run.status}"


def _falsehood(run: Run, feasible: list[float]) -> str:
    if run.violation > FEASIBILITY:
        return f"its point violates the model by {run.violation:.2g}"
    for value in feasible:
        if run.status == "infeasible":
            return f"it says infeasible, but a feasible point has the value {value:.8g}"
        if run.bound is not None and _exceeds(run.sign * run.bound, run.sign * value):
            return f"its bound {run.bound:.8g} cuts off a feasible point of value {value:.8g}"
    if run.status == "optimal" and (
        run.value is None
        or run.bound is None
        or _exceeds(run.sign * run.value, run.sign * run.bound)
    ):
        return f"it says optimal, with the value {run.value} and the bound {run.bound}"
    return ""


def _exceeds(high: float, low: float) -> bool:
    return high - low > OBJECTIVE_SLACK * max(1.0, abs(high), abs(low))
