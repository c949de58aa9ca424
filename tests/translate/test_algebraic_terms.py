"""Ratios, roots and absolute values, against answers by hand and fine grids."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import pyomo_sonc
from pyomo_sonc.translate.translation import translate

FREE = (None, None)


def model_of(objective, x, y=(0, 1), constraint=None):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=x), pyo.Var(bounds=y)
    m.o = pyo.Objective(expr=objective(m.x, m.y))
    if constraint:
        m.c = pyo.Constraint(expr=constraint(m.x, m.y))
    return m


def solve(m, **options):
    return pyo.SolverFactory("sonc_bb").solve(m, time_limit=6, **options)


CASES = {
    "reciprocal": (2, lambda x, y: x + 1 / x, (0.1, 5)),
    "denominator reaches 0": (2, lambda x, y: x + 1 / x, (0, 5)),
    "denominator unbounded": (2, lambda x, y: x + 1 / x, (0, None)),
    "negative denominator": (2, lambda x, y: -x - x**-1, (-5, 0)),
    "pole inside": (2, lambda x, y: x**2 + x**-2, (-3, 3)),
    "sum below": (-0.5, lambda x, y: x / (1 + x**2), (-9, 9)),
    "root": (-0.25, lambda x, y: x - pyo.sqrt(x), (0, 4)),
    "root's domain": (1, lambda x, y: x + pyo.sqrt(x - 1), (-4, 4)),
    "edge of a disc": (-1, lambda x, y: pyo.sqrt(1 - x**2 - y**2) + 0.6 * x - 0.8 * y, FREE, FREE),
    "root of a decimal": (1 / 3, lambda x, y: x + (0.3 * x - 0.1) ** 0.3, (-4, 4)),
    "economy of scale": (3**0.6, lambda x, y: x**0.6 + 1.1 * y**0.6, (0, 5), (0, 5),
                         lambda x, y: x + y >= 3),
    "odd root": (0, lambda x, y: x ** (1 / 3), (-8, 8)),
    "long decimal": (1, lambda x, y: x**1.852 - 1.852 * (x - 1), (0, 3)),
    "negative fraction": (3, lambda x, y: x + 2 * x**-0.5, (0, 9)),
    "power of a square": (1, lambda x, y: (x**2) ** 1.5, (-2, -1)),
    "distance": (math.sqrt(2), lambda x, y: pyo.sqrt(x**2 + y**2), (-3, 3), (-3, 3),
                 lambda x, y: x + y >= 2),
    "cone's tip": (0, lambda x, y: pyo.sqrt((x - 0.3) ** 2 + (y - 0.7) ** 2), (-3, 3)),
    "abs": (3, lambda x, y: abs(x - 1) + abs(x + 2), FREE),
    "abs maximised": (-4, lambda x, y: -abs(x**2 - 4) + y, (-1, 2.5)),
    "abs kept away": (1, lambda x, y: x**2, FREE, FREE, lambda x, y: abs(x - 1) >= 2),
    "max and min": (0.5, lambda x, y: MaxExpression((x, 1 - x)) - MinExpression((y, 0)), (-2, 2)),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_known_optimum(name):
    best, *definition = CASES[name]
    m = model_of(*definition)
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.upper_bound == pyo.value(m.o)
    assert pyo.value(m.o) == pytest.approx(best, rel=2e-4, abs=2e-6)
    assert results.problem.lower_bound <= best + 1e-9


@pytest.mark.parametrize(
    "definition",
    [
        (lambda x, y: pyo.sqrt(x), (-2, -1)),
        (lambda x, y: 1 / x, (0, 0)),
        (lambda x, y: y / x, (-1, 1), (0, 1), lambda x, y: x == 0),
    ],
)
def test_a_model_that_is_nowhere_defined_is_infeasible(definition):
    assert solve(model_of(*definition)).extra_info.status == "infeasible"


def test_zero_over_zero_is_not_a_point():
    m = model_of(lambda x, y: x / y + y, (0, 3), (0, 3), lambda x, y: x >= y)
    m.y.domain = pyo.Integers
    pyo.assert_optimal_termination(solve(m))
    assert (pyo.value(m.o), m.y.value) == (pytest.approx(2, rel=2e-4), 1)


def test_a_pole_gets_no_finite_bound():
    results = solve(model_of(lambda x, y: 1 / x, (-1, 1)), node_limit=200)
    assert not pyo.check_optimal_termination(results)
    assert results.problem.lower_bound == -math.inf


def random_term(rng, x, y):
    inner = rng.choice([x, y, x * y, x - y, x**2]) + rng.uniform(-1, 1)
    positive = inner**2 + rng.uniform(0.2, 1)
    shapes = [abs(inner), x / positive, positive**0.5, positive**-0.4, abs(inner) ** 1.5]
    return rng.uniform(-1, 1) * rng.choice(shapes)


def random_objective(seed):
    return lambda x, y: sum(random_term(random.Random(3 * seed + k), x, y) for k in range(3))


@pytest.mark.parametrize("seed", range(6))
def test_random_objectives_against_a_grid(seed):
    objective = random_objective(seed)
    least = objective(*np.meshgrid(np.linspace(-1, 2, 601), np.linspace(-2, 1, 601))).min()
    m = model_of(objective, (-1, 2), (-2, 1))
    assert pyomo_sonc.dual_bound(m).value <= least + 1e-9
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound <= least + 1e-9
    assert pyo.value(m.o) <= least + 2e-4 * max(1, abs(least))


def test_auxiliaries_start_feasible_and_inside_finite_bounds():
    for seed in range(40):
        m = model_of(random_objective(seed), (-1, 2), (-2, 1))
        m.x.value, m.y.value = random.Random(seed).uniform(-1, 2), -2
        translation = translate(m)
        problem, start = translation.problem, translation.start
        assert problem.box.is_finite()
        assert np.all((problem.box.lower <= start) & (start <= problem.box.upper))
        assert problem.objective_value(start) == pytest.approx(pyo.value(m.o))
        values = problem.extended(start)
        for row in problem.constraints:
            assert row.lower - 1e-9 <= row.body.value(values) <= row.upper + 1e-9


@pytest.mark.parametrize("power", [0.12347, 0.654321, 1.85185, 0.00007, -0.83215])
def test_an_exponent_with_many_decimals(power):
    # The derivative of x**p - p * 2**(p - 1) * x is 0 at 2, where the function has its extreme.
    sign, slope = (-1 if 0 < power < 1 else 1), power * 2 ** (power - 1)
    results = solve(model_of(lambda x, y: sign * (x**power - slope * x), (0.5, 5)))
    assert results.extra_info.status == "optimal"
    assert results.problem.upper_bound == pytest.approx(sign * (2**power - 2 * slope), rel=1e-4)
