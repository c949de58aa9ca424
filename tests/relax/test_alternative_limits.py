"""The big-M rows of a disjunction on one form become one row, which allows the same points."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from long_solves import is_right, sonc_bb
from pyomo.gdp import Disjunction
from scipy.optimize import linprog

from pyomo_sonc.algebra.near_miss import near_miss
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.relax.lifting.alternative_limits import with_limits_joined
from pyomo_sonc.search import solve

X, *Z = map(Polynomial.variable, range(5))


def problem_of(rows):
    box = Box(np.array([-math.inf, 0, 0, 0, 0]), np.array([math.inf, 1, 1, 1, 1]))
    return Problem(X, tuple(rows), box, np.arange(5) > 0, tuple("xabcd"))


def limit_on_x(problem, chosen):
    """On paper, with only this binary at 1."""
    limits = []
    for row in problem.constraints:
        if slope := row.body.coefficient(((0, 1),)):
            side = row.upper if slope > 0 else row.lower
            switched = row.body.coefficient(((chosen, 1),))
            limits.append((Fraction(str(side)) - Fraction(str(switched))) / Fraction(slope))
    return min(limits)


@pytest.mark.parametrize("seed", range(40))
def test_each_choice_keeps_its_limit(seed):
    random = np.random.default_rng(seed)
    unit, rows = float(random.choice([1, -1, 3])), []
    for _ in range(random.integers(2, 7)):
        factor = round(random.uniform(-1, 1) * 10.0 ** random.integers(0, 7), 2) or 1.0
        side = round(max(factor, 0.0) + random.uniform(-2, 0), 2)
        body = X + Z[random.integers(4)] * factor
        is_turned = random.random() < 0.5
        rows.append(
            Constraint(-body, -side, math.inf) if is_turned else Constraint(body, -math.inf, side)
        )
    problem = problem_of([Constraint(Polynomial.sum(Z) * unit, unit, unit), *rows])
    joined, margins = with_limits_joined(problem)
    assert len(joined.constraints) == 2
    assert margins[1] == max(map(near_miss, rows))
    for chosen in range(1, 5):
        assert limit_on_x(joined, chosen) == pytest.approx(limit_on_x(problem, chosen), abs=1e-9)
        row = joined.constraints[1]
        in_floats = Fraction(row.upper) - Fraction(row.body.coefficient(((chosen, 1),)))
        assert in_floats >= limit_on_x(problem, chosen)


@pytest.mark.parametrize("sides", [(0.0, 1.0), (1.0, math.inf), (2.0, 2.0)])
def test_binaries_that_need_not_add_up_to_1_keep_their_rows(sides):
    rows = [Constraint(X + z * 9.0, -math.inf, 10.0) for z in Z]
    problem = problem_of([Constraint(Polynomial.sum(Z), *sides), *rows])
    assert with_limits_joined(problem)[0].constraints == problem.constraints


@pytest.mark.parametrize("seed", range(8))
def test_levels_of_shared_forms_keep_the_best_choice(seed, monkeypatch):
    monkeypatch.setattr(solve, "_SHORTCUTS", ())
    random, three = np.random.default_rng(seed), range(3)
    forms, cost = random.integers(-30, 30, (3, 3)) / 10, random.integers(-30, 30, 3) / 10
    low = (forms @ random.uniform(-3, 3, (3, 3)) - 0.5).round(1)
    high, charges = (low + random.uniform(1, 3, (3, 3))).round(1), random.uniform(0, 3, (3, 3))
    m = pyo.ConcreteModel()
    m.x, m.paid = pyo.Var(three, bounds=(-50, 50)), pyo.Var(three, bounds=(0, 9))

    def levels(m, i):
        form = sum(a * m.x[j] for j, a in enumerate(forms[i]))
        return [[form >= low[i, k], form <= high[i, k], m.paid[i] >= charges[i, k]] for k in three]

    m.level = Disjunction(three, rule=levels)
    m.cost = pyo.Objective(expr=sum(cost[j] * m.x[j] + m.paid[j] for j in three))
    values = []
    for picks in itertools.product(three, repeat=3):
        sides = np.append(high[three, picks], -low[three, picks])
        lp = linprog(cost, np.vstack((forms, -forms)), sides, bounds=(-50, 50))
        values += [lp.fun + charges[three, picks].sum()] if lp.success else []
    assert is_right(sonc_bb(m), min(values))
