"""Cuts for the size that a load needs, and for its cost."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from long_solves import is_right, sonc_bb
from pyomo.gdp import Disjunction
from random_problems import problem_of
from scipy.optimize import linprog, minimize_scalar
from test_relaxation import assert_rows_hold, lifted_points

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.relax import cut_loop
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.ratios import Ratios

INF = math.inf
load, size, rate, other, switch, first, second, third = map(Polynomial.variable, range(8))
RANGES = [(0.0, 3.0), (0.5, 40.0), (0.0, INF), (2.0, 2.0 + 1e-10), (1e-6, 1e6), (-2.0, 5.0)]


def unit(random, kind):
    """Rows and definitions, and the least size for a load, a rate, another and the switch."""
    k, p = 10 ** random.uniform(-3, 3), random.uniform(0.1, 0.95)
    spare, big_m = random.choice([0.0, 0.3, -0.2]), random.choice([0.0, 2.0, 1e6])
    cost = Call("power", 1, p)
    if kind == "no cost":
        left, definitions = load - k * size * rate, []
    elif kind == "two rates":
        left, definitions = load - k * size * rate**2 * second, [cost, Call("power", 3, 1 / 3)]
    elif kind == "quotient":
        left, definitions = load * second - k * size, [cost, Call("power", 2, -1.0)]
    else:
        left, definitions = load - k * size * rate, [cost]

    def least(q, r, s, z):
        room = spare + big_m * (1 - z)
        if kind == "quotient":
            return (q / r - room) / k
        return (q - room) / (k * (r * r * np.cbrt(s) if kind == "two rates" else r))

    return [(left + big_m * switch, -INF, spare + big_m)], definitions, least


@pytest.mark.parametrize("kind", ["cost", "no cost", "two rates", "quotient"])
def test_cuts_keep_the_smallest_sizes(kind):
    random, cuts = np.random.default_rng(0), 0
    for _ in range(150):
        rows, definitions, least = unit(random, kind)
        ends = [RANGES[k] for k in random.integers(len(RANGES), size=4)]
        ends[1] = (0.0, random.choice([1e3, INF]))
        low, high = np.array([*ends, [(0, 0), (0, 1), (1, 1)][random.integers(3)]]).T
        objective = first if definitions else size
        problem = problem_of(objective, [*low[:4], 0], [*high[:4], 1], rows, False, definitions)
        lifted = LiftedProblem(replace(problem, integer=np.arange(5) == 4))
        separator, (lower, upper) = Ratios.detect(lifted), lifted.ranges(low, high)
        shares = random.choice([0.0, 1.0, *random.random(4)], (60, 5))
        points = low + shares * (np.minimum(high, 1e3) - low)
        points[:, 4] = np.rint(points[:, 4])
        with np.errstate(all="ignore"):
            points[:, 1] = np.maximum(least(*points.T[[0, 2, 3, 4]]), 0.0) * (1 + 1e-14)
            columns = lifted_points(lifted, points)
            body = [rows[0][0].value(problem.extended(point)) for point in points]
            is_kept = np.isfinite(columns).all(axis=1) & (np.array(body) <= rows[0][2])
            columns = columns[is_kept & (points[:, 1] <= high[1])]
            if separator is None or len(columns) == 0:
                continue
            assert lifted.propagate(lower, upper, INF)
            for _ in range(8):
                at = columns[random.integers(len(columns), size=2)].mean(axis=0)
                at[1] = at[5 if definitions else 1] = 0.0
                separator.separate(lower, upper, at, np.zeros(len(at)), lifted.rows)
        cuts += lifted.rows.size[0] - lifted.permanent_rows
        assert_rows_hold(lifted, columns)
    assert cuts > 50


def test_the_cut_touches_the_convex_envelope():
    """An LP over a grid of the graph gives that envelope, from just above."""
    random = np.random.default_rng(1)
    for _ in range(15):
        p, low = random.uniform(0.3, 0.9), random.uniform(0.2, 1.0, 2)
        high = low + random.uniform(0.5, 4.0, 2)
        box = [low[0], 0, low[1], 0, 0], [high[0], INF, high[1], 0, 0]
        rows, cost = [(load - size * rate, -INF, 0.0)], [Call("power", 1, p)]
        lifted = LiftedProblem(problem_of(first, *box, rows, definitions=cost))
        lower, upper = lifted.ranges(*map(np.array, box))
        at = np.zeros(len(lower))
        at[[0, 2]] = random.uniform(low, high)
        lower[5] = 0.0
        Ratios.detect(lifted).separate(lower, upper, at, np.zeros(len(at)), lifted.rows)
        cut = row_entries(lifted.rows, lifted.permanent_rows)
        height = sum(a * at[j] for j, a in cut.items()) - lifted.rows.upper[lifted.permanent_rows]
        axes = np.linspace(low[0], high[0], 5), np.geomspace(low[1], high[1], 300)
        q, r = np.array(list(itertools.product(*axes))).T
        hull = linprog((q / r) ** p, A_eq=[q, r, np.ones(len(q))], b_eq=[at[0], at[2], 1.0])
        assert hull.fun * (1 - 1e-4) <= height <= hull.fun


DUTY, FIXED, PRICES = 60.0, [3.0, 2.0, 4.0, 2.5], [2.0, 2.6, 1.5, 2.2]
LIMITS = [25.0, 30.0, 20.0, 35.0]


def exchangers():
    """Units share a duty. A larger temperature difference saves area, and costs energy."""
    m = pyo.ConcreteModel()
    units = range(len(FIXED))
    m.heat = pyo.Var(units, bounds=lambda _, k: (0, LIMITS[k]))
    m.area, m.fixed = pyo.Var(units, bounds=(0, 100)), pyo.Var(units, bounds=(0, 5))
    m.difference = pyo.Var(units, bounds=(0.5, 30))
    m.duty = pyo.Constraint(expr=pyo.quicksum(m.heat.values()) >= DUTY)
    m.built = Disjunction(
        units,
        rule=lambda m, k: [
            [m.heat[k] <= 0.8 * m.area[k] * m.difference[k], m.fixed[k] == FIXED[k]],
            [m.heat[k] == 0],
        ],
    )
    m.cost = pyo.Objective(
        expr=sum(m.fixed[k] + PRICES[k] * m.area[k] ** 0.6 + 0.3 * m.difference[k] for k in units)
    )
    return m


def cheapest_exchangers():
    """The cost is concave in the loads, so all but one of them are at a bound."""

    def cost(k, q):
        def total(difference):
            return PRICES[k] * (q / (0.8 * difference)) ** 0.6 + 0.3 * difference

        return FIXED[k] + minimize_scalar(total, bounds=(0.5, 30)).fun if q else total(0.5)

    costs = []
    for order in itertools.permutations(range(len(FIXED))):
        filled = np.minimum(np.cumsum([LIMITS[k] for k in order]), DUTY)
        costs.append(sum(map(cost, order, np.diff(filled, prepend=0.0))))
    return min(costs)


def test_exchangers_need_fewer_nodes(monkeypatch):
    results = sonc_bb(exchangers())
    assert is_right(results, cheapest_exchangers())
    monkeypatch.setattr(cut_loop, "SEPARATORS", [s for s in cut_loop.SEPARATORS if s is not Ratios])
    without = sonc_bb(exchangers(), node_limit=2 * results.extra_info.nodes)
    assert without.extra_info.status != "optimal"


@pytest.mark.parametrize("degree, least", [(2, 1.925487), (3, 1.023957)])
def test_a_capacity_that_other_rows_use_is_still_split(degree, least):
    """Splitting the loads alone never closes this gap. The minima are SCIP's."""
    m = pyo.ConcreteModel()
    m.q, m.u = pyo.Var([0, 1], bounds=(0, 10)), pyo.Var([0, 1], bounds=(0, None))
    m.w = pyo.Var([0, 1], bounds=(0.5, 5))
    x = [1.8 * m.u[0] * m.w[0] ** degree, 1.2 * m.u[1] * m.w[1] ** degree]
    rows = [m.q[0] <= x[0], m.q[1] <= x[1], x[0] + m.w[1] <= 11.3, x[1] + m.w[0] <= 8.6]
    m.rows = pyo.ConstraintList(rule=[*rows, m.q[0] + m.q[1] >= 9.8])
    costs = 1.3 * m.u[0] ** 0.9 + 0.53 * m.w[0] + m.u[1] ** 0.9 + 0.32 * m.w[1]
    m.cost = pyo.Objective(expr=costs - 0.2 * x[0] + 0.3 * (m.q[1] - 4) ** 2)
    assert is_right(sonc_bb(m, node_limit=2000), least)
