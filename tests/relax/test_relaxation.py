"""No row or range of the lifted LP excludes a feasible point, and no bound passes one."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from random_problems import (
    RANGES,
    coercive_polynomial,
    problem_of,
    random_box,
    random_polynomial,
    sample,
)

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import CIRCUIT, NO_RECIPE, append_row, empty_rows, row_entries
from pyomo_sonc.lp.backend import AT_UPPER, BASIC
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.lp.safe_bound import safe_bound
from pyomo_sonc.relax.cut_loop import ROOT_LIMITS, CutLoop, NodeState
from pyomo_sonc.relax.cut_pool import drop_stale_cuts
from pyomo_sonc.relax.lifting.centred import with_dense_parts_defined
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.propagators.linear_ranges import solve_for_ranges
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.sonc.coercivity import coercive_limits
from pyomo_sonc.support.deadline import Deadline

x, y, z = map(Polynomial.variable, range(3))


def bounder_of(problem, **options):
    return CutLoop(Relaxation(LiftedProblem(problem, **options), HighsBackend()), circuits=True)


def lifted_points(lifted, points):
    return np.array([lifted.lift(np.array(lifted.problem.extended(p))) for p in points])


def assert_rows_hold(lifted, columns):
    rows = lifted.rows
    for row in range(rows.size[0]):
        entries = row_entries(rows, row)
        terms = columns[:, list(entries)] * list(entries.values())
        activity, rounding = terms.sum(axis=1), 1e-13 * np.abs(terms).sum(axis=1)
        assert (activity <= rows.upper[row] + rounding).all(), (row, rows.recipe[row])
        assert (activity >= rows.lower[row] - rounding).all(), (row, rows.recipe[row])


@pytest.mark.parametrize("kind", RANGES)
def test_cuts_at_any_point_keep_the_box(kind):
    random, recipes = np.random.default_rng(1), []
    for _ in range(15):
        lower, upper = random_box(random, 3, kind)
        cut_loop = bounder_of(problem_of(coercive_polynomial(random, 3, 8, 7), lower, upper))
        lifted = cut_loop.lifted
        low, high = lifted.ranges(lower, upper)
        assert lifted.propagate(low, high, math.inf)
        for anywhere in sample(random, low, high, 4):
            cut_loop.separate(low, high, anywhere)
        assert_rows_hold(lifted, lifted_points(lifted, sample(random, lower, upper, 100)))
        recipes += lifted.rows.recipe[: lifted.rows.size[0]].tolist()
    assert CIRCUIT in recipes
    assert max(recipes) >= 0  # an envelope


@pytest.mark.parametrize("kind", RANGES)
def test_bounding_keeps_every_feasible_point_below_the_cutoff(kind):
    random = np.random.default_rng(2)
    for _ in range(12):
        lower, upper = random_box(random, 3, kind)
        objective, body = coercive_polynomial(random, 3, 6, 4), random_polynomial(random, 3, 4, 3)
        points = sample(random, lower, upper, 150)
        side = np.median([body.value(p) for p in points]) + 1e-9
        points = [p for p in points if body.value(p) <= side]
        cutoff = np.median([objective.value(p) for p in points]) + 1e-9
        points = [p for p in points if objective.value(p) <= cutoff]
        cut_loop = bounder_of(problem_of(objective, lower, upper, [(body, -math.inf, side)]))
        box = NodeState(-math.inf, *cut_loop.lifted.ranges(lower, upper))
        first_bound(cut_loop, box, cutoff, Deadline())
        columns = lifted_points(cut_loop.lifted, points)
        assert box.bound <= min(map(objective.value, points))
        assert (columns >= box.lower - 1e-14 * abs(columns)).all()
        assert (columns <= box.upper + 1e-14 * abs(columns)).all()
        assert_rows_hold(cut_loop.lifted, columns)


def test_a_child_rewrites_inherited_envelopes_for_its_own_box():
    random = np.random.default_rng(3)
    for _ in range(15):
        lower, upper = random_box(random, 3, "across zero")
        objective = random_polynomial(random, 3, 8, 5)
        cut_loop = bounder_of(problem_of(objective, lower, upper))
        for _ in range(4):
            box = NodeState(-math.inf, *cut_loop.lifted.ranges(lower, upper))
            cut_loop.bound(box, math.inf, ROOT_LIMITS, Deadline())
            points = sample(random, lower, upper, 60)
            assert -math.inf < box.bound <= min(map(objective.value, points))
            assert_rows_hold(cut_loop.lifted, lifted_points(cut_loop.lifted, points))
            lower, upper = np.sort(sample(random, lower, upper, 2), axis=0)


def test_row_products_keep_the_simplex_and_close_its_gap():
    objective = -(x * y + y * z + x * z) - 2 * (x * x + y * y + z * z)
    cut_loop = bounder_of(problem_of(objective, [0] * 3, [1] * 3, [(x + y + z, -math.inf, 1.0)]))
    lifted = cut_loop.lifted
    box = first_bound(
        cut_loop,
        NodeState(-math.inf, *lifted.ranges(*np.array([[0.0] * 3, [1.0] * 3]))),
        math.inf,
        Deadline(),
    )
    assert box.bound == pytest.approx(-2.0, abs=1e-6)  # at a vertex
    assert NO_RECIPE in lifted.rows.recipe[lifted.permanent_rows : lifted.rows.size[0]]
    points = np.random.default_rng(4).multinomial(64, [1 / 3] * 3, 50) / 64
    assert_rows_hold(lifted, lifted_points(lifted, points))


def dense_polynomial(random, size, degree, mean):
    powers = (p for p in itertools.product(range(degree + 1), repeat=size) if sum(p) <= degree)
    return Polynomial(
        {tuple((v, k) for v, k in enumerate(p) if k): random.normal(mean) for p in powers}
    )


@pytest.mark.parametrize("kind", ["positive", "negative", "across zero", "a point"])
@pytest.mark.parametrize(("mean", "expansions"), [(0.0, 1), (1.5, 2)])
def test_centred_forms_enclose_a_dense_polynomial(kind, mean, expansions):
    random = np.random.default_rng(5)
    lower, upper = random_box(random, 4, kind)
    objective, body = dense_polynomial(random, 4, 6, mean), dense_polynomial(random, 4, 5, -mean)
    whole = problem_of(objective, lower, upper, [(body, -math.inf, math.inf)])
    problem, count = with_dense_parts_defined(whole)
    assert count == 2
    cut_loop = bounder_of(problem, centred=count)
    assert len(cut_loop.lifted.centred) == expansions
    for _ in range(6):
        box = NodeState(-math.inf, *cut_loop.lifted.ranges(lower, upper))
        cut_loop.bound(box, math.inf, ROOT_LIMITS, Deadline())
        points = sample(random, lower, upper, 40)
        assert -math.inf < box.bound <= min(map(objective.value, points))
        assert_rows_hold(cut_loop.lifted, lifted_points(cut_loop.lifted, points))
        lower, upper = np.sort(points[:2], axis=0)
    for shift in (0.01, -0.02):  # a box that is nearly the last one, but not inside it
        lower, upper = (ends + shift * (upper - lower) for ends in (lower, upper))
        cut_loop.relaxation.restore(None)
        cut_loop.lifted.fit_rows(*cut_loop.lifted.ranges(lower, upper))
        for table in cut_loop.lifted.centred:
            assert (abs(np.array([lower, upper]) - table.box[0]) <= table.box[1]).all()


def lagrangian_bound(lifted, box, multipliers):
    """In exact arithmetic, and without the multipliers that point to a missing side."""
    rows, reduced, bound = lifted.rows, list(map(Fraction, lifted.cost)), Fraction(0)
    for row, price in enumerate(map(Fraction, multipliers)):
        side = rows.lower[row] if price > 0 else rows.upper[row]
        if math.isfinite(side):
            bound += price * Fraction(side)
            for j, value in row_entries(rows, row).items():
                reduced[j] -= price * Fraction(value)
    ends = zip(reduced, box.lower, box.upper, strict=True)
    return bound + sum(rate * Fraction(low if rate > 0 else high) for rate, low, high in ends)


def test_any_multipliers_give_a_true_bound():
    random = np.random.default_rng(6)
    objective = random_polynomial(random, 3, 8, 4)
    lower, upper = random_box(random, 3, "across zero")
    cut_loop = bounder_of(problem_of(objective, lower, upper))
    lifted = cut_loop.lifted
    box = first_bound(
        cut_loop, NodeState(-math.inf, *lifted.ranges(lower, upper)), math.inf, Deadline()
    )
    best = cut_loop.relaxation.minimise_objective(box.lower, box.upper, Deadline())
    grid = itertools.product(*np.linspace(lower, upper, 15).T)
    least = min(map(objective.value, grid)) - lifted.offset
    for noise in (1e-9, 1e-4, 1e-1, 1e3):
        multipliers = best.multipliers + noise * random.normal(size=len(best.multipliers))
        proof = safe_bound(lifted.rows, lifted.cost, box.lower, box.upper, multipliers)
        assert -math.inf < proof.value <= least
        exact = lagrangian_bound(lifted, box, multipliers)
        assert exact - 1e-9 * (1 + abs(exact)) <= proof.value <= exact


@pytest.mark.parametrize("kind", ["free", "half-infinite", "across zero"])
def test_coercive_limits_hold_every_point_of_the_sublevel_set(kind):
    random = np.random.default_rng(7)
    for _ in range(30):
        lower, upper = random_box(random, 3, kind)
        polynomial = coercive_polynomial(random, 3, 10, 3)
        points = sample(random, lower, upper, 150)
        values = np.array([polynomial.value(p) for p in points])
        side = np.quantile(values, 0.1)
        limits = coercive_limits(polynomial, side, lower, upper, {})
        assert len(limits) == 3
        assert (np.abs(points[values <= side]) <= [limits[v] for v in range(3)]).all()


def test_coercive_limit_of_one_circuit_is_exact():
    free = np.full(2, -math.inf), np.full(2, math.inf)
    # On x = y the inequality is 2 x**4 <= 8 x**2, so x**4 + y**4 <= 32.
    limits = coercive_limits(x**4 + y**4 - 8 * x * y, 0.0, *free, {})
    assert limits == pytest.approx({0: 32**0.25, 1: 32**0.25}, rel=1e-4)
    assert coercive_limits(x**4 + y**4 - 3 * x**2 * y**2, 0.0, *free, {}) == {}


def test_linear_rows_together_give_free_variables_their_exact_ranges():
    rows = [(x + y, 0.0, 1.0), (x - y + z, 2.0, 2.0)]
    lifted = LiftedProblem(
        problem_of(x * y, [-math.inf, -math.inf, 0], [math.inf, math.inf, 4], rows)
    )
    lower, upper = lifted.ranges(lifted.problem.box.lower, lifted.problem.box.upper)
    solve_for_ranges(lifted, lower, upper)
    assert (lower[:2] <= -1.0).all() and (upper[:2] >= 1.5).all()
    assert [*lower[:2], *upper[:2]] == pytest.approx([-1.0, -1.0, 1.5, 1.5])


def test_a_cut_keeps_both_sides_when_stale_ones_before_it_go():
    rows = empty_rows(2, 2)
    append_row(rows, {0: 1.0}, 5.0, 6.0)
    append_row(rows, {1: 1.0}, -math.inf, 1.0)
    drop_stale_cuts(rows, 0, np.array([BASIC, AT_UPPER], np.int8), 0)
    assert (rows.size[0], row_entries(rows, 0)) == (1, {1: 1.0})
    assert (rows.lower[0], rows.upper[0]) == (-math.inf, 1.0)


def test_parallel_rows_give_no_range():
    rows = [(x + y, 0.0, 1.0), (2 * x + 2 * y, 1.0, 3.0)]
    lifted = LiftedProblem(problem_of(x * y, [-math.inf] * 2, [math.inf] * 2, rows))
    lower, upper = lifted.ranges(lifted.problem.box.lower, lifted.problem.box.upper)
    solve_for_ranges(lifted, lower, upper)
    assert np.isinf([*lower[:2], *upper[:2]]).all()


def test_first_order_rows_follow_the_box_of_each_solve():
    """A heuristic's narrower box must not leave its conditions behind."""
    problem = problem_of(x * x - 4 * x, [0, 0], [3, 3], [(x - y, -math.inf, -2.0)])
    cut_loop = bounder_of(problem, minimisers_only=True)
    lifted = cut_loop.lifted
    wide = lifted.ranges(np.array([0.5, 2.0]), np.array([1.0, 3.0]))
    assert lifted.propagate(*wide, math.inf)
    lifted.propagate(*lifted.ranges(np.array([0.5, 2.9]), np.array([0.6, 3.0])), math.inf)
    assert cut_loop.relaxation.minimise_objective(*wide, Deadline()).bound <= -3.0


def test_an_unbounded_lp_gives_a_point_however_far_away_its_points_lie():
    problem = problem_of(x * y, [-math.inf] * 2, [math.inf] * 2, [(x + y, 1e6, math.inf)])
    relaxation = bounder_of(problem).relaxation
    ranges = relaxation.lifted.ranges(problem.box.lower, problem.box.upper)
    solution = relaxation.minimise_objective(*ranges, Deadline())
    assert solution.bound == -math.inf
    assert solution.point[:2].sum() >= 1e6
