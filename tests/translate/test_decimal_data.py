"""Models whose numbers are consistent on paper, or only to a solver's tolerance."""

import random

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_sonc


def with_knapsack(m, cost):
    """Adds 7. The first local solve misses that, so no lucky point hides an empty root."""
    y = m.counts = pyo.Var(range(3), bounds=(0, 9), within=pyo.Integers)
    m.knapsack = pyo.Constraint(expr=3 * y[0] + 5 * y[1] + 7 * y[2] == 29)
    m.o = pyo.Objective(expr=cost + y[0] + y[1] + 2 * y[2])
    return m


def solved(m, **options):
    results = pyo.SolverFactory("sonc_bb").solve(m, time_limit=20, **options)
    assert results.extra_info.status == "optimal"
    return results


def data_model():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.a, m.b = pyo.Var(), pyo.Var()
    m.a.fix(0.1)
    m.b.fix(0.2)
    m.p = pyo.Param(initialize=1e9 + 0.1, mutable=True)
    return m


TIGHT_ROWS = {
    "fixed variables": (0, lambda m: m.a + m.b + m.x == 0.3),
    "a product": (0, lambda m: 3 * m.a + m.x == 0.3),
    "a quotient": (1, lambda m: m.x / 49 * 49 + m.a / 49 * 49 >= 1.1),
    "like terms": (1, lambda m: 0.1 * m.x + 0.7 * m.x >= 0.8),
    "a side that Python summed": (1, lambda m: 0.3 * m.x >= 0.1 + 0.2),
    "a residue that Python left": (0, lambda m: m.x <= 0.3 - 0.1 - 0.2),
    "parameters in the side": (1, lambda m: 0.1 * m.x >= m.p - 1e9),
    "parameters in the body": (0, lambda m: m.x + m.p - 1e9 <= 0.1),
    "only residue left": (0, lambda m: 3 * m.a - 1.1e-16 * (1 - m.x) >= 0.3),
    "no variable left": (0, lambda m: m.a + m.b <= 0.3 - 1e-9),
    "under a root": (0, lambda m: m.x <= pyo.sqrt(m.a + m.b - 0.3)),
}


@pytest.mark.parametrize("name", TIGHT_ROWS)
def test_a_row_that_is_tight_on_paper_is_met(name):
    least, row = TIGHT_ROWS[name]
    m = data_model()
    m.c = pyo.Constraint(expr=row(m))
    results = solved(with_knapsack(m, m.x))
    assert m.o() == pytest.approx(7 + least, abs=1e-5)
    assert results.problem.lower_bound <= 7 + least + 1e-9


@pytest.mark.parametrize("row", [lambda m: m.a + m.b + m.x <= 0.29999, lambda m: m.a >= 0.10001])
def test_a_row_that_is_missed_on_paper_is_infeasible(row):
    m = data_model()
    m.c = pyo.Constraint(expr=row(m))
    results = pyo.SolverFactory("sonc_bb").solve(with_knapsack(m, m.x))
    assert results.extra_info.status == "infeasible"


@pytest.mark.parametrize("factor", [49, 0.3, 1e-3, 7.7, 1 / 3])
def test_a_substitution_leaves_no_residue(factor):
    m = pyo.ConcreteModel()
    m.x, m.t, m.y = pyo.Var(), pyo.Var(), pyo.Var(bounds=(-1, 2))
    m.c = pyo.Constraint(expr=factor * m.t == m.x + m.y**2)
    m.o = pyo.Objective(expr=factor * m.t - m.x)
    assert solved(m).problem.upper_bound == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "conic", "gp", "lp"])
@pytest.mark.parametrize(("small", "wide"), [(1e-4, 1e4), (0.3, 1e5), (1e-3 / 3, 777.7)])
def test_a_big_m_does_not_ban_the_best_disjunct(small, wide, method):
    m = pyo.ConcreteModel()
    m.x, m.u = pyo.Var(bounds=(0, wide)), pyo.Var(bounds=(0, 10))
    m.d = Disjunction(expr=[[m.x == small], [m.x >= wide / 2]])
    m.e = Disjunction(expr=[[m.u == 2], [m.u >= 5]])
    m.o = pyo.Objective(expr=m.x + m.u)
    pyo.TransformationFactory("sonc.bound").apply_to(m, method=method)
    assert m.sonc.dual_bound <= m.d.disjuncts[0].sonc.dual_bound <= 2 + small + 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_fixing_any_variables_at_a_solution_gives_that_solution(seed):
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(5), bounds=(0.1, 4))
    m.rows = pyo.ConstraintList()
    m.rows.add(x[0] ** 2 + x[1] ** 2 == round(rng.uniform(2, 5), 2))
    m.rows.add(1e3 * x[1] * x[2] == 1e3 * x[0] + round(rng.uniform(1, 99), 1))
    m.rows.add(x[3] == pyo.sqrt(x[2]) / 3 + 0.1)
    m.rows.add(x[4] * x[3] >= 0.7)
    solved(with_knapsack(m, sum(rng.uniform(-1, 1) * v for v in x.values())))
    best = m.o()
    for variable in rng.sample(list(x.values()), rng.randint(1, 5)):
        variable.fix()
    solved(m, warmstart=False)
    assert m.o() == pytest.approx(best, rel=2e-4)


def test_a_solvers_result_may_be_short_by_chance():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, 1))
    m.row = pyo.Constraint(expr=0.01 * m.y**2 + 2.3 * m.x == 3.68)
    m.zero = pyo.Constraint(expr=0.31 * m.y == 0)
    m.x.fix(1.5999999984)
    solved(with_knapsack(m, m.y))
    assert m.o() == pytest.approx(7)


def test_a_row_keeps_its_scale_when_its_large_term_is_fixed():
    m = pyo.ConcreteModel()
    m.large, m.small = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(200, 300))
    m.row = pyo.Constraint(expr=1e-5 * m.small - 32 * m.large <= -319.998)
    m.large.fix(10 - 1e-9 / 9)  # misses the row by 4e-9 at best, as a solver's point may
    solved(with_knapsack(m, m.small))
    assert m.o() == pytest.approx(207)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("constant", [lambda m: 1, lambda m: 0, lambda m: m.a + m.b - 1e6])
def test_the_bound_of_a_constant_objective_is_that_constant(constant, sense):
    m = data_model()
    m.c = pyo.Constraint(expr=m.x**3 == 0.2)
    m.o = pyo.Objective(expr=constant(m), sense=sense)
    problem = solved(m).problem
    assert problem.lower_bound == problem.upper_bound == pyo.value(m.o)


def test_a_term_that_underflows_is_refused_only_if_it_could_matter():
    m = pyo.ConcreteModel()
    decay = m.x = pyo.Var(bounds=(0, 1))
    for _ in range(400):
        decay = 0.1 * (decay + m.x)
    m.o = pyo.Objective(expr=m.x**2 - decay + (m.x / 1000) ** 200)
    assert solved(m).problem.upper_bound == pytest.approx(-1 / 324, abs=1e-6)
    m.x.setub(2000)
    with pytest.raises(pyomo_sonc.ModelError, match="range of floating point"):
        solved(m)
