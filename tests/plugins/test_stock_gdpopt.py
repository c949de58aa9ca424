"""Pyomo's own GDPopt algorithms, with sonc_bb in every slot and sonc.bound in their callbacks."""

import pyomo.environ as pyo
import pytest
from decomposition_models import KNOWN_GDPS, hyperbola, two_wells
from pyomo.opt import TerminationCondition as Termination

import pyomo_sonc  # noqa: F401

SLOTS = dict.fromkeys(("mip_solver", "nlp_solver", "minlp_solver", "local_minlp_solver"), "sonc_bb")
CONVEX = ["two circles", "four circles", "nested", "between steps", "logic", "infeasible"]
CASES = [
    *(("ric", name) for name in KNOWN_GDPS),
    # Whatever the subsolver, `enumerate` overrides a fixed indicator and `lbb` gives no answer.
    *((a, name) for a in ("enumerate", "lbb") for name in KNOWN_GDPS if name != "decided"),
    *(("loa", name) for name in CONVEX),
]


def objective_of(model):
    return next(model.component_data_objects(pyo.Objective, active=True))()


@pytest.mark.parametrize(("algorithm", "name"), CASES)
def test_known_optimum(algorithm, name):
    build, optimum = KNOWN_GDPS[name]
    model = build()
    results = pyo.SolverFactory(f"gdpopt.{algorithm}").solve(model, **SLOTS)
    if optimum is None:
        assert results.solver.termination_condition == Termination.infeasible
    else:
        assert results.solver.termination_condition == Termination.optimal
        assert objective_of(model) == pytest.approx(optimum, rel=2e-4)


@pytest.mark.parametrize("algorithm", ["loa", "ric", "enumerate", "lbb"])
def test_an_integer_goes_to_the_minlp_slot(algorithm):
    model = hyperbola()
    model.product.set_value(model.x**2 + model.y**2 <= 16)
    model.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
    model.cost.expr = (model.x - 2.2) ** 2 + (model.n - 2.6) ** 2 + model.y
    pyo.SolverFactory(f"gdpopt.{algorithm}").solve(model, **SLOTS)
    assert objective_of(model) == pytest.approx(0.64 + 0.16, rel=2e-4)


@pytest.mark.parametrize("algorithm", ["loa", "ric", "enumerate", "sonc_gloa", "sonc_lbb"])
def test_sonc_bound_in_a_callback(algorithm):
    bounds = {}

    def bound(solver, subproblem, block):
        pyo.TransformationFactory("sonc.bound").apply_to(subproblem)
        is_left = bool(block.disjunct_list[0].binary_indicator_var.value)
        bounds[is_left] = subproblem.sonc.dual_bound

    model = two_wells()
    name = algorithm if algorithm.startswith("sonc") else f"gdpopt.{algorithm}"
    pyo.SolverFactory(name).solve(model, call_before_subproblem_solve=bound, **SLOTS)
    assert objective_of(model) == pytest.approx(-32, rel=2e-4)
    assert -33 <= bounds[False] <= -32
    assert -32 < bounds.get(True, -5) <= -5
    assert not hasattr(model, "sonc")


@pytest.mark.parametrize("algorithm", ["loa", "ric", "enumerate", "lbb"])
def test_sonc_bound_before_the_solve(algorithm):
    model = hyperbola() if algorithm != "loa" else KNOWN_GDPS["between steps"][0]()
    pyo.TransformationFactory("sonc.bound").apply_to(model)
    pyo.SolverFactory(f"gdpopt.{algorithm}").solve(model, **SLOTS)
    assert objective_of(model) == pytest.approx(3 if algorithm != "loa" else 2**0.5, rel=2e-4)
