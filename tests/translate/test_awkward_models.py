"""Unusual but ordinary models, whose answers follow by hand or by enumeration."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sonc  # noqa: F401
from pyomo_sonc.translate.feasibility import FeasibilityChecker
from pyomo_sonc.translate.translation import translate


def optimum(m):
    """The optimal value, which is infinite for an infeasible or unbounded model."""
    results = pyo.SolverFactory("sonc_bb").solve(m, time_limit=6)
    assert results.extra_info.status in ("optimal", "infeasible", "unbounded")
    is_minimised = results.problem.sense == pyo.minimize
    bounds = (results.problem.lower_bound, results.problem.upper_bound)
    return bounds[is_minimised if results.extra_info.status == "optimal" else not is_minimised]


def close_to(value):
    return pytest.approx(value, rel=2e-4, abs=2e-5)


def one_variable(objective, **declaration):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**declaration)
    m.o = pyo.Objective(expr=objective(m.x))
    return m


def test_no_objective():
    m = pyo.ConcreteModel()
    assert optimum(m) == 0
    m.x = pyo.Var()
    m.c = pyo.Constraint(expr=m.x**3 == -8)
    assert optimum(m) == 0
    assert m.x.value == close_to(-2)


def test_no_free_variable():
    m = one_variable(lambda x: x**3)
    m.x.fix(2)
    m.c = pyo.Constraint(expr=m.x**2 <= 4 - 1e-8)
    assert optimum(m) == 8
    m.x.fix(3)
    assert optimum(m) == math.inf


def test_trivial_constraints():
    m = one_variable(lambda x: x**4.0 - 2 * x**2.0, bounds=(-1, 4))
    m.yes = pyo.Constraint(rule=lambda m: pyo.Constraint.Feasible)
    assert optimum(m) == close_to(-1)
    m.no = pyo.Constraint(rule=lambda m: pyo.Constraint.Infeasible)
    assert optimum(m) == math.inf


@pytest.mark.parametrize(
    "declaration",
    [
        {"bounds": (2, 1)},
        {"bounds": (0.2, 0.8), "domain": pyo.Integers},
        {"bounds": (4, 6), "domain": [1, 3, 7]},
    ],
)
def test_a_variable_with_no_value_to_take(declaration):
    assert optimum(one_variable(lambda x: x**2 + abs(x), **declaration)) == math.inf


def test_fixed_values_are_read_at_each_solve():
    m = one_variable(lambda x: 0, bounds=(-2, 2))
    m.z = pyo.Var(domain=pyo.Binary)
    m.o.expr = m.z * m.x**3 + m.x**2
    for z, best in ((0, 0), (1, -4)):
        m.z.fix(z)
        assert optimum(m) == close_to(best)


def test_a_variable_that_drops_out_still_gets_a_value():
    m = one_variable(lambda x: 0, bounds=(1, 2))
    m.p = pyo.Param(initialize=0, mutable=True)
    m.o.expr = m.p * m.x**2 + 5
    assert optimum(m) == pyo.value(m.o) == 5


@pytest.mark.parametrize(
    ("domain", "target", "nearest"),
    [
        (lambda: pyo.RangeSet(1, 9, 2), 4.2, 5),
        (lambda: pyo.RangeSet(1, 9, 2), 20, 9),
        (lambda: pyo.RangeSet(0, None, 5), 101, 100),
        (lambda: pyo.Set(initialize=[1, 3, 7]), 4.9, 3),
        (lambda: pyo.Set(initialize=[0.1, 0.25, -0.7]), 0.2, 0.25),
        (lambda: pyo.Set(initialize=[0.5, 1.5, 2.5]), 1.1, 1.5),
        (lambda: pyo.Set(initialize=[4]), 0, 4),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(2, 5, 0), 0.9, 0),
        (lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(2, 5, 0), 1.1, 2),
        (lambda: pyo.RangeSet(0, 4, 2) | pyo.RangeSet(11, 17, 3), 13, 14),
    ],
)
def test_stepped_and_discrete_domains(domain, target, nearest):
    m = one_variable(lambda x: (x - target) ** 2, domain=domain())
    assert optimum(m) == close_to((nearest - target) ** 2)
    assert m.x.value == close_to(nearest)
    assert m.x.value in m.x.domain


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize("bounds", [(-4, 4), (None, None)])
def test_special_ordered_sets_follow_their_weights(level, bounds):
    rng = random.Random(level)
    targets, order = [rng.uniform(-3, 3) for _ in range(5)], rng.sample(range(5), 5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=bounds)
    m.o = pyo.Objective(expr=sum((m.x[i] - targets[i]) ** 2 for i in m.x))
    m.s = pyo.SOSConstraint(var=m.x, sos=level, weights={i: order.index(i) + 1 for i in m.x})
    kept = max(sum(targets[i] ** 2 for i in order[k : k + level]) for k in range(5))
    assert optimum(m) == close_to(sum(t**2 for t in targets) - kept)


def test_a_piecewise_linear_function():
    m = one_variable(lambda x: 0, bounds=(0, 3))
    m.y = pyo.Var()
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=[0, 1, 2, 3], f_rule=[0, 4, -2, 1], pw_constr_type="EQ")
    m.o.expr = m.y + (m.x - 1) ** 2
    assert optimum(m) == close_to(-1)


def test_a_block_with_variables_from_outside():
    m = one_variable(lambda x: x, bounds=(-1, 2))
    m.b = pyo.Block()
    m.b.o = pyo.Objective(expr=m.x**3, sense=pyo.maximize)
    assert optimum(m.b) == close_to(8)
    assert m.x.value == close_to(2)


def test_a_deep_horner_form():
    def horner(x):
        e = 1
        for _ in range(3000):
            e = e * x + 1
        return e

    # The geometric series is 1 / (1 - x), to within rounding.
    assert optimum(one_variable(horner, bounds=(-0.5, 0.5))) == close_to(2 / 3)


def test_a_high_power_of_a_long_sum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), bounds=(0.05, 1))
    m.o = pyo.Objective(expr=(sum(m.x.values()) - 1) ** 30)
    assert optimum(m) == close_to(1)


def test_an_objective_that_falls_without_limit():
    m = one_variable(lambda x: 0)
    m.y = pyo.Var()
    m.o.expr = m.x**3 + m.y**2
    assert optimum(m) == -math.inf


def test_integers_times_binaries():
    m = one_variable(lambda x: 0, domain=pyo.Integers, bounds=(0, 20))
    m.b = pyo.Var(domain=pyo.Binary)
    m.c = pyo.Constraint(expr=m.x * m.b <= 7)
    m.o.expr, m.o.sense = m.x * m.b - 2 * m.b, pyo.maximize
    points = itertools.product(range(21), (0, 1))
    assert optimum(m) == max(n * b - 2 * b for n, b in points if n * b <= 7)


def test_the_judge_allows_the_tolerance_and_rounding_but_no_more():
    m = one_variable(lambda x: x)
    m.c = pyo.Constraint(expr=m.x <= 1)
    judge = FeasibilityChecker(translate(m))
    assert judge.solution(np.array([1 + 0.9e-6])) is not None
    for bad in (1 + 1.1e-6, math.nan, -math.inf):
        assert judge.solution(np.array([bad])) is None
    m.c.set_value(m.x**2 == 2e20)
    judge = FeasibilityChecker(translate(m))
    assert judge.solution(np.array([math.sqrt(2e20) * (1 + 1e-15)])) is not None
    assert judge.solution(np.array([math.sqrt(2e20) * (1 + 1e-12)])) is None
    assert m.x.value is None
