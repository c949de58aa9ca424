"""Ctrl-C gives an answer and leaves no process, and a run with one thread repeats."""

import itertools
import json
import math
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from long_solves import GRID, endless, fit, python, sonc_bb, spread, wait_until
from numba import njit

import pyomo_sonc
from pyomo_sonc.lp import highs
from pyomo_sonc.lp.backend import LinearProgram, LPStatus
from pyomo_sonc.nlp import local_solver, sqp
from pyomo_sonc.nlp.held_ctrl_c import HeldCtrlC
from pyomo_sonc.nlp.program import NonlinearProgram
from pyomo_sonc.search import warm_up
from pyomo_sonc.search.checkpoint import checkpoints
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.node import NodeQueue
from pyomo_sonc.support.deadline import Deadline, ctrl_c_interrupts
from pyomo_sonc.translate.translation import translate

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(autouse=True)
def default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def test_a_second_ctrl_c_raises():
    deadline = Deadline()
    with ctrl_c_interrupts(deadline):
        press_ctrl_c()
        assert deadline.expired() and deadline.within(10).interrupted
        with pytest.raises(KeyboardInterrupt):
            press_ctrl_c()


def test_the_programs_own_handler_is_left_alone():
    calls, deadline = [], Deadline()
    signal.signal(signal.SIGINT, lambda *_: calls.append(1))
    with ctrl_c_interrupts(deadline):
        press_ctrl_c()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert calls == [1] and not deadline.expired()


def market_split():
    """Linear, so it goes to the MIP solver, and far too hard for it. x = planted costs 0."""
    generator = np.random.default_rng(0)
    weights, planted = generator.integers(100, size=(7, 60)), generator.integers(2, size=60)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), domain=pyo.Binary)
    m.short = pyo.Var(range(7), domain=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for i, row in enumerate(weights):
        m.rows.add(sum(int(w) * m.x[k] for k, w in enumerate(row)) + m.short[i] == row @ planted)
    m.objective = pyo.Objective(expr=sum(m.short.values()))
    return m


@pytest.mark.parametrize("lp_solver", ["highs", "gurobi"])
@pytest.mark.parametrize(("build", "feasible"), [(lambda: spread(6), -13 / 36), (market_split, 0)])
def test_ctrl_c_returns_the_incumbent_and_a_bound(build, feasible, lp_solver, monkeypatch):
    if lp_solver == "gurobi":
        pytest.importorskip("gurobipy")
    update, timer = Monitor.update, threading.Timer(0.02, press_ctrl_c)

    def press_in_mid_search(self, nodes, *others, **named):
        if nodes > 3 and timer.ident is None:
            timer.start()
        update(self, nodes, *others, **named)

    monkeypatch.setattr(Monitor, "update", press_in_mid_search)
    m = build()
    results = sonc_bb(m, lp_solver=lp_solver, time_limit=60)
    assert results.solver.termination_condition == pyo.TerminationCondition.userInterrupt
    assert -math.inf < results.problem.lower_bound <= feasible + 1e-9
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.objective))


needs_uno = pytest.mark.skipif(sqp.unopy is None, reason="needs Uno")
WITHIN_UNO = [(HeldCtrlC, "reclaim"), (NonlinearProgram, "hessian_entries")]
"""Uno's own handler is in place before the first of these, and ours at the second."""


def press_at_first_call(monkeypatch, owner, name):
    original, calls = getattr(owner, name), itertools.count()

    def pressing(*arguments):
        if next(calls) == 0:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    warm_up.ensure_compiled()
    monkeypatch.setattr(owner, name, pressing)


@needs_uno
@pytest.mark.parametrize("moment", WITHIN_UNO)
def test_ctrl_c_within_a_local_solve_ends_the_search(moment, monkeypatch):
    press_at_first_call(monkeypatch, *moment)
    assert sonc_bb(spread(5), node_limit=3).extra_info.status == "interrupted"


@needs_uno
@pytest.mark.parametrize("moment", WITHIN_UNO)
@pytest.mark.parametrize("in_thread", [False, True])
def test_ctrl_c_within_a_local_solve_reaches_the_program(moment, in_thread, monkeypatch):
    problem = translate(spread(5)).problem
    start = np.array(problem.extended(np.linspace(0.1, 0.9, problem.size)))
    arguments = start, problem.box.lower, problem.box.upper, Deadline()
    solve = local_solver.LocalSolver(problem).solve
    press_at_first_call(monkeypatch, *moment)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as pool:
        pool.submit(solve, *arguments).result() if in_thread else solve(*arguments)
        wait_until(lambda: False, seconds=20)


def test_a_mip_solver_that_does_not_stop_is_left_to_end_by_itself(monkeypatch):
    """As HiGHS does within a sub-MIP."""
    released, run = threading.Event(), highs.run_on_one_thread

    def deaf_run(solver):
        def hold(event):
            if event.data_out.mip_node_count > 3 and not released.is_set():
                press_ctrl_c()
                released.wait(300)

        solver.cbMipInterrupt.subscribe(hold)
        run(solver)

    warm_up.ensure_compiled()
    monkeypatch.setattr(highs, "run_on_one_thread", deaf_run)
    m = market_split()
    try:
        results = sonc_bb(m)
    finally:
        released.set()
    assert results.extra_info.status == "interrupted"
    assert -math.inf < results.problem.lower_bound <= 1e-9 < pyo.value(m.objective)


def test_a_large_lp_is_broken_off():
    size, generator = 1000, np.random.default_rng(0)
    columns = (np.arange(size)[:, None] + [0, 7, 91]) % size
    lp = LinearProgram(
        -generator.random(size), np.zeros(size), np.ones(size),
        np.arange(0, 3 * size + 1, 3, np.int32), columns.ravel().astype(np.int32),
        0.5 + generator.random(3 * size), np.full(size, -math.inf), np.ones(size),
    )  # fmt: skip

    class InterruptedSoon(Deadline):
        looks = 0

        def remaining(self):
            self.looks += 1
            return math.inf if self.looks < 3 else 0.0

    backend = highs.HighsBackend()
    stopped, whole = (backend.solve(lp, None, d) for d in (InterruptedSoon(), Deadline()))
    assert stopped.claim is LPStatus.FAILED and whole.claim is LPStatus.SOLVED
    assert 0 < stopped.iterations < whole.iterations / 2


def test_compilation_is_broken_off(monkeypatch):
    kernel = njit(lambda x: x + 1)
    monkeypatch.setattr(warm_up._LOADER, "is_ready", False)
    monkeypatch.setattr(warm_up, "_exercise_kernels", lambda: (press_ctrl_c(), kernel(1)))
    assert sonc_bb(fit()).extra_info.status == "interrupted"
    assert not kernel.signatures and kernel(1) == 2


def working_child(process):
    """The worker process, once it has been sent a unit."""

    def is_working():
        assert process.poll() is None, process.stderr.read()
        children = psutil.Process(process.pid).children()
        return children and children[0].num_threads() >= 3 and children[0]  # it has its sender

    child = wait_until(is_working)
    time.sleep(0.3)
    return child


def test_ctrl_c_at_the_command_line(tmp_path):
    model, saved = tmp_path / "endless.pip", tmp_path / "endless.ckpt"
    pyomo_sonc.write_pip(endless(), model)
    words = "solve", model, "--json", "--threads", 2, "--checkpoint", saved
    with python("-m", "pyomo_sonc", *words) as process:
        child = working_child(process)
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate(timeout=240)
    answer = json.loads(output)
    assert (process.returncode, answer["status"], errors) == (130, "interrupted", "")
    assert answer["bound"] <= GRID and answer["objective"] < 0 and answer["variables"]
    assert not child.is_running()
    resumed = sonc_bb(pyomo_sonc.read_pip(model), checkpoint=saved, node_limit=0).problem
    assert (resumed.lower_bound, resumed.upper_bound) == (answer["bound"], answer["objective"])


SCRIPT = """
from long_solves import endless, sonc_bb
from test_interrupts import trace
print(trace(), flush=True)
sonc_bb(endless(), threads=2)
"""


def trace():
    """A digest of the nodes in the order in which they leave the queue, and of the answers."""
    warm_up.ensure_compiled()
    boxes, pop = [], NodeQueue.pop
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NodeQueue, "pop", lambda queue: boxes.append(pop(queue)) or boxes[-1])
        runs = [sonc_bb(m, node_limit=25, seed=3) for m in (fit(), spread(5))]
    numbers = [x for node in boxes for x in (node.bound, *node.lower, *node.upper)]
    numbers += [x for run in runs for x in (run.problem.lower_bound, run.problem.upper_bound)]
    assert len(boxes) > 20
    return hash(tuple(numbers))


def test_a_plain_script_repeats_a_run_and_its_workers_die_with_it(tmp_path):
    script = tmp_path / "no_main_guard.py"
    script.write_text(SCRIPT)
    with python(script, PYTHONHASHSEED="12345") as process:
        assert process.stdout.readline() == f"{trace()}\n"
        child = working_child(process)
        process.kill()
        wait_until(lambda: has_ended(child))
        assert process.stdout.read() == ""  # the worker did not run the script again


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_saving_and_other_threads_do_not_change_a_run(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_SHORTEST_INTERVAL", 0.0)
    m = spread(5)
    plain = sonc_bb(m.clone(), node_limit=20)
    with ThreadPoolExecutor(1) as pool:
        saved = pool.submit(sonc_bb, m, node_limit=20, checkpoint=tmp_path / "c").result()
    assert saved.problem.lower_bound == plain.problem.lower_bound
    assert saved.extra_info.nodes == plain.extra_info.nodes
