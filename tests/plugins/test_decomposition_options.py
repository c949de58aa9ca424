"""Limits, callbacks, MIP solvers and bad input in sonc_gloa, sonc_lbb, sonc_goa and sonc_oa."""

import io
import logging
import math
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from decomposition_models import KNOWN_GDPS, KNOWN_MINLPS, assert_solved, hyperbola, two_wells
from decomposition_random import random_gdp, random_minlp
from pyomo.contrib.gdpopt.gloa import GDP_GLOA_Solver
from pyomo.contrib.mindtpy.outer_approximation import MindtPy_OA_Solver
from pyomo.gdp import Disjunct
from pyomo.opt import TerminationCondition as Termination

import pyomo_sonc
from pyomo_sonc.plugins.decomposition import job
from pyomo_sonc.plugins.decomposition.master import mip_solver
from pyomo_sonc.plugins.sonc_bb.solving import Answer
from pyomo_sonc.search.outcome import Status

ALL = ["sonc_gloa", "sonc_lbb", "sonc_goa", "sonc_oa"]
GUROBIS = ["gurobi", "gurobi_direct", "gurobi_persistent", "appsi_gurobi", "gurobi_direct_v2"]


def small_model(solver):
    """One whose root relaxation leaves a gap, with its optimum."""
    if solver in ("sonc_gloa", "sonc_lbb"):
        return hyperbola(), 3
    build, optimum = KNOWN_MINLPS["proposal"]
    return build(), optimum


def printed(model, values=True):
    twin, text = model.clone(), io.StringIO()
    if not values:
        for variable in twin.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct)):
            variable.set_value(None)
    twin.pprint(text)
    return text.getvalue().replace("False :  True", "False : False")  # whether it is stale


@pytest.mark.parametrize("solver", ALL)
def test_only_values_change_and_nothing_is_printed(solver, capfd):
    model, _ = small_model(solver)
    before = printed(model, values=False)
    pyo.SolverFactory(solver).solve(model)
    assert printed(model, values=False) == before
    assert capfd.readouterr().out == ""


def test_oa_logs_no_error_at_an_infeasible_assignment(caplog):
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], domain=pyo.Integers, bounds=(0, 9))
    m.disc = pyo.Constraint(expr=m.n[0] ** 2 + m.n[1] ** 2 <= 12)
    m.cost = pyo.Objective(expr=-2 * m.n[0] - m.n[1])
    m.n.set_values({0: 9, 1: 9})
    results = pyo.SolverFactory("sonc_oa").solve(m, init_strategy="initial_binary")
    assert_solved(m, results, -7)
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


@pytest.mark.parametrize("solver", ALL)
def test_an_error_in_a_callback_leaves_the_model_as_it_was(solver):
    def fail(*_):
        raise RuntimeError("the user's")

    model, _ = small_model(solver)
    before = printed(model)
    with pytest.raises(RuntimeError, match="the user's"):
        pyo.SolverFactory(solver).solve(model, call_after_subproblem_feasible=fail)
    assert printed(model) == before


@pytest.mark.parametrize("solver", ALL)
def test_tee_prints_and_gives_the_logger_back(solver, capsys):
    logger = logging.getLogger("the user's")
    logger.handlers = handlers = [logging.NullHandler()]
    pyo.SolverFactory(solver).solve(small_model(solver)[0], tee=True, logger=logger)
    assert "Subproblem Type" in capsys.readouterr().out
    assert (logger.handlers, logger.level) == (handlers, logging.NOTSET)


@pytest.mark.parametrize("solver", ALL)
def test_no_time_at_all(solver):
    model, optimum = small_model(solver)
    results = pyo.SolverFactory(solver).solve(model, time_limit=0)
    assert results.solver.termination_condition == Termination.maxTimeLimit
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound


@pytest.mark.parametrize("solver", ALL)
def test_the_time_limit_reaches_the_subproblems(solver, monkeypatch):
    limits, solve = [], job.solve_translation

    def spy(translation, config, deadline, *rest):
        limits.append(deadline.remaining())
        return solve(translation, config, deadline, *rest)

    monkeypatch.setattr(job, "solve_translation", spy)
    pyo.SolverFactory(solver).solve(small_model(solver)[0], time_limit=500.5)
    assert limits
    assert max(limits) < 500.5


@pytest.mark.parametrize("solver", ALL)
@pytest.mark.parametrize("keeps_point", [False, True])
def test_an_unfinished_subproblem_proves_nothing(solver, keeps_point, monkeypatch):
    solve = job.solve_translation

    def timed_out(translation, *rest):
        nothing = Answer(Status.TIME_LIMIT, -translation.sign * math.inf)
        answer = solve(translation, *rest) if keeps_point else nothing
        return replace(answer, status=nothing.status, bound=nothing.bound)

    monkeypatch.setattr(job, "solve_translation", timed_out)
    m = two_wells()
    # Without circuits or branching, no relaxation closes the gap on this.
    m.y, m.z = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(-2, 2))
    m.b = pyo.Var(domain=pyo.Binary)
    m.cost.expr += (m.y * m.z) ** 2 - 2 * m.y * m.z + m.y**4 - 2 * m.y**2 + m.z**4 - m.z**2 + m.b
    if solver == "sonc_oa":
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    results = pyo.SolverFactory(solver).solve(m, sonc=False, time_limit=60)
    expected = Termination.feasible if keeps_point else Termination.noSolution
    assert results.solver.termination_condition == expected
    assert results.problem.lower_bound <= -34  # the objective at x = 2, y = z = 1


@pytest.mark.parametrize("solver", ["sonc_gloa", "sonc_goa"])
@pytest.mark.parametrize(
    ("claim", "ending"),
    [(Termination.error, Termination.solverFailure), (Termination.maxTimeLimit,) * 2],
)
def test_a_failed_master_proves_nothing(solver, claim, ending, monkeypatch):
    failure = mip_solver.MipAnswer(claim, -math.inf, False)
    monkeypatch.setattr(mip_solver.MipSolver, "solve", lambda *_: failure)
    model, optimum = small_model(solver)
    results = pyo.SolverFactory(solver).solve(model)
    assert results.solver.termination_condition == ending
    assert results.problem.lower_bound <= optimum


@pytest.mark.parametrize(
    ("solver", "limit"),
    [
        ("sonc_gloa", "iterlim"),
        ("sonc_lbb", "iterlim"),
        ("sonc_goa", "iteration_limit"),
        ("sonc_oa", "iteration_limit"),
    ],
)
def test_iteration_limit(solver, limit):
    model, optimum = small_model(solver)
    results = pyo.SolverFactory(solver).solve(model, **{limit: 0})
    assert results.solver.termination_condition == Termination.maxIterations
    assert results.problem.lower_bound <= optimum


@pytest.mark.parametrize("solver", ALL)
def test_ctrl_c_ends_the_run_with_valid_bounds(solver):
    model, optimum = small_model(solver)
    results = pyo.SolverFactory(solver).solve(
        model, call_before_subproblem_solve=lambda *_: signal.raise_signal(signal.SIGINT)
    )
    assert results.solver.termination_condition == Termination.userInterrupt
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound


def market_split():
    """Far too hard for any MIP solver. The planted point costs 0."""
    generator = np.random.default_rng(0)
    weights, planted = generator.integers(100, size=(7, 60)), generator.integers(2, size=60)
    m = pyo.ConcreteModel()
    m.x, m.short = pyo.Var(range(60), domain=pyo.Binary), pyo.Var(range(7), bounds=(0, 3000))
    m.rows = pyo.ConstraintList()
    for i, row in enumerate(weights):
        m.rows.add(sum(int(w) * m.x[k] for k, w in enumerate(row)) + m.short[i] == row @ planted)
    m.cost = pyo.Objective(expr=sum(m.short.values()))
    return m


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["highs", "appsi_highs", "sonc_bb", *GUROBIS])
def test_ctrl_c_stops_a_master(name, monkeypatch):
    """It has no time limit, so it ends only if Ctrl-C reaches it, at whatever moment."""
    if "gurobi" in name:
        pytest.importorskip("gurobipy")
    run = mip_solver.run_solver
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    monkeypatch.setattr(mip_solver, "run_solver", lambda *a: (timer.start(), run(*a))[1])
    results = pyo.SolverFactory("sonc_goa").solve(market_split(), mip_solver=name, sonc=False)
    assert results.solver.termination_condition == Termination.userInterrupt
    assert results.problem.lower_bound <= 0 <= results.problem.upper_bound


@pytest.mark.parametrize("solver", ALL)
def test_suffixes_and_variables_with_their_names(solver):
    model, optimum = small_model(solver)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.rc = pyo.Var(bounds=(0, 1))
    assert_solved(model, pyo.SolverFactory(solver).solve(model, options="rel_gap=1e-5"), optimum)


def test_what_a_callback_tightens_holds_for_one_subproblem():
    def tighten(solver, subproblem, block):
        pyo.TransformationFactory("sonc.bound").apply_to(subproblem, method="lp", tighten=True)

    model = hyperbola()
    results = pyo.SolverFactory("sonc_gloa").solve(
        model,
        init_algorithm="custom_disjuncts",
        custom_init_disjuncts=[[model.side.disjuncts[1]]],
        call_before_subproblem_solve=tighten,
    )
    assert_solved(model, results, 3)


@pytest.mark.parametrize("solver", ["sonc_gloa", "sonc_goa", "sonc_oa"])
@pytest.mark.parametrize("name", [*GUROBIS, "appsi_highs", "sonc_bb"])
def test_other_mip_solvers(solver, name):
    if "gurobi" in name:
        pytest.importorskip("gurobipy")
    model, optimum = KNOWN_MINLPS["nonconvex 4" if solver != "sonc_oa" else "simple"]
    model = model()
    options = {"force_subproblem_nlp": True} if solver == "sonc_gloa" else {}
    results = pyo.SolverFactory(solver).solve(model, mip_solver=name, time_limit=120, **options)
    assert_solved(model, results, optimum)


def test_the_masters_of_two_threads_take_turns(monkeypatch):
    run, running, overlaps = mip_solver.run_solver, threading.Lock(), []

    def watched(*arguments):
        overlaps.append(running.locked())
        with running:
            return run(*arguments)

    def solve(solver):
        model, optimum = small_model(solver)
        return model, pyo.SolverFactory(solver).solve(model), optimum

    monkeypatch.setattr(mip_solver, "run_solver", watched)
    with ThreadPoolExecutor(2) as pool:
        for outcome in list(pool.map(solve, ["sonc_gloa", "sonc_goa"])):
            assert_solved(*outcome)
    assert overlaps and not any(overlaps)


def test_lbb_with_gurobi():
    pytest.importorskip("gurobipy")
    model, optimum = random_gdp(1)
    assert_solved(model, pyo.SolverFactory("sonc_lbb").solve(model, mip_solver="gurobi"), optimum)


def test_gdpopts_callbacks_see_the_master_and_the_subproblem():
    calls = []

    def forbid_the_left(solver, master, block):
        block.no_good_cuts.add(block.disjunct_list[0].binary_indicator_var == 0)

    def recorder(step):
        return lambda solver, m, block: calls.append(
            (step, [d.indicator_var.value for d in block.disjunct_list], m.x.value)
        )

    model = hyperbola()
    results = pyo.SolverFactory("sonc_gloa").solve(
        model,
        call_before_discrete_problem_solve=forbid_the_left,
        call_after_discrete_problem_solve=recorder("master"),
        call_before_subproblem_solve=recorder("before"),
        call_after_subproblem_solve=recorder("after"),
        call_after_subproblem_feasible=recorder("feasible"),
    )
    assert_solved(model, results, 3 + 2 / 3)
    steps = ["master", "before", "after", "feasible"]
    assert [call[:2] for call in calls[:4]] == [(step, [False, True]) for step in steps]
    assert calls[3][2] == pytest.approx(3)


@pytest.mark.parametrize("solver", ["sonc_goa", "sonc_oa"])
def test_mindtpys_callbacks(solver):
    calls = []
    names = ["after_main_solve", "before_subproblem_solve"]
    names += ["after_subproblem_feasible", "after_subproblem_solve"]

    def recorder(name):
        return lambda m: calls.append((name, m.MindtPy_utils.discrete_variable_list[0].fixed))

    callbacks = {f"call_{name}": recorder(name) for name in names}
    pyo.SolverFactory(solver).solve(KNOWN_MINLPS["simple"][0](), **callbacks)
    assert calls[:4] == [(name, name != "after_main_solve") for name in names]


@pytest.mark.parametrize(
    "start", ["set_covering", "max_binary", "fix_disjuncts", "custom_disjuncts"]
)
def test_gdpopts_ways_to_start(start):
    build, optimum = KNOWN_GDPS["hyperbola"]
    model, chosen = build(), []
    left, right = model.side.disjuncts
    left.indicator_var, right.indicator_var = False, True
    solver = pyo.SolverFactory("sonc_gloa")
    results = solver.solve(
        model,
        init_algorithm=start,
        custom_init_disjuncts=[[right]],
        call_before_subproblem_solve=lambda _, m, block: chosen.append(
            block.disjunct_list[1].indicator_var.value
        ),
    )
    assert_solved(model, results, optimum)
    assert solver.initialization_iteration >= 1
    assert chosen[0] or start in ("set_covering", "max_binary")


@pytest.mark.parametrize("solver", ["sonc_goa", "sonc_oa"])
@pytest.mark.parametrize(
    "options",
    [
        {"init_strategy": "max_binary"},
        {"init_strategy": "initial_binary"},
        {"add_no_good_cuts": True},
        {"add_slack": True},
        {"calculate_dual_at_solution": True},
    ],
    ids=str,
)
def test_mindtpys_options(solver, options):
    build, optimum = KNOWN_MINLPS["simple"]
    model = build()
    assert_solved(model, pyo.SolverFactory(solver).solve(model, **options), optimum)


def test_oa_starts_from_the_feasibility_pump():
    build, optimum = KNOWN_MINLPS["simple"]
    model = build()
    assert_solved(model, pyo.SolverFactory("sonc_oa").solve(model, init_strategy="FP"), optimum)


def test_oa_trusts_a_model_that_is_declared_convex(capsys):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(-3, 3)), pyo.Var(domain=pyo.Integers, bounds=(-3, 3))
    m.cost = pyo.Objective(expr=m.x**4 + m.x**2 * m.n**2 + m.n**4 - 6 * m.x - 10 * m.n)
    for is_assumed in (False, True):
        results = pyo.SolverFactory("sonc_oa").solve(m, assume_convex=is_assumed, tee=True)
        assert_solved(m, results, -13)
        assert ("closes the gap" in capsys.readouterr().out) is not is_assumed


def test_a_loose_gap_never_lifts_the_bound_past_the_optimum():
    model, optimum = random_minlp(1)
    results = pyo.SolverFactory("sonc_goa", rel_gap=0.5).solve(model)
    assert results.solver.termination_condition == Termination.optimal
    assert results.problem.lower_bound - 1e-6 <= optimum <= results.problem.upper_bound + 1e-6


@pytest.mark.parametrize("solver", ALL)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limt": 1}, "Did you mean 'time_limit'"),
        ({"time_limit": -1}, "'time_limit' cannot be -1"),
        ({"rel_gap": math.nan}, "cannot be nan"),
        ({"nlp_solver": "ipopt"}, "'nlp_solver' cannot be 'ipopt'"),
        ({"mip_solver": "no_such_solver"}, "'no_such_solver' is not available"),
        ({"nlp_solver_args": {"gap": 1}}, "unknown option 'gap'"),
    ],
)
def test_bad_options(solver, options, message):
    with pytest.raises(pyomo_sonc.OptionError, match=message):
        pyo.SolverFactory(solver).solve(hyperbola(), **options)


@pytest.mark.parametrize("solver", ALL)
def test_an_external_function_is_refused_by_name(solver):
    model = hyperbola()
    model.law = pyo.ExternalFunction(math.gamma)
    model.growth = pyo.Constraint(expr=model.law(model.x + 1) <= 1)
    with pytest.raises(pyomo_sonc.ModelError, match="'growth'"):
        pyo.SolverFactory(solver).solve(model)
    assert model.x.value is None


def test_pyomos_own_options_are_untouched():
    assert GDP_GLOA_Solver.CONFIG.nlp_solver == "couenne"
    assert "sonc" not in MindtPy_OA_Solver.CONFIG
    with pytest.raises(ValueError, match="sonc_bb"):
        MindtPy_OA_Solver.CONFIG({"nlp_solver": "sonc_bb"})
