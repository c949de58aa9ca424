"""`sonc_bb` through both of Pyomo's solver interfaces and its command line."""

import io
import json
import math
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError

import pyomo_sonc
from pyomo_sonc.plugins.sonc_bb.options import configured
from pyomo_sonc.plugins.sonc_bb.solver import SoncSolver, run

Legacy = pyo.TerminationCondition
CAMEL_MINIMUM = -1.0316284535  # the six-hump camel's published minimum


def camel(sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-2, 2))
    x, y = m.x, m.y
    body = 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    m.o = pyo.Objective(expr=int(sense) * body, sense=sense)
    return m


def infeasible():
    m = camel()
    m.c = pyo.Constraint(expr=m.x**2 + m.y**2 >= 14)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def legacy():
    return pyo.SolverFactory("sonc_bb")


@pytest.fixture
def searches(monkeypatch):
    """Records each search's arguments; `change` may alter its outcome."""
    from pyomo_sonc.search import solve as module

    class Spy(list):
        change = staticmethod(lambda outcome: outcome)

    spy, real = Spy(), module.solve

    def solve(problem, settings, deadline, **keywords):
        spy.append({"settings": settings, "seconds": deadline.remaining(), **keywords})
        return spy.change(real(problem, settings, deadline, **keywords))

    monkeypatch.setattr(module, "solve", solve)
    return spy


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_both_interfaces_report_in_the_models_sense(sense, capsys):
    best, m = int(sense) * CAMEL_MINIMUM, camel(sense)
    results = SolverFactory("sonc_bb").solve(m)
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == pyo.value(m.o) == pytest.approx(best, rel=1e-4)
    assert -1e-9 <= int(sense) * (best - results.objective_bound) <= 2e-4
    assert results.extra_info.history[-1].value == pytest.approx(best, rel=1e-4)
    old = legacy().solve(camel(sense))
    pyo.assert_optimal_termination(old)
    assert old.problem.lower_bound - 1e-9 <= best <= old.problem.upper_bound + 1e-9
    assert old.problem.upper_bound - old.problem.lower_bound <= 2e-4
    assert pickle.loads(pickle.dumps(old)).extra_info.nodes == results.extra_info.nodes
    assert capsys.readouterr().out == ""


def test_a_solution_can_be_loaded_later():
    m = camel()
    results = SolverFactory("sonc_bb").solve(m, load_solutions=False)
    old = legacy().solve(m, load_solutions=False)
    assert m.x.value is None
    for load in (results.solution_loader.load_vars, lambda: m.solutions.load_from(old)):
        m.x.value = None
        load()
        assert pyo.value(m.o) == pytest.approx(CAMEL_MINIMUM, rel=1e-4)
        assert not m.x.stale and not m.y.stale


def test_an_infeasible_model():
    m = infeasible()
    old = legacy().solve(m)
    assert old.solver.termination_condition is Legacy.infeasible
    assert (old.problem.lower_bound, old.problem.upper_bound) == (math.inf, math.inf)
    solver = SolverFactory("sonc_bb")
    with pytest.raises(NoOptimalSolutionError, match="infeasible"):
        solver.solve(m)
    solver.config.raise_exception_on_nonoptimal_result = False
    with pytest.raises(NoFeasibleSolutionError):
        solver.solve(m)
    results = solver.solve(m, load_solutions=False)
    assert results.termination_condition is TerminationCondition.provenInfeasible
    assert (results.incumbent_objective, m.x.value) == (None, None)


def test_the_time_limit_covers_reading_the_model(searches):
    m = infeasible()
    m.o.sense = pyo.maximize
    results = legacy().solve(m, time_limit=0)
    assert results.solver.termination_condition is Legacy.maxTimeLimit
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, math.inf)
    assert not searches


def test_every_way_of_giving_options_and_none_outlasts_its_solve(searches):
    solver = pyo.SolverFactory("sonc_bb", options={"seed": 1}, node_limit=9000)
    solver.options["rel_gap"] = 0.1
    solver.options.abs_gap = 0.2
    solver.solve(camel(), options={"seed": 2, "sonc": False}, abs_gap=0.3, timelimit=50)
    solver.solve(camel(), options="seed=3 time_limit=70", keepfiles=False)
    solver.solve(camel())
    SolverFactory("sonc_bb").solve(camel(), solver_options={"seed": 4})
    first, second, third, fourth = (search["settings"] for search in searches)
    assert (first.seed, first.sonc, first.rel_gap, first.abs_gap) == (2, False, 0.1, 0.3)
    assert (third.seed, third.sonc, third.abs_gap, third.node_limit) == (1, True, 0.2, 9000)
    assert (second.seed, fourth.seed) == (3, 4)
    assert searches[0]["seconds"] <= 50 < searches[1]["seconds"] <= 70
    assert searches[2]["seconds"] == math.inf


@pytest.mark.parametrize(
    "call",
    [
        lambda m: legacy().solve(m, relgap=1),
        lambda m: legacy().solve(m, options={"relgap": 1}),
        lambda m: pyo.SolverFactory("sonc_bb", options={"relgap": 1}).solve(m),
        lambda m: SolverFactory("sonc_bb").solve(m, relgap=1),
        lambda m: SolverFactory("sonc_bb").solve(m, solver_options={"relgap": 1}),
        lambda m: SolverFactory("sonc_bb", relgap=1),
    ],
)
def test_a_misspelt_option_lists_the_right_ones(call):
    with pytest.raises(pyomo_sonc.OptionError, match=r"'relgap'.*'rel_gap'.*node_limit"):
        call(camel())


@pytest.mark.parametrize(
    "option",
    [{"time_limit": math.nan}, {"rel_gap": -1}, {"lp_solver": "cplex"}, {"node_limit": 1.5}],
)
def test_a_bad_value_names_its_option(option):
    with pytest.raises(pyomo_sonc.OptionError, match=next(iter(option))):
        legacy().solve(camel(), **option)


def test_current_values_are_the_start_unless_warmstart_is_off(searches):
    m = camel()
    m.x.value = 0.5
    legacy().solve(m, load_solutions=False)
    legacy().solve(m, warmstart=False)
    assert searches[0]["start"].tolist() == pytest.approx([0.5, math.nan], nan_ok=True)
    assert searches[1]["start"] is None


def test_table_and_summary_reach_tee_logfile_and_a_watcher(tmp_path, capsys):
    legacy().solve(camel(pyo.maximize), tee=True, logfile=tmp_path / "log")
    text = capsys.readouterr().out
    assert text == (tmp_path / "log").read_text()
    assert all(word in text for word in ("nodes", "incumbent", "gap", "optimal", " 1.0316"))
    stream, seen = io.StringIO(), []
    results = run(camel(pyo.maximize), configured(SoncSolver.CONFIG, {"tee": stream}), seen.append)
    assert results.solver_log == stream.getvalue()
    assert seen[-1].value == pytest.approx(-CAMEL_MINIMUM, rel=1e-3)


def test_a_limit_keeps_the_point_and_a_valid_bound():
    m = camel()
    results = legacy().solve(m, node_limit=1, rel_gap=0, abs_gap=0)
    assert results.solver.termination_condition is Legacy.maxIterations
    assert results.problem.lower_bound <= CAMEL_MINIMUM
    assert results.problem.upper_bound == pyo.value(m.o)
    assert len(results.solution) == 1  # GDPopt reads an empty list as "infeasible"


def test_optimal_is_not_passed_on_while_the_gap_is_open(searches):
    searches.change = lambda outcome: replace(outcome, bound=outcome.bound - 0.01)
    results = legacy().solve(camel())
    assert results.extra_info.status == "stalled"
    assert not pyo.check_optimal_termination(results)


def test_variables_that_need_bounds_are_named(searches, caplog):
    from pyomo_sonc.search.outcome import Status

    changes = {"status": Status.TIME_LIMIT, "bound": -math.inf, "needs_bounds": (1,)}
    searches.change = lambda outcome: replace(outcome, **changes)
    results = legacy().solve(camel())
    assert results.extra_info.needs_bounds == ("y",)
    assert "need bounds: y" in results.solver.termination_message
    assert "need bounds: y" in caplog.text


def with_duals(sense):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(1, 9)) for _ in range(3))
    m.side = pyo.Param(initialize=8, mutable=True)
    m.o = pyo.Objective(expr=int(sense) * (m.x + 2 * m.y + (m.z + 1) ** 2), sense=sense)
    m.tight = pyo.Constraint(expr=m.x * m.y >= m.side)
    m.below = pyo.Constraint(expr=m.x**2 <= 70)
    m.above = pyo.Constraint(expr=m.y**3 >= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("route", ["current", "legacy", "later"])
def test_duals_are_derivatives_and_zeros_keep_their_sides_sign(sense, route):
    m, sign = with_duals(sense), int(sense)
    if route == "later":
        m.solutions.load_from(legacy().solve(m, load_solutions=False))
    else:
        (legacy() if route == "legacy" else SolverFactory("sonc_bb")).solve(m)
    # The optimum is 2 sqrt(2 side) + 4.
    assert m.dual[m.tight] == pytest.approx(sign * 0.5, rel=1e-3)
    assert (m.dual[m.below], m.dual[m.above]) == (0, 0)
    assert math.copysign(1, m.dual[m.below]) == -sign
    assert math.copysign(1, m.dual[m.above]) == sign
    assert [m.rc[m.x], m.rc[m.z]] == pytest.approx([0, sign * 4], abs=1e-3)


def snapshot(m):
    text = io.StringIO()
    m.pprint(ostream=text)
    return text.getvalue()


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("place", ["search.solve.solve", "nlp.multipliers.multipliers"])
def test_a_failure_leaves_the_model_as_it_was(error, place, monkeypatch):
    def fail(*arguments, **keywords):
        raise error

    m = with_duals(pyo.minimize)
    m.x.value = 3
    before = snapshot(m)
    monkeypatch.setattr(f"pyomo_sonc.{place}", fail)
    for solver in (legacy(), SolverFactory("sonc_bb")):
        with pytest.raises(error):
            solver.solve(m)
        assert snapshot(m) == before


def test_two_threads_share_a_solver():
    solver, senses = legacy(), [pyo.minimize, pyo.maximize] * 2
    models = [camel(sense) for sense in senses]
    with ThreadPoolExecutor(2) as pool:
        assert all(map(pyo.check_optimal_termination, pool.map(solver.solve, models)))
    expected = [int(sense) * CAMEL_MINIMUM for sense in senses]
    assert [pyo.value(m.o) for m in models] == pytest.approx(expected, rel=1e-4)


def test_threads_get_the_answers_that_they_would_get_alone():
    def answer(task):
        m, method = camel(), task[1]
        m.c = pyo.Constraint(expr=m.x * m.y >= task[0])
        if method != "sonc_bb":
            return pyomo_sonc.dual_bound(m, method).value
        results = legacy().solve(m)
        return results.problem.lower_bound, results.extra_info.nodes, m.x.value

    tasks = [(side, method) for method in ("sonc_bb", "auto", "gp") for side in (0.2, 1.0)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(answer, tasks)) == list(map(answer, tasks))


def test_gurobi_as_the_lp_and_mip_solver(monkeypatch):
    pytest.importorskip("gurobipy")
    from pyomo_sonc.search.warm_up import ensure_compiled

    ensure_compiled()
    monkeypatch.setattr("highspy.Highs", None)
    free, one_column = camel(), pyo.ConcreteModel()
    free.x.bounds = free.y.bounds = (None, None)
    one_column.n = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    one_column.o = pyo.Objective(expr=-one_column.n)
    one_column.c = pyo.Constraint(expr=2 * one_column.n <= 7)
    for m, least in ((free, CAMEL_MINIMUM), (one_column, -3), (infeasible(), math.inf)):
        results = legacy().solve(m, lp_solver="gurobi")
        assert results.problem.lower_bound == pytest.approx(least, rel=1e-4)
        assert results.problem.lower_bound <= least


def python(code, folder):
    path = os.pathsep.join([str(Path(pyomo_sonc.__file__).parents[1]), *sys.path])
    environment = os.environ | {"PYTHONPATH": path}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_loads_no_numerical_back_end(tmp_path):
    code = (
        "import sys, pyomo.environ; before = set(sys.modules); import pyomo_sonc;"
        "print(*set(sys.modules) - before)"
    )
    heavy = {"numba", "scipy.sparse", "cvxpy", "highspy", "clarabel", "unopy", "matplotlib"}
    assert not heavy & set(python(code, tmp_path).split())


MODEL_FILE = """
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(-2, 3))
model.o = pyo.Objective(expr=3 * model.x**4 - 4 * model.x**3 - 12 * model.x**2)
model.c = pyo.Constraint(expr=model.x**2 <= %s)
"""


def test_pyomo_solve(tmp_path, monkeypatch, capsys):
    from pyomo.scripting.pyomo_main import main

    monkeypatch.chdir(tmp_path)
    options = ["--solver=sonc_bb", "--summary", "--solver-options=rel_gap=1e-6 seed=2"]
    for name, side in (("feasible_quartic", 9), ("infeasible_quartic", -1)):
        Path(f"{name}.py").write_text(MODEL_FILE % side)
        assert not main(["solve", *options, f"--save-results={name}.json", f"{name}.py"]).errorcode
    solution = json.loads(Path("feasible_quartic.json").read_text())["Solution"][1]
    assert solution["Objective"]["o"]["Value"] == pytest.approx(-32)
    assert solution["Variable"]["x"]["Value"] == pytest.approx(2, abs=1e-2)
    assert "infeasible" in Path("infeasible_quartic.json").read_text()
    assert "Solution Summary" in capsys.readouterr().out
