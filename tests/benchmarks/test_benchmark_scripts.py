import json
from dataclasses import replace

import pyomo.environ as pyo
import pytest
import scale
from generate_sparse import KINDS, Size, sparse_model
from node_speed import Search, summary
from processes import ROOT, python
from single_run import Run, violation
from summary import table, time_ratios
from verdicts import judge

from pyomo_sonc.translate.translation import translate

GOOD = Run("set/a.pip", "peer", "optimal", 1.0, value=-5.0, bound=-5.0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_alone_decides_an_instance(kind):
    first, again, other = (sparse_model(kind, Size(6, 12, 30), seed) for seed in (1, 1, 2))
    assert str(first.objective.expr) == str(again.objective.expr) != str(other.objective.expr)
    problem = translate(first).problem
    assert (problem.size, len(problem.constraints)) == (6, 4 if kind == "constrained" else 0)
    assert 27 <= len(problem.objective) <= 36
    assert problem.objective.degree() <= 12


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "solved"),
        ({"status": "time limit", "bound": -9.0}, "open"),
        ({"status": "unbounded", "value": None, "bound": None}, "open"),
        ({"value": -4.0, "bound": -4.0}, "wrong"),
        ({"bound": -9.0}, "wrong"),
        ({"violation": 1e-3, "value": -6.0, "bound": -6.0}, "wrong"),
        ({"status": "infeasible", "value": None, "bound": None}, "wrong"),
        ({"seconds": 20.0}, "failed"),
        ({"status": "crash"}, "failed"),
        ({"status": "licence"}, "refused"),
    ],
)
def test_a_run_is_judged_against_the_others(changes, verdict, sign):
    runs = [
        replace(r, sign=sign, value=r.value and sign * r.value, bound=r.bound and sign * r.bound)
        for r in (GOOD, replace(GOOD, solver="ours", **changes))
    ]
    assert [result.verdict for result in judge(runs, 10)] == ["solved", verdict]


def test_the_table_and_the_profile_count_only_what_was_solved():
    runs = [
        GOOD,
        replace(GOOD, solver="ours", seconds=3.0),
        replace(GOOD, instance="set/b.pip", status="time limit", seconds=7.0, bound=-10.0),
        replace(GOOD, instance="set/b.pip", solver="ours", seconds=3.0),
    ]
    assert time_ratios(judge(runs, 7)) == {"peer": [1], "ours": [1, 3]}
    assert "| set | peer | 1 | 1 | 0 | 0 | 0 | 3.00 s | 25.0% |" in table(judge(runs, 7), 7)


@pytest.mark.parametrize(("x", "worst"), [(2, 0), (2.25, 0.25), (3, 0.125), (-1, 1)])
def test_points_are_checked_on_the_model(x, worst):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.x.set_value(x, skip_validation=True)
    model.limit = pyo.Constraint(expr=model.x**2 <= 8)
    assert violation([model.limit], 0.0) == worst


def test_a_generated_folder_is_compared(tmp_path):
    scripts = ROOT / "benchmarks"
    options = ["--kinds", "box", "--sizes", "2,6,4", "--seeds", 1]
    assert python(scripts / "generate_sparse.py", tmp_path / "tiny", *options).returncode == 0
    done = python(scripts / "compare.py", "tiny", "--seconds", 60, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for solver in ("sonc_bb", "scip", "gurobi"):
        assert f"| tiny | {solver} | 1 | 0 | 0 | 0 | 0 |" in done.stdout
    lines = (tmp_path / "results/runs.jsonl").read_text().splitlines()
    values = [json.loads(line)["value"] for line in lines]
    assert values == pytest.approx([values[1]] * 3, abs=1e-4)
    assert (tmp_path / "results/profile.png").read_bytes().startswith(b"\x89PNG")


def test_node_speeds_leave_out_the_root_and_small_trees():
    pairs = [
        (Search(101, 2.0, 1.0, True, 0.0), Search(212, 9.44, 1.0, True, 0.0)),
        (Search(1, 1.0, 1.0, False, 0.5), Search(1, 9.0, 9.0, True, 0.0)),
    ]
    lines = list(summary(pairs))
    assert lines[0] == "nodes a second: 4.00 times, on 1 instances"
    assert "size of finished trees: 0.50 times, on 1 instances" in lines
    assert lines[-1] == "finished: 1 against 2, of 2"


def test_the_walks_memory_grows_in_step_with_the_model():
    small, large = (scale.walk("box", Size(10 * k, 12, 100 * k)) for k in (1, 10))
    assert 5 < large.megabytes / small.megabytes < scale.GROWTH_LIMIT
