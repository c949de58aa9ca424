"""sonc_gloa, sonc_lbb, sonc_goa and sonc_oa against known optima and brute force."""

import math
import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest
from decomposition_models import KNOWN_GDPS, KNOWN_MINLPS, assert_solved, univariate
from decomposition_random import random_gdp, random_minlp
from pyomo.gdp import Disjunction
from pyomo.opt import TerminationCondition as Termination

import pyomo_sonc  # noqa: F401

GDPOPT, MINDTPY = ["sonc_gloa", "sonc_lbb"], ["sonc_goa", "sonc_oa"]
ALL = GDPOPT + MINDTPY


def check(solver, model, optimum, **options):
    results = pyo.SolverFactory(solver).solve(model, time_limit=120, **options)
    assert_solved(model, results, optimum)
    return results


@pytest.mark.parametrize("solver", ALL)
@pytest.mark.parametrize("name", KNOWN_GDPS | KNOWN_MINLPS)
def test_known_optimum(name, solver):
    build, optimum = (KNOWN_GDPS | KNOWN_MINLPS)[name]
    check(solver, build(), optimum)


@pytest.mark.parametrize("seed", range(6))
def test_random_gdp(seed):
    model, optimum = random_gdp(seed)
    for solver in GDPOPT:
        check(solver, model.clone(), optimum, sonc=seed % 4 != 3)


@pytest.mark.parametrize("seed", range(6))
def test_random_minlp(seed):
    model, optimum = random_minlp(seed)
    check("sonc_goa", model.clone(), optimum)
    if seed < 2:
        check("sonc_gloa", model.clone(), optimum, force_subproblem_nlp=True)
        check("sonc_oa", model.clone(), optimum)


@pytest.mark.parametrize("seed", range(3))
def test_random_convex_minlp(seed):
    check("sonc_oa", *random_minlp(seed, convex=True))


@pytest.mark.parametrize("solver", ALL)
def test_a_solver_is_reused_after_a_change(solver):
    model = univariate(lambda x, z: z * x**3 + x**2, (-2, 2), 1)()
    instance = pyo.SolverFactory(solver)
    for z, optimum in ((1, -4), (0, 0), (1, -4)):
        model.z.fix(z)
        assert_solved(model, instance.solve(model), optimum)


def integer_model(bounds, objective):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=bounds)
    m.b = pyo.Var(domain=pyo.Binary)
    m.x = pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=objective(m))
    return m


@pytest.mark.parametrize("solver", MINDTPY)
@pytest.mark.parametrize("bounds", [(None, None), (-(10**6), 10**6), (-20, 20), (-4, 2)], ids=str)
def test_integers_of_any_range(solver, bounds):
    model = integer_model(bounds, lambda m: (m.n + 3.4) ** 2 + (m.x - m.b) ** 2)
    check(solver, model, 0.16)
    assert (model.n.value, model.b.value) == (-3, 1)


@pytest.mark.parametrize("solver", MINDTPY)
def test_an_integer_at_which_a_ratio_is_undefined(solver):
    model = integer_model((-2, 2), lambda m: m.n**2 + m.x + m.b)
    model.ratio = pyo.Constraint(expr=model.x / model.n >= -10)
    check(solver, model, 2)


@pytest.mark.parametrize("solver", ALL)
def test_a_variable_from_a_set(solver):
    model = integer_model((0, 3), lambda m: (m.n - 1) ** 2 + m.b)
    model.size = pyo.Var(domain=pyo.Set(initialize=[1, 3, 7]))
    model.cost.expr += (model.size - 4.5) ** 2
    check(solver, model, 2.25)


@pytest.mark.parametrize("solver", ALL)
def test_a_free_variable_of_high_degree(solver):
    m = pyo.ConcreteModel()
    m.x, m.y, m.b = pyo.Var(), pyo.Var(bounds=(-5, 5)), pyo.Var(domain=pyo.Binary)
    m.side = Disjunction(expr=[[m.x >= 2], [m.x <= 1.5]])
    m.cost = pyo.Objective(expr=0.25 + m.x**8 + m.x**2 * m.y**6 + 4 * m.x**3 * m.y**3 + m.b)
    check(solver, m, -3.75)


@pytest.mark.parametrize("solver", ALL)
def test_an_unbounded_model(solver):
    model = integer_model((0, 3), lambda m: m.n - m.x**3 + m.b)
    model.x.setub(None)
    results = pyo.SolverFactory(solver).solve(model, time_limit=120)
    assert results.solver.termination_condition == Termination.unbounded
    assert results.problem.lower_bound == -math.inf


@pytest.mark.parametrize("solver", ALL)
def test_a_model_with_no_objective(solver):
    model = integer_model((0, 5), lambda m: 0)
    del model.cost
    model.product = pyo.Constraint(expr=model.n * model.x**2 == 19)
    results = pyo.SolverFactory(solver).solve(model)
    assert results.solver.termination_condition == Termination.optimal
    assert (model.n.value, model.x.value) == pytest.approx((5, math.sqrt(3.8)))
    assert not list(model.component_objects(pyo.Objective))


@pytest.mark.parametrize("solver", ALL)
def test_a_block_that_uses_variables_from_outside(solver):
    model = integer_model((0, 3), lambda m: m.x)
    model.part = pyo.Block([1, 2])
    model.part[2].cost = pyo.Objective(expr=(model.n - 2.2) ** 2 - model.x * model.n)
    check(solver, model.part[2], 0.64 - 6)
    assert (model.n.value, model.n.fixed, model.n.bounds) == (3, False, (0, 3))


def test_oa_does_not_split_an_objective_whose_terms_are_not_convex(capsys):
    model = integer_model((-3, 3), lambda m: m.n**2 + 2 * m.x**2 - 2.5 * m.n * m.x + m.b)
    results = check("sonc_oa", model, 0.5, tee=True)
    assert results.solver.iterations >= 1
    assert "closes the gap" not in capsys.readouterr().out


def test_oa_takes_no_bound_from_tangents_to_a_concave_function(capsys):
    build, optimum = KNOWN_MINLPS["nonconvex 4"]
    check("sonc_oa", build(), optimum, init_strategy="max_binary", tee=True)
    assert "closes the gap" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (lambda y: y**78, {}),
        (lambda y: y**78, {"use_fbbt": True}),
        (lambda y: (y**60 + 1) ** 2 - 1, {"init_strategy": "max_binary"}),
    ],
)
def test_oa_where_pyomos_arithmetic_overflows(body, options):
    model = integer_model((0, 3), lambda m: (m.n - 1.4) ** 2 + m.b)
    model.y = pyo.Var(bounds=(0, 1e7), initialize=1e7)
    model.cost.expr += body(model.y)
    model.cap = pyo.Constraint(expr=body(model.y) <= model.x)
    check("sonc_oa", model, 0.16, **options)


@pytest.mark.parametrize("most", [1e11, None])
def test_oa_with_a_coefficient_that_the_mip_solver_drops(most):
    model = integer_model((0, 9), lambda m: (m.n - 8.4) ** 2)
    model.joules, model.count = pyo.Var(bounds=(0, most)), pyo.Var()
    model.supply = pyo.Constraint(expr=model.n <= 1e-10 * model.joules + 2.5)
    model.counted = pyo.Constraint(expr=model.count == model.n)  # so that rounding fails
    check("sonc_oa", model, 0.16)


def test_oa_ignores_stale_cuts():
    model = integer_model((2, 3), lambda m: (m.n - 0.4) ** 2)
    model.count = pyo.Var()
    model.counted = pyo.Constraint(expr=model.count == model.n)
    pyo.TransformationFactory("sonc.bound").apply_to(model, method="lp")
    model.sonc.cuts.add(model.n >= 2)
    model.n.setlb(0)
    results = pyo.SolverFactory("sonc_oa").solve(model)
    del model.sonc
    assert_solved(model, results, 0.16)


@pytest.mark.parametrize("frames", range(3))
def test_a_long_chain_of_named_expressions(frames):
    """Whether Pyomo's walker fails on it depends on how deep the stack already is."""
    model = integer_model((0, 3), lambda m: (m.n - 1.4) ** 2 + m.x)
    model.level = pyo.Expression(
        range(500), rule=lambda m, t: 0.5 * m.level[t - 1] + 0.5 * m.x if t else m.x
    )
    model.least = pyo.Constraint(expr=model.level[499] >= 1.5)

    def solve(depth):
        return solve(depth - 1) if depth else pyo.SolverFactory("sonc_lbb").solve(model)

    assert solve(frames).problem.upper_bound == pytest.approx(1.66, rel=1.1e-4)


# Both optima are SCIP's. The masters take too long for a test, so they run in the benchmark.
@pytest.mark.parametrize(
    ("example", "solver", "optimum"),
    [("process_network", "sonc_lbb", 47.26933), ("pump_station", "sonc_bb", 85.62181)],
)
def test_the_examples(example, solver, optimum):
    path = Path(__file__).parents[2] / "examples" / f"{example}.py"
    check(solver, runpy.run_path(str(path))["model"], optimum)
