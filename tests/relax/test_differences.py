"""Big-M rows get the limits that chains of differences imply."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from long_solves import is_right, sonc_bb
from pyomo.gdp import Disjunction
from scipy.optimize import linprog

from pyomo_sonc.relax import differences
from pyomo_sonc.relax.differences import Differences
from pyomo_sonc.search import solve
from pyomo_sonc.search.heuristics import scheduler


def dense(forms, size):
    return np.array([[form.get(j, 0.0) for j in range(size)] for form in forms])


def test_the_limits_are_those_of_an_lp():
    seen = set()
    for seed in range(30):
        rng, size = np.random.default_rng(seed), 4
        pairs = rng.permutation(list(itertools.permutations(range(size), 2))).tolist()
        factors = rng.choice([0.3, 1.0, 7.0], len(pairs)).tolist()
        forms = [{i: a, j: -a} for (i, j), a in zip(pairs, factors, strict=True)]
        sides = np.where(rng.random(12) < 0.6, rng.uniform(-0.5, 2.0, 12) * factors, math.inf)
        rows = [(form, side) for form, side in zip(forms[:3], sides[:3], strict=True)]
        with np.errstate(all="ignore"):
            (limits,) = Differences(rows).tightened(forms[3:], sides[np.newaxis, 3:])
        matrix, is_row = dense(forms, size), sides < math.inf
        for form, side, limit in zip(matrix[3:], sides[3:], limits, strict=True):
            lp = linprog(
                -form,
                matrix[is_row],
                sides[is_row],
                bounds=(None, None),
                options={"presolve": False},
            )
            seen.add(lp.status)
            most = -lp.fun if lp.status == 0 else {2: -math.inf, 3: math.inf}[lp.status]
            assert limit >= min(most, side) and limit == pytest.approx(most, abs=1e-9)
    assert seen == {0, 2, 3}


def test_a_cycle_that_only_rounding_makes_negative_is_no_contradiction():
    forms = [{0: 1.0, 1: -1.0}, {1: 1.0, 2: -1.0}, {2: 1.0, 0: -1.0}]
    assert 0.3 - 0.1 - 0.2 < 0
    assert np.isfinite(Differences([]).tightened(forms, np.array([[0.3, -0.1, -0.2]]))).all()


DOSES = np.sin(np.arange(1, 13) ** 2) + 2


def two_levels():
    """Each dose is one of two levels, and the running total is to follow a given one."""
    m = pyo.ConcreteModel()
    steps = range(len(DOSES))
    m.level, m.dose = pyo.Var(range(2), bounds=(0, 9)), pyo.Var(steps, bounds=(0, 9))
    m.choice = Disjunction(steps, rule=lambda m, t: [[m.dose[t] == v] for v in m.level.values()])
    misses = [sum(m.dose[s] - DOSES[s] for s in range(t + 1)) for t in steps]
    m.error = pyo.Var(steps, bounds=(0, None))
    m.miss = pyo.Constraint(steps, (1, -1), rule=lambda m, t, sign: sign * misses[t] <= m.error[t])
    m.objective = pyo.Objective(expr=sum(m.error.values()))
    return m


def best_two_levels():
    """A least absolute deviation in two unknowns passes through two of the points."""
    best, totals = math.inf, np.cumsum(DOSES)
    pairs = np.array(list(itertools.combinations(range(len(DOSES)), 2)))
    for choices in itertools.product(range(2), repeat=len(DOSES) - 1):
        counts = np.cumsum(np.eye(2)[[0, *choices]], axis=0)
        met = pairs[np.abs(np.linalg.det(counts[pairs])) > 0.5]
        levels = np.linalg.solve(counts[met], totals[met, np.newaxis])[..., 0]
        best = np.abs(levels @ counts.T - totals).sum(axis=1).min(initial=best)
    return best


def test_a_choice_between_two_ordered_levels_lies_between_them(monkeypatch):
    optimum = best_two_levels()
    assert is_right(sonc_bb(two_levels()), optimum)
    monkeypatch.setattr(solve, "_SHORTCUTS", ())
    monkeypatch.setattr(scheduler, "HEURISTICS", [])  # their luck moves the counts as much
    tight = sonc_bb(two_levels())
    monkeypatch.setattr(differences, "_MOST_COLUMNS", 0)
    loose = sonc_bb(two_levels())
    assert is_right(tight, optimum) and is_right(loose, optimum)
    assert 1.5 * tight.extra_info.nodes < loose.extra_info.nodes


def test_jobs_that_are_alike_need_no_search_for_their_order():
    m, jobs = pyo.ConcreteModel(), range(9)
    m.start = pyo.Var(jobs, bounds=(0, 1000))
    m.apart = Disjunction(
        list(itertools.combinations(jobs, 2)),
        rule=lambda m, i, j: [[m.start[i] + 1 <= m.start[j]], [m.start[j] + 1 <= m.start[i]]],
    )
    m.objective = pyo.Objective(expr=sum(start**2 for start in m.start.values()))
    results = sonc_bb(m, node_limit=2)
    assert is_right(results, sum(k * k for k in jobs))
