"""Independent parts, on workers and in checkpoints."""

import concurrent.futures as futures
import itertools
import json
import shutil
import zlib

import pyomo.environ as pyo
import pytest
from long_solves import TESTS, best_fit, fit, is_right, sonc_bb

from pyomo_sonc import CheckpointError
from pyomo_sonc.plugins.sonc_bb.checkpointing import checkpoint_file
from pyomo_sonc.search import solve
from pyomo_sonc.search.checkpoint import checkpoints
from pyomo_sonc.search.parallel import coordinator, workers
from pyomo_sonc.translate.translation import translate

SIZE, SEEDS = 6, (0, 1, 0)  # two of the parts are alike
OPTIMUM = sum(best_fit(SIZE, seed) for seed in SEEDS)
STORED = TESTS / "data" / "fits-version-3.ckpt"


def fits():
    """As one tree, it would take millions of nodes."""
    m = pyo.ConcreteModel()
    for k, seed in enumerate(SEEDS):
        m.add_component(f"part{k}", part := fit(SIZE, seed))
        part.objective.deactivate()
    m.total = pyo.Objective(expr=sum(m.component(f"part{k}").error for k in range(len(SEEDS))))
    return m


@pytest.fixture(autouse=True)
def only_trees(monkeypatch):
    monkeypatch.setattr(solve, "_SHORTCUTS", ())
    monkeypatch.setattr(workers, "_SECONDS_ALONE", 0.0)
    monkeypatch.setattr(coordinator, "_LOOK_SECONDS", 1e-4)


def parts_in(path):
    model = fits()
    return [part for _, part in checkpoint_file(str(path), model, translate(model)).read().parts]


class Unreliable(futures.Executor):
    """Runs a task at once, loses the next, and so on."""

    _max_workers = 2

    def __init__(self):
        self.jobs, self._turns = set(), itertools.cycle((True, True, False))

    def submit(self, function, job, task):
        future = futures.Future()
        if next(self._turns):
            self.jobs.add(job)
            future.set_result(function(job, task))
        else:
            future.set_exception(OSError("lost"))
        return future


def test_workers_search_the_parts():
    results = sonc_bb(fits(), executor=(executor := Unreliable()), node_limit=5000)
    assert is_right(results, OPTIMUM) and len(executor.jobs) > 1
    assert max(step.bound for step in results.extra_info.history) <= OPTIMUM + 1e-9


def test_short_solves_add_up_with_nodes_on_loan(tmp_path, caplog):
    class Silent(futures.Executor):
        def submit(self, *_):
            return futures.Future()

    path, turns = tmp_path / "fits.ckpt", 0
    for turns in range(40):
        executor = Silent() if turns % 2 else None
        results = sonc_bb(fits(), checkpoint=path, node_limit=40, executor=executor)
        assert results.problem.lower_bound <= OPTIMUM + 1e-9
        if results.extra_info.status != "node limit":
            break
    assert turns > 1 and is_right(results, OPTIMUM) and not caplog.text


def test_a_solve_that_stops_before_the_parts_keeps_them(tmp_path):
    path = shutil.copy(STORED, tmp_path)
    sonc_bb(fits(), checkpoint=path, node_limit=1)
    counts = [[len(part.boxes) for part in parts_in(file)] for file in (STORED, path)]
    assert sorted(counts[0]) == sorted(counts[1]) and sum(counts[0]) > 2 * len(SEEDS)


@pytest.mark.parametrize("is_another_release", [False, True])
def test_a_version_3_file_resumes(is_another_release, tmp_path, monkeypatch):
    if is_another_release:
        monkeypatch.setattr(checkpoints, "part_digest", lambda *_: "another presolve's")
    path = shutil.copy(STORED, tmp_path)
    assert is_right(sonc_bb(fits(), checkpoint=path), OPTIMUM)
    assert len(parts_in(path)) == len(SEEDS)


@pytest.mark.parametrize(
    ("entry", "reason"), [(["", 3, 0, 1], "length"), (["", 3, 2, 0], "header"), (7, "header")]
)
def test_a_damaged_list_of_parts_is_refused(entry, reason, tmp_path):
    first, header, numbers = STORED.read_bytes()[:-4].split(b"\n", 2)
    record = json.loads(header)
    record["parts"][0] = entry
    data = b"\n".join((first, json.dumps(record).encode(), numbers))
    (path := tmp_path / "damaged").write_bytes(data + zlib.crc32(data).to_bytes(4, "little"))
    with pytest.raises(CheckpointError, match=reason):
        sonc_bb(fits(), checkpoint=path)
