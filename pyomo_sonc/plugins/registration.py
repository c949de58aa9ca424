"""Enters the solver and the transformation in Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base import TransformationFactory

from pyomo_sonc.plugins.legacy_solver import LegacySoncSolver
from pyomo_sonc.plugins.scipy_import import import_scipy_alone
from pyomo_sonc.plugins.solver import SoncSolver
from pyomo_sonc.plugins.transformation import SoncBound


def register() -> None:
    import_scipy_alone()
    solver = "Global branch-and-bound for polynomial models, with SONC cuts"
    SolverFactory.register("sonc_bb", doc=solver)(SoncSolver, LegacySoncSolver)
    bound = "Add a SONC dual bound and circuit cuts to a polynomial model"
    TransformationFactory.register("sonc.bound", doc=bound)(SoncBound)
