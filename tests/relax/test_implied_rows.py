"""Rows that follow from linear equalities and from binaries that switch variables off."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from random_problems import problem_of, random_polynomial
from test_relaxation import assert_rows_hold, bounder_of, lifted_points

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.presolve.indicators import Indicators
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.relax.lifting.reduction import reduction_rows
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline

INF = math.inf
a, b, c, x, y, z = map(Polynomial.variable, range(6))


def mixed(objective, lower, upper, rows):
    """a, b and c are binary, and the ranges are those of x, y and z."""
    problem = problem_of(objective, [0, 0, 0, *lower], [1, 1, 1, *upper], rows)
    return replace(problem, integer=np.arange(6) < 3)


def bounded(problem):
    cut_loop = bounder_of(problem)
    box = NodeState(-INF, *cut_loop.lifted.ranges(problem.box.lower, problem.box.upper))
    return first_bound(cut_loop, box, INF, Deadline()), cut_loop.lifted


def test_equalities_tie_products_through_one_that_the_model_lacks():
    """a + b = c = y / 2, so the objective is 0 at every feasible point."""
    rows = [(a + b - c, 0.0, 0.0), (2 * c - y, 0.0, 0.0)]
    problem = problem_of(x * a + x * b - 0.5 * x * y, [0] * 6, [3, 3, 4, 5, 8, 0], rows)
    assert bounded(problem)[0].bound == pytest.approx(0.0, abs=1e-9)


def test_perspective_cuts_close_a_fixed_charge_problem():
    """x**2 / a + a >= 2 x, and one unit at full load costs 2. The plain tangents give 4 / 3."""
    rows = [(x + y + z, 1.0, 1.0), *((v - on, -INF, 0.0) for v, on in ((x, a), (y, b), (z, c)))]
    problem = mixed(x * x + y * y + z * z + a + b + c, [0] * 3, [1] * 3, rows)
    assert 1.99 < bounded(problem)[0].bound <= 2.0


def test_switched_products_equal_simpler_ones():
    rows = [(x - 4 * a, -INF, 0.0), (y + 4 * b, -INF, 4.0), (z - a, 0.0, 0.0)]
    problem = mixed(z * x * x + b * y + b * x + c * y, [0] * 3, [4] * 3, rows)
    assert set(Indicators(problem).identities()) == {z * x * x - x * x, b * y}


LINKS = [
    (x - 2 * a, -INF, 0.0), (x + 2 * a, 0.0, INF), (x + y - 2 * b, -INF, 0.0),
    (y + 2 * c, -INF, 2.0), (y - 2 * c, -INF, 0.5), (z - a, 0.0, 0.0), (z + b, 1.0, 1.0),
    (a - b, -INF, 0.0), (b - a, -INF, 0.0), (a + b + c, 1.0, 1.0), (a + c - y, -INF, 1.0),
    (x - y + 1, 1.0, 1.0), (x + y - z, 0.5, 0.5), (2 * c - z + 1, 1.0, INF),
]  # fmt: skip


def grid_points(problem):
    """Feasible points in steps of 1 / 2, at which every row is exact."""
    steps = np.where(problem.integer, 1.0, 0.5)
    axes = map(np.arange, problem.box.lower, problem.box.upper + 0.1, steps)
    return [
        point
        for point in itertools.product(*axes)
        if all(row.lower <= row.body.value(point) <= row.upper for row in problem.constraints)
    ]


def test_random_links_keep_every_feasible_point():
    random, seen = np.random.default_rng(0), np.zeros(3)
    for _ in range(60):
        lower, upper = np.array([(0, 2), (0, 2), (-1, 0), (-1, 1)])[random.integers(4, size=3)].T
        rows = [LINKS[k] for k in random.choice(len(LINKS), 3, replace=False)]
        objective = random_polynomial(random, 6, 8, 3) + random_polynomial(random, 6, 8, 1)
        problem = mixed(objective, lower, upper, rows)
        if not (points := grid_points(problem)):
            continue
        best = min(map(objective.value, points))
        box, lifted = bounded(problem)
        assert box.bound <= best
        assert_rows_hold(lifted, lifted_points(lifted, np.array(points)))
        outcome = solve(problem, Settings(), Deadline(60))
        assert outcome.bound <= best + 1e-12 and outcome.value <= best + 1e-4 * abs(best) + 1e-6
        has_perspective = lifted.relations.switch.max() >= 0
        seen += (
            bool(reduction_rows(problem)),
            bool(Indicators(problem).identities()),
            has_perspective,
        )
    assert seen.min() >= 10
