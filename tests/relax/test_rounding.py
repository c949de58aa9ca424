"""What presolve and range reductions round must not change an answer."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from random_problems import problem_of

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import append_row, empty_rows
from pyomo_sonc.lp.safe_bound import safe_bound
from pyomo_sonc.search.decomposition.regions import Regions
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.root.root_bound import root_bound
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline

x, y, z = map(Polynomial.variable, range(3))
INF = math.inf


def linear(slopes):
    return Polynomial({((v, 1),): a for v, a in enumerate(slopes)})


def test_free_integers_get_whole_ranges_from_linear_rows():
    """The rows give |y| <= 2.5, and a chord of y**2 from 1.5 to 2.5 would cut off y = 2."""
    rows = [(x + y, 0.0, 5.0), (x - y, 0.0, 5.0)]
    for objective in (y * y - 5 * y, y * y + 5 * y, y * y - 4 * y + x):
        problem = problem_of(objective, [-INF] * 2, [INF] * 2, rows, integer=True)
        points = itertools.product(range(6), range(-2, 3))
        least = min(objective.value((a, b)) for a, b in points if abs(b) <= min(a, 5 - a))
        root = Regions(problem, Settings(), Deadline(120)).root
        assert -INF < root.bound <= least
        assert [*root.lower[:2], *root.upper[:2]] == [0, -2, 5, 2]


@pytest.mark.parametrize("slope", [2, 4])
def test_a_square_divided_by_three_is_not_unbounded(slope):
    """Rounded, the coefficients fall for ever along the square's own valley."""
    rows = [(3 * z - (5 * x - slope * y) ** 2, 0.0, INF)]
    problem = problem_of(z, [1, 1, -INF], [INF] * 3, rows)
    outcome = solve(problem, Settings(), Deadline(120), start=np.array([slope, 5.0, 0.0]))
    assert outcome.status is Status.OPTIMAL
    assert outcome.value == pytest.approx(0.0, abs=1e-6)


def test_elimination_allows_for_the_shift_of_a_far_box():
    random = np.random.default_rng(1)
    for _ in range(10):
        centre = random.uniform(1e4, 2e4, 3)
        objective = (x - centre[0]) * (y - centre[1]) * (z - centre[2])
        lower, upper = centre - random.random(3), centre + random.random(3)
        least = min(
            sum(
                Fraction(c) * math.prod(Fraction(at[v]) for v, _ in m) for m, c in objective.items()
            )
            for at in itertools.product(*zip(lower, upper, strict=True))
        )
        outcome = solve(problem_of(objective, lower, upper), Settings(node_limit=1), Deadline(120))
        assert least - 1 < outcome.bound <= least


@pytest.mark.parametrize(("distance", "scale"), [(1e12, 1), (1e6, 1e6), (1e3, 1e8)])
def test_linear_integer_rows_with_huge_terms_agree_with_enumeration(distance, scale):
    """HiGHS's MIP solver calls about one in ten of these infeasible, or misses the optimum."""
    random = np.random.default_rng(2)
    steps = np.array(list(itertools.product(range(4), repeat=4)))
    for _ in range(15):
        corner, cost = np.rint(distance * random.random(4)), random.integers(-9, 10, 4)
        matrix = np.rint(random.uniform(-9, 9, (2, 4)) * scale)
        equal, most = matrix @ random.choice(steps)
        is_feasible = (steps @ matrix[0] == equal) & (steps @ matrix[1] <= most)
        equal, most = matrix @ corner + (equal, most)
        rows = [(linear(matrix[0]), equal, equal), (linear(matrix[1]), -INF, most)]
        problem = problem_of(linear(cost) - cost @ corner, corner, corner + 3, rows, integer=True)
        outcome = solve(problem, Settings(), Deadline(120))
        least = (steps @ cost)[is_feasible].min()
        # At 1e12, a point that misses a row by 1 cannot be told from one with rounded data.
        reachable = (steps @ cost).min() if distance == 1e12 else least
        assert reachable - 1 < outcome.bound <= least + 1e-6


@pytest.mark.parametrize("order", [1, -1])
def test_parallel_sums_of_unlike_scale_do_not_cancel(order):
    sums = [x / 3e6 + 1.1, 3e6 * x + 0.3][::order]
    problem = problem_of(y * z, [0], [1], definitions=sums)
    outcome = solve(problem, Settings(node_limit=50), Deadline(120))
    assert outcome.status is Status.OPTIMAL
    assert outcome.bound <= 1.1 * 0.3 == pytest.approx(outcome.value)


@pytest.mark.parametrize(("scale", "power"), [(1e6, 2), (1e3, 4), (1e2, 6)])
def test_a_power_of_a_large_sum_of_binaries_agrees_with_enumeration(scale, power):
    """Multiplied out, it has terms of 1e12 and more, and a minimum near 1."""
    random = np.random.default_rng(3)
    weights, cost = random.uniform(1, 2, 7) * scale, random.normal(size=7)
    target = weights[:3].sum() + 0.7
    points = np.array(list(itertools.product((0, 1), repeat=7)))
    least = ((points @ weights - target) ** power + points @ cost).min()
    objective = Polynomial.variable(7) ** power + linear(cost)
    sums = [linear(weights) - target]
    problem = problem_of(objective, [0] * 7, [1] * 7, integer=True, definitions=sums)
    outcome = solve(problem, Settings(), Deadline(120))
    assert outcome.status is Status.OPTIMAL
    assert -INF < outcome.bound <= least + 1e-8 and outcome.value == pytest.approx(least, rel=1e-4)


def test_a_safe_bound_holds_over_the_whole_range_of_floats():
    random = np.random.default_rng(0)

    def numbers(*shape):
        return random.choice([-1, 1], shape) * 10.0 ** random.uniform(-300, 300, shape)

    finite = 0
    for _ in range(2000):
        point, cost, matrix = numbers(2), numbers(2) * random.integers(2), numbers(2, 2)
        rows = empty_rows(2, 4)
        for row in matrix:
            holds = sum(Fraction(a) * Fraction(v) for a, v in zip(row, point, strict=True)) <= 0
            append_row(rows, dict(enumerate(row)), *((-INF, 0.0) if holds else (0.0, INF)))
        ends = np.sort([point, point * 2], axis=0)
        bound = safe_bound(rows, cost, *ends, numbers(2)).value
        value = sum(Fraction(c) * Fraction(v) for c, v in zip(cost, point, strict=True))
        assert bound <= value
        finite += bound > -INF
    assert finite > 1000


def test_values_beyond_floating_point_are_not_taken_for_infeasible():
    """There are no constraints, so every point is feasible."""
    problem = problem_of(4 * y**6 - y**52 * x**31 - 3 * y**2 + y**88, [-0.625, 1e6], [0.375, 2e6])
    assert root_bound(problem, Deadline(60), circuits=True).value < INF
    outcome = solve(problem, Settings(node_limit=30), Deadline(60))
    assert outcome.status is Status.NODE_LIMIT and outcome.bound < INF
