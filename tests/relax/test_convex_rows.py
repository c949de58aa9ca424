"""Cuts for rows that describe convex sets: cones and hyperbolas. Checked in exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from random_problems import RANGES, problem_of, random_box, sample

import pyomo_sonc  # noqa: F401
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import empty_rows, row_entries
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.cones import Cones
from pyomo_sonc.relax.separators.hyperbolas import Hyperbolas
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline

INF = math.inf
u, v, t, s = map(Polynomial.variable, range(4))
CONVEX_ROWS = {
    "norm": (u * u + 3 * v * v - t * t, -INF, 0.0),
    "norm as an equality": (u * u + v * v - t * t, 0.0, 0.0),
    "distance": ((u - 0.3) ** 2 + (v + 0.7) ** 2 - 2 * t * t, -INF, 0.0),
    "rotated": (t * s - u * u - 0.1, 0.0, INF),
    "shifted factor": (u * u - (t + 0.5) * (s - 2 * v + 1), -INF, 0.0),
    "queue": ((t + 1) * (1 - s), 1.0, INF),
    "reciprocal": (t * s, 0.2, INF),
    "negative product": (t * s * u * u, -INF, -0.1),
    "volume": (u * v**3 * t, 0.05, 3.0),
}


def exact(polynomial, point):
    return sum(
        Fraction(c) * math.prod(Fraction(point[j]) ** power for j, power in monomial)
        for monomial, c in polynomial.items()
    )


def feasible_points(random, row, lower, upper):
    """Exactly feasible points, many of them within a rounding error of the boundary."""
    body, least, most = row
    side = most if most < INF and least <= 0 else least
    points = list(sample(random, lower, upper, 40))
    inside = [p for p in points if (body.value(p) <= side) == (side == most)]
    outside = [p for p in points if (body.value(p) <= side) != (side == most)]
    for good, bad in zip(inside[:6], outside, strict=False):
        for _ in range(60):
            middle = 0.5 * (good + bad)
            is_good = (body.value(middle) <= side) == (side == most)
            good, bad = (middle, bad) if is_good else (good, middle)
        points.append(good)
    relaxed_least = -INF if least == most else least
    return [p for p in points if relaxed_least <= exact(body, p) <= most]


def cuts_at(points, row, lower, upper):
    lifted = LiftedProblem(problem_of(u, lower, upper, [row]))
    low, high = lifted.ranges(lower, upper)
    rows = empty_rows(200, 2000)
    if lifted.propagate(low, high, INF):
        for separator in filter(None, (Cones.detect(lifted), Hyperbolas.detect(lifted))):
            for point in points:
                separator.separate(low, high, lifted.lift(point), np.full(len(low), -INF), rows)
    return [(row_entries(rows, k), rows.upper[k]) for k in range(rows.size[0])]


@pytest.mark.parametrize("name", CONVEX_ROWS)
def test_tangents_keep_every_feasible_point(name):
    random, checked = np.random.default_rng(0), 0
    for kind in [*RANGES, "positive", "negative"] * 3:
        lower, upper = random_box(random, 4, kind)
        signs = random.choice([1.0, 1.0, -1.0], 4)
        lower, upper = np.sort([signs * lower, signs * upper], axis=0)
        points = feasible_points(random, CONVEX_ROWS[name], lower, upper)
        touches = [*sample(random, lower, upper, 4), *points[-4:]]
        for entries, side in cuts_at(touches, CONVEX_ROWS[name], lower, upper):
            cut = Polynomial({((j, 1),): a for j, a in entries.items()})
            assert all(exact(cut, point) <= side for point in points)
            checked += len(points)
    assert checked > 100


@pytest.mark.parametrize(
    "row",
    [
        (u * u + v * v - t * t, 0.0, INF),  # outside the cone
        (u * u + v * v - t * t, -INF, 1.0),  # a hyperboloid of one sheet
        (u * u - t * t - s * s, -INF, 0.0),
        (t * s, -INF, 1.0),
    ],
)
def test_a_row_that_is_not_convex_gets_no_tangent(row):
    lower, upper = np.full(4, 0.1), np.full(4, 3.0)
    assert not cuts_at(sample(np.random.default_rng(0), lower, upper, 20), row, lower, upper)


def fermat_point(m):
    """The corners of an equilateral triangle of side 2 are 2 * sqrt(3) from its centre in all."""
    m.x = pyo.Var([0, 1], bounds=(-5, 5))
    corners = [(-1, 0), (1, 0), (0, math.sqrt(3))]
    return sum(pyo.sqrt((m.x[0] - a) ** 2 + (m.x[1] - b) ** 2) for a, b in corners), 2 * 3**0.5


def order_quantities(m):
    m.x = pyo.Var(range(1, 9), bounds=(0.01, 100))
    m.space = pyo.Constraint(expr=sum(m.x.values()) <= 10)
    return sum(k / x for k, x in m.x.items()), sum(k**0.5 for k in m.x) ** 2 / 10


def queues(m):
    m.x = pyo.Var(range(6), bounds=(0, 0.95))
    m.traffic = pyo.Constraint(expr=sum(m.x.values()) == 3)
    return sum(x / (1 - x) for x in m.x.values()), 6.0


def least_risk(m):
    """By symmetry the shares are equal, and the variance is 1 / 6 + 1 / 2."""
    m.x = pyo.Var(range(6), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    variance = sum((0.5 + (i == j)) * m.x[i] * m.x[j] for i in m.x for j in m.x)
    return pyo.sqrt(variance), math.sqrt(2 / 3)


@pytest.mark.parametrize("fill", [fermat_point, order_quantities, queues, least_risk])
def test_a_convex_model_closes_at_the_root(fill):
    model = pyo.ConcreteModel()
    cost, optimum = fill(model)
    model.cost = pyo.Objective(expr=cost)
    results = pyo.SolverFactory("sonc_bb").solve(model, options={"node_limit": 1})
    pyo.assert_optimal_termination(results)
    assert optimum * (1 - 2e-4) <= results.problem.lower_bound <= optimum


def test_a_local_solve_leaves_the_tip_of_a_cone():
    rows = [((u - 1) ** 2 + (v - 2) ** 2 - t * t, 0.0, 0.0), (u + v, -INF, 1.0)]
    lower, upper = np.array([-5.0, -5.0, 0.0]), np.full(3, 5.0)
    point = LocalSolver(problem_of(t, lower, upper, rows)).solve(
        np.zeros(3), lower, upper, Deadline()
    )
    assert point == pytest.approx([0.0, 1.0, math.sqrt(2)], abs=1e-5)


@pytest.mark.parametrize("rest", [Polynomial.constant(1.0), v * v])
def test_a_far_tangent_does_not_pass_for_an_asymptote(rest):
    lower, upper = np.array([1e4, 1.0, 0.0]), np.array([INF, 2.0, INF])
    row, far = u * u + rest - t * t, np.array([1e7, 1.0, 1e7 + 1e-7])
    problem = problem_of(1e6 * (t - u), lower, upper, [(row, -INF, 0.0)])
    assert exact(row, far) <= 0
    outcome = solve(problem, Settings(node_limit=200), Deadline(120))
    assert outcome.bound <= exact(problem.objective, far)


def test_an_optimum_along_a_whole_ray_of_a_cone_is_proved():
    problem = problem_of(t - u, [-INF, 0, 0], [INF, 0, INF], [(u * u - t * t, -INF, 0.0)])
    assert -1e-5 <= solve(problem, Settings(node_limit=200), Deadline(120)).bound <= 0.0


def along_a_hyperbola(area, weight, scale=1.0):
    """The infimum is 0: with u = t = 1e15 the objective is scale * area / 1e15, and falls on."""
    rows = [(u * v - area * s * s, 0.0, INF), (t - u, -INF, 0.0), (t + v, 3.0, INF)]
    return problem_of(scale * (v + weight * (u - t)), [0, 0, -INF, 1], [INF, INF, INF, 2], rows)


@pytest.mark.parametrize(("area", "weight"), [(1.0, 1e3), (1e3, 1.0), (1e6, 1e3)])
def test_a_far_tangent_to_a_hyperbola_keeps_its_slope(area, weight):
    problem = along_a_hyperbola(area, weight)
    assert solve(problem, Settings(node_limit=100), Deadline(120)).bound <= 1e-9


@pytest.mark.parametrize("scale", [1e-8, 1e-12])
@pytest.mark.parametrize(("area", "weight"), [(1.0, 1e3), (1e3, 1.0), (1e6, 1e3)])
def test_a_far_tangent_keeps_its_slope_under_a_tiny_objective(area, weight, scale):
    problem = along_a_hyperbola(area, weight, scale)
    outcome = solve(problem, Settings(abs_gap=0.0, node_limit=100), Deadline(120))
    assert outcome.bound <= 1e-9 * scale
