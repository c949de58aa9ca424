"""Underflow, overflow and a point's tolerance must not turn into a false claim."""

import math
import random

import numpy as np
import pytest
from random_problems import problem_of
from sonc_problems import INF, problem, x, y, z

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.shortcuts import elimination
from pyomo_sonc.search.solve import solve
from pyomo_sonc.search.unbounded import falls_forever
from pyomo_sonc.sonc.conic.bound import conic_bound
from pyomo_sonc.support.deadline import Deadline

w = Polynomial.variable(3)
ROOT_2 = math.sqrt(2)


def falls_along_x(objective, rows, point):
    free = problem_of(objective, [-INF] * 3, [INF] * 3, rows)
    return falls_forever(free, np.array(point), np.array([1.0, 0.0, 0.0]))


@pytest.mark.parametrize(
    ("objective", "rows", "point"),
    [
        (x * y, [(y * y, -INF, 0.0)], [0.0, -1e-9, 0.0]),
        (x * y, [(y**6, -INF, 0.0)], [0.0, -0.02, 0.0]),
        (x * z, [(y * y, -INF, 0.0), (y - z, 0.0, 0.0)], [0.0, -1e-9, -1e-9]),
        (x * z, [(y * y + z * z, -INF, 1.0), (y, 1.0, INF)], [0.0, 1 - 2e-15, -1e-7]),
        (x * (2 - y * y), [(y * y, 2.0, 2.0)], [0.0, ROOT_2 + 1e-11, 0.0]),
        (-x * (y - z) ** 2, [(y - z, 0.0, 0.0)], [0.0, 1e-9, 0.0]),
        (-x, [(y, 1e-9, INF), (x * y, -INF, 1.0)], [0.0, 0.0, 0.0]),
    ],
)
def test_a_fall_that_is_owed_to_the_tolerance_is_not_unbounded(objective, rows, point):
    assert not falls_along_x(objective, rows, point)


@pytest.mark.parametrize(
    ("objective", "rows", "point"),
    [
        (x * y, [(y * y, 2.0, 2.0)], [0.0, -ROOT_2, 0.0]),
        (x * y, [(y * y, -INF, 1.0)], [0.0, -1e-9, 0.0]),
        (-x, [(y * y, 2.0, 2.0), (x * z, -INF, 1.0)], [0.0, ROOT_2, 0.0]),
    ],
)
def test_a_true_fall_is_unbounded_though_a_row_is_rounded(objective, rows, point):
    assert falls_along_x(objective, rows, point)


@pytest.mark.parametrize(
    ("row", "most_x", "feasible_y"),
    [(y**40 - 0.1 * x**40, 1e-9, 9e-10), (1e30 * y**40 - 1e-300 * x, 1.0, 5e-9)],
)
def test_an_implied_range_survives_underflow(row, most_x, feasible_y):
    case = problem(-1e12 * y, [(0, most_x), (0, 1)], (-INF, row, 0.0))
    assert conic_bound(case, Deadline()).value <= -1e12 * feasible_y


def test_elimination_allows_for_a_product_that_underflows_half_way():
    upper = [1e-17] * 20 + [1e17] * 20
    objective = Polynomial({tuple((v, 1) for v in range(40)): -1.0})
    outcome = solve(problem_of(objective, [0] * 40, upper), Settings(node_limit=1), Deadline(120))
    assert outcome.bound <= -0.999


def test_elimination_leaves_sums_that_overflow_to_the_tree():
    case = problem_of(-1e308 * x * y - 1e308 * z * w, [0] * 4, [1] * 4)
    assert solve(case, Settings(node_limit=1), Deadline(120)).bound == -INF


def test_eliminations_order_takes_the_least_degree_and_heeds_the_deadline():
    rng = random.Random(0)
    terms = {tuple(rng.sample(range(40), 2)): 1.0 for _ in range(70)}
    left = {v: {u for term in terms if v in term for u in term} for term in terms for v in term}
    for step in elimination._plan(terms, Deadline())[1]:
        assert len(step.scope) == min(map(len, left.values()))
        scope = left.pop(step.variable)
        left |= {v: (left[v] | scope) - {step.variable} for v in scope - {step.variable}}
    assert not left
    assert elimination._plan(terms, Deadline(0)) is None


def test_a_huge_indefinite_form_is_not_taken_for_squares():
    row = (1e160 * (x * x + y * y + 10 * x * y), -INF, -1e160)
    outcome = solve(problem_of(x + y, [-1, -1], [2, 2], [row]), Settings(), Deadline(120))
    least = 4 - math.sqrt(23)  # at x = -1, where y**2 - 10 y + 2 = 0
    assert least - 1e-3 <= outcome.bound <= least


@pytest.mark.parametrize("tiny", [1e-170, 1e-320])
def test_a_form_with_a_tiny_diagonal_is_solved(tiny):
    objective = tiny * (x * x + y * y + z * z) + x * y + y * z + x * z
    outcome = solve(problem_of(objective, [-1] * 3, [1] * 3), Settings(), Deadline(120))
    assert -1.001 <= outcome.bound <= -1.0
