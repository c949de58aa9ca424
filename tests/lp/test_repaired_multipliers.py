"""Bounds over columns without bounds are proofs, and are found all the same."""

import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from random_problems import problem_of
from scipy.optimize import linprog

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import append_row, empty_rows
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.lp.repair import Repair
from pyomo_sonc.lp.safe_bound import safe_bound
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.support.deadline import Deadline

INF = math.inf


def linear(slopes):
    return Polynomial({((v, 1),): float(a) for v, a in enumerate(slopes) if a})


def lp_bound(cost, matrix, low, high, lower, upper):
    """The LP's bound alone: no propagation or incumbent gives the columns ranges."""
    rows = [(linear(a), float(b), float(c)) for a, b, c in zip(matrix, low, high, strict=True)]
    lifted = LiftedProblem(problem_of(linear(cost), lower, upper, rows))
    ranges = lifted.ranges(np.array(lower, float), np.array(upper, float))
    return Relaxation(lifted, HighsBackend()).minimise_objective(*ranges, Deadline()).bound


def degenerate_lp(random, size, count, unit):
    """An LP and its optimum, from an optimal pair with many ties. Entries are whole `unit`s."""
    matrix = random.integers(-9, 10, (count, size)) * (random.random((count, size)) < 4 / size)
    kind = random.integers(4, size=size)  # free, from below, from above, both
    lower, upper = np.where(kind & 1, 0.0, -INF), np.where(kind & 2, 5.0, INF)
    point = random.integers(6, size=size)
    reduced = random.integers(3, size=size) * ((point == lower) * 1 - (point == upper))
    sense = random.integers(-1, 2, count)
    prices = random.integers(3, size=count) * np.where(sense, sense, random.choice([-1, 1], count))
    cost, sides = prices @ matrix + reduced, matrix @ point / unit
    low, high = np.where(sense >= 0, sides, -INF), np.where(sense <= 0, sides, INF)
    return (cost / unit, matrix / unit, low, high, lower, upper), Fraction(int(cost @ point), unit)


@pytest.mark.parametrize("unit", [1, 10])
@pytest.mark.parametrize(("size", "count"), [(4, 3), (12, 8), (12, 20), (50, 40)])
def test_degenerate_lps_get_their_optimum_as_a_bound(size, count, unit):
    random = np.random.default_rng(size + count)
    for _ in range(15):
        lp, optimum = degenerate_lp(random, size, count, unit)
        assert optimum - 1e-4 <= lp_bound(*lp) <= optimum


@pytest.mark.parametrize("unit", [1, 10])
def test_a_ray_is_repaired_too(unit):
    random = np.random.default_rng(1)
    for _ in range(30):
        (cost, matrix, low, high, *box), optimum = degenerate_lp(random, 12, 10, unit)
        rows = np.vstack((matrix, cost)), [*low, -INF], [*high, optimum - 1]
        assert lp_bound(0 * cost, *rows, *box) == INF


@pytest.mark.parametrize("lower", [-INF, 0.0])
@pytest.mark.parametrize("excess", [1e-9, 1e-12, 1e-14, 2**-52])
def test_an_objective_that_falls_however_slowly_has_no_bound(lower, excess):
    assert lp_bound([1, -1 - excess], [[1, -1]], [1], [INF], [lower] * 2, [INF] * 2) == -INF


@pytest.mark.parametrize("excess", [1e-9, 1e-12, 1e-14])
def test_rows_that_meet_far_away_are_not_infeasible(excess):
    rows = [[1, -1], [1, -1 - excess]], [1, -INF], [INF, 0]
    assert lp_bound([0, 0], *rows, [0, 0], [INF, INF]) <= 0


def test_a_dense_block_with_a_split_variable():
    random = np.random.default_rng(2)
    matrix, prices, sides = random.normal(size=(60, 60)), random.random(60), random.random(60)
    matrix, cost = np.column_stack((matrix, -matrix[:, 0])), prices @ matrix
    lower = [0, *[-INF] * 59, 0]
    bound = lp_bound([*cost, -cost[0]], matrix, sides, [INF] * 60, lower, [INF] * 61)
    assert bound == pytest.approx(prices @ sides, abs=1e-7)


def test_a_recurrence_along_which_intervals_explode():
    size = 150
    matrix = np.eye(size) - 1.9 * np.eye(size, k=-1) + 0.95 * np.eye(size, k=-2)
    cost, sides = np.random.default_rng(3).random((2, size))
    bound = lp_bound(cost, matrix, sides, sides, [-INF] * size, [INF] * size)
    assert bound == pytest.approx(cost @ np.linalg.solve(matrix, sides), rel=1e-8)


def test_a_repair_of_poor_multipliers_stays_below_the_optimum():
    random, finite = np.random.default_rng(4), 0
    for _ in range(60):
        (cost, matrix, low, high, lower, upper), optimum = degenerate_lp(random, 6, 6, 1)
        rows = empty_rows(6, 36)
        for entries, *sides in zip(matrix, low, high, strict=True):
            append_row(rows, dict(enumerate(entries)), *sides)
        sides, bounds = np.where(low > -INF, low, high), list(zip(lower, upper, strict=True))
        slack = [(a - b, c - b) for a, b, c in zip(low, sides, high, strict=True)]
        whole = np.hstack((matrix, -np.eye(6)))
        prices = linprog(
            [*cost, *[0] * 6], A_eq=whole, b_eq=sides, bounds=bounds + slack
        ).eqlin.marginals
        for noise in (1e-12, 1e-3, 0.5):
            poor = prices * (1 + noise * random.normal(size=6))
            start, repair = (
                safe_bound(rows, cost, lower, upper, poor),
                Repair(rows, 6, cost, lower, upper),
            )
            for proof in (repair.by_enclosure(start, INF), repair.exactly(start, INF)):
                assert proof.value <= optimum
                finite += proof.value > start.value
    assert finite > 150


def test_a_model_that_falls_for_ever_by_a_tiny_share_is_not_optimal():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.c = pyo.Constraint(expr=m.x - m.y >= 1)
    m.o = pyo.Objective(expr=m.x - (1 + 1e-12) * m.y)
    assert pyo.SolverFactory("sonc_bb").solve(m, node_limit=20).problem.lower_bound == -INF


def test_potentials_without_a_ground():
    """The least rise from one corner of a grid to the other that drives a unit of current."""
    side, random = 15, np.random.default_rng(5)
    laplacian = np.zeros((side**2, side**2), int)
    for i in range(side**2):
        for j in (i + 1 if (i + 1) % side else side**2, i + side):
            if j < side**2:
                laplacian[np.ix_([i, j], [i, j])] += random.integers(10, 90) * (
                    2 * np.eye(2, dtype=int) - 1
                )
    current, free = np.eye(side**2)[0] - np.eye(side**2)[-1], np.full(side**2, INF)
    bound = lp_bound(current, laplacian / 10, current, current, -free, free)
    assert bound == pytest.approx(np.linalg.solve(laplacian[1:, 1:] / 10, -current[1:])[-1])


@pytest.mark.parametrize(("slope", "least"), [(0.1, -0.0025), (0.1 + 1e-15, -INF)])
def test_a_singular_convex_form_has_a_bound_only_if_its_slope_lies_along_it(slope, least):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.o = pyo.Objective(expr=9 * m.x**2 - 6 * m.x * m.y + m.y**2 + 0.3 * m.x - slope * m.y)
    bound = pyo.SolverFactory("sonc_bb").solve(m, node_limit=10).problem.lower_bound
    assert least - 2e-6 <= bound <= least
