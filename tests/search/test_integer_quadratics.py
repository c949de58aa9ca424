"""Odd-cycle cuts and tabu search, against enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from random_problems import problem_of
from test_implied_rows import bounded

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import empty_rows, row_entries
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.odd_cycles import OddCycles, binary_products
from pyomo_sonc.search.heuristics.tabu import TabuSearch, suits_tabu_search
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline

x = [Polynomial.variable(v) for v in range(25)]
ZERO = Polynomial({})


def values(polynomial, points):
    terms = (c * math.prod(points[v] ** p for v, p in m) for m, c in polynomial.items())
    return sum(terms, np.zeros(points.shape[1]))


def feasible_points(problem):
    ends = zip(problem.box.lower, problem.box.upper, strict=True)
    grid = np.meshgrid(*(np.arange(lower, upper + 1) for lower, upper in ends))
    points = np.reshape(grid, (problem.size, -1))
    for row in problem.constraints:
        body = values(row.body, points)
        points = points[:, (row.lower <= body) & (body <= row.upper)]
    return points


def least(problem):
    return values(problem.objective, feasible_points(problem)).min(initial=math.inf)


def random_problem(seed):
    """Binaries, or in every third problem small integers, under rows of each kind."""
    random = np.random.default_rng(seed)
    size, lower, upper = (14, 0, 1) if seed % 3 else (7, -2, 2)

    def linear(reach):
        return sum((int(random.integers(-reach, reach + 1)) * v for v in x[:size]), ZERO)

    pairs = itertools.combinations_with_replacement(x[:size], 2)
    products = (random.normal(0, 5) * u * v for u, v in pairs if random.random() < 0.45)
    rows = [(linear(9), -math.inf, 2), (linear(2) + 1, 2, 2), (linear(5), -3, 4)][: 1 + seed % 4]
    return problem_of(sum(products, linear(5)), [lower] * size, [upper] * size, rows, integer=True)


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_each_cut_holds_at_every_binary_point_and_is_violated(seed):
    random, problem = np.random.default_rng(seed), random_problem(seed)
    lifted = LiftedProblem(problem_of(problem.objective, [0] * 14, [1] * 14, integer=True))
    points, products = feasible_points(lifted.problem), binary_products(lifted)
    columns = [values(Polynomial({m: 1.0}), points) for m in lifted.columns.monomials]
    separate, count = OddCycles(products).separate, 0
    for _ in range(10):
        point, rows = lifted.lift(random.uniform(0.4, 0.6, 14)), empty_rows(100, 5000)
        for (u, v), j in products.items():
            point[j] = random.choice([max(0, point[u] + point[v] - 1), min(point[u], point[v])])
        separate(None, None, point, None, rows)
        for row in range(rows.size[0]):
            entries, count = row_entries(rows, row).items(), count + 1
            assert sum(a * columns[j] for j, a in entries).max() <= rows.upper[row]
            assert sum(a * point[j] for j, a in entries) > rows.upper[row]
    assert count >= 10


def test_odd_cycles_close_the_root_of_a_cut_problem_without_triangles():
    """A ring of five can have four of its edges cut. McCormick's planes allow all five."""
    edges = [(5 * ring + k, 5 * ring + (k + 1) % 5) for ring in range(5) for k in range(5)]
    edges += [(v, v + 5) for v in range(20)]
    uncut = sum((2 * x[u] * x[v] - x[u] - x[v] for u, v in edges), ZERO)
    box, _ = bounded(problem_of(uncut, [0] * 25, [1] * 25, integer=True))
    assert -40.01 < box.bound <= -40


@pytest.mark.parametrize("seed", range(12))
def test_tabu_search_alone_finds_the_minimum(seed):
    problem = random_problem(seed)
    incumbent = Incumbent(presolve(problem), Settings())
    assert suits_tabu_search(incumbent.presolved.problem)
    search = TabuSearch(incumbent, seed)
    for _ in range(25):
        search.run(None, Deadline())
    assert incumbent.value == pytest.approx(least(problem))


@pytest.mark.parametrize("seed", range(12, 24))
def test_the_search_agrees_with_enumeration(seed):
    problem = random_problem(seed)
    outcome, minimum = solve(problem, Settings(), Deadline()), least(problem)
    assert outcome.status is Status.OPTIMAL
    assert outcome.bound <= minimum + 1e-12
    assert outcome.value == pytest.approx(minimum, rel=1e-4)


def test_rows_that_no_binary_point_meets():
    rows = [(2 * sum(x[:7], ZERO), 7, 7)]
    problem = problem_of(random_problem(0).objective, [0] * 7, [1] * 7, rows, integer=True)
    assert solve(problem, Settings(), Deadline()).status is Status.INFEASIBLE


@pytest.mark.parametrize("seed", [13, 14, 22])
def test_branching_scores_that_overflow(seed, monkeypatch):
    monkeypatch.setattr("pyomo_sonc.search.solve._SHORTCUTS", ())
    problem = random_problem(seed)
    problem = replace(problem, objective=1e300 * problem.objective)
    outcome, minimum = solve(problem, Settings(node_limit=2000), Deadline()), least(problem)
    assert outcome.bound <= minimum + 1e-12 * abs(minimum)
    assert outcome.value == pytest.approx(minimum, rel=1e-4)
