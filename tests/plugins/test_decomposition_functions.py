"""Models with functions, and nested disjunctions, in the decomposition solvers."""

import logging
import math
import random

import pyomo.environ as pyo
import pytest
from decomposition_models import assert_solved, from_mindtpy
from pyomo.environ import exp, log, sqrt
from pyomo.gdp import Disjunct, Disjunction

import pyomo_sonc  # noqa: F401

# Each of MindtPy's examples but the grey box: its class in Pyomo 6.11 and before, and whether
# each nonlinear constraint has a convex side.
EXAMPLES = {
    "constraintqualificationexample": (["ConstraintQualificationExample"], True),
    "eightprocessproblem": (["EightProcessFlowsheet"], True),
    "feasibilitypump1": (["FeasibilityPump1", "FeasPump1"], True),
    "feasibilitypump2": (["FeasibilityPump2", "FeasPump2"], False),
    "fromproposal": (["FromProposalModel", "ProposalModel"], True),
    "minlpsimple": (["MinlpSimple", "SimpleMINLP"], True),
    "minlp2simple": (["Minlp2Simple", "SimpleMINLP"], True),
    "minlp3simple": (["Minlp3Simple", "SimpleMINLP"], True),
    "minlp4simple": (["Minlp4Simple", "SimpleMINLP4"], True),
    "minlp5simple": (["Minlp5Simple", "SimpleMINLP5"], True),
    "nonconvex1": (["Nonconvex1"], False),
    "nonconvex2": (["Nonconvex2"], False),
    "nonconvex3": (["Nonconvex3"], False),
    "nonconvex4": (["Nonconvex4"], False),
    "onlinedocexample": (["OnlineDocExample"], True),
}


@pytest.fixture
def log_text(caplog):
    caplog.set_level(logging.INFO, "pyomo.contrib")
    return lambda: caplog.text


@pytest.mark.parametrize("solver", ["sonc_bb", "sonc_goa", "sonc_oa"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_mindtpys_examples(name, solver, log_text):
    classes, is_convex = EXAMPLES[name]
    model = from_mindtpy(name, *classes)()
    results = pyo.SolverFactory(solver).solve(model, time_limit=120)
    assert pyo.check_optimal_termination(results)
    figures = results.problem.lower_bound, results.problem.upper_bound, model.objective()
    # Pyomo gives some of the optima to three decimals only.
    assert figures == pytest.approx([model.optimal_value] * 3, rel=1.1e-4, abs=1e-3)
    assert not is_convex or "sonc_bb closes" not in log_text()
    assert "sonc_bb solves" not in log_text()


def convex_model(cost):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 6)), pyo.Var(domain=pyo.Integers, bounds=(1, 5))
    m.cost = pyo.Objective(expr=cost(m.x, m.n) + 0.3 * (m.n - 2.6) ** 2)
    return m


def least_on_a_grid(m):
    def value(x, n):
        m.x.value, m.n.value = x, n
        return m.cost()

    grid = [k / 100 for k in range(1, 601)]
    _, x, n = min((value(x, n), x, n) for x in grid for n in range(1, 6))
    least = min(value(min(max(x + k / 1e4, 1e-9), 6), n) for k in range(-100, 101))
    m.x.value = m.n.value = None
    return least


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, n: x * log(x / n) + pyo.cosh(x - n),
        lambda x, n: log(exp(x - n) + exp(2 * n - 3 * x)) + 2**-x + x,
        lambda x, n: sqrt((x - 3) ** 2 + (n - 3) ** 2) + abs(x - n) + 1,
        lambda x, n: (x - 4) ** 2 / n - x**0.3 * n**0.7 - pyo.sin(x / 2) + x,
        lambda x, n: n**1.852 / 5 - pyo.log10(x + n) + x * log(x),
    ],
)
@pytest.mark.parametrize("is_defined_by_a_row", [False, True])
def test_oa_closes_a_convex_model_by_itself(cost, is_defined_by_a_row, log_text):
    m = convex_model(cost)
    optimum = least_on_a_grid(m)
    if is_defined_by_a_row:
        m.total = pyo.Var()
        m.defined = pyo.Constraint(expr=m.total == m.cost.expr)
        m.cost.expr = m.total
    assert_solved(m, pyo.SolverFactory("sonc_oa").solve(m, time_limit=120), optimum)
    assert "sonc_bb closes" not in log_text()


def test_oa_uses_the_ranges_that_constraints_imply(log_text):
    m = convex_model(lambda x, n: x)
    m.y = pyo.Var()
    m.defined = pyo.Constraint(expr=m.y == m.x + m.n)
    m.cost.expr += 25 / m.y
    assert_solved(m, pyo.SolverFactory("sonc_oa").solve(m), 10 - 4 + 0.3 * 1.4**2)
    assert "sonc_bb closes" not in log_text()


def test_oa_finds_a_convex_model_infeasible_by_itself(log_text):
    m = convex_model(lambda x, n: x)
    m.disc = pyo.Constraint(expr=(m.x - 1) ** 2 + pyo.cosh(m.n - 2.5) <= 1.1)
    assert_solved(m, pyo.SolverFactory("sonc_oa").solve(m), None)
    assert "sonc_bb closes" not in log_text()


def test_oa_is_right_where_the_other_side_of_an_equality_binds():
    m = convex_model(lambda x, n: 3 * x)
    m.y = pyo.Var(bounds=(0, 50))
    m.defined = pyo.Constraint(expr=m.y == exp(m.x - m.n))
    m.cost.expr -= m.y
    optimum = 3 * (1 + math.log(50)) - 50 + 0.3 * 1.6**2
    assert_solved(m, pyo.SolverFactory("sonc_oa").solve(m), optimum)


@pytest.mark.parametrize("solver", ["sonc_bb", "sonc_oa"])
def test_a_dual_through_functions(solver):
    m = convex_model(lambda x, n: exp(x))
    m.least = pyo.Constraint(expr=log(m.x) >= 0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory(solver).solve(m)
    assert m.dual[m.least] == pytest.approx(math.e, rel=1e-3)  # the slope of exp(exp(b)) at 0


def reactors():
    """Each function is undefined at the other disjuncts' points. The best is x = -2, at -1."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-4, 4)), pyo.Var(bounds=(-5, 5))
    m.pick = Disjunction(
        expr=[
            [m.y <= log(m.x - 1), m.y >= 0],
            [m.y <= 2 * sqrt(-1 - m.x) - 1, m.x <= -1],
            [m.y <= pyo.asin(m.x) - 3],
        ]
    )
    m.cost = pyo.Objective(expr=abs(m.x) - m.y - 2 + (m.x + 2) ** 2 / 100)
    return m


@pytest.mark.parametrize("solver", ["sonc_gloa", "sonc_lbb", "sonc_goa", "sonc_oa"])
def test_a_domain_restricts_only_where_its_disjunct_is_selected(solver):
    m = reactors()
    results = pyo.SolverFactory(solver).solve(m, time_limit=120)
    assert pyo.check_optimal_termination(results)
    assert (results.problem.lower_bound, m.cost()) == pytest.approx((-1, -1), abs=2e-4)
    assert [d.indicator_var.value for d in m.pick.disjuncts] == [False, True, False]


def test_oa_closes_the_hull_of_a_convex_gdp_by_itself(log_text):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 5))
    m.pick = Disjunction(expr=[[m.y <= 3 * log(1 + m.x)], [exp(m.y / 2) <= 1 + m.x]])
    m.cost = pyo.Objective(expr=m.x - m.y + 0.1 * m.pick.disjuncts[0].binary_indicator_var)
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    results = pyo.SolverFactory("sonc_oa").solve(m, time_limit=120)
    assert pyo.check_optimal_termination(results)
    assert m.cost() == pytest.approx(2.1 - 3 * math.log(3), abs=2e-4)
    assert "sonc_bb closes" not in log_text()


def random_nest(seed):
    """A linear GDP of three levels, with propositions across them and some indicators fixed."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 9))
    disjuncts = []

    def fill(block, depth):
        block.d = Disjunct(range(2))
        block.pick = Disjunction(expr=list(block.d.values()), xor=rng.random() < 0.8)
        for disjunct in block.d.values():
            disjuncts.append(disjunct)
            body = rng.choice([1, 2]) * m.x[0] + rng.choice([-1, 0, 1]) * m.x[1]
            disjunct.c = pyo.Constraint(expr=body >= rng.randint(1, 12))
            if depth and rng.random() < 0.6:
                fill(disjunct, depth - 1)

    fill(m, 2)
    m.logic = pyo.LogicalConstraintList()
    for _ in range(2):
        a, b = (d.indicator_var for d in rng.sample(disjuncts, 2))
        m.logic.add(rng.choice([a, ~a, a.implies(b), a.lor(b), a.xor(b)]))
    if rng.random() < 0.3:
        rng.choice(disjuncts).indicator_var.fix(rng.random() < 0.5)
    rewards = sum(rng.choice([0, 0, 1, -1]) * d.binary_indicator_var for d in disjuncts)
    m.cost = pyo.Objective(expr=2 * m.x[0] + m.x[1] + rewards)
    return m


@pytest.mark.parametrize("seed", range(10))
def test_a_nest_means_what_big_m_makes_of_it(seed):
    flat = random_nest(seed)
    pyo.TransformationFactory("gdp.bigm").apply_to(flat)
    theirs = pyo.SolverFactory("highs").solve(flat, load_solutions=False)
    for solver in ("sonc_gloa", "sonc_lbb"):
        ours = pyo.SolverFactory(solver).solve(random_nest(seed))
        assert ours.solver.termination_condition == theirs.solver.termination_condition
        if pyo.check_optimal_termination(theirs):
            bounds = ours.problem.lower_bound, ours.problem.upper_bound
            assert bounds == pytest.approx([theirs.problem.upper_bound] * 2, rel=2e-4, abs=1e-5)
