"""The plugins' records reach the results and the log, from every tree of a solve."""

import json
from concurrent.futures import Executor, Future

import pyomo.environ as pyo
import pytest

import pyomo_sonc  # noqa: F401
from pyomo_sonc.relax.propagators.registry import PROPAGATORS
from pyomo_sonc.relax.separators.registry import SEPARATORS
from pyomo_sonc.search.branching.brancher import Brancher
from pyomo_sonc.search.branching.registry import BRANCHING_RULES
from pyomo_sonc.search.heuristics.registry import HEURISTICS
from pyomo_sonc.search.parallel import coordinator, workers
from pyomo_sonc.support.statistics import Statistics


def camels(count, coupling=0.0):
    """Six-hump camel functions, which are independent without the coupling."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(count), bounds=(-3, 3)), pyo.Var(range(count), bounds=(-2, 2))
    humps = (
        4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
        for x, y in zip(m.x.values(), m.y.values(), strict=True)
    )
    chain = sum(m.x[k] * m.y[k + 1] ** 3 for k in range(count - 1))
    m.objective = pyo.Objective(expr=sum(humps) + coupling * chain)
    return m


def splits(statistics):
    return sum(r["gains"] for r in statistics.values() if r["kind"] == "branching rule")


def test_no_two_plugins_share_a_name():
    names = [kind.name for kind in (*PROPAGATORS, *SEPARATORS, *HEURISTICS, *BRANCHING_RULES)]
    assert len(set(names)) == len(names)


def test_the_results_and_the_log_tell_what_the_circuits_did(capsys):
    results = pyo.SolverFactory("sonc_bb").solve(camels(1), tee=True)
    statistics = json.loads(json.dumps(results.extra_info.statistics))
    circuits = statistics["circuits"]
    assert 0 < circuits["binding"] < circuits["gains"]
    assert sum(r["gains"] for r in statistics.values() if r["kind"] == "heuristic") > 0
    row = next(line for line in capsys.readouterr().out.splitlines() if "circuits" in line)
    assert row.split()[2:] == [str(circuits[key]) for key in ("calls", "gains", "binding")]
    without = pyo.SolverFactory("sonc_bb").solve(camels(1), sonc=False).extra_info.statistics
    assert "circuits" not in without
    assert "envelopes" in without


@pytest.fixture
def branchings(monkeypatch):
    """The children of each split, in whichever tree."""
    made, branch = [], Brancher.branch

    def watched(*arguments):
        children = branch(*arguments)
        made.extend([] if children is None else [children])
        return children

    monkeypatch.setattr(Brancher, "branch", watched)
    pyo.SolverFactory("sonc_bb").solve(camels(1), node_limit=1)  # the warm-up branches too
    made.clear()
    return made


def test_independent_parts_are_counted(branchings):
    results = pyo.SolverFactory("sonc_bb").solve(camels(3))
    assert splits(results.extra_info.statistics) == len(branchings) > 0


class AtOnce(Executor):
    """A real worker may not start before so short a search has ended."""

    _max_workers = 1

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_workers_are_counted_once(branchings, monkeypatch):
    reports, take_in = [], coordinator.Coordinator._take_in
    monkeypatch.setattr(workers, "_SECONDS_ALONE", 0.0)
    monkeypatch.setattr(coordinator, "_LOOK_SECONDS", 0.0)
    monkeypatch.setattr(
        coordinator.Coordinator, "_take_in", lambda *a: (reports.append(a[-1]), take_in(*a))
    )
    results = pyo.SolverFactory("sonc_bb").solve(camels(4, 2.0), executor=AtOnce())
    by_workers = sum(splits(report.statistics) for report in reports)
    assert 0 < by_workers <= sum(report.searched for report in reports)
    assert len(branchings) - by_workers < splits(results.extra_info.statistics) <= len(branchings)


def test_taken_counts_start_again():
    worker, whole = Statistics(), Statistics()
    record = worker.record("separator", "circuits")
    for gains in (3, 4):
        record.count(0.0, gains)
        whole.add(worker.take())
    assert worker.summary() == {}
    assert (whole.summary()["circuits"]["calls"], whole.summary()["circuits"]["gains"]) == (2, 7)
