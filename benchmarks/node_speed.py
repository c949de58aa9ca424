"""Nodes a second and tree sizes of this checkout, against another checkout's.

Both solve each instance in turn, up to the same number of nodes. Times are CPU seconds, so other
work on the machine disturbs them little. A solve of the root alone is taken off each, which
leaves the cost of the tree.

    python benchmarks/node_speed.py ../older-checkout instances/ --nodes 1000
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import pkgutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

_HERE = Path(__file__).resolve().parent
_FEWEST_NODES = 50  # the time of a smaller tree is lost in the noise of the root's
_NODE_SHIFT = 10  # so that 1 node against 3 does not count as 1,000 against 3,000


class Search(NamedTuple):
    nodes: int
    seconds: float
    root_seconds: float
    is_finished: bool
    gap: float

    def nodes_a_second(self) -> float:
        return (self.nodes - 1) / max(self.seconds - self.root_seconds, 1e-3)


def serve(loader: str, nodes: int, seconds: float) -> None:
    """Answer each path on standard input with a `Search`, by the package on the Python path."""
    from pyomo.contrib.solver.common.factory import SolverFactory
    from single_run import Contender

    def timed(path: str, node_limit: int) -> tuple[Any, float]:
        model, started = pkgutil.resolve_name(loader)(path), time.process_time()
        results = SolverFactory("sonc_bb").solve(
            model,
            node_limit=node_limit,
            time_limit=seconds,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        return results, time.process_time() - started

    logging.disable(logging.WARNING)
    Contender.parse("sonc_bb").warm_up()
    for path in map(str.strip, sys.stdin):
        results, spent = timed(path, nodes)
        count, value = results.extra_info.nodes, results.incumbent_objective
        root = timed(path, 1)[1] if count >= _FEWEST_NODES else spent
        is_finished = results.termination_condition.name == "convergenceCriteriaSatisfied"
        bound, gap = results.objective_bound, 1.0
        if value is not None and bound is not None:
            gap = min(1.0, abs(value - bound) / max(abs(value), 1e-6))
        print(json.dumps(Search(count, spent, root, is_finished, gap)), flush=True)


@contextmanager
def searcher(checkout: Path, options: argparse.Namespace) -> Iterator[Callable[[Path], Search]]:
    from single_run import ONE_THREAD

    paths = [str(checkout.resolve()), str(_HERE), *filter(None, [os.environ.get("PYTHONPATH")])]
    arguments = options.loader, options.nodes, options.seconds
    with subprocess.Popen(
        [sys.executable, "-c", f"import node_speed; node_speed.serve{arguments!r}"],
        cwd=checkout,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(paths)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def search(instance: Path) -> Search:
            assert process.stdin is not None and process.stdout is not None
            print(instance.resolve(), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise SystemExit(f"{checkout} failed on {instance}")
            return Search(*json.loads(answer))

        yield search


def summary(pairs: list[tuple[Search, Search]]) -> Iterator[str]:
    """Each figure is this checkout's against the other's."""
    trees = [(a, b) for a, b in pairs if min(a.nodes, b.nodes) >= _FEWEST_NODES]
    finished = [(a, b) for a, b in pairs if a.is_finished and b.is_finished]
    means = {
        "nodes a second": [a.nodes_a_second() / b.nodes_a_second() for a, b in trees],
        "nodes a second, with set-up and root": [
            (a.nodes / a.seconds) / (b.nodes / b.seconds) for a, b in trees
        ],
        "size of finished trees": [
            (a.nodes + _NODE_SHIFT) / (b.nodes + _NODE_SHIFT) for a, b in finished
        ],
        "time of finished solves": [a.seconds / b.seconds for a, b in finished],
        "gap of unfinished trees": [
            a.gap / b.gap for a, b in trees if not (a.is_finished or b.is_finished)
        ],
    }
    for name, ratios in means.items():
        if ratios:
            yield f"{name}: {geometric_mean(ratios):.2f} times, on {len(ratios)} instances"
    ours, theirs = (sum(pair[side].is_finished for pair in pairs) for side in range(2))
    yield f"finished: {ours} against {theirs}, of {len(pairs)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("paths", nargs="+", type=Path, help="models, or folders of models only")
    parser.add_argument("--nodes", type=int, default=500, help="the node limit of each solve")
    parser.add_argument("--seconds", type=float, default=60, help="the time limit of each solve")
    parser.add_argument("--every", type=int, default=1, help="take every Nth model of a folder")
    parser.add_argument(
        "--loader",
        default="pyomo_sonc.cli.model_file:load_model",
        metavar="MODULE:FUNCTION",
        help="turns a file's name into a model",
    )
    options = parser.parse_args()
    if not (options.other / "pyomo_sonc").is_dir():
        parser.error(f"{options.other} has no folder pyomo_sonc")
    if missing := [path for path in options.paths if not path.exists()]:
        parser.error(f"{missing[0]} does not exist")
    found = (sorted(p.glob("*.*"))[:: options.every] if p.is_dir() else [p] for p in options.paths)
    pairs = []
    with searcher(_HERE.parent, options) as ours, searcher(options.other, options) as theirs:
        for instance in (file for files in found for file in files):
            pairs.append(pair := (ours(instance), theirs(instance)))
            cells = (f"{s.nodes:6} nodes {s.seconds:6.2f} s, gap {s.gap:7.2%}" for s in pair)
            print(f"{instance.name[:36]:36}", " against".join(cells), flush=True)
    print(*summary(pairs), sep="\n")


if __name__ == "__main__":
    main()
