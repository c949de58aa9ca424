"""`sonc_bb` on disjunctive models, directly and inside Pyomo's own GDPopt."""

import io
import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.tests import models

import pyomo_sonc
from pyomo_sonc.translate.exact_model import exact_model


def solve(m, **options):
    return pyo.SolverFactory("sonc_bb").solve(m, time_limit=6, **options)


def optimum(m):
    pyo.assert_optimal_termination(solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def close_to(value):
    return pytest.approx(value, rel=2e-4, abs=2e-5)


def either(objective, *choices, bounds=(None, None), xor=True):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.o = pyo.Objective(expr=objective(m.x, m.y))
    m.d = Disjunct(range(len(choices)))
    for k, choice in enumerate(choices):
        m.d[k].c = pyo.ConstraintList(rule=choice(m.x, m.y))
    m.choice = Disjunction(expr=list(m.d.values()), xor=xor)
    return m


def quartic(bounds=(-2, 3)):
    return either(
        lambda x, y: 3 * x**4 - 4 * x**3 - 12 * x**2,
        lambda x, y: [x <= 0],
        lambda x, y: [x >= 1],
        bounds=bounds,
    )


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("twoDisj_twoCircles_easy", 9),
        ("fourCircles", 9),
        ("makeNestedNonlinearModel", math.sqrt(2)),
        ("makeBetweenStepsPaperExample", math.sqrt(2)),
        ("makeLogicalConstraintsOnDisjuncts_NonlinearConvex", 4),
    ],
)
def test_pyomos_own_models(name, best):
    assert optimum(getattr(models, name)()) == close_to(best)


def test_pyomos_infeasible_model():
    assert solve(models.make_infeasible_gdp_model()).extra_info.status == "infeasible"


@pytest.mark.parametrize("bounds", [(-2, 3), (None, None), (-1e9, 1e9)])
def test_indicators_are_loaded_and_nothing_else_changes(bounds):
    m, before, after = quartic(bounds), io.StringIO(), io.StringIO()
    m.pprint(ostream=before)
    results = solve(m, load_solutions=False)
    m.pprint(ostream=after)
    assert before.getvalue() == after.getvalue()
    m.solutions.load_from(results)
    assert pyo.value(m.o) == close_to(-32)
    assert [d.indicator_var.value for d in m.d.values()] == [False, True]


def test_equalities_on_free_variables():
    m = either(
        lambda x, y: (x - 1) ** 2 + (y - 3) ** 2,
        lambda x, y: [x == y],
        lambda x, y: [x == -2, y >= 7],
    )
    assert optimum(m) == close_to(2)


def test_fixed_and_deactivated_disjuncts():
    m = either(
        lambda x, y: x, lambda x, y: [x**3 >= 8], lambda x, y: [pyo.exp(x) <= 2], bounds=(0, 5)
    )
    m.d[1].indicator_var.fix(False)
    assert optimum(m) == close_to(2)
    m.d[1].deactivate()
    assert optimum(m) == close_to(2)
    m.d[1].indicator_var.unfix()
    with pytest.raises(pyomo_sonc.ModelError, match=r"'d\[1\]' is deactivated"):
        solve(m)
    m = quartic()
    m.d[0].indicator_var.fix(True)
    assert optimum(m) == close_to(-5)


def test_an_inclusive_disjunction_may_take_both():
    for xor, best in ((True, -1), (False, -2)):
        m = either(lambda x, y: 0, lambda x, y: [x <= 1], lambda x, y: [x >= 0], xor=xor)
        m.o.expr = -sum(d.binary_indicator_var for d in m.d.values())
        assert optimum(m) == best


def test_a_domain_binds_only_inside_its_disjunct():
    m = either(
        lambda x, y: x + y,
        lambda x, y: [y >= 1 / x + pyo.sqrt(x - 1)],
        lambda x, y: [x == 0, y == 0.5],
        bounds=(-3, 3),
    )
    assert optimum(m) == close_to(0.5)


def test_a_nested_disjunction_applies_only_with_its_parent():
    m = quartic()
    m.d[1].inner = Disjunction(expr=[[m.x <= 1.5], [m.x >= 2.9]])
    inner = m.d[1].inner.disjuncts
    assert optimum(m) == close_to(3 * 1.5**4 - 4 * 1.5**3 - 12 * 1.5**2)
    inner[1].indicator_var.fix(True)
    assert optimum(m) == close_to(-5)
    inner[1].indicator_var.unfix()
    m.d[1].deactivate()
    assert optimum(m) == close_to(-5)
    assert [d.indicator_var.value for d in inner] == [False, False]


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_model_that_is_already_transformed(transformation):
    m = quartic()
    m.d[1].inner = Disjunction(expr=[[m.x <= 1.5], [m.x >= 2]])
    m.flag = pyo.BooleanVar()
    m.link = pyo.LogicalConstraint(expr=m.flag.equivalent_to(m.d[1].indicator_var))
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == close_to(-32)


def random_proposition(rng, flags, depth):
    if not depth:
        return rng.choice(flags)
    a, b, c = (random_proposition(rng, flags, rng.randrange(depth)) for _ in range(3))
    count = rng.choice([pyo.exactly, pyo.atmost, pyo.atleast])
    options = [~a, a & b, a | b | c, a.xor(b), a.implies(b), a.equivalent_to(b)]
    return rng.choice([*options, count(rng.randrange(4), a, b, c), pyo.count_if(a, b, c) >= 2])


@pytest.mark.parametrize("seed", range(25))
def test_logic_against_a_truth_table(seed):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.flag = pyo.BooleanVar(range(4))
    flags, costs = list(m.flag.values()), [rng.randint(-9, 9) for _ in range(4)]
    m.rules = pyo.LogicalConstraintList(rule=[random_proposition(rng, flags, 3) for _ in range(2)])
    m.o = pyo.Objective(expr=sum(c * pyo.count_if(f) for c, f in zip(costs, flags, strict=True)))
    values = []
    for row in itertools.product([False, True], repeat=4):
        m.flag.set_values(dict(enumerate(row)))
        if all(pyo.value(rule.expr) for rule in m.rules.values()):
            values.append(pyo.value(m.o))
    assert solve(m).problem.upper_bound == min(values, default=math.inf)
    assert not values or all(pyo.value(rule.expr) for rule in m.rules.values())


def test_all_different_integers():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(3), domain=pyo.Integers, bounds=(-5, 5))
    m.rule = pyo.LogicalConstraint(expr=pyo.all_different(m.n))
    m.o = pyo.Objective(expr=sum(n**2 for n in m.n.values()))
    assert optimum(m) == 2


@pytest.mark.parametrize("seed", range(6))
def test_random_nested_models_against_a_grid(seed):
    rng = random.Random(seed)
    c = [rng.uniform(-1, 1) for _ in range(4)]
    discs = [(rng.uniform(-1, 1), rng.uniform(-1, 1), rng.uniform(0.5, 1.5)) for _ in range(4)]

    def cost(x, y):
        return c[0] * x**3 + c[1] * x * y + c[2] * y**4 + c[3] * x

    def inside(k, x, y):
        return (x - discs[k][0]) ** 2 + (y - discs[k][1]) ** 2 <= discs[k][2]

    m = either(cost, lambda x, y: [inside(0, x, y)], lambda x, y: [inside(1, x, y)], bounds=(-2, 2))
    m.d[1].inner = Disjunction(expr=[[inside(2, m.x, m.y)], [inside(3, m.x, m.y)]])
    m.o.sense = sign = rng.choice([pyo.minimize, pyo.maximize])
    grid = np.meshgrid(*[np.linspace(-2, 2, 801)] * 2)
    allowed = inside(0, *grid) | (inside(1, *grid) & (inside(2, *grid) | inside(3, *grid)))
    least = (int(sign) * cost(*grid))[allowed].min()
    assert least - 0.1 <= int(sign) * optimum(m) <= least + 1e-3


@pytest.mark.parametrize("algorithm", ["loa", "ric", "lbb", "enumerate"])
def test_every_solver_slot_of_stock_gdpopt(algorithm):
    m = models.twoDisj_twoCircles_easy()
    slots = dict.fromkeys(["mip_solver", "nlp_solver", "minlp_solver"], "sonc_bb")
    results = pyo.SolverFactory(f"gdpopt.{algorithm}").solve(m, **slots)
    assert results.solver.termination_condition is pyo.TerminationCondition.optimal
    assert pyo.value(m.obj) == close_to(9)


def two_ranges():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.cost = pyo.Objective(expr=m.x)
    m.d = Disjunct([0, 1])
    m.d[0].c = pyo.Constraint(expr=m.x >= 5)
    m.choice = Disjunction(expr=[m.d[0], m.d[1]])
    return m


def test_a_reference_from_outside_leaves_a_constraint_in_its_disjunct():
    m = two_ranges()
    m.d[1].c = pyo.Constraint(expr=(2, m.x, 3))
    m.every = pyo.Reference(m.d[:].c)
    assert optimum(m) == close_to(2)


def test_a_certificate_cannot_use_a_disjuncts_constraint_through_a_reference():
    m = two_ranges()
    m.every = pyo.Reference([m.d[0].c])
    assert not exact_model(m).constraints


def test_a_constraint_that_two_disjuncts_share():
    m = two_ranges()
    m.d[1].c = pyo.Reference(m.d[0].c)
    assert optimum(m) == close_to(5)
