"""Enters the solver and the transformation in Pyomo's factories."""

from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base import TransformationFactory
from pyomo.opt import SolverFactory as LegacySolverFactory

from pyomo_sonc.plugins.bound.transformation import BoundTransformation
from pyomo_sonc.plugins.decomposition.algorithms.gloa import SoncGloa
from pyomo_sonc.plugins.decomposition.algorithms.goa import SoncGoa
from pyomo_sonc.plugins.decomposition.algorithms.lbb import SoncLbb
from pyomo_sonc.plugins.decomposition.algorithms.oa import SoncOa
from pyomo_sonc.plugins.sonc_bb.legacy_solver import LegacySoncSolver
from pyomo_sonc.plugins.sonc_bb.solver import SoncSolver
from pyomo_sonc.support.scipy_import import import_scipy_alone


def register() -> None:
    import_scipy_alone()
    solver = "Global branch-and-bound for nonconvex models, with SONC cuts"
    SolverFactory.register("sonc_bb", doc=solver)(SoncSolver, LegacySoncSolver)
    bound = "Add a SONC dual bound and circuit cuts to a model"
    TransformationFactory.register("sonc.bound", doc=bound)(BoundTransformation)
    for name, algorithm, text in (
        ("sonc_gloa", SoncGloa, "GDPopt's global outer approximation, with SONC cuts"),
        ("sonc_lbb", SoncLbb, "GDPopt's logic-based branch and bound, with SONC bounds"),
        ("sonc_goa", SoncGoa, "MindtPy's global outer approximation, with SONC cuts"),
        ("sonc_oa", SoncOa, "MindtPy's outer approximation, with sonc_bb as its NLP solver"),
    ):
        LegacySolverFactory.register(name, doc=text)(algorithm)
