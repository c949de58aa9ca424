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
COLD_KERNELS = """
import gc
import numba.core.dispatcher
import pyomo_sonc.search.root.root_bound
import pyomo_sonc.search.solve
from pyomo_sonc.search.warm_up import ensure_compiled

ensure_compiled()
kernels = [k for k in gc.get_objects() if issubclass(type(k), numba.core.dispatcher.Dispatcher)]
ours = [k for k in kernels if k.__module__.startswith("pyomo_sonc")]
assert ours
print("cold:", *(k.__name__ for k in ours if not k.signatures))
"""


def test_heavy_libraries_load_only_when_they_are_used():
    done = python("-c", SCRIPT)
    assert done.stdout.splitlines() == ["", "numba", "0.5"], done.stderr


def test_the_warm_up_leaves_no_kernel_to_compile_on_the_clock():
    done = python("-c", COLD_KERNELS)
    assert done.stdout.split() == ["cold:"], done.stderr
