"""Gurobi gets no larger a model than it must, and its errors keep their text."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.support.deadline import Deadline

gurobipy = pytest.importorskip("gurobipy")

from pyomo_sonc.lp.gurobi import GurobiBackend, errors_with_text  # noqa: E402


def covering(columns, rows):
    """Each row wants one of two columns of its own or, at a higher cost, the next row's."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(columns), within=pyo.Binary)
    m.c = pyo.Constraint(range(rows), rule=lambda m, k: m.x[k] + m.x[columns - 1 - k % 300] >= 1)
    m.o = pyo.Objective(expr=sum((1 if k < rows else 2) * m.x[k] for k in m.x))
    return m


def test_a_milp_within_the_limited_licence_is_solved():
    m = covering(1200, 900)
    results = pyo.SolverFactory("sonc_bb").solve(m, lp_solver="gurobi")
    assert results.extra_info.status == "optimal" and m.o() == 600


def test_the_second_opinion_outlives_the_size_limit(monkeypatch):
    def refuse(*_):
        raise gurobipy.GurobiError(gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED, "Model too large")

    monkeypatch.setattr(GurobiBackend, "solve", refuse)
    extra = pyo.SolverFactory("sonc_bb").solve(covering(310, 10), lp_solver="gurobi").extra_info
    assert extra.status == "optimal" and not extra.trusts_mip_solver


@pytest.mark.parametrize(
    ("solver", "options"),
    [("sonc_bb", {"lp_solver": "gurobi"}), ("sonc_oa", {"mip_solver": "gurobi"})],
)
def test_the_size_limit_is_named(solver, options):
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as probe:
        probe.addMVar(2400)
        try:
            probe.optimize()
        except gurobipy.GurobiError:
            pass
        else:
            pytest.skip("this licence has no size limit")
    with pytest.raises(gurobipy.GurobiError, match="too large"):
        pyo.SolverFactory(solver).solve(covering(2400, 2100), **options)


def test_any_other_error_is_named_by_its_code():
    with pytest.raises(gurobipy.GurobiError, match="out of memory"), errors_with_text(pytest.fail):
        raise gurobipy.GurobiError(gurobipy.GRB.Error.OUT_OF_MEMORY, "")


def test_each_kind_of_row_keeps_its_dual_and_its_basis():
    """Row k is column k alone: free, at least 1, at most 2, equal to 3, and in [4, 5] twice."""
    inf, places = math.inf, np.arange(7, dtype=np.int32)
    cost = np.array([0.0, 1, -2, 3, 4, -5])
    low, high = np.array([[-inf, 1, -inf, 3, 4, 4], [inf, inf, 2, 3, 5, 5]])
    lp = LinearProgram(
        cost, np.zeros(6), np.full(6, 9.0), places, places[:6], np.ones(6), low, high
    )
    first = GurobiBackend().solve(lp, None, Deadline())
    assert first.point[1:].tolist() == [1, 2, 3, 4, 5]
    assert first.multipliers.tolist() == cost.tolist()
    assert GurobiBackend().solve(lp, first.basis, Deadline()).iterations == 0
