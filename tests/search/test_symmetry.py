"""Symmetric variables are ordered, and some mirror image of every point stays."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from long_solves import FivePoints, is_right, sonc_bb, spread, without_symmetry

from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.presolve.symmetry import graph, order
from pyomo_sonc.presolve.symmetry.order import symmetry_order
from pyomo_sonc.search.checkpoint.saved_tree import SavedTree
from pyomo_sonc.translate.translation import translate

SIZE = 5
GRID = np.array(list(itertools.product((0.0, 1.0, 2.0), repeat=SIZE)))


def problem_of(m):
    return presolve(translate(m).problem).problem


def random_symmetric(seed):
    """Random terms and rows, with their images under a random group and at times one without."""
    rng = random.Random(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), domain=pyo.Integers, bounds=(0, 2))
    shuffles = [rng.sample(range(SIZE), SIZE) for _ in range(rng.choice((1, 1, 2)))]
    shapes = (
        lambda a, b, c: a * b**2 - c,
        lambda a, b, c: (a - b) ** 2,
        lambda a, b, c: (a - 2 * b + c) ** 3 / 8,
        lambda a, b, c: pyo.exp(a - b) * c / 4,
        lambda a, b, c: a + 2 * b - c,
    )

    def images():
        shape, found = rng.choice(shapes), [tuple(rng.sample(range(SIZE), 3))]
        for own in found if rng.random() < 0.9 else ():
            found += sorted({tuple(s[v] for v in own) for s in shuffles} - set(found))
        return [shape(*(m.x[v] for v in own)) for own in found]

    terms = (rng.choice((-1, 0.5, 2)) * sum(images()) for _ in range(3))
    m.objective = pyo.Objective(expr=sum(terms) + sum(m.x.values()) / 64)
    m.rows = pyo.ConstraintList()
    for body in images():
        m.rows.add(body <= 3 if rng.random() < 0.5 else -body >= -3)
    return m


def outcomes(problem, points):
    """At each point, the objective, or infinity if a row is missed."""
    found = []
    for point in points:
        values = problem.extended(point)
        is_feasible = all(c.lower <= c.body.value(values) <= c.upper for c in problem.constraints)
        found.append(problem.objective.value(values) if is_feasible else math.inf)
    return found


def test_each_point_has_a_mirror_image_in_order_with_its_value():
    ordered = 0
    for seed in range(40):
        problem = problem_of(random_symmetric(seed))
        found = symmetry_order(problem)
        mirrored = np.array([found.mirrored(point) for point in GRID])
        assert outcomes(problem, mirrored) == pytest.approx(outcomes(problem, GRID))
        assert all((mirrored[:, a] >= mirrored[:, b]).all() for a, b in found.pairs())
        ordered += bool(found.pairs())
    assert ordered >= 20


def test_colours_that_all_collide_make_no_false_symmetry(monkeypatch):
    monkeypatch.setattr(graph.Graph, "first_colours", lambda own: np.ones(len(own.degree), "u8"))
    monkeypatch.setattr(graph.Graph, "refined", lambda own, colours, _: colours)
    for seed in range(5):
        problem = problem_of(random_symmetric(seed))
        mirrored = map(symmetry_order(problem).mirrored, GRID)
        assert outcomes(problem, mirrored) == pytest.approx(outcomes(problem, GRID))


@pytest.mark.parametrize("seed", range(12))
def test_the_optimum_is_that_of_enumeration(seed):
    m = random_symmetric(seed)
    assert is_right(sonc_bb(m), min(outcomes(translate(m).problem, GRID)))


def pair(objective, row=lambda x, y: x + y <= 3, **second):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 2)), pyo.Var(**{"bounds": (1, 2)} | second)
    m.objective, m.row = pyo.Objective(expr=objective(m.x, m.y)), pyo.Constraint(expr=row(m.x, m.y))
    return m


@pytest.mark.parametrize(
    ("model", "is_symmetric"),
    [
        (lambda: pair(lambda x, y: x * y), True),
        (lambda: pair(lambda x, y: (x - y) ** 4), True),
        (lambda: pair(lambda x, y: x**0.3 + y**0.3), True),
        (lambda: pair(lambda x, y: x * y, lambda x, y: x - y == 0), True),
        (lambda: pair(lambda x, y: (x - y) ** 3), False),
        (lambda: pair(lambda x, y: (x - y + 1) ** 4), False),
        (lambda: pair(lambda x, y: (x - y) ** 4 + pyo.exp(x - y)), False),
        (lambda: pair(lambda x, y: x * y**2), False),
        (lambda: pair(lambda x, y: x**0.3 + y**0.4), False),
        (lambda: pair(lambda x, y: pyo.sin(x) + pyo.cos(y)), False),
        (lambda: pair(lambda x, y: x + math.nextafter(1, 2) * y), False),
        (lambda: pair(lambda x, y: x * y, lambda x, y: x - y <= 0), False),
        (lambda: pair(lambda x, y: x * y, bounds=(1, None)), False),
        (lambda: pair(lambda x, y: x * y, domain=pyo.Integers), False),
    ],
)
def test_any_difference_between_two_variables_counts(model, is_symmetric):
    assert len(symmetry_order(problem_of(model())).pairs()) == is_symmetric


def test_points_in_a_square_take_far_fewer_nodes():
    ordered = sonc_bb(spread(5))
    assert is_right(ordered, FivePoints.OPTIMUM)
    plain = sonc_bb(without_symmetry(spread(5)), node_limit=3 * ordered.extra_info.nodes)
    assert plain.extra_info.status == "node limit"


def test_a_start_that_is_optimal_comes_back_as_it_is():
    m = pair(lambda x, y: -((x - y) ** 2))
    for start in ((1, 2), (2, 1)):
        m.x.value, m.y.value = start
        sonc_bb(m, warmstart=True)
        assert (m.x.value, m.y.value) == start


def test_the_transformation_keeps_every_mirror_image():
    m = pair(lambda x, y: -((x - y) ** 2))
    pyo.TransformationFactory("sonc.bound").apply_to(m)
    for m.x.value, m.y.value in ((1, 2), (2, 1)):
        assert m.x.lb <= m.x.value <= m.x.ub and m.y.lb <= m.y.value <= m.y.ub
        assert all(c.slack() >= -1e-6 for c in m.component_data_objects(pyo.Constraint))


@pytest.mark.parametrize("is_another_release", [False, True])
def test_a_resumed_tree_has_its_own_order_or_none(is_another_release, tmp_path, monkeypatch):
    five, used = FivePoints(tmp_path, is_symmetric=True), []
    follow, pairs = SavedTree.follow, order.Order.pairs

    def noted(own, tree, lent):
        used.append(tree.lifted.order)
        follow(own, tree, lent)

    monkeypatch.setattr(SavedTree, "follow", noted)
    five.search(40)
    if is_another_release:
        monkeypatch.setattr(order.Order, "pairs", lambda own: tuple(p[::-1] for p in pairs(own)))
    five.search(40)
    five.search(40)
    assert used[0] and used[1:] == 2 * [() if is_another_release else used[0]]
    assert 0 < five.lost_minimisers() < 120
