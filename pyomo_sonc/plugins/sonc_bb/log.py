"""The progress table and summary that `tee` and `logfile` receive."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TextIO

from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.plugins.sonc_bb.solving import Answer, relative_gap
from pyomo_sonc.search.outcome import Progress, Status
from pyomo_sonc.support.statistics import Summary

_ROW = "{:>9} {:>9} {:>8} {:>16} {:>16} {:>9}"
_PLUGIN_ROW = "{:<20} {:>9} {:>9} {:>10} {:>9}"
_GAINS = {
    "separator": "cuts",
    "propagator": "narrowed",
    "heuristic": "incumbents",
    "branching rule": "splits",
}
_NAMES_SHOWN = 10  # about a line of them


class Log:
    """Writes to the streams, and keeps a copy."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams
        self._lines: list[str] = []

    @property
    def text(self) -> str:
        return "".join(self._lines)

    def begin(self, problem: Problem, sign: float) -> None:
        terms = sum(map(len, problem.polynomials()))
        self._write(
            f"sonc_bb: {'minimising' if sign > 0 else 'maximising'} over {problem.size} variables "
            f"({problem.integer.sum()} integer), {len(problem.constraints)} constraints, "
            f"{terms} terms"
        )
        self._write(_ROW.format("time", "nodes", "open", "incumbent", "bound", "gap"))

    def progress(self, progress: Progress) -> None:
        value = f"{progress.value:.9g}" if math.isfinite(progress.value) else "-"
        gap = _percent(relative_gap(progress.value, progress.bound))
        time, bound = f"{progress.seconds:.2f}s", f"{progress.bound:.9g}"
        self._write(_ROW.format(time, progress.nodes, progress.open_nodes, value, bound, gap))

    def begin_proof(self) -> None:
        self._write("sonc_bb: proving the answer")
        self._write(_ROW.format("time", "nodes", "open", "incumbent", "proved", "gap"))

    def end(self, answer: Answer, seconds: float, proof: str | None = None) -> None:
        self._statistics(answer.statistics)
        self._write("")
        self._write(f"status     {ending(answer)}")
        self._write(f"objective  {'none' if answer.value is None else f'{answer.value:.10g}'}")
        self._write(f"bound      {answer.bound:.10g}")
        self._write(f"gap        {_percent(answer.gap)}")
        self._write(f"nodes      {answer.nodes}")
        self._write(f"time       {seconds:.2f}s")
        if proof:
            self._write(f"proof      {proof}")

    def _statistics(self, statistics: Summary) -> None:
        for kind, records in groupby(statistics.items(), key=lambda item: item[1]["kind"]):
            gains, binding = _GAINS[kind], "binding" if kind == "separator" else ""
            self._write("")
            self._write(_PLUGIN_ROW.format(kind, "time", "calls", gains, binding).rstrip())
            for name, record in records:
                counts = record["calls"], record["gains"], binding and record["binding"]
                time = f"{record['seconds']:.2f}s"
                self._write(_PLUGIN_ROW.format(f"  {name}", time, *counts).rstrip())

    def _write(self, line: str) -> None:
        self._lines.append(line + "\n")
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()


def ending(answer: Answer) -> str:
    """Why the solve stopped, in words."""
    if answer.trusts_mip_solver:
        claim = "verdict" if answer.status in (Status.OPTIMAL, Status.INFEASIBLE) else "bound"
        return f"{answer.status.value}; the {claim} rests on the MIP solver's word"
    names = answer.needs_bounds
    if not names:
        return answer.status.value
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    shown = ", ".join(names[:_NAMES_SHOWN])
    return f"{answer.status.value}; no finite bound, as these variables need bounds: {shown}{more}"


def _percent(gap: float) -> str:
    return f"{gap:.2%}" if gap < 100 else "-"
