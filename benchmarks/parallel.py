"""Measure the speed-up of several workers over one, and the coordinator's cost. Unix only.

Each PIP file is solved twice, so the machine should be otherwise idle. The time to start local
workers is counted. The exit code is 1 if two answers contradict each other.
"""

from __future__ import annotations

import argparse
import logging
import resource
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_sonc
from pyomo_sonc.search.parallel.coordinator import Tally
from pyomo_sonc.search.warm_up import ensure_compiled

_ROW = "{:<26} {:>7} {:>7} {:>8} {:>7} {:>7} {:>6} {:>6} {:>6} {:>6} {:>6} {:>8} {:>6}  {}"
_HEADINGS = "model", "1: s", "N: s", "speed-up", "1:nodes", "N:nodes", "cpu", "start", "waits"
_LEGEND = """
cpu      processor time of all processes, as a multiple of the one-process run's
start    the second of the solve at which the first task was sent
waits    the seconds for which the coordinator had no node to search
idle     the share of their time that the workers, once started, spent without a task
ms/task  the coordinator's processor time for each task: packing, sending and taking in
feeds    the workers' processor time as a multiple of that: how many one coordinator can feed"""


class Run(NamedTuple):
    status: str
    lower: float
    upper: float
    nodes: int
    seconds: float
    cpu_seconds: float
    coordinator_seconds: float
    tally: Tally


class _Tallies(logging.Handler):
    """The solver logs its tally at the end of each search on workers."""

    last = Tally()

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(record.args, tuple) and record.args and isinstance(record.args[0], Tally):
            self.last = record.args[0]
        else:
            print(record.getMessage(), file=sys.stderr)


def solve(path: Path, **options: Any) -> Run:
    model, tallies, logger = pyomo_sonc.read_pip(path), _Tallies(), logging.getLogger("pyomo_sonc")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(tallies)
    before = _clocks()
    results = pyo.SolverFactory("sonc_bb").solve(model, **options)
    wall, own, main_thread, children = (b - a for a, b in zip(before, _clocks(), strict=True))
    logger.removeHandler(tallies)
    extra, problem, tally = results.extra_info, results.problem, tallies.last
    workers = tally.worker_cpu_seconds if "executor" in options else children
    # The other threads carry the messages. They also run the sub-MIPs, so this errs upwards.
    coordinator = tally.exchange_cpu_seconds + own - main_thread
    bounds = problem.lower_bound, problem.upper_bound
    return Run(extra.status, *bounds, extra.nodes, wall, own + workers, coordinator, tally)


def _clocks() -> tuple[float, float, float, float]:
    children = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    return time.perf_counter(), time.process_time(), time.thread_time(), children


def contradict(one: Run, many: Run) -> bool:
    lower, upper = max(one.lower, many.lower), min(one.upper, many.upper)
    return lower > upper and not lower - upper <= 1e-6 * max(1.0, min(abs(lower), abs(upper)))


def row(name: str, one: Run, many: Run) -> str:
    tally, shares = many.tally, ["-"] * 6
    if tally.tasks:
        shares = [
            f"{tally.first_sent_at:.2f}",
            f"{tally.waiting_seconds:.2f}",
            f"{max(0.0, 1 - tally.worker_seconds / tally.available_seconds):.0%}",
            str(tally.tasks),
            f"{1e3 * many.coordinator_seconds / tally.tasks:.1f}",
            f"{tally.worker_cpu_seconds / many.coordinator_seconds:.0f}",
        ]
    return _ROW.format(
        name,
        f"{one.seconds:.1f}",
        f"{many.seconds:.1f}",
        f"{one.seconds / many.seconds:.2f}" if _both_ended(one, many) else "-",
        one.nodes,
        many.nodes,
        f"{many.cpu_seconds / one.cpu_seconds:.2f}",
        *shares,
        "CONTRADICTION" if contradict(one, many) else f"{one.status}, {many.status}",
    )


def _both_ended(one: Run, many: Run) -> bool:
    return one.status == many.status != "time limit"


def _parallel_options(arguments: argparse.Namespace, stack: ExitStack) -> dict[str, Any]:
    if not arguments.scheduler:
        return {"threads": arguments.threads}
    from distributed import Client

    client = stack.enter_context(Client(arguments.scheduler))
    client.run(ensure_compiled)
    return {"executor": client}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE.pip")
    parser.add_argument("--threads", type=int, default=2, help="processes that search (default: 2)")
    parser.add_argument("--time-limit", type=float, default=120.0, help="(default: 120 s)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
    arguments = parser.parse_args()
    ensure_compiled()
    print(_ROW.format(*_HEADINGS, "idle", "tasks", "ms/task", "feeds", "status"))
    pairs = []
    with ExitStack() as stack:
        options = _parallel_options(arguments, stack)
        for path in arguments.files:
            one = solve(path, time_limit=arguments.time_limit)
            many = solve(path, time_limit=arguments.time_limit, **options)
            print(row(path.name.removesuffix(".gz").removesuffix(".pip"), one, many), flush=True)
            pairs.append((one, many))
    print(_LEGEND)
    if ratios := [one.seconds / many.seconds for one, many in pairs if _both_ended(one, many)]:
        mean = statistics.geometric_mean(ratios)
        print(f"\nspeed-up: {mean:.2f}, the geometric mean of the {len(ratios)} that ended")
    return int(any(contradict(*pair) for pair in pairs))


if __name__ == "__main__":
    sys.exit(main())
