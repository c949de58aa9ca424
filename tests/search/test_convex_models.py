"""A convex model needs no spatial branching, and a disjunction's hull tightens the root."""

import itertools
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.linalg import solve_banded
from scipy.optimize import minimize

from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.search.root import root_node

SIZE = 6
NUMPY = SimpleNamespace(exp=np.exp, log=np.log)
TERMS = {
    "log of exponentials": lambda f, u, v, w: f.log(f.exp(u - v) + 2 * f.exp(v - 2 * w) + 1),
    "softplus": lambda f, u, v, w: f.log(1 + f.exp(2 * u - v - w)),
    "4-norm": lambda f, u, v, w: ((u - v) ** 4 + 2 * (v + w - 1) ** 4 + 0.1) ** 0.25,
    "smooth 2-norm": lambda f, u, v, w: ((u - v) ** 2 + 2 * (v + w - 1) ** 2 + 0.1) ** 0.5,
    "Cobb-Douglas": lambda f, u, v, w: -(u**0.1 * v**0.2 * w**0.7),
    "Chen's mean": lambda f, u, v, w: -((u * v * (u + v) / 2) ** (1 / 3)),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_convex_composition_closes_at_the_root(term):
    slopes = np.random.default_rng(0).uniform(-0.3, 0.3, SIZE).tolist()

    def cost(f, x):
        return sum(slopes[k] * x[k] + term(f, x[k], x[k - 1], x[k - 2]) for k in range(SIZE))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(0, 9))
    m.c = pyo.Constraint(expr=sum(m.x.values()) == 10)
    m.o = pyo.Objective(expr=cost(pyo, list(m.x.values())))
    local = minimize(
        lambda x: cost(NUMPY, x),
        np.full(SIZE, 10 / SIZE),
        bounds=[(1e-9, 9)] * SIZE,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 10},
        tol=1e-12,
    )
    results = pyo.SolverFactory("sonc_bb").solve(m, node_limit=1, sonc=False)
    assert results.extra_info.status == "optimal"
    assert results.problem.lower_bound <= local.fun + 1e-8
    assert pyo.value(m.o) == pytest.approx(local.fun, rel=1e-4)


def test_one_lp_proves_the_local_minimum_of_a_large_convex_model(monkeypatch):
    size, solved, minimise = 40, [], Relaxation.minimise_objective
    monkeypatch.setattr(root_node, "_LARGE", size)
    monkeypatch.setattr(
        Relaxation, "minimise_objective", lambda *a: (solved.append(a), minimise(*a))[1]
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-10, 10))
    x = [0, *m.x.values(), 0]
    m.o = pyo.Objective(expr=sum((a - b) ** 2 for a, b in itertools.pairwise(x)) - 0.01 * sum(x))
    shape = solve_banded((1, 1), np.outer([-2, 4, -2], np.ones(size)), np.full(size, 0.01))
    assert pyo.SolverFactory("sonc_bb").solve(m).extra_info.status == "optimal"
    assert len(solved) == 1 and pyo.value(m.o) == pytest.approx(-0.005 * shape.sum(), rel=1e-4)


def test_each_disjunct_limits_what_the_others_leave_free():
    """Neighbours differ by nothing, or by at most 1 at a price. A big M of 100 hides that."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE + 1), bounds=(-50, 50))
    steps = [m.x[k + 1] - m.x[k] for k in range(SIZE)]
    m.d = Disjunction(
        range(SIZE), rule=lambda m, k: [[steps[k] == 0], [steps[k] <= 1, steps[k] >= -1]]
    )
    prices = [0.2, 0.4, 0.6, 1.5, 2.0, 0.9]
    paid = sum(p * m.d[k].disjuncts[1].binary_indicator_var for k, p in enumerate(prices))
    m.o = pyo.Objective(expr=paid - sum(steps) + pyo.exp(m.x[0]) - m.x[0])
    results = pyo.SolverFactory("sonc_bb").solve(m, node_limit=1)
    minimum = 1 + sum(min(price - 1, 0) for price in prices)
    assert minimum - 1e-3 <= results.problem.lower_bound <= minimum
    assert not results.extra_info.trusts_mip_solver
