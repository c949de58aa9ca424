"""The log-mean temperature difference, in the ways that it is written."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_sonc.translate.expressions.functions import _MEAN_PLANES

AREAS = {
    "mean": lambda a, b: 1000 / ((a - b) / pyo.log(a / b)),
    "upside down": lambda a, b: 800 * pyo.log(b / a) / (0.8 * (b - a)),
    "two logarithms": lambda a, b: 1000 / ((a - b) / (pyo.log(a) - pyo.log(b))),
    "opposite signs": lambda a, b: -1000 * pyo.log(a / b) / (b - a),
}


def least_cost(price):
    a, b = np.meshgrid(np.linspace(10, 100, 900), np.linspace(10.01, 100.01, 900))
    return (1000 * np.log(a / b) / (a - b) + a + price * b).min()


def exchanger(lowest=10):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(lowest, 100)), pyo.Var(bounds=(lowest, 100))
    m.area = pyo.Var(bounds=(0, 200))
    return m


def check(m, best):
    results = pyo.SolverFactory("sonc_bb").solve(m, node_limit=2000)
    pyo.assert_optimal_termination(results)
    assert m.o() == pytest.approx(best, rel=2e-4) and results.problem.lower_bound <= best


@pytest.mark.parametrize("price", [1, 2])  # at 1 the best point is where the formula is 0 / 0
@pytest.mark.parametrize("form", AREAS)
def test_in_the_objective(form, price):
    m = exchanger()
    m.o = pyo.Objective(expr=AREAS[form](m.a, m.b) + m.a + price * m.b)
    check(m, least_cost(price))


def test_an_equality_holds_next_to_equal_differences():
    m = exchanger()
    m.duty = pyo.Constraint(expr=0.5 * m.area * (m.a - m.b) / pyo.log(m.a / m.b) == 500)
    m.o = pyo.Objective(expr=m.area + m.a + m.b)
    check(m, 2 * math.sqrt(2000))


def test_one_difference_is_a_constant():
    m = exchanger()
    m.o = pyo.Objective(expr=1000 * pyo.log(m.a / 30) / (m.a - 30) + m.a)
    check(m, min(1000 * math.log(a / 30) / (a - 30) + a for a in np.linspace(10.01, 100, 999)))


@pytest.mark.parametrize("bypass", [100, 200])
def test_in_a_disjunct_whose_differences_reach_zero(bypass):
    m = exchanger(lowest=0)
    duty = m.area * (m.a - m.b) / pyo.log(m.a / m.b) == 1000
    m.d = Disjunction(expr=[[duty], [m.a == 0, m.b == 0, m.area == bypass]])
    m.o = pyo.Objective(expr=m.area + m.a + 2 * m.b)
    check(m, min(bypass, least_cost(2)))


def test_the_planes_lie_above_the_mean():
    ratio = np.geomspace(1e-9, 1e9, 100_000)
    for p, q in _MEAN_PLANES:
        assert (p * ratio + q >= (ratio - 1) / np.log(ratio)).all()
