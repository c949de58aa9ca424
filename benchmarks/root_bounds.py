"""Compare the root bounds of each method and of SCIP, on folders of PIP files or Python models.

The exit code is 1 if one of our bounds passes a known value, or if a method beats one that should
be at least as strong.
"""

from __future__ import annotations

import argparse
import json
import logging
import math
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import pyomo.environ as pyo
from compare import instances_in
from generate_sparse import Size, sparse_model
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_sonc
from pyomo_sonc.cli.model_file import load_model

METHODS: dict[str, dict[str, Any]] = {
    "gp-plain": {"method": "gp", "polynomial_bounds": False},
    **{method: {"method": method} for method in ("gp", "conic", "lp", "auto")},
    "scip": {},
}
WEAKER_AND_STRONGER = (("gp-plain", "gp"), ("gp", "conic"), ("conic", "auto"), ("lp", "auto"))
TOLERANCE = 1e-4
_SCIP_ROOT = {"limits/nodes": 1, "timing/clocktype": 1}  # 1 is CPU time
_QUIET = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}


class Root(NamedTuple):
    """`bound` is in the minimising sense, and `seconds` is CPU time."""

    bound: float
    finished: bool
    seconds: float


Roots = dict[str, Root]
"""One instance's, by method."""


def sign_of(model: Any) -> int:
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    return 1 if objective is None else int(objective.sense)


def root_of(model: Any, method: str, seconds: float) -> Root:
    start, sign = time.process_time(), sign_of(model)
    if method == "scip":
        results = SolverFactory("scip_direct").solve(
            model, time_limit=seconds, solver_options=_SCIP_ROOT, **_QUIET
        )
        value, finished = (
            results.objective_bound,
            results.termination_condition.name != "maxTimeLimit",
        )
        if value is None or abs(value) >= 1e20:
            value = -sign * math.inf
    else:
        found = pyomo_sonc.dual_bound(model, time_limit=seconds, **METHODS[method])
        value, finished = found.value, found.status != "limit reached"
    return Root(sign * value, finished, time.process_time() - start)


def best_found(model: Any, seconds: float) -> float:
    """The value of sonc_bb's best point, in the minimising sense."""
    value = SolverFactory("sonc_bb").solve(model, time_limit=seconds, **_QUIET).incumbent_objective
    return math.inf if value is None else sign_of(model) * value


def beats(one: float, other: float) -> bool:
    return one > other and (math.isinf(one) or one - other > TOLERANCE * max(1, abs(one)))


def gap_closed(bound: float, lp: float, best: float) -> float:
    """The share of the LP's gap. Any finite bound closes all of an infinite one."""
    if bound <= lp:
        return 0.0
    return 1.0 if math.isinf(lp) else min(1.0, (bound - lp) / (best - lp))


def table(roots: dict[Path, Roots], best: dict[Path, float], methods: list[str]) -> str:
    sets = defaultdict(list)
    for path in roots:
        sets[path.resolve().parent].append(path)
    head = ["set", "method", "finite", "beats `lp`", "beats SCIP", "gap closed", "at limit"]
    rows = [[*head, "median time", "total time"], ["---"] * 2 + ["--:"] * 7]
    for folder, paths in sets.items():
        own = [(roots[path], best[path]) for path in paths]
        rows += [[f"{folder.name} ({len(own)})", m, *_cells(own, m)] for m in methods]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cells(instances: list[tuple[Roots, float]], method: str) -> Iterator[str]:
    own = [roots[method] for roots, _ in instances]
    yield str(sum(math.isfinite(root.bound) for root in own))
    for rival in ("lp", "scip"):
        ended = [r for r, _ in instances if rival in r and r[rival].finished]
        wins = [beats(r[method].bound, r[rival].bound) for r in ended]
        yield str(sum(wins)) if wins and rival != method else "–"
    shares = [
        gap_closed(r[method].bound, r["lp"].bound, best)
        for r, best in instances
        if "lp" in r and math.isfinite(best) and beats(best, r["lp"].bound)
    ]
    yield f"{fmean(shares):.0%}" if shares and method != "lp" else "–"
    yield str(sum(not root.finished for root in own))
    yield f"{median(root.seconds for root in own):.2f} s"
    yield f"{sum(root.seconds for root in own):.0f} s"


def faults(roots: Roots, best: float) -> Iterator[str]:
    for method, root in roots.items():
        if method != "scip" and beats(root.bound, best):
            yield f"{method} gives {root.bound}, which passes the known value {best}"
    for weaker, stronger in WEAKER_AND_STRONGER:
        pair = [roots[m] for m in (weaker, stronger) if m in roots and roots[m].finished]
        if len(pair) == 2 and beats(pair[0].bound, pair[1].bound):
            yield f"{weaker} gives {pair[0].bound}, which beats {stronger}'s {pair[1].bound}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("paths", nargs="+", type=Path, help="PIP or Python models, or folders")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--seconds", type=float, default=10, help="the time limit of each run")
    add("--best", type=Path, help='JSON: {"instance": best known value}; else sonc_bb looks for it')
    add("--log", type=Path, help="a file that keeps each run; runs already in it are not repeated")
    return parser


def _logged(log: Path | None) -> dict[Path, Roots]:
    roots: dict[Path, Roots] = defaultdict(dict)
    for line in log.read_text().splitlines() if log and log.exists() else ():
        path, method, *root = json.loads(line)
        roots[Path(path)][method] = Root(*root)
    return roots


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    methods = list(dict.fromkeys(options.methods))
    if "scip" in methods and not SolverFactory("scip_direct").available():
        print("Skipping scip: pip install pyscipopt", file=sys.stderr)
        methods.remove("scip")
    try:
        models = instances_in(options.paths)
        known = json.loads(options.best.read_text()) if options.best else {}
        logged = _logged(options.log)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    for method in methods:  # load libraries and kernels before any clock starts
        root_of(sparse_model("constrained", Size(2, 4, 3), 1), method, 60)

    best = {}
    for path in models:
        try:
            model = load_model(path)
            for method in [m for m in methods if m not in logged[path]]:
                logged[path][method] = root = root_of(model, method, options.seconds)
                if options.log:
                    with options.log.open("a") as stream:
                        print(json.dumps([str(path), method, *root]), file=stream)
            value = known.get(path.name.removesuffix(".gz").rpartition(".")[0])
            best[path] = (
                best_found(model, options.seconds) if value is None else sign_of(model) * value
            )
        except pyomo_sonc.SoncError as error:
            print(f"Skipping {path}: {error}", file=sys.stderr)

    print(table({path: logged[path] for path in best}, best, methods))
    found = [f"{path.name}: {fault}" for path in best for fault in faults(logged[path], best[path])]
    print(*found, sep="\n")
    return 1 if found else 0


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
