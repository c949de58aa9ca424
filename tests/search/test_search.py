"""The search on its own types, against enumeration, linear algebra and dense grids."""

import itertools
import math
import multiprocessing
from dataclasses import replace

import highspy
import numpy as np
import pytest
from random_problems import coercive_polynomial, problem_of, random_box, random_polynomial
from scipy import optimize

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.lp.backend import LPStatus, MIPResult
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.nlp import sqp
from pyomo_sonc.presolve.convex_quadratics import with_convex_forms_as_squares
from pyomo_sonc.presolve.simplify import objective_step, presolve
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.parallel.task import layout_of
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.shortcuts import elimination
from pyomo_sonc.search.solve import solve
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline

x, y, z, w = map(Polynomial.variable, range(4))
CAMEL = 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
CAMEL_MINIMUM = -1.0316284535


def assert_solves(problem, minimum, **settings):
    outcome = solve(problem, Settings(**settings), Deadline(120))
    assert outcome.status is Status.OPTIMAL
    assert outcome.bound <= minimum + 1e-9 * max(1, abs(minimum))
    assert outcome.value == pytest.approx(minimum, rel=1e-4, abs=1e-6)
    return outcome


def enumerated_minimum(problem):
    ranges = [
        range(int(a), int(b) + 1) for a, b in zip(problem.box.lower, problem.box.upper, strict=True)
    ]
    return min(
        problem.objective.value(p)
        for p in itertools.product(*ranges)
        if all(c.lower <= c.body.value(p) <= c.upper for c in problem.constraints)
    )


def grid_minimum(polynomial, lower, upper, steps=41):
    """The best point of a grid, polished by SciPy."""
    axes = np.meshgrid(*np.linspace(lower, upper, steps).T, indexing="ij")
    values = sum(c * math.prod(axes[v] ** p for v, p in m) for m, c in polynomial.items())
    starts = [[axis.flat[k] for axis in axes] for k in np.argsort(values, axis=None)[:8]]
    bounds = optimize.Bounds(lower, upper)
    return min(optimize.minimize(polynomial.value, s, bounds=bounds, tol=1e-12).fun for s in starts)


@pytest.mark.parametrize("lp_solver", ["highs", "gurobi"])
@pytest.mark.parametrize("sonc", [True, False])
def test_boxes_agree_with_a_grid(lp_solver, sonc):
    random = np.random.default_rng(11)
    for _ in range(4):
        lower, upper = random_box(random, 3, "across zero")
        objective = coercive_polynomial(random, 3, 10, 3)
        minimum = grid_minimum(objective, lower, upper)
        assert_solves(problem_of(objective, lower, upper), minimum, sonc=sonc, lp_solver=lp_solver)


@pytest.mark.parametrize("lp_solver", ["highs", "gurobi"])
@pytest.mark.parametrize(("size", "lower", "upper"), [(4, -2, 3), (9, 0, 1)])
def test_constrained_integers_agree_with_enumeration(lp_solver, size, lower, upper):
    random = np.random.default_rng(12)
    for _ in range(4):
        rows = [(random_polynomial(random, size, 5, 2), -math.inf, 0.5)]
        objective = random_polynomial(random, size, 12, 3)
        problem = problem_of(objective, [lower] * size, [upper] * size, rows, integer=True)
        assert_solves(problem, enumerated_minimum(problem), lp_solver=lp_solver)


def test_constrained_minima_are_not_lost_to_first_order_rows():
    """No feasible point of a grid may lie below the bound."""
    random = np.random.default_rng(19)
    axes = np.meshgrid(*[np.linspace(-1.5, 1.5, 201)] * 2)

    def on_grid(polynomial):
        return sum(c * math.prod(axes[v] ** p for v, p in m) for m, c in polynomial.items())

    for _ in range(25):
        objective, body = coercive_polynomial(random, 2, 8, 3), random_polynomial(random, 2, 2, 3)
        problem = problem_of(objective, [-1.5] * 2, [1.5] * 2, [(body, -0.05, 0.1)])
        least = on_grid(objective)[abs(on_grid(body) - 0.025) <= 0.075].min()
        outcome = solve(problem, Settings(), Deadline(120))
        assert outcome.status is Status.OPTIMAL
        assert outcome.bound <= least


@pytest.mark.parametrize("kind", ["across zero", "half-infinite", "free"])
def test_the_minimum_stays_open_when_no_point_is_accepted(kind):
    """A local solve that finds the minimum first would hide a wrong cut or range reduction."""
    random = np.random.default_rng(20)
    for _ in range(3):
        lower, upper = random_box(random, 3, kind)
        objective = coercive_polynomial(random, 3, 8, 3)
        least = grid_minimum(objective, np.maximum(lower, -3), np.minimum(upper, 3), steps=21)
        settings = Settings(node_limit=30, cutoff=least + 0.01)
        problem = problem_of(objective, lower, upper)
        outcome = solve(problem, settings, Deadline(120), check=lambda _: False)
        assert outcome.bound <= least + 1e-9 * max(1, abs(least))


def test_elimination_agrees_with_enumeration():
    random = np.random.default_rng(13)
    for _ in range(5):
        objective = random_polynomial(random, 10, 40, 1)
        corners = itertools.product((-1.0, 2.0), repeat=10)
        outcome = assert_solves(
            problem_of(objective, [-1] * 10, [2] * 10), min(map(objective.value, corners))
        )
        assert outcome.nodes == 1


def test_elimination_that_runs_out_of_time_leaves_a_finite_bound(monkeypatch):
    objective = random_polynomial(np.random.default_rng(20), 8, 30, 1)
    problem, deadline = problem_of(objective, [0] * 8, [1] * 8, integer=True), Deadline()
    monkeypatch.setattr(elimination, "_minimise", lambda *_: deadline.interrupt())
    outcome = solve(problem, Settings(), deadline)
    assert outcome.status is Status.INTERRUPTED
    assert -math.inf < outcome.bound <= enumerated_minimum(problem)


def test_free_variables_of_high_degree():
    random = np.random.default_rng(14)
    for _ in range(4):
        objective = 4 * coercive_polynomial(random, 3, 0, 12) + random_polynomial(random, 3, 8, 5)
        minimum = grid_minimum(objective, [-1.5] * 3, [1.5] * 3, steps=61)
        assert_solves(problem_of(objective, [-math.inf] * 3, [math.inf] * 3), minimum)


def test_a_dense_polynomial_agrees_with_a_grid():
    random = np.random.default_rng(15)
    powers = (p for p in itertools.product(range(9), repeat=3) if sum(p) <= 8)
    objective = Polynomial(
        {tuple((v, k) for v, k in enumerate(p) if k): random.normal() for p in powers}
    )
    box = [-0.9] * 3, [0.8] * 3
    assert_solves(problem_of(objective, *box), grid_minimum(objective, *box))


def test_a_worker_can_use_the_warm_starts_of_a_dense_problem():
    powers = (p for p in itertools.product(range(9), repeat=3) if sum(p) <= 8)
    objective = Polynomial({tuple((v, k) for v, k in enumerate(p) if k): 1.0 for p in powers})
    presolved = presolve(problem_of(objective, [-1] * 3, [1] * 3))
    coordinator, worker = (Tree(Incumbent(presolved, Settings()), Settings()) for _ in range(2))
    coordinator.solve_root(Deadline())
    assert coordinator.lifted.centred
    assert layout_of(coordinator) == layout_of(worker)


def quadratic_form(matrix):
    v = list(map(Polynomial.variable, range(len(matrix))))
    return Polynomial.sum(a * v[i] * v[j] for (i, j), a in np.ndenumerate(matrix))


def test_a_convex_quadratic_over_free_variables_agrees_with_linear_algebra():
    random = np.random.default_rng(16)
    factor, slope = random.normal(size=(20, 12)), random.normal(size=12)
    matrix = factor.T @ factor
    linear = Polynomial({((v, 1),): a for v, a in enumerate(slope)})
    problem = problem_of(quadratic_form(matrix) + linear, [-math.inf] * 12, [math.inf] * 12)
    assert_solves(problem, -slope @ np.linalg.solve(matrix, slope) / 4)


def test_a_nearly_convex_form_keeps_its_values_as_squares():
    random = np.random.default_rng(17)
    factor = random.normal(size=(6, 10))
    matrix = np.round(factor.T @ factor, 3)
    assert np.linalg.eigvalsh(matrix)[0] < -1e-4
    problem = with_convex_forms_as_squares(problem_of(quadratic_form(matrix), [-1] * 10, [1] * 10))
    assert all(len(monomial) == 1 for monomial in problem.objective.terms)
    for point in random.normal(size=(10, 10)):
        assert problem.objective_value(point) == pytest.approx(point @ matrix @ point, rel=1e-11)


def test_a_product_of_parallel_sums_is_a_square():
    sums = [0.3 * x + 0.6 * y - 0.3, x + 2 * y - 5]  # 0.3 (s - 1) (s - 5) is least at s = 3
    assert_solves(problem_of(z * w, [-math.inf] * 2, [math.inf] * 2, definitions=sums), -1.2)


def test_a_square_far_from_the_origin_is_not_linked_to_its_rounded_expansion():
    shift = 123456789.123
    objective = z**2 + 1e-30 * x**2
    assert_solves(
        problem_of(objective, [0, 0], [2e8, 1], definitions=[x - shift]), 1e-30 * shift**2
    )


@pytest.mark.parametrize(
    ("objective", "step"),
    [(6 * x + 9 * x * y + 0.5, 3), (0.1 * x + 0.25 * y, 0.05), (x + y / 3, 0), (x - x, 0)],
)
def test_the_objective_step_of_integer_variables(objective, step):
    assert objective_step(problem_of(objective, [0, 0], [5, 5], integer=True)) == step
    assert objective_step(problem_of(objective, [0, 0], [5, 5])) == 0


def test_independent_parts_are_searched_one_by_one():
    random = np.random.default_rng(18)
    pieces = [coercive_polynomial(random, 2, 12, 3) for _ in range(12)]
    minimum = 7.0 + sum(grid_minimum(piece, [-2, -2], [2, 2], steps=101) for piece in pieces)
    objective = Polynomial.sum(p.renumbered([k, 12 + k]) for k, p in enumerate(pieces)) + 7.0
    outcome = assert_solves(problem_of(objective, [-2] * 24, [2] * 24), minimum)
    assert outcome.nodes < 500


def test_one_infeasible_part_makes_the_whole_infeasible():
    # The left side is at least -1.0316, which takes a search to prove.
    rows = [(CAMEL, -math.inf, -1.0317)]
    problem = problem_of(CAMEL.renumbered([2, 3]), [-3] * 4, [3] * 4, rows)
    assert solve(problem, Settings(), Deadline(120)).status is Status.INFEASIBLE


def test_tiny_coefficients_on_wide_cubics_do_not_spoil_the_bounds():
    """The power that a pump draws, against its speed and flow."""
    power = 7.75e-10 * x**3 + 1.85e-8 * x**2 * y - 1.9e-7 * x * y**2
    head = 7.2e-5 * x**2 + 2.4e-4 * x * y - 0.0116 * y**2
    rows = [(head - 400.0, 0.0, 0.0), (y * z - 350.0, 0.0, 0.0), (w - power, 0.0, 0.0)]
    problem = problem_of(z * (6329 + 1800 * w), [0, 0, 0, 0], [2950, 350, 3, 80], rows)
    problem = replace(problem, integer=np.array([False, False, True, False]))
    costs = []
    for pumps in (1, 2, 3):
        flow = 350 / pumps
        speed = max(np.roots([7.2e-5, 2.4e-4 * flow, -0.0116 * flow**2 - 400]))
        if speed <= 2950:
            costs.append(pumps * (6329 + 1800 * power.value([speed, flow])))
    assert_solves(problem, min(costs), node_limit=200)


@pytest.mark.parametrize("claim", [LPStatus.SOLVED, LPStatus.INFEASIBLE])
def test_a_false_verdict_of_the_mip_solver_is_overturned(monkeypatch, claim):
    calls = []

    def lie(self, lp, *_):
        calls.append(lp)
        return MIPResult(claim, 0 * lp.cost if claim is LPStatus.SOLVED else None, 0.0, 1)

    monkeypatch.setattr(HighsBackend, "solve_mip", lie)
    solve_a_knapsack()
    assert calls


def test_slsqp_stands_in_for_uno(monkeypatch):
    monkeypatch.setattr(sqp, "unopy", None)
    circle = [(x * x + y * y, 2.0, 2.0)]
    assert_solves(problem_of(x + y, [-3, -3], [3, 3], circle), -2.0)
    assert_solves(problem_of(CAMEL, [-math.inf] * 2, [math.inf] * 2), CAMEL_MINIMUM)


def solve_a_knapsack():
    rows = [(3 * x + 4 * y + 5 * z + 6 * w, -math.inf, 10.0)]
    problem = problem_of(-x * y - 2 * y * w - 1.5 * z, [0] * 4, [1] * 4, rows, integer=True)
    assert_solves(problem, enumerated_minimum(problem))


def test_a_solve_leaves_highs_free_to_use_any_number_of_threads():
    highspy.Highs.resetGlobalScheduler(True)
    camel = problem_of(CAMEL, [-3, -3], [3, 3])
    assert_solves(camel, CAMEL_MINIMUM)
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 3)
    highs.addVar(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk
    assert_solves(camel, CAMEL_MINIMUM)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_process_forked_after_a_solve_can_solve():
    solve_a_knapsack()
    child = multiprocessing.get_context("fork").Process(target=solve_a_knapsack, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0
