"""The results say when a verdict rests on the MIP solver's word."""

import json
import math

import pyomo.environ as pyo
import pytest

import pyomo_sonc
from pyomo_sonc.cli.main import main
from pyomo_sonc.lp.backend import LPStatus, MIPResult
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.search.shortcuts import mip


def parity(size, side):
    """Even terms cannot add up to an odd side. A MIP solver sees that, and a short search not."""
    m = pyo.ConcreteModel()
    m.x, m.odd = pyo.Var(range(size), within=pyo.Binary), pyo.Var(within=pyo.Binary)
    m.c = pyo.Constraint(expr=2 * sum(m.x.values()) + m.odd == side)
    m.no_symmetry = pyo.Constraint(expr=sum(k * x for k, x in m.x.items()) <= size**2)
    m.o = pyo.Objective(expr=1.5 * m.odd + 0.001 * m.x[0])
    return m


@pytest.fixture(autouse=True)
def short_second_opinion(monkeypatch):
    monkeypatch.setattr(mip, "_SECOND_OPINION_WORK", 0.01)
    monkeypatch.setattr(mip, "_WORK_WITHOUT_PRESOLVE", 0.05)


def test_a_verdict_that_the_short_search_proves_needs_no_trust():
    extra = pyo.SolverFactory("sonc_bb").solve(parity(3, 3)).extra_info
    assert (extra.message, extra.trusts_mip_solver) == ("optimal", False)


@pytest.mark.parametrize("status", ["optimal", "infeasible"])
def test_any_other_verdict_says_so_even_from_a_checkpoint(status, tmp_path):
    m, log = parity(40, 41), tmp_path / "log"
    if status == "infeasible":
        m.odd.fix(0)
    for _ in range(2):
        options = {"checkpoint": str(tmp_path / "saved"), "logfile": str(log)}
        extra = pyo.SolverFactory("sonc_bb").solve(m, **options).extra_info
        assert extra.status == status and extra.trusts_mip_solver is True
        assert "MIP solver's word" in extra.message and extra.message in log.read_text()


@pytest.mark.parametrize("claim", [LPStatus.INFEASIBLE, LPStatus.SOLVED])
def test_a_run_without_presolve_refutes_a_false_verdict(claim, monkeypatch):
    m = parity(6, 4)
    for x, value in zip([*m.x.values(), m.odd], [1, 1, 0, 0, 0, 0, 0], strict=True):
        x.value = value
    lie = MIPResult(claim, None, 0.001, 1)
    monkeypatch.setattr(HighsBackend, "solve_mip", lambda *_: lie)
    monkeypatch.setattr(mip, "_second_opinion", lambda *_: -math.inf)
    results = pyo.SolverFactory("sonc_bb").solve(m, warmstart=claim is LPStatus.SOLVED)
    assert results.extra_info.message == "optimal" and results.problem.upper_bound == 0


def test_the_command_line_says_so(tmp_path, capfd):
    pyomo_sonc.write_pip(parity(40, 41), path := str(tmp_path / "parity.pip"))
    assert main(["solve", path, "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["trusts_mip_solver"] is True
