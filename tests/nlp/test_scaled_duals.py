"""Duals do not depend on how a model is scaled, and are never made up."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoDualsError

from pyomo_sonc.lp.backend import LPResult, LPStatus
from pyomo_sonc.nlp import multipliers


def model_of(row=1.0, objective=1.0, idle=1.0):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(0, 10)) for _ in range(3))
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.c = pyo.Constraint(expr=row * (m.x + m.y) >= 2 * row)
    m.loose = pyo.Constraint(expr=idle * (m.x + m.y) >= idle)
    m.steep = pyo.Constraint(expr=m.z**16 <= 1e17)
    m.o = pyo.Objective(expr=objective * (m.x**2 + m.y**2 - m.z))
    return m


@pytest.mark.parametrize("row", [1, 1e15, 1e-13])
@pytest.mark.parametrize(("objective", "idle"), [(1, 1), (1e-9, 1e15), (1e14, 1e-13)])
def test_duals_follow_the_scaling(row, objective, idle):
    m = model_of(row, objective, idle)
    pyo.SolverFactory("sonc_bb").solve(m, abs_gap=0, rel_gap=1e-8, node_limit=100)
    assert m.dual[m.c] * row / objective == pytest.approx(2, rel=1e-3)
    assert m.dual[m.loose] == m.dual[m.steep] == 0
    assert m.rc[m.z] / objective == pytest.approx(-1)


def test_a_large_penalty_does_not_hide_the_other_costs():
    m = model_of()
    m.shortage = pyo.Var(bounds=(0, 1))
    m.c.set_value(m.x + m.y + m.shortage >= 2)
    m.o.expr += 1e12 * m.shortage
    pyo.SolverFactory("sonc_bb").solve(m, node_limit=100)
    assert m.dual[m.c] == pytest.approx(2, rel=2e-2)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_failed_lp_gives_a_warning_and_no_duals(factory, monkeypatch, caplog):
    class Failing:
        def solve(self, *_):
            return LPResult(LPStatus.FAILED)

    monkeypatch.setattr(multipliers, "HighsBackend", Failing)
    m = model_of()
    m.dual[m.c] = 5.0  # from an earlier solve
    results = factory("sonc_bb").solve(m)
    assert m.o() == pytest.approx(-8, abs=1e-3)
    assert len(m.dual) == len(m.rc) == 0
    assert caplog.text.count("no duals") == 1
    if factory is SolverFactory:
        with pytest.raises(NoDualsError):
            results.solution_loader.get_duals([m.c])
