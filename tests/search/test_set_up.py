"""Set-up is linear in the model's size, and stops at the deadline."""

import gc
import itertools
import math
import random
import sys
from contextlib import contextmanager, nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from large_models import SHAPES, chain, dense_row, ring
from scipy.optimize import linprog

from pyomo_sonc import dual_bound
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.presolve.defined_objective import substitute_objective_variables
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.outcome import Status
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support import deadline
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


class CallClock:
    """A microsecond for each call and return, which is the same on every machine."""

    def __init__(self):
        self.events = 0

    def perf_counter(self):
        return 1e-6 * self.events

    @contextmanager
    def running(self):
        def tick(*_):
            self.events += 1

        sys.setprofile(tick)
        try:
            yield
        finally:
            sys.setprofile(None)


@pytest.mark.parametrize("shape", SHAPES)
def test_set_up_makes_calls_in_proportion_to_the_model(shape):
    events = []
    for size in (12, 120, 480):  # the first loads the kernels
        model, clock = SHAPES[shape](size), CallClock()
        with clock.running() if size > 12 else nullcontext():
            Tree(Incumbent(presolve(translate(model).problem), Settings()), Settings())
        events.append(clock.events)
    assert events[2] <= 4.4 * events[1]


def test_a_dense_row_is_not_scanned_for_each_of_its_variables():
    lifted = LiftedProblem(translate(dense_row(1500)).problem, minimisers_only=True)
    assert np.diff(lifted.rows.start)[lifted.stationarity.blocker].sum() <= 10 * 1500


def by_sonc_bb(model, limit):
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=limit, load_solutions=False)
    return results.extra_info.status, results.problem.lower_bound


def by_dual_bound(model, limit):
    found = dual_bound(model, time_limit=limit)
    return found.status, found.value


def by_transformation(model, limit):
    pyo.TransformationFactory("sonc.bound").apply_to(model, time_limit=limit)
    return model.sonc.status, model.sonc.dual_bound


@pytest.mark.parametrize(
    ("run", "limits"),
    [(by_sonc_bb, (0.2, 0.6, 1.0, 1.4)), (by_dual_bound, (0.5, 1.1)), (by_transformation, (0.7,))],
)
def test_each_stage_stops_at_the_limit(run, limits, monkeypatch):
    run(ring(3), 60)  # loads the kernels
    model, thresholds = ring(2000), gc.get_threshold()
    for limit in limits:
        monkeypatch.setattr(deadline, "time", clock := CallClock())
        with clock.running():
            status, bound = run(model, limit)
        assert clock.perf_counter() <= limit + 0.15
        assert status in ("time limit", "limit reached") and bound <= 0  # the value at 0
    assert gc.get_threshold() == thresholds and gc.isenabled()


def test_ctrl_c_in_set_up_keeps_the_starting_point():
    problem, limit = translate(ring(1000)).problem, deadline.Deadline()

    def accept(_):
        limit.interrupt()
        return True

    outcome = solve(problem, Settings(), limit, start=np.zeros(1000), check=accept)
    assert (outcome.status, outcome.value, outcome.nodes) == (Status.INTERRUPTED, 0, 0)


def test_only_set_up_is_cut_short():
    long = translate(ring(2000)).problem.objective
    with pytest.raises(deadline.OutOfTime), deadline.enforced(deadline.Deadline(0)):
        long.degree()
    assert long.degree() == 2
