"""Try to make the package lie, on small seeded models.

Each model goes to brute force, to sonc_bb and to some of the other solvers and bounds, as
docs/guarantees.md describes. A claim is wrong if a point that is feasible in exact arithmetic
contradicts it. The exit code is 1 if one of ours is wrong.

    python benchmarks/campaign.py 0 20000 --jobs 2 --results campaign.jsonl  # resumes that file
    python benchmarks/campaign.py 17 --show                                  # one seed, in full
"""

from __future__ import annotations

import argparse
import json
import logging
import multiprocessing
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

from differential.generator import generate
from differential.models import model_of
from differential.proofs import RESISTED
from differential.trial import Trial, run_trial

_PATIENCE = 90.0  # seconds for one seed, which may have to compile the kernels


def supervised(
    seeds: Iterable[int], everything: bool, jobs: int = 1, proofs: int = 0
) -> Iterator[Trial]:
    """Run the trials in child processes, so that a crash or a hang costs one seed."""
    pending = deque((seed, everything, True, bool(proofs) and not seed % proofs) for seed in seeds)
    while pending:
        with multiprocessing.Pool(jobs, _silence) as pool:
            try:
                for result in [pool.apply_async(run_trial, arguments) for arguments in pending]:
                    yield result.get(_PATIENCE)
                    pending.popleft()
            except multiprocessing.TimeoutError:
                seed, _, with_scip, with_proofs = pending.popleft()
                if with_scip:
                    pending.appendleft((seed, everything, False, with_proofs))
                else:
                    yield Trial(seed, faults=["crashed or hung"])


def _silence() -> None:
    logging.disable(logging.WARNING)


def summarise(trials: list[Trial]) -> None:
    statuses: dict[str, Counter[str]] = defaultdict(Counter)
    seconds: dict[str, float] = defaultdict(float)
    for trial in trials:
        for name, status in trial.statuses.items():
            statuses[name][status] += 1
        for name, spent in trial.seconds.items():
            seconds[name] += spent
    print(f"{len(trials)} models in {seconds['all']:.0f} s of processor time")
    print(_counted(Counter(trait for trial in trials for trait in trial.traits)))
    for name, counts in sorted(statuses.items()):
        print(f"{name:28} {seconds[name]:6.1f} s  {_counted(counts)}")
    print("faults by trait:", _counted(Counter(n for t in trials if t.faults for n in t.traits)))
    print("seeds with a false claim of SCIP's:", [t.seed for t in trials if t.scip_fault])
    print("seeds that resist proof:", [t.seed for t in trials if RESISTED in t.statuses.values()])
    print("seeds with a fault of ours:", [t.seed for t in trials if t.faults])


def _counted(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", help="the seed after the last")
    parser.add_argument("--results", type=Path, help="a file of one JSON line for each seed")
    parser.add_argument("--everything", action="store_true", help="run every group on each model")
    parser.add_argument(
        "--proofs", type=int, default=10, metavar="N", help="prove every Nth seed; 0 for none"
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the seeds")
    parser.add_argument("--show", action="store_true", help="print each model and each claim")
    arguments = parser.parse_args()
    seeds, path = range(arguments.first, arguments.stop or arguments.first + 1), arguments.results
    lines = path.read_text().splitlines() if path and path.exists() else []
    trials = {trial.seed: trial for trial in (Trial(**json.loads(line)) for line in lines)}
    missing = [seed for seed in seeds if seed not in trials]
    for trial in (
        map(_shown, missing)
        if arguments.show
        else supervised(missing, arguments.everything, arguments.jobs, arguments.proofs)
    ):
        trials[trial.seed] = trial
        for fault in trial.faults:
            print(f"seed {trial.seed}: {fault}", flush=True)
        if path:
            with path.open("a") as results:
                print(json.dumps(asdict(trial)), file=results)
    if not arguments.show:
        summarise([trials[seed] for seed in seeds])
    return int(any(trials[seed].faults for seed in seeds))


def _shown(seed: int) -> Trial:
    model_of(generate(seed)).pprint()
    return run_trial(seed, everything=True, with_proofs=True, is_verbose=True)


if __name__ == "__main__":
    sys.exit(main())
