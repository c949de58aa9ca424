"""The conic and geometric programs, against published values, sageopt and sampled points."""

import math
import random
import tracemalloc

import numpy as np
import pytest
from sonc_problems import (
    FREE,
    INF,
    ONE_CIRCUIT,
    REFERENCE,
    least_sampled_value,
    problem,
    random_problem,
    sparse_problem,
    x,
    y,
    z,
)

from pyomo_sonc.algebra.polynomial import Polynomial, monomial_value
from pyomo_sonc.sonc.conic import alternation
from pyomo_sonc.sonc.conic import bound as conic
from pyomo_sonc.sonc.conic.bound import conic_bound, conic_cuts
from pyomo_sonc.sonc.gp.bound import gp_bound
from pyomo_sonc.support.deadline import Deadline

BOUNDED = [(-2, 3), (-3, -1), (0, 2), (0.5, 40), (1.5, 1.5), (0, 0), (-1e4, 1e3)]


def at_most(left, right, tolerance):
    return left <= right or left - right <= tolerance * max(1, abs(left)) < INF


def assert_cuts_hold(cuts, points):
    for cut in cuts:
        for point in points[:40]:
            cover = sum(c * abs(monomial_value(m, point)) for m, c in cut.cover)
            assert abs(monomial_value(cut.target, point)) <= cover * (1 + 1e-12) + 1e-300


@pytest.mark.parametrize("name", REFERENCE)
def test_conic_reaches_the_published_value_and_gp_does_not_pass_it(name):
    case, expected = REFERENCE[name]
    found = conic_bound(case, Deadline())
    assert found.value == pytest.approx(expected, abs=1e-5)
    assert found.finished
    assert gp_bound(case, Deadline()).value <= expected + 1e-5


@pytest.mark.parametrize("name", ONE_CIRCUIT)
def test_gp_is_exact_on_one_circuit(name):
    case, expected = ONE_CIRCUIT[name]
    assert gp_bound(case, Deadline()).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_conic_matches_sageopt(seed):
    sageopt = pytest.importorskip("sageopt")
    case = sparse_problem(FREE, 4, 14, seed)
    exponents = [[dict(m).get(v, 0) for v in range(4)] for m in case.objective.terms]
    coefficients = list(case.objective.terms.values())
    polynomial = sageopt.Polynomial(np.array(exponents), np.array(coefficients))
    _, expected = sageopt.poly_relaxation(polynomial).solve(solver="ECOS", verbose=False)
    assert conic_bound(case, Deadline()).value == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_no_bound_passes_a_sampled_value_and_no_cut_removes_a_point(seed):
    case, points = random_problem(seed)
    best, paper = conic_bound(case, Deadline()), gp_bound(case, Deadline())
    least = least_sampled_value(case, points)
    assert at_most(best.value, least, 1e-12)
    assert at_most(paper.value, least, 1e-12)
    assert at_most(paper.value, best.value, 1e-5)
    assert_cuts_hold([*best.cuts(), *paper.cuts(), *conic_cuts(case, Deadline(), 500)], points)


@pytest.mark.parametrize("seed", range(100, 120))
def test_a_finite_box_gives_gp_a_finite_bound(seed):
    case, points = random_problem(seed, BOUNDED)
    value = gp_bound(case, Deadline()).value
    assert value > -INF
    assert at_most(value, least_sampled_value(case, points), 1e-12)


@pytest.mark.parametrize("bound", [conic_bound, gp_bound])
@pytest.mark.parametrize(("degree", "width"), [(60, 1e3), (200, 30.0), (600, 3.0), (40, 1e-4)])
def test_wide_boxes_with_high_degrees(bound, degree, width):
    objective = x**degree - 3 * x ** (degree // 2) * y ** (degree // 4) - y ** (degree - 1) + x * y
    rng = random.Random(degree)
    points = [[width * rng.choice([-1, 1, rng.uniform(-1, 1)]) for _ in "xy"] for _ in range(200)]
    value = bound(problem(objective, [(-width, width)] * 2), Deadline()).value
    least = min(map(objective.value, points))
    assert 3 * least <= value <= least


def test_polynomial_bounds_are_what_makes_gp_finite():
    case = problem(x * y - x**3, [(-1, 2), (-3, 1)])
    assert gp_bound(case, Deadline(), polynomial_bounds=False).value == -INF
    assert gp_bound(case, Deadline()).value == pytest.approx(-14)


@pytest.mark.parametrize("bound", [conic_bound, gp_bound])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_equality_takes_a_multiplier_of_either_sign(bound, sign):
    case = problem(x * y, [FREE] * 2, (2 * sign, sign * (x**2 + y**2), 2 * sign))
    assert bound(case, Deadline()).value == pytest.approx(-1, abs=1e-5)


def test_a_square_with_no_slack_is_settled_exactly():
    assert conic_bound(problem((x - y) ** 2 + 1, [FREE] * 2), Deadline()).value == pytest.approx(1)
    assert conic_bound(problem((x - y) ** 2 - 1e-9 * x * y, [FREE] * 2), Deadline()).value == -INF


def test_a_large_constant_that_cancels_costs_conic_no_more_than_gp():
    objective = (x - 5e4) ** 2 + (y - 4.2e4) ** 2
    case = problem(objective, [(0, 1e7)] * 3, (0, 1045 * z - x - y, 0))
    assert gp_bound(case, Deadline()).value - 1e-3 <= conic_bound(case, Deadline()).value <= 0


def test_conic_proves_infeasibility():
    case = problem(x**2, [FREE] * 2, (-INF, x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2, -2))
    assert conic_bound(case, Deadline()).value == INF


def test_a_tighter_box_gives_a_tighter_bound():
    boxes = [(-3, 3), (-1, 2), (0.5, 2), (1, 1)]
    objective = x**3 * y - 2 * x * y**2 + y**4
    values = [conic_bound(problem(objective, [box] * 2), Deadline()).value for box in boxes]
    assert values == sorted(set(values))
    assert values[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("ends", [FREE, (0, 2), (-0.7, 1.5), (-INF, 0)])
def test_alternation_agrees_with_clarabel(ends, monkeypatch):
    case = sparse_problem(ends, 8, 50, seed=1)
    expected = conic_bound(case, Deadline()).value
    monkeypatch.setattr(conic, "_ALTERNATING_CONES", 0)
    monkeypatch.setattr(conic, "_ATTEMPTS", 0)
    found = conic_bound(case, Deadline())
    assert found.finished
    assert found.value == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(200, 220))
def test_alternation_is_valid_on_awkward_boxes(seed, monkeypatch):
    case, points = random_problem(seed)
    case = problem(case.objective, list(zip(case.box.lower, case.box.upper, strict=True)))
    expected = conic_bound(case, Deadline()).value
    monkeypatch.setattr(conic, "_ALTERNATING_CONES", 0)
    monkeypatch.setattr(alternation, "_TURNS", (2, 6))
    value = conic_bound(case, Deadline()).value
    assert at_most(value, least_sampled_value(case, points), 1e-12)
    assert at_most(expected, value, 2e-4)


def test_memory_stays_far_below_a_dense_table():
    variables, terms = 2000, 1000
    case = sparse_problem(FREE, variables, terms, seed=0)
    tracemalloc.start()
    try:
        found = conic_bound(case, Deadline())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.finished
    assert math.isfinite(found.value)
    assert peak < 8 * variables * len(case.objective) / 4


class CountedDeadline(Deadline):
    """Ends at its n-th reading, so that a test can stop the work at every place."""

    def __init__(self, readings):
        super().__init__()
        self.readings = readings

    def remaining(self):
        self.readings -= 1
        return 100.0 if self.readings > 0 else 0.0


@pytest.mark.parametrize("bound", [conic_bound, gp_bound])
@pytest.mark.parametrize("name", ["DIdW 4.2", "DIdW 5.5"])
def test_a_bound_is_valid_wherever_time_runs_out(bound, name):
    case, best = REFERENCE[name]
    for readings in (0, 2, 3, 5, 8, 11, 14, 17, 20, 25, 30):
        deadline = CountedDeadline(readings)
        found = bound(case, deadline)
        assert found.value <= best + 1e-5
        assert found.finished == (deadline.readings > 0)


def test_a_large_constrained_problem_gets_a_bound_without_clarabel(monkeypatch):
    free = sparse_problem(FREE, 160, 1600, seed=0)
    ball = Polynomial({((v, 2),): 1 for v in range(160)})
    monkeypatch.setattr(conic, "_ATTEMPTS", 0)
    found = conic_bound(problem(free.objective, [FREE] * 160, (1, ball, INF)), Deadline(600))
    assert found.value == pytest.approx(conic_bound(free, Deadline()).value, rel=1e-4)


def test_the_number_of_cuts_can_be_limited():
    found = conic_bound(sparse_problem(FREE, 4, 14, seed=0), Deadline())
    assert len(found.cuts(3)) == 3
    assert set(found.cuts(3)) < set(found.cuts())
