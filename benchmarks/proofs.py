"""Measure proofs of the optimum, on folders of model files.

Of the instances that sonc_bb solves within --solve seconds, it reports the share that are proved
and checked within --seconds each, the median ratios of those times to the solve's, and the files'
sizes. Times are processor time. The exit code is 1 if a file does not prove what was reported.
"""

from __future__ import annotations

import argparse
import logging
import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import pyomo.environ as pyo
from compare import instances_in
from generate_sparse import Size, sparse_model

import pyomo_sonc
from pyomo_sonc.cli.model_file import load_model

_ROW = "{:32} {:>7} {:>7} {:>7} {:>7} {:>9}  {}"


class Measured(NamedTuple):
    solve: float
    prove: float
    check: float
    size: int
    is_proved: bool
    is_consistent: bool


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def measured(name: str, build: Callable[[], Any], quick: float, seconds: float) -> Measured | None:
    """None if it is not solved quickly. Each run has a fresh model, so no run warms another."""
    solve = pyo.SolverFactory("sonc_bb").solve
    results, solving = _timed(partial(solve, build(), time_limit=1.5 * quick))
    if results.extra_info.status not in ("optimal", "infeasible") or solving > quick:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        limit = seconds + solving
        results, both = _timed(partial(solve, build(), certificate=path, time_limit=limit))
        report, bound, checking = results.extra_info.certificate, None, 0.0
        if report.path:
            bound, checking = _timed(partial(pyomo_sonc.verify, build(), path))
        size = path.stat().st_size if report.path else 0
    proving = both * report.seconds / results.solver.wallclock_time
    is_proved = report.is_complete and results.extra_info.status in ("optimal", "infeasible")
    times = (f"{spent:.2f}" for spent in (solving, proving, checking))
    print(_ROW.format(name, *times, report.nodes, size, report), flush=True)
    is_consistent = bound is None or math.isclose(bound, report.bound, rel_tol=1e-15)
    return Measured(
        solving, proving, checking, size, is_proved and checking <= seconds, is_consistent
    )


def run(instances: Iterable[tuple[str, Callable[[], Any]]], quick: float, seconds: float) -> int:
    with tempfile.TemporaryDirectory() as folder:  # loads the kernels
        warm_up = sparse_model("box", Size(3, 6, 6), 1)
        pyo.SolverFactory("sonc_bb").solve(warm_up, certificate=Path(folder, "proof.json"))
    print(_ROW.format("instance", "solve", "prove", "check", "nodes", "bytes", "").rstrip())
    rows = [row for instance in instances if (row := measured(*instance, quick, seconds))]
    proved = [row for row in rows if row.is_proved]
    print(f"\nproved {len(proved)} of the {len(rows)} that are solved in {quick:g} s")
    if proved:
        for column in ("prove", "check"):
            spent = [getattr(row, column) for row in proved]
            ratio = median(
                own / max(row.solve, 1e-3) for own, row in zip(spent, proved, strict=True)
            )
            print(f"{column}: median {ratio:.2f} times the solve, at most {max(spent):.1f} s")
        sizes = [row.size / 1000 for row in proved]
        print(f"files: median {median(sizes):.0f} kB, at most {max(sizes):.0f} kB")
    return int(not all(row.is_consistent for row in rows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+", help="model files, or folders of them")
    parser.add_argument("--solve", type=float, default=1.0, help="skip what takes longer to solve")
    parser.add_argument("--seconds", type=float, default=30.0, help="to prove, and again to check")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    try:
        files = instances_in(arguments.paths)
    except ValueError as error:
        parser.error(str(error))
    instances = ((file.name, partial(load_model, file, [], None)) for file in files)
    return run(instances, arguments.solve, arguments.seconds)


if __name__ == "__main__":
    sys.exit(main())
