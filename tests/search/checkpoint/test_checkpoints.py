"""Checkpoints: resuming gives the right optimum, and a file that does not fit is left alone."""

import errno
import json
import math
import os
import random
import shutil
import zlib
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pyomo.environ as pyo
import pytest
from long_solves import TESTS, FivePoints, best_fit, fit, is_right, python, sonc_bb, wait_until

from pyomo_sonc import CheckpointError
from pyomo_sonc.plugins.sonc_bb.checkpointing import checkpoint_file
from pyomo_sonc.search import solve as solve_module
from pyomo_sonc.search.parallel import coordinator, workers
from pyomo_sonc.translate.translation import translate

STORED = TESTS / "data" / "fit-version-1.ckpt"
"""Written by `sonc_bb(fit(), checkpoint=..., node_limit=60)`. Never write it again."""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.ckpt"


@pytest.fixture
def stored(path):
    shutil.copy(STORED, path)
    return path


def read(path, model):
    return checkpoint_file(str(path), model, translate(model)).read()


def refusal(path, model):
    before = path.read_bytes()
    with pytest.raises(CheckpointError) as caught:
        sonc_bb(model, checkpoint=path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]
    assert all(v.value is None for v in model.x.values())
    return str(caught.value)


def test_a_version_1_file_resumes(stored):
    saved = read(stored, fit())
    assert len(saved.boxes) > 1 and saved.floor > 2 * best_fit()  # the optimum is yet to be found
    assert is_right(sonc_bb(fit(), checkpoint=stored), best_fit())


@pytest.mark.parametrize("seed", [0, 1])
def test_many_short_solves_add_up_to_one(seed, path, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_ALONE", 0.0)
    monkeypatch.setattr(coordinator, "_LOOK_SECONDS", 1e-4)
    lower, upper = [], []
    with ThreadPoolExecutor(2) as pool:
        for turn in range(60):
            options = {"executor": pool if turn % 2 else None, "node_limit": 30}
            results = sonc_bb(fit(seed=seed), checkpoint=path, **options)
            lower.append(results.problem.lower_bound)
            upper.append(results.problem.upper_bound)
            if results.extra_info.status != "node limit":
                break
    assert turn > 0 and is_right(results, best_fit(seed=seed))
    assert lower == sorted(lower) and upper == sorted(upper, reverse=True)
    again = sonc_bb(fit(seed=seed), checkpoint=path)
    assert is_right(again, best_fit(seed=seed)) and again.extra_info.nodes == 0


def test_resuming_keeps_every_minimiser(tmp_path):
    five = FivePoints(tmp_path)
    five.search(20)
    before = five.saved().boxes
    five.search(20)
    after = five.saved().boxes
    assert five.lost_minimisers() == 0
    assert after[:, 1].sum() > before[:, 1].sum() > 0  # the depths: the tree grew on


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"node_limit": 0}, {"node_limit": 1}])
def test_a_stop_before_the_tree_loses_nothing(limit, stored):
    before = read(stored, fit())
    sonc_bb(fit(), checkpoint=stored, **limit)
    assert len(read(stored, fit()).boxes) > 1 and read(stored, fit()).bound >= before.bound
    assert is_right(sonc_bb(fit(), checkpoint=stored), best_fit())


@pytest.mark.parametrize("node_limit", [None, 20])
def test_a_smaller_gap_searches_what_the_larger_one_discarded(node_limit, path, caplog):
    loose = sonc_bb(fit(), checkpoint=path, abs_gap=200, node_limit=node_limit)
    assert best_fit() + 1 < loose.problem.upper_bound < math.inf
    assert is_right(sonc_bb(fit(), checkpoint=path), best_fit())
    assert "starts afresh" in caplog.text


def test_a_slightly_smaller_gap_keeps_the_tree_and_its_floor(path, caplog):
    sonc_bb(fit(), checkpoint=path, abs_gap=10, node_limit=40)
    floor = read(path, fit()).floor
    results = sonc_bb(fit(), checkpoint=path, abs_gap=9.5, node_limit=2)
    assert read(path, fit()).floor <= floor < math.inf and "afresh" not in caplog.text
    assert results.problem.lower_bound <= best_fit()


def knapsack():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=sum((k + 2) * m.x[k] for k in range(4)) <= 8)
    m.gain = pyo.Objective(expr=sum((k + 1) ** 2 * m.x[k] for k in range(4)), sense=pyo.maximize)
    return m


def test_a_solve_without_a_tree_is_saved_too(path, monkeypatch):
    assert sonc_bb(knapsack(), checkpoint=path).problem.lower_bound == 20
    monkeypatch.setattr(solve_module, "_SHORTCUTS", [lambda *_: pytest.fail("solved again")])
    m = knapsack()
    assert sonc_bb(m, checkpoint=path).extra_info.status == "optimal"
    assert pyo.value(m.gain) == 20


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_other_endings_repeat(status, path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.c = pyo.Constraint(expr=m.x**2 <= -1 if status == "infeasible" else m.x**2 >= 1)
    m.objective = pyo.Objective(expr=m.x**3)
    assert [sonc_bb(m, checkpoint=path).extra_info.status for _ in range(2)] == [status] * 2


def test_another_model_is_refused(stored):
    assert "another model: the objective, a constraint" in refusal(stored, fit(seed=1))
    assert "another model: it has 8 variables, not 7" in refusal(stored, fit(6))
    relaxed, maximised = fit(), fit()
    relaxed.x[0].domain = pyo.Reals
    maximised.objective.sense = pyo.maximize
    assert "another model" in refusal(stored, relaxed)
    assert "another model" in refusal(stored, maximised)


def test_other_bounds_are_refused(stored):
    m = fit()
    m.x[2].setub(4)
    assert "'x[2]' was in [0.0, 3.0], and is now in [0.0, 4.0]" in refusal(stored, m)


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: b"", "is empty"),
        (lambda data: b"min: x\n", "is no checkpoint"),
        (lambda data: data[:-9], "checksum"),
        (lambda data: data + b"\n", "checksum"),
        (lambda data: data.replace(b"checkpoint 1", b"checkpoint 9"), "has version 9"),
        (lambda data: sealed(data[:-12]), "length"),
        (lambda data: sealed(data[:-12] + np.float64("nan").tobytes()), "numbers"),
        (lambda data: sealed(data[:-4].replace(b'"boxes"', b'"nodes"')), "header"),
    ],
)
def test_a_damaged_file_is_refused(damage, reason, stored):
    stored.write_bytes(damage(stored.read_bytes()))
    assert reason in refusal(stored, fit())


def mutated(data, generator):
    at, length = generator.randrange(len(data) if generator.random() < 0.5 else 200), 1
    length += generator.randrange(8)
    middle = generator.choice([b"", generator.randbytes(length), data[at : at + length] * 2])
    return data[:at] + middle + (data[at + length :] if generator.random() < 0.9 else b"")


def test_fuzzed_files_raise_only_our_error(path):
    data, generator = STORED.read_bytes(), random.Random(0)
    first, header, numbers = data[:-4].split(b"\n", 2)
    model = fit()
    file = checkpoint_file(str(path), model, translate(model))
    odd = [None, -1, 2, 10**30, 1.5, math.inf, True, "8", [], {}]
    headers = [json.loads(header) | {key: value} for key in json.loads(header) for value in odd]
    lines = [*(json.dumps(value).encode() for value in headers + odd), b"[" * 999, b"\xff"]
    refused = [sealed(b"\n".join((first, line, numbers))) for line in lines]
    refused += [data[:length] for length in range(300)]
    refused += [mutated(data, generator) for _ in range(500)]
    for content in set(refused) - {data}:
        path.write_bytes(content)
        with pytest.raises(CheckpointError):
            file.read()
    # Behind a right checksum, a changed number may be one that a search could have written.
    for _ in range(500):
        path.write_bytes(sealed(mutated(data[:-4], generator)))
        try:
            assert file.read().boxes.shape[1] == 18
        except CheckpointError as error:
            assert path.name in str(error)


def test_a_bad_path_is_refused_before_the_search(tmp_path):
    with pytest.raises(CheckpointError, match=r"cannot write .* No such file"):
        sonc_bb(fit(), checkpoint=tmp_path / "missing" / "search.ckpt")
    with pytest.raises(CheckpointError, match="not a regular file"):
        sonc_bb(fit(), checkpoint=tmp_path)


def test_a_disk_that_fills_costs_neither_the_answer_nor_the_last_file(stored, monkeypatch, caplog):
    writes = []

    def fsync(_):
        writes.append(stored.read_bytes())
        if len(writes) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert is_right(sonc_bb(fit(), checkpoint=stored), best_fit())
    assert "No space left" in caplog.text
    assert stored.read_bytes() == writes[1] and os.listdir(stored.parent) == [stored.name]


KILLED = """
import os, sys, time
from long_solves import fit, sonc_bb
from pyomo_sonc.search.checkpoint import checkpoints

checkpoints._SHORTEST_INTERVAL = checkpoints._SHARE_AT_RISK = 0.0
checkpoints._SHARE_FOR_SAVING = 1e9
writes = 0

def fsync(file):
    global writes
    writes += 1
    time.sleep(0.01)
    if writes == 40:
        os.ftruncate(file, 200)
        print("half-way through a write", flush=True)
        time.sleep(300)

os.fsync = fsync
sonc_bb(fit(), checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_kill_9_at_any_moment_leaves_a_file_that_resumes(path):
    """What is on the disk at a moment is what a kill then would leave."""
    seen = {}
    with python("-c", KILLED, path) as process, ThreadPoolExecutor(1) as pool:
        stalled = pool.submit(process.stdout.readline)
        wait_until(lambda: path.exists() or stalled.done())
        while not wait([stalled], 0.005).done:
            seen[path.read_bytes()] = None
        process.kill()
        assert "half-way" in stalled.result() and process.wait() == -9
    assert len(read(path, fit()).boxes) > 1
    assert is_right(sonc_bb(fit(), checkpoint=path), best_fit())
    for number, content in enumerate(seen):
        path.write_bytes(content)
        assert read(path, fit()).bound <= best_fit()
        if number % 16 == 0:
            assert is_right(sonc_bb(fit(), checkpoint=path), best_fit())
