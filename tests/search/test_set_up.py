"""Set-up is linear in the model's size, and stops at the deadline."""

import itertools
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from large_models import chain
from scipy.optimize import linprog

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.presolve.defined_objective import substitute_objective_variables
from pyomo_sonc.translate.translation import translate


def shared_total(size):
    """The objective's variable is a long sum, and occurs in every row."""
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(range(size), bounds=(1, 2)), pyo.Var()
    m.total = pyo.Constraint(expr=m.t == sum(m.x.values()))
    m.share = pyo.Constraint(range(size), rule=lambda m, k: m.x[k] <= 0.9 * m.t)
    m.cost = pyo.Objective(expr=m.t)
    return m


def bounded_copies(size):
    """Each substitution leaves a row of bounds, into which every later one would go."""
    m = pyo.ConcreteModel()
    m.t = pyo.Var(range(size), bounds=(0, 1e6))
    m.step = pyo.Constraint(range(1, size), rule=lambda m, k: m.t[k] == m.t[k - 1] + 1)
    m.cost = pyo.Objective(expr=m.t[size - 1])
    return m


@pytest.mark.parametrize("build", [chain, lambda n: chain(n, True), shared_total, bounded_copies])
def test_substitution_writes_terms_in_proportion_to_the_model(build, monkeypatch):
    problems, written, create = (
        [translate(build(n)).problem for n in (400, 1600)],
        [],
        Polynomial.__init__,
    )

    def counted(self, terms=None):
        written[-1] += len(terms or ())
        create(self, terms)

    monkeypatch.setattr(Polynomial, "__init__", counted)
    for problem in problems:
        written.append(0)
        substitute_objective_variables(problem)
    assert written[1] <= 5 * written[0]


def test_a_chain_is_substituted_to_its_end_unless_it_overflows():
    assert len(substitute_objective_variables(translate(chain(400)).problem).substitutions) == 200
    m = chain(400)
    for k in range(1, 200):
        m.step[k + 1] = m.total[k] >= 1000 * m.total[k - 1] + m.x[k]
    defined = substitute_objective_variables(translate(m).problem)
    assert 100 <= len(defined.substitutions) < 200 and defined.problem.objective.is_finite()


def lp_optimum(problem):
    def dense(polynomial):
        return [polynomial.coefficient(((v, 1),)) for v in range(problem.size)]

    rows = [
        (sign * np.array(dense(c.body)), sign * (side - c.body.coefficient(())))
        for c, sign in itertools.product(problem.constraints, (1, -1))
        if math.isfinite(side := c.upper if sign > 0 else c.lower)
    ]
    bounds = np.column_stack((problem.box.lower, problem.box.upper))
    return linprog(dense(problem.objective), *zip(*rows, strict=True), bounds=bounds)


def test_substitution_keeps_the_optimum_of_random_definitions():
    rng, substituted = random.Random(0), 0
    for _ in range(120):
        m = pyo.ConcreteModel()
        m.v, m.rows = pyo.Var(range(8), bounds=(-2, 3)), pyo.ConstraintList()
        for k in range(3, 8):
            m.v[k].bounds = rng.choice([(None, None), (None, None), (-9, None), (-20, 20)])
            value = sum(
                rng.choice([-1, 0.5, 2]) * m.v[j] for j in rng.sample(range(k), rng.randint(1, 2))
            )
            m.rows.add(rng.choice([2 * m.v[k] == value + 1, m.v[k] == value, m.v[k] >= value]))
        m.cost = pyo.Objective(expr=m.v[7] + rng.choice([0, 0, 1]) * m.v[rng.randrange(7)])
        problem = translate(m).problem
        defined = substitute_objective_variables(problem)
        before, after = lp_optimum(problem), lp_optimum(defined.problem)
        assert before.success == after.success
        if before.success:
            point = defined.restore(after.x)
            assert problem.objective_value(point) == pytest.approx(before.fun)
            assert all(
                c.lower - 1e-7 <= c.body.value(point) <= c.upper + 1e-7 for c in problem.constraints
            )
            substituted += len(defined.substitutions)
    assert substituted > 100
