"""Run sonc_bb beside SCIP and Gurobi, check the answers, and write a table and a profile.

Each run has its own process and one thread. The exit code is 1 if a run of sonc_bb was wrong
or failed.
"""

from __future__ import annotations

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import product
from pathlib import Path

from pyomo.contrib.solver.common.factory import SolverFactory
from single_run import Contender, Run, run_in_process
from summary import save_profile, table
from verdicts import judge

from pyomo_sonc.cli.model_file import SUFFIXES
from pyomo_sonc.errors import MissingExtraError
from pyomo_sonc.search.warm_up import ensure_compiled


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help="PIP or Python models, or folders")
    parser.add_argument(
        "--solvers",
        nargs="+",
        default=["sonc_bb", "scip", "gurobi"],
        metavar="NAME[+sonc][:OPTION=VALUE]",
        help="for example sonc_bb:sonc=False, or scip+sonc to apply sonc.bound first",
    )
    parser.add_argument("--seconds", type=float, default=10, help="the time limit of each run")
    parser.add_argument("--jobs", type=int, default=1, help="how many runs go at a time")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder for the output")
    return parser


def instances_in(paths: list[Path]) -> list[Path]:
    for path in paths:
        if not path.exists():
            raise ValueError(f"{path} does not exist")
    files = [f for path in paths for f in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    models = [file for file in files if file.name.lower().endswith(SUFFIXES)]
    if not models:
        raise ValueError(f"found no file that ends in {', '.join(SUFFIXES)}")
    return list(dict.fromkeys(models))


def _installed(solvers: list[str]) -> list[str]:
    found = [s for s in solvers if SolverFactory(Contender.parse(s).factory_name).available()]
    if missing := [solver for solver in solvers if solver not in found]:
        print(f"Skipping {', '.join(missing)}: pip install pyscipopt gurobipy", file=sys.stderr)
    if not found:
        raise ValueError("none of the solvers is installed")
    return list(dict.fromkeys(found))


def _run_all(tasks: list[tuple[Path, str]], seconds: float, jobs: int, log: Path) -> list[Run]:
    runs = []
    with ThreadPoolExecutor(jobs) as pool, log.open("w") as stream:
        for run in pool.map(lambda task: run_in_process(*task, seconds), tasks):
            runs.append(run)
            print(json.dumps(asdict(run)), file=stream, flush=True)
            outcome = f"{run.instance}, {run.solver}: {run.status}, {run.seconds:.2f} s"
            print(f"[{len(runs)}/{len(tasks)}] {outcome}", file=sys.stderr)
    return runs


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    if options.jobs < 1 or not options.seconds > 0:
        parser.error("--jobs and --seconds must be positive")
    try:
        tasks = list(product(instances_in(options.paths), _installed(options.solvers)))
    except ValueError as error:
        parser.error(str(error))
    if any("sonc" in solver for solver in options.solvers):
        ensure_compiled()

    options.out.mkdir(parents=True, exist_ok=True)
    runs = _run_all(tasks, options.seconds, options.jobs, options.out / "runs.jsonl")
    results = judge(runs, options.seconds)
    text = table(results, options.seconds)
    (options.out / "table.md").write_text(text + "\n", encoding="utf-8")
    print(text)
    try:
        save_profile(results, options.out / "profile.png")
    except MissingExtraError as error:
        print(f"No performance profile: {error}", file=sys.stderr)
    ours = [result for result in results if result.run.solver.startswith("sonc_bb")]
    return int(any(result.verdict in ("failed", "wrong") for result in ours))


if __name__ == "__main__":
    sys.exit(main())
