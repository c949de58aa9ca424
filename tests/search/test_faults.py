"""Whatever HiGHS, Clarabel or the local solver does, the result is weaker but still true.

The faults enter at each library's own interface, on every call or on every other one.
"""

import itertools
import math
import time
from types import SimpleNamespace

import clarabel
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize

import pyomo_sonc
from pyomo_sonc.lp.simplex import backend
from pyomo_sonc.lp.simplex.pivoting import CUT_OFF, INFEASIBLE, OPTIMAL
from pyomo_sonc.nlp import sqp
from pyomo_sonc.search.warm_up import ensure_compiled


def camel(m):
    """The six-hump camel on free variables, and its published minimum."""
    m.x, m.y = x, y = pyo.Var(), pyo.Var()
    m.o = pyo.Objective(expr=4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4)
    return -1.0316284534898774


def mixed(m):
    """y = 6 / n, so the minimum is the least of five values."""
    m.n, m.y = n, y = pyo.Var(domain=pyo.Integers, bounds=(1, 5)), pyo.Var(bounds=(-7, 7))
    m.c = pyo.Constraint(expr=n * y == 6)
    m.o = pyo.Objective(expr=y**3 - 5 * y**2 + n**2)
    return min((6 / k) ** 3 - 5 * (6 / k) ** 2 + k**2 for k in range(1, 6))


def knapsack(m):
    weights, values = (3, 4, 5, 6), (4, 5, 7, 8)
    m.b = pyo.Var(range(4), domain=pyo.Binary)
    m.c = pyo.Constraint(expr=np.dot(weights, [*m.b.values()]) <= 10)
    m.o = pyo.Objective(expr=-np.dot(values, [*m.b.values()]))
    choices = itertools.product((0, 1), repeat=4)
    return min(-np.dot(values, b) for b in choices if np.dot(weights, b) <= 10)


class Saboteur:
    def __init__(self, fault, period):
        self.fault, self._period = fault, period
        self.calls, self.is_on = 0, False
        self._rng = np.random.default_rng(0)

    def begin_call(self):
        self.is_on = self.calls % self._period == 0
        self.calls += 1
        if self.does("raises"):
            raise RuntimeError("injected")
        if self.does("stalls"):
            time.sleep(0.02)

    def does(self, *faults):
        return self.is_on and self.fault in faults

    def spoiled(self, numbers):
        numbers = np.array(numbers, dtype=float)
        noise = self._rng.normal(size=numbers.shape)
        changes = {
            "nan": lambda: np.where(noise > 0, math.nan, numbers),
            "infinite": lambda: noise * math.inf,
            "noise": lambda: numbers * (1 + 0.01 * noise),
            "garbage": lambda: 100 * noise,
        }
        return changes[self.fault]() if self.does(*changes) else numbers


def sabotage_highs(monkeypatch, saboteur):
    statuses = highspy.HighsModelStatus
    lies = {
        "infeasible": statuses.kInfeasible,
        "unbounded": statuses.kUnbounded,
        "optimal": statuses.kOptimal,
    }

    class Highs(highspy.Highs):
        def run(self):
            saboteur.begin_call()
            stops = saboteur.does("stalls", "optimal")
            self.setOptionValue("simplex_iteration_limit", 1 if stops else 1000)
            return super().run()

        def getModelStatus(self):
            return lies[saboteur.fault] if saboteur.does(*lies) else super().getModelStatus()

        def getSolution(self):
            solution = super().getSolution()
            solution.col_value = saboteur.spoiled(solution.col_value)
            solution.row_dual = saboteur.spoiled(solution.row_dual)
            return solution

        def getDualRay(self):
            status, has_ray, ray = super().getDualRay()
            if saboteur.does("infeasible") and not has_ray:
                return status, True, np.ones(self.getNumRow())
            return status, has_ray, saboteur.spoiled(ray)

    monkeypatch.setattr(highspy, "Highs", Highs)
    monkeypatch.setattr(backend, "_LARGEST_LP", 0)


def sabotage_simplex(monkeypatch, saboteur):
    real = backend.simplex
    lies = {"infeasible": INFEASIBLE, "unbounded": CUT_OFF, "optimal": OPTIMAL}

    def simplex(lp, basis, most_operations, space):
        saboteur.begin_call()
        stops = saboteur.does("stalls", "optimal")
        outcome, *counts = real(lp, basis, 1.0 if stops else most_operations, space)
        for vector in space.vectors:
            vector[:] = saboteur.spoiled(vector)
        return lies[saboteur.fault] if saboteur.does(*lies) else outcome, *counts

    monkeypatch.setattr(backend, "simplex", simplex)


def sabotage_clarabel(monkeypatch, saboteur):
    real = clarabel.DefaultSolver
    lies = {"infeasible": "PrimalInfeasible", "unbounded": "DualInfeasible", "optimal": "Solved"}

    class Solver:
        def __init__(self, *arguments):
            saboteur.begin_call()
            if saboteur.does("stalls", "optimal"):
                arguments[-1].max_iter = 2
            self._solver = real(*arguments)

        def __getattr__(self, name):
            return getattr(self._solver, name)

        def solve(self):
            found = self._solver.solve()
            fields = {name: getattr(found, name) for name in dir(found) if name[0] != "_"}
            fields |= {name: saboteur.spoiled(fields[name]).tolist() for name in ("x", "z")}
            if saboteur.does(*lies):
                fields["status"] = getattr(clarabel.SolverStatus, lies[saboteur.fault])
            return SimpleNamespace(**fields)

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)


def sabotage_local_solver(monkeypatch, saboteur, library):
    def result(start, point):
        saboteur.begin_call()
        return saboteur.spoiled(start if saboteur.does("stalls", "optimal") else point)

    if library == "slsqp":
        minimize = scipy.optimize.minimize

        def spoiled(function, start, **options):
            found = minimize(function, start, **options)
            found.x, found.success = result(start, found.x), True
            return found

        monkeypatch.setattr(sqp, "unopy", None)
        monkeypatch.setattr(scipy.optimize, "minimize", spoiled)
        return
    unopy = sqp.unopy

    class UnoSolver(unopy.UnoSolver):
        def optimize(self, model):
            point = np.array(super().optimize(model).primal_solution)
            return SimpleNamespace(
                primal_solution=result(0 * point, point), number_subproblems_solved=1
            )

    monkeypatch.setattr(unopy, "UnoSolver", UnoSolver)


def built(build):
    m = pyo.ConcreteModel()
    return m, build(m)


def check_solve(build):
    m, least = built(build)
    results = pyo.SolverFactory("sonc_bb").solve(m, node_limit=4, time_limit=1)
    status, value = results.extra_info.status, results.problem.upper_bound
    assert status not in ("infeasible", "unbounded")
    assert results.problem.lower_bound <= least + 1e-9
    assert status != "optimal" or value == pytest.approx(least, rel=1e-4)
    if value < math.inf:
        assert least - 1e-5 <= value == pytest.approx(pyo.value(m.o))
        assert all(c.slack() > -1e-6 for c in m.component_data_objects(pyo.Constraint))


def check_bound(build, method):
    m, least = built(build)
    assert pyomo_sonc.dual_bound(m, method, time_limit=1).value <= least + 1e-9


NUMERICAL = ["raises", "stalls", "nan", "infinite", "noise", "garbage", "optimal"]
ALL = [*NUMERICAL, "infeasible", "unbounded"]


@pytest.fixture
def period():
    return 1


@pytest.fixture
def saboteur(fault, period):
    ensure_compiled()
    saboteur = Saboteur(fault, period)
    yield saboteur
    assert saboteur.calls


@pytest.mark.parametrize("period", [1, 2])
@pytest.mark.parametrize("fault", ALL)
def test_the_lp_solver(saboteur, monkeypatch):
    sabotage_highs(monkeypatch, saboteur)
    for build in (camel, mixed, knapsack):
        check_solve(build)
    check_bound(mixed, "auto")


@pytest.mark.parametrize("period", [2])
@pytest.mark.parametrize("fault", ALL[1:])
def test_our_own_simplex_method(saboteur, monkeypatch):
    sabotage_simplex(monkeypatch, saboteur)
    check_solve(camel)
    check_solve(mixed)


@pytest.mark.parametrize("fault", ALL)
def test_the_conic_solver(saboteur, monkeypatch):
    sabotage_clarabel(monkeypatch, saboteur)
    check_solve(camel)
    check_bound(mixed, "conic")
    check_bound(camel, "gp")


@pytest.mark.parametrize("library", ["uno", "slsqp"] if sqp.unopy else ["slsqp"])
@pytest.mark.parametrize("fault", NUMERICAL)
def test_the_local_solver(saboteur, monkeypatch, library):
    sabotage_local_solver(monkeypatch, saboteur, library)
    check_solve(camel)
