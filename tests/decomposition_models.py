"""Disjunctive and mixed-integer models with known optima."""

import importlib
import math
import pkgutil

import pyomo.contrib.mindtpy.tests as package
import pyomo.environ as pyo
import pytest
from decomposition_random import worst_violation
from pyomo.gdp import Disjunction
from pyomo.gdp.tests import models as gdp_models


def from_mindtpy(module, *names):
    """Pyomo 6.11 renamed these modules and their classes."""

    def build():
        def plain(name):
            return name.lower().replace("_", "")

        (found,) = (
            m.name for m in pkgutil.iter_modules(package.__path__) if plain(m.name) == module
        )
        loaded = importlib.import_module(f"{package.__name__}.{found}")
        return next(getattr(loaded, name) for name in names if hasattr(loaded, name))()

    return build


def two_wells():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 3))
    m.side = Disjunction(expr=[[m.x <= 0], [m.x >= 1]])
    m.cost = pyo.Objective(expr=3 * m.x**4 - 4 * m.x**3 - 12 * m.x**2)
    return m


def hyperbola():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    m.product = pyo.Constraint(expr=m.x * m.y == 2)
    m.side = Disjunction(expr=[[m.x <= 1], [m.x >= 3]])
    m.cost = pyo.Objective(expr=m.x + m.y)
    return m


def decided_beforehand():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5))
    m.side = Disjunction(expr=[[m.x**3 >= 8], [m.x**2 <= 1]])
    m.side.disjuncts[1].indicator_var.fix(False)
    m.cost = pyo.Objective(expr=m.x)
    return m


def general_integer():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 20))
    m.b = pyo.Var(domain=pyo.Binary)
    m.cap = pyo.Constraint(expr=m.n * m.b <= 7)
    m.profit = pyo.Objective(expr=m.n * m.b - 2 * m.b, sense=pyo.maximize)
    return m


def univariate(objective, bounds, z=None):
    def build():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=bounds)
        m.z = pyo.Var(domain=pyo.Binary)
        m.z.fix(z)
        m.cost = pyo.Objective(expr=objective(m.x, m.z))
        return m

    return build


KNOWN_GDPS = {
    "two circles": (gdp_models.twoDisj_twoCircles_easy, 9),
    "four circles": (gdp_models.fourCircles, 9),
    "nested": (gdp_models.makeNestedNonlinearModel, math.sqrt(2)),
    "between steps": (gdp_models.makeBetweenStepsPaperExample, math.sqrt(2)),
    "logic": (gdp_models.makeLogicalConstraintsOnDisjuncts_NonlinearConvex, 4),
    "infeasible": (gdp_models.make_infeasible_gdp_model, None),
    "two wells": (two_wells, -32),
    "hyperbola": (hyperbola, 3),
    "decided": (decided_beforehand, 2),
}
KNOWN_MINLPS = {
    "simple": (from_mindtpy("minlpsimple", "MinlpSimple", "SimpleMINLP"), 3.5),
    "pump": (from_mindtpy("feasibilitypump1", "FeasibilityPump1", "FeasPump1"), 0),
    "nonconvex 1": (from_mindtpy("nonconvex1", "Nonconvex1"), 7.66718),
    "nonconvex 3": (from_mindtpy("nonconvex3", "Nonconvex3"), 31),
    "nonconvex 4": (from_mindtpy("nonconvex4", "Nonconvex4"), -17),
    "proposal": (from_mindtpy("fromproposal", "FromProposalModel", "ProposalModel"), 0.66556),
    "general integer": (general_integer, 5),
    "no integer": (univariate(lambda x, z: x**4 - 2 * x**2, (-2, 2), 0), -1),
    "float powers": (univariate(lambda x, z: x**4.0 - 2 * x**2.0, (-1, 4), 0), -1),
    "switch off": (univariate(lambda x, z: z * x**3 + x**2, (-2, 2), 0), 0),
    "switch on": (univariate(lambda x, z: z * x**3 + x**2, (-2, 2), 1), -4),
}


def assert_solved(model, results, optimum):
    """The status, both bounds and the loaded point agree with the optimum, or with its absence."""
    ending = results.solver.termination_condition
    if optimum is None:
        assert ending == pyo.TerminationCondition.infeasible
        return
    assert ending == pyo.TerminationCondition.optimal
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    primal, dual = (upper, lower) if objective.is_minimizing() else (lower, upper)
    assert objective() == pytest.approx(optimum, rel=1.1e-4, abs=1e-5)
    assert primal == pytest.approx(objective(), abs=1e-9)
    assert dual == pytest.approx(optimum, rel=1.1e-4, abs=1e-5)
    assert objective.sense * (dual - optimum) <= 1e-5  # the optima are known to five decimals
    assert worst_violation(model) <= 1.1e-6
