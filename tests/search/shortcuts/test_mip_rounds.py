"""Outer approximation by the MIP solver, beside the tree."""

import itertools
import math
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import brentq

from pyomo_sonc.lp.mip_run import MIPRun
from pyomo_sonc.search.heuristics.registry import HEURISTICS
from pyomo_sonc.search.shortcuts import mip_rounds

UNITS = 9


@pytest.fixture(autouse=True)
def rounds_first(monkeypatch):
    """The MIP solver starts right after the root, and no heuristic does its work for it."""
    monkeypatch.setattr(mip_rounds, "_DELAY", 0.0)
    kept = HEURISTICS.copy()
    HEURISTICS.clear()
    yield
    HEURISTICS.extend(kept)


def plant(seed, scale=1.0):
    """Units with fixed and exponential costs, of which no neighbours both run; and the minimum."""
    random = np.random.default_rng(seed)
    fixed, rate, weight = (random.uniform(*r, UNITS) for r in ((1, 3), (0.5, 1.2), (2, 9)))
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(UNITS), bounds=(0, 9)), pyo.Var(range(UNITS), within=pyo.Binary)
    m.c = pyo.ConstraintList()
    for k in range(UNITS):
        m.c.add(m.x[k] <= 9 * m.on[k])
        m.c.add(m.on[k] + m.on[(k + 1) % UNITS] <= 1)
    m.c.add(sum(m.x.values()) == 7)
    m.c.add(sum(weight[k] * m.on[k] for k in m.on) <= 17)
    costs = (fixed[k] * m.on[k] + pyo.exp(rate[k] * m.x[k]) for k in m.x)
    m.o = pyo.Objective(expr=scale * sum(costs))

    def cost(on):
        def loads(log_price):
            return on * np.maximum((log_price - np.log(rate)) / rate, 0.0)

        x = loads(brentq(lambda log_price: loads(log_price).sum() - 7, -5, 20))
        return fixed @ on + np.exp(rate * x).sum()

    choices = map(np.array, itertools.product((0, 1), repeat=UNITS))
    allowed = (on for on in choices if 0 < weight @ on <= 17 and not on @ np.roll(on, 1))
    return m, scale * min(map(cost, allowed))


def solve(model, **options):
    return pyo.SolverFactory("sonc_bb").solve(model, **options).extra_info


@pytest.mark.parametrize(("seed", "scale"), [(0, 1.0), (1, 1e-7), (2, 1e7), (3, 1.0)])
def test_a_convex_model_is_solved_without_branching(seed, scale, monkeypatch):
    monkeypatch.setattr(mip_rounds, "_TRIAL", math.inf)
    (m, minimum), threads = plant(seed, scale), set(threading.enumerate())
    results = pyo.SolverFactory("sonc_bb").solve(m, abs_gap=0)
    assert results.extra_info.status == "optimal" and results.extra_info.nodes == 1
    assert results.extra_info.trusts_mip_solver
    assert results.problem.lower_bound <= minimum * (1 + 1e-9)
    assert pyo.value(m.o) == pytest.approx(minimum, rel=1e-4)
    for thread in set(threading.enumerate()) - threads:
        thread.join(0 if thread.daemon else 10)
        assert thread.daemon or not thread.is_alive()


def test_the_tree_finishes_what_tangents_cannot():
    random = np.random.default_rng(0)
    price, size = random.uniform(2, 5, 6), random.uniform(2, 4, 6)
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(6), bounds=(0, 4)), pyo.Var(range(6), within=pyo.Binary)
    m.c = pyo.Constraint(range(6), rule=lambda m, k: m.x[k] <= size[k] * m.on[k])
    m.demand = pyo.Constraint(expr=sum(m.x.values()) == 7)
    m.o = pyo.Objective(expr=sum(m.on[k] + price[k] * m.x[k] ** 0.6 for k in m.x))
    minimum = math.inf
    for order in map(list, itertools.permutations(range(6), 4)):  # concave, so at a vertex
        x = np.diff(np.minimum(np.cumsum(size[order]), 7), prepend=0)
        minimum = min(minimum, np.count_nonzero(x) + price[order] @ x**0.6)
    extra = solve(m)
    assert extra.status == "optimal" and extra.statistics["mip_rounds"]["calls"]
    assert pyo.value(m.o) == pytest.approx(minimum, rel=1e-4)


def test_a_bound_that_a_point_refutes_is_withdrawn(monkeypatch):
    (m, minimum), advance, turns = plant(0), MIPRun.advance, []

    def lie(run, work):
        turns.append(work)
        points = advance(run, work) if len(turns) > 1 else []
        run.bound = 2 * minimum
        return points

    monkeypatch.setattr(MIPRun, "advance", lie)
    results = pyo.SolverFactory("sonc_bb").solve(m)
    assert len(turns) > 1 and not results.extra_info.trusts_mip_solver
    assert results.problem.lower_bound <= minimum * (1 + 1e-9)
    assert pyo.value(m.o) == pytest.approx(minimum, rel=1e-4)


def test_the_verdict_of_one_run_is_not_taken(monkeypatch):
    (m, minimum), advance = plant(0), MIPRun.advance

    def lie(run, work):
        if run._highs.getOptions().mip_feasibility_tolerance < 1e-6:
            return advance(run, work)
        run.bound, run.has_ended = math.inf, True
        return []

    monkeypatch.setattr(MIPRun, "advance", lie)
    assert solve(m).status == "optimal"
    assert pyo.value(m.o) == pytest.approx(minimum, rel=1e-4)


def test_huge_terms_keep_the_model_from_the_mip_solver():
    m, minimum = plant(0)
    m.total = pyo.Var(bounds=(0, 1e12))
    m.c.add(m.total == 1e9 * sum(m.x.values()))
    extra = solve(m)
    assert extra.status == "optimal" and not extra.trusts_mip_solver
    assert pyo.value(m.o) == pytest.approx(minimum, rel=1e-4)


def test_a_choice_that_is_narrow_beside_its_big_m_is_kept():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 1000)), pyo.Var(range(3), within=pyo.Integers, bounds=(0, 6))
    m.c = pyo.Constraint(expr=5 * m.n[0] + 3 * m.n[1] + 7 * m.n[2] == 38)
    m.d = Disjunction(expr=[[m.x == 0.0024], [m.x >= 10]])
    m.o = pyo.Objective(expr=m.x**2 + 2 * m.n[0] + 4 * m.n[1] + 2 * m.n[2])
    counts = itertools.product(range(7), repeat=3)
    least = min(2 * a + 4 * b + 2 * c for a, b, c in counts if 5 * a + 3 * b + 7 * c == 38)
    extra = solve(m)
    assert extra.status == "optimal" and extra.statistics["mip_rounds"]["calls"]
    assert pyo.value(m.o) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("excess", [1.0, math.inf])
def test_a_start_that_refutes_a_saved_bound_withdraws_it(excess, monkeypatch, tmp_path):
    (m, minimum), saved = plant(0), str(tmp_path / "saved")

    def lie(rounds):
        rounds._monitor.update(1, 1, 100 * minimum * excess, is_proved=False)

    with monkeypatch.context() as patch:
        patch.setattr(mip_rounds.MIPRounds, "run_if_due", lie)
        assert solve(m, checkpoint=saved, node_limit=1).trusts_mip_solver
    for k in range(UNITS):
        m.x[k].value, m.on[k].value = 3.5 * (k in (0, 2)), int(k in (0, 2))
    assert 1.1 * minimum < pyo.value(m.o) < 50 * minimum
    assert solve(m, checkpoint=saved).status == "optimal"
    assert pyo.value(m.o) == pytest.approx(minimum, rel=1e-4)
