"""Measure how time and memory grow with a model's size. Unix only.

`walk`, `bound` and `solve` use the sparse family; `set-up`, `limit` and `ctrl-c` use a few shapes
of large model. Each measurement has its own process. The exit code is 1 if a tenfold size costs
more than 15 times the time or memory, if the long solve passes 1 GB, or if a time limit or Ctrl-C
is not heeded in time.
"""

from __future__ import annotations

import argparse
import gc
import multiprocessing
import resource
import sys
import threading
import time
import traceback
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo
from generate_sparse import KINDS, Size, parse_size, sparse_model
from large_models import SHAPES

from pyomo_sonc import dual_bound
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.search.warm_up import ensure_compiled
from pyomo_sonc.support.collector import full_passes_postponed
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate

GROWTH_LIMIT = 15
SOLVE_MEGABYTES = 1000
_WALKS = 5
_SOLVERS: dict[str, Callable[..., object]] = {
    "sonc_bb": lambda m, t: pyo.SolverFactory("sonc_bb").solve(m, time_limit=t),
    "dual_bound": lambda m, t: dual_bound(m, time_limit=t),
    "sonc.bound": lambda m, t: pyo.TransformationFactory("sonc.bound").apply_to(m, time_limit=t),
}


class Cost(NamedTuple):
    seconds: float
    """Processor time."""
    megabytes: float


def walk(kind: str, size: Size) -> Cost:
    """The quickest of a few walks, and the peak of Python's allocations in one."""
    model = sparse_model(kind, size, 1)
    seconds = min(_seconds(translate, model) for _ in range(_WALKS))
    gc.collect()  # empties the free lists, whose reuse tracemalloc would not see
    tracemalloc.start()
    translate(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Cost(seconds, peak / 1e6)


def bound(kind: str, size: Size) -> Cost:
    """The transformation's time, and what it adds to the peak memory of the process."""
    apply = pyo.TransformationFactory("sonc.bound").apply_to
    apply(sparse_model(kind, Size(3, 6, 5), 1))  # loads the libraries and kernels
    model, before = sparse_model(kind, size, 1), _peak_megabytes()
    return Cost(_seconds(apply, model), _peak_megabytes() - before)


def solve(size: Size, seconds: float) -> tuple[float, str]:
    """The peak memory of the whole process, and how the solve ended."""
    model = sparse_model("constrained", size, 1)  # the kind that stays open longest
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=seconds)
    return _peak_megabytes(), f"{results.extra_info.status}, {results.extra_info.nodes} nodes"


def set_up(shape: str, variables: int) -> Cost:
    """From the model to a tree that is ready for its root, as under a short time limit."""

    def prepare(model: Any) -> None:
        with full_passes_postponed(1.0):
            Tree(Incumbent(presolve(translate(model).problem), Settings()), Settings())

    prepare(SHAPES[shape](12))  # loads the kernels
    model, before = SHAPES[shape](variables), _peak_megabytes()
    return Cost(_seconds(prepare, model), _peak_megabytes() - before)


def overruns(shape: str, variables: int, limit: float) -> list[float]:
    """The seconds by which each of `_SOLVERS` passes the limit, on a processor of its own."""
    time.perf_counter = time.process_time  # so that a busy machine changes nothing
    model, late = SHAPES[shape](variables), []
    for run in _SOLVERS.values():
        run(SHAPES["ring"](4), 1.0)  # loads the libraries and kernels
        gc.collect()
        late.append(_seconds(partial(run, t=limit), model) - limit)
    return late


def longest_silence(shape: str, variables: int, limit: float) -> tuple[float, str, float, str]:
    """The longest time for which a solve heeds neither its limit nor Ctrl-C, and where that ends.

    After them come the seconds by which it passes the limit, and its result.
    """
    _SOLVERS["sonc_bb"](SHAPES["control"](300), 1.0)
    model, remaining = SHAPES[shape](variables), Deadline.remaining
    started = last = time.perf_counter()
    longest = 0.0, ""

    def noted(deadline: Deadline) -> float:
        nonlocal last, longest
        if threading.current_thread() is threading.main_thread():
            if (silence := time.perf_counter() - last) > longest[0]:
                callers = [f"{Path(f.filename).stem}.{f.name}" for f in traceback.extract_stack()]
                longest = silence, " ".join(callers[-9:-2])
            last = time.perf_counter()
        return remaining(deadline)

    Deadline.remaining = noted
    problem = pyo.SolverFactory("sonc_bb").solve(model, time_limit=limit).problem
    late = time.perf_counter() - started - limit
    return *longest, late, f"{problem.lower_bound:.6g} to {problem.upper_bound:.6g}"


def _report_silence(shape: str, variables: int, limit: float) -> bool:
    silence, place, late, result = _in_process(longest_silence, shape, variables, limit)
    print(f"{shape}, {variables} variables, limit {limit:g} s: {result}, {late:+.2f} s", flush=True)
    print(f"    deaf for {silence:.2f} s before {place}", flush=True)
    return max(silence, late) <= 0.05 * limit + 0.5


def _report_set_up(shape: str, variables: int) -> bool:
    costs = [_in_process(set_up, shape, size) for size in (variables, 10 * variables)]
    cells, is_within = _growth(*costs)
    print(f"| set-up | {shape} | variables | {' | '.join(cells)} |", flush=True)
    return is_within


def _report_limit(shape: str, variables: int, limit: float) -> bool:
    late = _in_process(overruns, shape, variables, limit)
    cells = ", ".join(f"{name} {own:+.2f} s" for name, own in zip(_SOLVERS, late, strict=True))
    print(f"{shape}, {variables} variables, limit {limit:g} s: {cells}", flush=True)
    return max(late) <= 0.05 * limit + 0.5


def _growth(before: Cost, after: Cost) -> tuple[list[str], bool]:
    cells, growths = [], []
    for small, large in zip(before, after, strict=True):
        growths.append(large / max(small, 1e-3))
        cells += [f"{small:.3g} → {large:.3g}", f"{growths[-1]:.1f}"]
    return cells, max(growths) <= GROWTH_LIMIT


def _seconds(action: Callable[[Any], object], model: Any) -> float:
    start = time.process_time()
    action(model)
    return time.process_time() - start


def _peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _in_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), ensure_compiled) as pool:
        return pool.submit(function, *arguments).result()


def _report_growth(step: Callable[[str, Size], Cost], kind: str, base: Size) -> bool:
    """Print a row for each way of growing, and return whether all stay within the limit."""
    before, passed = _in_process(step, kind, base), []
    for grown, size in (
        ("terms", base._replace(terms=10 * base.terms)),
        ("variables", base._replace(variables=10 * base.variables)),
        ("both", Size(10 * base.variables, base.degree, 10 * base.terms)),
    ):
        cells, is_within = _growth(before, _in_process(step, kind, size))
        passed.append(is_within)
        print(f"| {step.__name__} | {kind} | {grown} | {' | '.join(cells)} |", flush=True)
    return all(passed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    every = ("walk", "bound", "set-up", "limit", "ctrl-c", "solve")
    add("--steps", choices=every, nargs="+", default=["walk", "bound"])
    add("--shapes", choices=SHAPES, nargs="+", default=list(SHAPES))
    add("--variables", type=int, default=10_000, help="the shapes' small size")
    add("--limits", type=float, nargs="+", default=[1.0], metavar="SECONDS")
    add("--kinds", choices=KINDS, nargs="+", default=["box", "free"])
    add("--base", type=parse_size, default="100,12,1000", metavar="N,D,T", help="the small size")
    add("--solve-size", type=parse_size, default="20,40,80", metavar="N,D,T")
    add("--seconds", type=float, default=300, help="the length of the long solve")
    options = parser.parse_args()

    passed = []
    steps = [step for step in (walk, bound) if step.__name__ in options.steps]
    if steps or "set-up" in options.steps:
        print("| step | kind | ten times the | seconds | factor | megabytes | factor |")
        print("|---|---|---|--:|--:|--:|--:|")
        passed = [_report_growth(s, kind, options.base) for s in steps for kind in options.kinds]
    if "set-up" in options.steps:
        passed += [_report_set_up(shape, options.variables) for shape in options.shapes]
    for step, report in (("limit", _report_limit), ("ctrl-c", _report_silence)):
        cases = product(options.shapes, [options.variables], options.limits)
        passed += [report(*case) for case in cases if step in options.steps]
    if "solve" in options.steps:
        megabytes, ending = _in_process(solve, options.solve_size, options.seconds)
        print(f"A solve of {options.seconds:g} s ({ending}) peaked at {megabytes:.0f} MB.")
        passed.append(megabytes <= SOLVE_MEGABYTES)
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
