"""Root bounds of large models. The thresholds are lowered, so that small models take their path."""

import math

import pyomo.environ as pyo
import pytest
from generate_sparse import Size, sparse_model

from pyomo_sonc import dual_bound
from pyomo_sonc.lp import first_order

SIZE = Size(6, 8, 24)


@pytest.fixture
def as_large(monkeypatch):
    """Call it to make every LP hard; it returns the list of PDLP's results."""

    def switch():
        results, by_pdlp = [], first_order.solve_by_pdlp
        monkeypatch.setattr(first_order, "_MANY_PRODUCTS", 0)
        monkeypatch.setattr(first_order, "_MOST_PIVOTS", 1)
        monkeypatch.setattr(
            first_order, "solve_by_pdlp", lambda *a: results.append(by_pdlp(*a)) or results[-1]
        )
        return results

    return switch


def assert_valid_at_a_good_point(model):
    for variable in model.x.values():
        variable.value = 0.0
    cuts = model.sonc.cuts
    cuts.deactivate()
    pyo.SolverFactory("sonc_bb").solve(model, node_limit=1)
    assert model.sonc.dual_bound <= model.objective()
    assert min(cut.slack() for cut in cuts.values()) >= 0


@pytest.mark.parametrize("kind", ["box", "constrained"])
def test_inexact_multipliers_give_a_valid_bound_near_the_exact_one(kind, as_large):
    model = sparse_model(kind, SIZE, 1)
    exact, results = dual_bound(model).value, as_large()
    pyo.TransformationFactory("sonc.bound").apply_to(model)
    assert any(result.multipliers is not None for result in results)
    assert model.sonc.dual_bound > exact - 0.2 * abs(exact)
    assert_valid_at_a_good_point(model)


def test_free_variables_keep_the_conic_bound_and_its_cuts(as_large):
    model = sparse_model("free", SIZE, 1)
    as_large()
    pyo.TransformationFactory("sonc.bound").apply_to(model)
    assert model.sonc.dual_bound >= dual_bound(model, "conic").value > -math.inf
    assert_valid_at_a_good_point(model)


def test_an_lp_that_is_the_only_source_of_a_bound_is_solved_exactly(as_large):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(3))
    model.b = pyo.Var(bounds=(-1, 1))
    model.pairs = pyo.Constraint(range(3), rule=lambda _, i: x[i] + x[i - 1 if i else 2] >= 2)
    model.cost = pyo.Objective(expr=sum(x.values()) - model.b**2)
    as_large()
    assert dual_bound(model, "lp").value == pytest.approx(2)
