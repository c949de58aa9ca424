"""The table and the performance profile of a comparison."""

from __future__ import annotations

from collections import defaultdict
from itertools import cycle
from pathlib import Path
from statistics import fmean, geometric_mean

from verdicts import VERDICTS, Judged

from pyomo_sonc.support.extras import require

# Times below this differ by noise, and would give huge ratios.
_SHORTEST_SECONDS = 0.05


def table(results: list[Judged], seconds: float) -> str:
    """Markdown: a row for each folder and solver, then every run that needs a note."""
    groups = defaultdict(list)
    for result in results:
        groups[Path(result.run.instance).parent, result.run.solver].append(result)
    rows = [["set", "solver", *VERDICTS, "mean time", "mean gap"], ["---"] * 2 + ["--:"] * 7]
    for (folder, solver), own in groups.items():
        counts = [str(sum(r.verdict == verdict for r in own)) for verdict in VERDICTS]
        times = [r.run.seconds if r.verdict == "solved" else seconds for r in own]
        mean_time = geometric_mean(1 + time for time in times) - 1
        means = [f"{mean_time:.2f} s", f"{fmean(r.gap for r in own):.1%}"]
        rows.append([folder.resolve().name, solver, *counts, *means])
    notes = [
        f"- {r.run.solver} on {Path(r.run.instance).name}, {r.verdict}: {r.reason}"
        for r in results
        if r.reason
    ]
    return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", *sorted(notes)])


def time_ratios(results: list[Judged]) -> dict[str, list[float]]:
    """For each solver, sorted: its time over the fastest solver's, on each instance it solved."""
    solved = [
        (r.run, max(r.run.seconds, _SHORTEST_SECONDS)) for r in results if r.verdict == "solved"
    ]
    fastest: dict[str, float] = {}
    for run, time in solved:
        fastest[run.instance] = min(time, fastest.get(run.instance, time))
    ratios: dict[str, list[float]] = {result.run.solver: [] for result in results}
    for run, time in solved:
        ratios[run.solver].append(time / fastest[run.instance])
    return {solver: sorted(own) for solver, own in ratios.items()}


def save_profile(results: list[Judged], path: Path) -> None:
    """Dolan and Moré's performance profile."""
    figure = require("matplotlib.figure", "plots").Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    ratios, count = time_ratios(results), len({result.run.instance for result in results})
    widest = 2 * max([2.0, *(ratio for own in ratios.values() for ratio in own)])
    for (solver, own), style in zip(ratios.items(), cycle(("-", "--", "-.", ":"))):
        shares = [100 * number / count for number in (*range(len(own) + 1), len(own))]
        axes.step([1, *own, widest], shares, style, where="post", label=solver)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(1, widest), ylim=(-1, 101), title=f"Performance profile, {count} instances")
    axes.set(xlabel="time, as a multiple of the fastest solver's", ylabel="instances solved (%)")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)
