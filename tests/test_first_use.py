"""What keeps the start of a script quick."""

from processes import python

SCRIPT = """
import sys
import pyomo.environ as pyo
import pyomo_sonc

def loaded():
    heavy = "cvxpy distributed gurobipy matplotlib numba scipy.stats".split()
    print(*(name for name in heavy if name in sys.modules))

loaded()
model = pyo.ConcreteModel()
model.x = pyo.Var()
model.cost = pyo.Objective(expr=model.x**6 - model.x**3)
pyo.SolverFactory("sonc_bb").solve(model)
loaded()

from pyomo.common.dependencies import scipy
print(scipy.stats.norm.cdf(0))
"""


def test_heavy_libraries_load_only_when_they_are_used():
    done = python("-c", SCRIPT)
    assert done.stdout.splitlines() == ["", "numba", "0.5"], done.stderr
