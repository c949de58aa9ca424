"""Functions in the relaxation and the tree, against sampling and against calculus."""

import math

import numpy as np
import pytest
from random_problems import RANGES, problem_of, random_box, sample
from test_relaxation import assert_rows_hold, bounder_of, lifted_points

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.functions.registry import FUNCTIONS
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.relax.cut_loop import ROOT_LIMITS, NodeState
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline

INF = math.inf
x, y, a, b, c, d, e = map(Polynomial.variable, range(7))
CALLS = [(f.NAME, 0.3) for f in FUNCTIONS] + [("power", p) for p in (-1.0, -0.5, 1.7)]


def assert_nested_boxes_keep_their_points(random, problem):
    """Returns how many points were checked. Each box inherits the last one's cuts."""
    cut_loop, lower, upper, checked = bounder_of(problem), problem.box.lower, problem.box.upper, 0
    for _ in range(3):
        points = sample(random, lower, upper, 40)
        points = np.where(problem.integer, np.rint(points), points)
        feasible = [p for p in points if is_feasible(problem, p)]
        if not feasible:
            break
        box = NodeState(-INF, *cut_loop.lifted.ranges(lower, upper))
        with np.errstate(all="ignore"):
            cut_loop.bound(box, INF, ROOT_LIMITS, Deadline())
            cut_loop.add_facets(box.lower, box.upper)
        columns = lifted_points(cut_loop.lifted, feasible)
        assert box.bound <= min(map(problem.objective_value, feasible)) + 1e-12
        assert (columns >= box.lower - 1e-14 * abs(columns)).all()
        assert (columns <= box.upper + 1e-14 * abs(columns)).all()
        assert_rows_hold(cut_loop.lifted, columns)
        lower, upper = np.min(feasible[:3], axis=0), np.max(feasible[:3], axis=0)
        checked += len(feasible)
    return checked


def is_feasible(problem, point):
    full = problem.extended(point)
    rows = (row.lower <= row.body.value(full) <= row.upper for row in problem.constraints)
    return np.isfinite(full).all() and all(rows)


@pytest.mark.parametrize(("name", "parameter"), CALLS)
def test_bounding_keeps_every_point_of_the_domain(name, parameter):
    random, checked = np.random.default_rng(0), 0
    for kind in [*RANGES, "whole"]:
        box = ([-3, 0], [4, 2]) if kind == "whole" else random_box(random, 2, kind)
        definitions = [2 * x - y, Call(name, 2, parameter), Call(name, 0, parameter)]
        terms = [x, y, b, c, x * c, y * b, c * c]
        objective = Polynomial.sum(random.normal() * term for term in terms)
        rows = [(b - c, -INF, 0.7)]
        problem = problem_of(objective, *box, rows, kind == "whole", definitions)
        checked += assert_nested_boxes_keep_their_points(random, problem)
    assert checked > 0


QUOTIENTS = {
    "shares": ([x + y, Call("power", 2, -1.0)], [x * b, y * b, x * x * b, x * y * b, a * b * x]),
    "entropy": ([Call("power", 1, -1.0), x * a, Call("log", 3)], [x * c, y * c, x * x * a]),
    "a sum over a sum": (
        [x + 2 * y + 7, Call("power", 2, -1.0), x * y * b - 3 * x * b],
        [c * c, c * x, b],
    ),
    "hull": (
        [0.5 * y + 0.25, Call("power", 2, -1.0), x * b + 1, Call("log", 4), x * b - d],
        [a * e, d, y * d],
    ),
}


@pytest.mark.parametrize("name", QUOTIENTS)
def test_quotients_and_perspectives_keep_every_point(name):
    random, (definitions, terms) = np.random.default_rng(1), QUOTIENTS[name]
    checked = 0
    for kind in [*RANGES] * 2:
        objective = Polynomial.sum(random.normal() * term for term in [x, y, *terms])
        problem = problem_of(objective, *random_box(random, 2, kind), definitions=definitions)
        checked += assert_nested_boxes_keep_their_points(random, problem)
    assert checked > 0


def switched():
    """With x = 0 the cost is 1; with y = 1 it is least at x = log(4), and above 1."""
    objective, rows = a - 4 * x + 2.6 * y, [(x - 5 * y, -INF, 0.0)]
    problem = problem_of(objective, [0, 0], [5, 1], rows, definitions=[Call("exp", 0)])
    problem.integer[1] = True
    return problem


def test_a_switched_function_keeps_every_point():
    assert assert_nested_boxes_keep_their_points(np.random.default_rng(2), switched()) > 0


def on_box(objective, lower, upper, *definitions, rows=()):
    return problem_of(objective, lower, upper, rows, definitions=definitions)


CONVEX = {
    "exp": (on_box(a - 2 * x, [-9, 0], [9, 0], Call("exp", 0)), 2 - 2 * math.log(2)),
    "x log x": (on_box(x * a, [0, 0], [9, 0], Call("log", 0)), -1 / math.e),
    "x exp x": (on_box(x * a - 2 * math.e * x, [0, 0], [4, 0], Call("exp", 0)), -math.e),
    "1 / x**2": (on_box(a * a + 2 * x, [0, 0], [9, 0], Call("power", 0, -1.0)), 3.0),
    "x**2 / y": (on_box(x * x * a + y, [1, 0], [9, 9], Call("power", 1, -1.0)), 2.0),
    "entropy": (on_box(x * c + y - x, [0, 0], [9, 5], *QUOTIENTS["entropy"][0]), 0.0),
    "shares": (on_box(x * b + y * b, [0, 0], [9, 9], *QUOTIENTS["shares"][0]), 1.0),
    "switched": (switched(), 1.0),
}


@pytest.mark.parametrize("name", CONVEX)
def test_the_root_bound_of_a_convex_form_is_its_minimum(name):
    problem, least = CONVEX[name]
    cut_loop = bounder_of(problem)
    box = NodeState(-INF, *cut_loop.lifted.ranges(problem.box.lower, problem.box.upper))
    with np.errstate(all="ignore"):
        assert least - 0.01 < first_bound(cut_loop, box, INF, Deadline()).bound <= least


HARD = {
    "a pole": (on_box(a * a + x * x, [-5, 0], [7, 0], Call("power", 0, -1.0)), 2.0),
    "many poles": (on_box(a * a - 2 * a, [-9, 0], [9, 0], Call("tan", 0)), -1.0),
    "a free wave": (on_box(a + x * x - 1, [-INF, 0], [INF, 0], Call("cos", 0)), 0.0),
    "overflow": (on_box(b - 9 * x, [-1e4, 0], [1e4, 0], Call("exp", 0), Call("exp", 2)), None),
    "a jump": (on_box(c - 2 * b, [0, 0], [2, 2], x + y, Call("floor", 2), x * x + y * y), -2.0),
    "a domain": (on_box(x + y, [-5, -5], [5, 5], x + y - 1, Call("power", 2, 0.5)), 1.0),
}


@pytest.mark.parametrize("name", HARD)
def test_the_tree_finds_the_minimum(name):
    problem, least = HARD[name]
    if least is None:
        grid = np.linspace(0.0, 1.0, 100_001)
        least = (np.exp(np.exp(grid)) - 9 * grid).min()
    outcome = solve(problem, Settings(node_limit=500), Deadline(120))
    assert outcome.status is Status.OPTIMAL
    assert outcome.bound <= least == pytest.approx(outcome.value, rel=1e-4, abs=1e-6)


def test_an_argument_outside_the_domain_is_infeasible():
    problem = on_box(x, [0, 0], [1, 1], x * y - 2, Call("log", 2))
    assert solve(problem, Settings(), Deadline(120)).status is Status.INFEASIBLE
