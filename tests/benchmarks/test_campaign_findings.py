"""Models of the kinds on which the differential campaign found a fault."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sonc
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.propagators.dominance import Dominance
from pyomo_sonc.translate.feasibility import FeasibilityChecker
from pyomo_sonc.translate.translation import translate


def solve(m, **options):
    return pyo.SolverFactory("sonc_bb").solve(m, time_limit=60, node_limit=2000, **options)


@pytest.mark.parametrize("sonc", [True, False])
def test_propagation_does_not_chase_a_free_variable_to_infinity(sonc):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Integers, bounds=(-2, 0)), pyo.Var(domain=pyo.Integers)
    m.o = pyo.Objective(expr=1.05 * m.y**4 - 4.11 * m.y - 2.64 * m.x * m.y)
    assert solve(m, sonc=sonc).extra_info.status == "optimal"
    assert (m.x.value, m.y.value) == (0, 1)


def model_of(bounds, objective, *rows, integers=()):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda _, k: bounds[k])
    for k in integers:
        m.x[k].domain = pyo.Integers
    m.o = pyo.Objective(expr=objective(*m.x.values()))
    m.c = pyo.Constraint(range(len(rows)), rule=lambda m, k: rows[k](*m.x.values()))
    return m


FREE = (None, None)


def test_a_slope_that_underflows_makes_no_false_cut():
    def objective(x):
        return 4.27 * x**70 - 0.57 * x**69 - 8.8263e10 * x**3 - 6591.8 * x**2 + 1.654e9 * x

    m = model_of([(1e6, 2e6)], objective, lambda x: -0.39 * x**7 <= 4.35e24)
    assert solve(m).extra_info.status != "infeasible"


def test_a_dominant_power_bounds_a_free_variable_inside_a_bracket():
    def objective(x):
        return 4 * x**8 - 4 * (1 - 2 * x - 5 * x**2) ** 3 + 6 * x

    results = solve(model_of([FREE], objective))
    least = objective(np.linspace(-20, 20, 400_001)).min()
    assert results.extra_info.status == "optimal"
    assert results.problem.lower_bound <= least == pytest.approx(results.problem.upper_bound, 1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_ranges_from_dominant_powers_keep_every_point_below_the_cutoff(seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = 10.0 ** rng.uniform(-2, 2, 4)

    def objective(x, y, z):
        return a * x**6 + b * y**4 - c * z * x**3 * y + d * (x - 3 * z) ** 3 * y - x**5

    problem = translate(model_of([FREE, FREE, (-2, 1)], objective)).problem
    upper = np.append(problem.box.upper, np.inf)
    lower = np.append(problem.box.lower, -np.inf)
    Dominance(LiftedProblem(problem), uses_sonc=True).narrow(lower, upper, cutoff=1.0)
    x, y = rng.choice([-1, 1], (2, 50_000)) * 10.0 ** rng.uniform(-1, 9, (2, 50_000))
    is_below = objective(x, y, rng.uniform(-2, 1, 50_000)) <= 1.0
    assert abs(x[is_below]).max() <= upper[0] == -lower[0] < np.inf
    assert abs(y[is_below]).max() <= upper[1] == -lower[1] < np.inf


def test_an_unbounded_ratio_is_not_split_for_ever():
    def objective(x, y):
        return -4.87 / (4.62 - 0.47 * x - 4.72 * y) - 2.16 * y

    results = solve(model_of([(-4, -2), (1, 2)], objective, integers=(0, 1)))
    assert results.extra_info.nodes < 50
    least = min(objective(x, y) for x in (-4, -3, -2) for y in (1, 2))
    assert results.problem.upper_bound == pytest.approx(least)


def test_a_ray_of_high_degree_is_followed():
    m = model_of([FREE, (0.1, 0.7)], lambda x, y: 0.3 * x**901 * y + x**900)
    assert solve(m).extra_info.status == "unbounded"


def test_rounding_does_not_excuse_a_row_that_cancels():
    m = model_of([(0, 1), FREE], lambda b, x: x, lambda b, x: b * x - x == 19, integers=[0])
    judge = FeasibilityChecker(translate(m))
    assert judge.solution(np.array([-19.0, 0.0])) is not None
    assert judge.solution(np.array([-1e20, 1.0])) is None


def test_the_tolerance_does_not_cross_a_pole():
    m = model_of([(-1, 1), (-1, 1)], lambda x, y: 1 / (x - y), lambda x, y: x - y >= 0)
    m.x[0].value, m.x[1].value = 0, 1e-9
    results = pyo.SolverFactory("sonc_bb").solve(m, time_limit=60, node_limit=200)
    assert results.problem.upper_bound == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["sonc_goa", "sonc_gloa", "sonc_oa"])
def test_a_master_with_huge_numbers_is_not_believed(name):
    def steep(x, b):
        return 0.0254 * b**2 * x**3 + 284 * b**17 - 8090 * x**33 * b**56 + 0.132 * x**2

    def far(x, n):
        return 10300 * (407.66 * n + 291000) ** 2 + 0.0141 * (9.74e-6 * x - 5.04e-6) ** 2

    def tall(n, k):
        return n**8 - 2 * k * n**5 - 4 * n**5 - k**6

    for m, least in (
        (model_of([(-4.875, -2.875), (0, 1)], steep, integers=[1]), steep(-2.875, 0)),
        (model_of([(-0.125, 1.625), (1, 3)], far, integers=[1]), far(0, 1)),
        (model_of([(1e6, 2e6), (2, 3)], tall, integers=[0, 1]), tall(1e6, 3)),
    ):
        results = pyo.SolverFactory(name).solve(m, time_limit=60)
        assert pyo.check_optimal_termination(results)
        assert results.problem.upper_bound == pytest.approx(least, rel=1e-4)


def test_an_unbounded_master_is_not_taken_for_an_infeasible_one():
    def objective(z, k, n):
        falling = 8550 * z * k * n + 5500.000086 * n + 4.64e-6 * k * n**4 - 685 * n * k**2 * z**2
        return falling + 23.9 * z**4 + 0.000658 * z**6

    bounds = [(2.375, None), (-3, 2), (4, 9)]
    m = model_of(bounds, objective, lambda z, k, n: 1.14e-6 * k == -1.14e-6, integers=[1, 2])
    results = pyo.SolverFactory("sonc_goa").solve(m, time_limit=60)
    least = objective(np.linspace(2.375, 30, 100_000), -1, 9).min()
    assert results.problem.lower_bound <= least == pytest.approx(results.problem.upper_bound, 1e-4)


def test_a_masters_false_infeasible_gets_a_second_opinion():
    """The row leaves y a sliver, on which the master's rows are all but parallel."""

    def row(x, b, y):
        return 3 * pyo.sinh(4 * y**2 + 2) + 4 * (3 - b) * pyo.log(3 - b) * x == 2316253.4610345745

    m = model_of(
        [(-1.25, 0), (0, 1), (-3, 0.375)],
        lambda x, b, y: 4 * pyo.tan(b) * y - 2 * b**0.6,
        row,
        lambda x, b, y: -4 * y <= 7,
        integers=[1],
    )
    results = pyo.SolverFactory("sonc_goa").solve(m, time_limit=20)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(-7 * np.tan(1) - 2, rel=1e-4)


def test_auto_has_a_bound_where_the_plain_lp_gets_past_a_pole():
    def cost(x, y):
        roots = 0.91 * (-1.3 * x + 2.54 * y + 4.28) ** 0.5, 1.49 * (-3.28 * x * y + 4.75) ** 1.5
        return (
            -3.46 * x + 0.54 * x * y - 3.15 / (0.88 * y + 2.27) * x + roots[0] - 1.19 * y + roots[1]
        )

    def duty(x, y):
        return 2.74 * x**3 + 4.96 * (1.42 * y - 2.83 * x + 4.27) ** 1.5 * x

    m = model_of(
        [(-2.75, 2.875), (-2.75, 2), (None, 10)],
        lambda x, y, z: z,
        lambda x, y, z: duty(x, y) >= 19.225403820715936,
        lambda x, y, z: cost(x, y) - z <= 0,
    )
    assert duty(1.6, 0.9) >= 19.23
    assert -6 < pyomo_sonc.dual_bound(m).value <= cost(1.6, 0.9)
