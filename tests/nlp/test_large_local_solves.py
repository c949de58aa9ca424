"""Local solves at size: the subproblem, the interior-point method, silence and the deadline."""

import math
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyomo.dae as dae
import pyomo.environ as pyo
import pytest

from pyomo_sonc.nlp import interior_point, local_solver, sqp
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.nlp.program import NonlinearProgram
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate

needs_pounce = pytest.mark.skipif(interior_point.library() is None, reason="needs POUNCE")


def local_minimum(model, deadline=None):
    """From 0, with integers fixed at their values. The point goes into the model."""
    translation = translate(model)
    problem, given = translation.problem, np.nan_to_num(translation.start)
    lower = np.where(problem.integer, given, problem.box.lower)
    upper = np.where(problem.integer, given, problem.box.upper)
    start = np.append(given, np.zeros(len(problem.definitions)))
    point = LocalSolver(problem).solve(start, lower, upper, deadline or Deadline(), 200)
    if point is None:
        return None
    for variable, value in zip(translation.variables, point, strict=True):
        variable.set_value(value, skip_validation=True)
    return pyo.value(model.objective)


def worst_miss(model):
    return -min(c.slack() for c in model.component_data_objects(pyo.Constraint, active=True))


def catenary(steps):
    """The least surface of revolution between two rings: r = cosh(t) on [-1/2, 1/2]."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(-0.5, 0.5))
    m.r, m.area = pyo.Var(m.t, bounds=(0.5, None)), pyo.Var(m.t)
    m.slope, m.growth = dae.DerivativeVar(m.r), dae.DerivativeVar(m.area)
    m.rate = pyo.Constraint(
        m.t, rule=lambda m, t: m.growth[t] == m.r[t] * pyo.sqrt(1 + m.slope[t] ** 2)
    )
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=steps, ncp=2)
    m.area[-0.5].fix(0.0)
    m.r[-0.5].fix(math.cosh(0.5))
    m.r[0.5].fix(math.cosh(0.5))
    m.objective = pyo.Objective(expr=m.area[0.5])
    return m


def test_a_discretised_model_of_thousands_of_variables():
    m = catenary(300)
    assert local_minimum(m) == pytest.approx(0.5 + 0.5 * math.sinh(1.0), rel=1e-6)
    assert worst_miss(m) < 1e-7


@pytest.fixture(params=["newton", pytest.param("pounce", marks=needs_pounce)])
def each_method(request, monkeypatch):
    if request.param == "pounce":
        monkeypatch.setattr(
            local_solver, "solve_by_newton", lambda _, start, *rest: (start, False, 0.0)
        )


def test_an_iteration_that_outlasts_the_deadline_is_left_behind(monkeypatch, each_method):
    deadline, released, original = Deadline(), threading.Event(), NonlinearProgram.hessian_entries
    waits = []

    def stalling(*arguments):
        deadline.interrupt()
        waits.append(released.wait(60))
        return original(*arguments)

    monkeypatch.setattr(NonlinearProgram, "hessian_entries", stalling)
    local_minimum(catenary(40), deadline)
    assert deadline.interrupted and not waits
    released.set()


def test_ctrl_c_within_an_iteration_reaches_the_program(monkeypatch, each_method):
    original, pressed = NonlinearProgram.hessian_entries, threading.Event()

    def pressing(*arguments):
        if not pressed.is_set():
            pressed.set()
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(NonlinearProgram, "hessian_entries", pressing)
    with pytest.raises(KeyboardInterrupt):
        local_minimum(catenary(40))


def units(switches):
    """Each unit that is on makes log(1 + feed), and together they must make 1."""
    m, each = pyo.ConcreteModel(), range(len(switches))
    m.on = pyo.Var(each, domain=pyo.Binary, initialize=dict(enumerate(switches)))
    m.first, m.second, m.made = (pyo.Var(each, bounds=(0, 9)) for _ in range(3))
    m.rows = pyo.ConstraintList()
    for k in each:
        m.rows.add(m.first[k] + m.second[k] <= 9 * m.on[k])
        m.rows.add(m.made[k] == pyo.log(1 + m.first[k] + m.second[k]))
    m.rows.add(sum(m.made.values()) >= 1)
    m.objective = pyo.Objective(expr=sum(m.first.values()) + 2 * sum(m.second.values()))
    return m


def test_units_that_are_off_never_reach_the_solver(monkeypatch):
    sizes, solve = [], sqp.solve_by_sqp
    monkeypatch.setattr(sqp, "solve_by_sqp", lambda p, *r: sizes.append(p.size) or solve(p, *r))
    m = units([1, 1] + [0] * 200)
    assert local_minimum(m) == pytest.approx(2 * math.expm1(0.5))
    assert worst_miss(m) < 1e-8
    assert local_minimum(units([0] * 5)) is None
    assert sizes == [6]


def tangle(size):
    """Sparse rows whose factors fill in."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x = pyo.Var(range(size), initialize=0.5)
    m.rows = pyo.ConstraintList()
    for k in range(size - 1):
        others = sum(rng.normal() * m.x[j] for j in rng.choice(size, 3, replace=False).tolist())
        m.rows.add(m.x[k] + 0.1 * m.x[k] ** 2 + others == rng.normal())
    m.objective = pyo.Objective(expr=m.x[0] ** 2)
    return m


def test_the_solvers_print_nothing():
    """In a process of its own, since Fortran writes its buffers out on exit."""
    script = "from test_large_local_solves import *; local_minimum(tangle(145)); print('done')"
    path = f"import sys; sys.path[:0] = {[str(Path(__file__).parent), *sys.path]}; "
    run = subprocess.run([sys.executable, "-c", path + script], capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("done\n", "")
