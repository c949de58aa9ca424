"""The search on signomials: its second-order bounds, its cuts and its answers."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize
from signomial_models import (
    FREE,
    POSITIVE,
    POSYNOMIALS,
    SIGNOMIALS,
    model_with,
    of_exponentials,
    of_powers,
    random_exponents,
)

from pyomo_sonc import dual_bound
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.algebra.rows import empty_rows, row_entries
from pyomo_sonc.sonc.conic.bound import quick_bound
from pyomo_sonc.sonc.repair import range_proof
from pyomo_sonc.sonc.separation.simplex import separate_circuits
from pyomo_sonc.sonc.separation.table import circuit_table
from pyomo_sonc.sonc.signomials.form import SignomialForm
from pyomo_sonc.sonc.signomials.second_order import SecondOrder
from pyomo_sonc.sonc.terms import Terms
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate


def solved(model, **options):
    results = pyo.SolverFactory("sonc_bb").solve(model, **options)
    assert pyo.check_optimal_termination(results)
    return results


@pytest.mark.parametrize("name", POSYNOMIALS)
def test_a_posynomial_program_closes_at_the_root(name):
    build, optimum = POSYNOMIALS[name]
    model = build()
    solved(model, node_limit=1)
    assert model.objective() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [POSITIVE, (1e-3, 1e3)])
def test_a_random_posynomial_program_closes_at_the_root(seed, bounds):
    rng = random.Random(seed)

    def term(x):
        factors = (v ** round(rng.uniform(-2, 2), 1) for v in rng.sample(x, 3))
        return rng.uniform(0.1, 1) * pyo.prod(factors)

    def objective(*x):
        return sum(10 ** rng.uniform(-2, 2) * v + 1 / v for v in x) + term(x)

    rows = [lambda *x: 0.1 * (term(x) + term(x) + term(x)) <= x[0] * x[1] ** 0.5] * 4
    solved(model_with([bounds] * 8, objective, *rows), node_limit=1)


@pytest.mark.parametrize("name", SIGNOMIALS)
def test_it_finds_the_published_minimum(name):
    build, _, minimum = SIGNOMIALS[name]
    model = build()
    solved(model, node_limit=2000)
    assert model.objective() == pytest.approx(minimum, rel=2e-4)


def with_wells(seed):
    """Strong negative terms, which make several local minima."""
    terms = random_exponents(seed, 2, 3)
    rng = random.Random(seed)
    wells = [[3, 0], [-3, 0], [0.3, 2.5], [0, -3]]
    return terms + [(-rng.uniform(1.5, 3), row) for row in wells]


def values_at(terms, points):
    coefficients, exponents = map(np.array, zip(*terms, strict=True))
    return np.exp(points @ exponents.T) @ coefficients


@pytest.mark.parametrize("seed", range(6))
def test_it_matches_a_grid_among_several_minima(seed):
    terms, axis = with_wells(seed), np.linspace(-2.5, 2.5, 201)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    least = minimize(lambda u: values_at(terms, u), grid[values_at(terms, grid).argmin()]).fun
    results = solved((of_exponentials, of_powers)[seed % 2](terms), node_limit=2000)
    assert results.problem.lower_bound <= least
    assert results.problem.upper_bound == pytest.approx(least, rel=1e-4)


def test_second_order_bounds_close_the_gap_that_circuits_leave():
    model = of_exponentials(random_exponents(7, 4, 14))
    results = solved(model, node_limit=1)
    assert dual_bound(model, "conic").value < results.problem.lower_bound - 0.2
    assert "obbt" not in results.extra_info.statistics


def test_second_order_bounds_keep_every_point_below_the_cutoff():
    rng, raised, narrowed = np.random.default_rng(0), 0, 0
    for seed in range(8):
        model = of_powers(with_wells(seed) if seed % 2 else random_exponents(seed, 2, 8), (0.2, 5))
        x, y = model.x.values()
        model.rows.add(x**1.5 / y - 0.3 * y**0.5 <= 0.6)
        problem = translate(model).problem
        free = np.full(len(problem.definitions), math.inf)
        ranges = np.append(problem.box.lower, -free), np.append(problem.box.upper, free)
        proof = quick_bound(SignomialForm.of(problem, *ranges).problem, Deadline(), 1000).proof
        terms, bounds = proof.circuits.covers.terms, SecondOrder(proof, np.arange(2))
        exponents = np.vstack([terms.exponents[:, :2].toarray(), np.eye(2)])
        for _ in range(25):
            middle, half = rng.uniform(-0.8, 0.8, 2), rng.choice([0.05, 0.3, 0.8], 2)
            points = middle + half * np.clip(rng.uniform(-1.2, 1.2, (2000, 2)), -1, 1)
            logs = points @ exponents.T
            columns = np.exp(logs[:, :-2])
            is_feasible = (columns @ terms.bodies.T <= terms.upper).all(axis=1)
            values = np.where(is_feasible, columns @ terms.objective, math.inf)
            if not is_feasible.any():
                continue
            cutoff = values.min() + rng.choice([0.01, 1])
            low, high = np.full(len(exponents), -math.inf), np.full(len(exponents), math.inf)
            low[-2:], high[-2:] = middle - half, middle + half
            with np.errstate(all="ignore"):
                bounds.start(low, high)
                found = [bounds.narrow(low, high, cutoff) for _ in range(8)]
                found += [bounds.tangent_bound(low, high, points[k]) for k in (0, values.argmin())]
            assert max(found) <= values.min()
            assert ((low <= logs) & (logs <= high))[values <= cutoff].all()
            raised += found[-1] > proof.value and found[-3] > proof.value
            narrowed += (high - low)[-1] < half[1]
    assert min(raised, narrowed) > 10


def test_the_tangent_bound_counts_a_term_that_underflows_at_its_anchor():
    cost = Polynomial({((0, 2),): -1e40})
    low, high = np.array([-380.0]), np.array([-40.0])
    problem = Problem(cost, (), Box(np.exp(low), np.exp(high)), np.zeros(1, bool), ("x",))
    bounds = SecondOrder(range_proof(Terms.of(problem, problem.box)), np.arange(1))
    powers = np.array([0, 2, 1])
    with np.errstate(all="ignore"):
        found = bounds.tangent_bound(powers * low, powers * high, low)
    assert found <= -1e40 * math.exp(-80)


def separated(exponents, ends, point):
    """Cuts for exponentials of two variables, which are the first two columns."""
    columns = [((0, 1),), ((1, 1),)]
    columns += [tuple((len(point) + k, e) for k, e in enumerate(row) if e) for row in exponents]
    table = circuit_table(columns, range(2, len(point)), len(point), [0, 1])
    lower, upper = np.array([*ends, *[(0, math.inf)] * len(exponents)], dtype=float).T.copy()
    rows = empty_rows(100, 1000)
    separate_circuits(table, lower, upper, np.array(point, float), np.full(len(point), 1e-6), rows)
    return [(row_entries(rows, r), rows.upper[r]) for r in range(rows.size[0])]


def test_separated_cuts_hold_far_beyond_the_logarithm_of_any_float():
    rng, count = random.Random(0), 0
    choices = [(-math.inf, math.inf), (-math.inf, 500), (0, math.inf), (-3000, 2000)]
    for _ in range(60):
        rows = [[round(rng.uniform(-1, 1), 1) / 500 for _ in "uv"] for _ in range(7)]
        ends = [rng.choice(choices) for _ in "uv"]
        cuts = separated(rows, ends, [0, 0, *(rng.lognormvariate(0, 3) for _ in rows)])
        count += len(cuts)
        for _ in range(40):
            u = [min(max(rng.gauss(0, 5000), low), high) for low, high in ends]
            values = [*u, *np.exp(np.array(rows) @ u)]
            for entries, side in cuts:
                assert sum(c * values[j] for j, c in entries.items()) <= side
    assert count > 50


@pytest.mark.parametrize(("slope", "count"), [(0.4, 1), (math.nextafter(0.5, 1), 0)])
def test_no_cut_covers_a_target_just_outside_the_hull(slope, count):
    free = [(-math.inf, math.inf)] * 2
    cuts = separated([[1, 0], [0, 1], [0.5, slope]], free, [0, 0, 1, 1, 50])
    assert len(cuts) == count


def test_the_constant_is_a_target():
    ((entries, side),) = separated([[6, 0], [-6, 0]], [(-math.inf, math.inf)] * 2, [0, 0, 0.1, 0.1])
    assert [c / side for c in entries.values()] == pytest.approx([0.5, 0.5])


def test_free_variables_under_exponentials_get_finite_ranges():
    model = of_exponentials(random_exponents(0, 3, 8), FREE)
    pyo.TransformationFactory("sonc.bound").apply_to(model, tighten=True)
    assert all(-3 < v.lb <= v.ub < 3 for v in model.x.values())
