"""What keeps the start of a script quick."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from long_solves import wait_until
from processes import ENVIRONMENT, python

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.search import warm_up
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.kernels import loader, lock

SCRIPT = """
import sys
import pyomo.environ as pyo
import pyomo_sonc

def loaded():
    heavy = "cvxpy distributed gurobipy matplotlib numba scipy.stats".split()
    print(*(name for name in heavy if name in sys.modules))

loaded()
model = pyo.ConcreteModel()
model.x = pyo.Var()
model.cost = pyo.Objective(expr=model.x**6 - model.x**3)
pyo.SolverFactory("sonc_bb").solve(model)
loaded()

from pyomo.common.dependencies import scipy
print(scipy.stats.norm.cdf(0))
"""
COLD_KERNELS = """
import gc
import numba.core.dispatcher
import pyomo_sonc.search.root.root_bound
import pyomo_sonc.search.solve
from pyomo_sonc.search.warm_up import ensure_compiled

ensure_compiled()
kernels = [k for k in gc.get_objects() if issubclass(type(k), numba.core.dispatcher.Dispatcher)]
ours = [k for k in kernels if k.__module__.startswith("pyomo_sonc")]
assert ours
print("cold:", *(k.__name__ for k in ours if not k.signatures))
"""
TOY = """
import os, time
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc.support.kernels.loader import KernelLoader

@kernel
def inverse(x):
    return 1.0 / x

def exercise():
    while not os.path.exists(os.environ["GO"]) and os.path.exists(__file__):
        time.sleep(0.05)
    inverse(1.0)

LOADER = KernelLoader(exercise, "import toy; toy.LOADER.wait(None)")
"""
TOY_SCRIPT = """
import toy
from pyomo_sonc.support.deadline import Deadline
toy.LOADER.start_at_once(Deadline())
print(toy.inverse(0.0), len(toy.inverse.signatures))
"""
SWITCH = """
import pyomo.environ as pyo
import pyomo_sonc
from pyomo_sonc.support import compiled
from pyomo_sonc.support.kernels import loader

def solve():
    m = pyo.ConcreteModel()
    x, y = m.x, m.y = pyo.Var(), pyo.Var()
    m.height = pyo.Objective(expr=4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4)
    results = pyo.SolverFactory("sonc_bb").solve(m, time_limit=60)
    print(round(m.height(), 4), results.extra_info.status, compiled.kernels_are_compiled())

loader.kernels_are_cached, loader._run_in_background = bool, len
solve()
loader._INTERPRETED_SECONDS = 1.5 * pyomo_sonc.search.warm_up._LOADER._interpreted_seconds
solve()
"""


def test_heavy_libraries_load_only_when_they_are_used():
    done = python("-c", SCRIPT)
    assert done.stdout.splitlines() == ["", "numba", "0.5"], done.stderr


def test_the_warm_up_leaves_no_kernel_to_compile_on_the_clock():
    done = python("-c", COLD_KERNELS)
    assert done.stdout.split() == ["cold:"], done.stderr


def test_a_script_ends_while_its_kernels_are_still_to_be_compiled(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)
    settings = {"GO": str(tmp_path / "go"), "NUMBA_CACHE_DIR": "cache"}
    try:
        done = python("-c", TOY_SCRIPT, cwd=tmp_path, env=ENVIRONMENT | settings)
    finally:
        (tmp_path / "go").touch()
    assert done.stdout.split() == ["inf", "0"], done.stderr
    assert wait_until(lambda: list(tmp_path.glob("cache/*/toy.inverse*.nbc")))


def test_a_solve_starts_interpreted_and_goes_on_compiled():
    warm_up.ensure_compiled()
    done = python("-W", "error", "-c", SWITCH)
    assert done.stdout.splitlines() == ["-1.0316 optimal False", "-1.0316 optimal True"], (
        done.stderr
    )


@pytest.mark.parametrize(
    ("size", "limit", "expected"),
    [(2, None, "start_at_once"), (2, 60, "start_at_once"), (2, 300, "wait"), (300, None, "wait")],
)
def test_only_a_small_model_without_a_long_limit_starts_at_once(size, limit, expected, monkeypatch):
    chosen = []
    monkeypatch.setattr(warm_up._LOADER, "is_ready", False)
    for name in ("start_at_once", "wait"):
        monkeypatch.setattr(warm_up._LOADER, name, lambda _, name=name: chosen.append(name))
    objective = Polynomial.sum(map(Polynomial.variable, range(size)))
    box = Box(np.zeros(size), np.ones(size))
    problem = Problem(objective, (), box, np.zeros(size, bool), ("x",) * size)
    warm_up.prepare_kernels(problem, Deadline(limit))
    assert chosen == [expected]


@pytest.mark.skipif(os.name != "posix", reason="the other process locks with fcntl")
def test_the_wait_for_another_process_is_off_the_clock_and_ends_on_ctrl_c(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loader, "kernels_are_cached", bool)
    with lock.turn_to_compile():
        (path,) = tmp_path.glob("*/*.lock")
    program = f"import fcntl; fcntl.lockf(f := open({str(path)!r}, 'w'), fcntl.LOCK_EX); input('!')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as other:
        assert other.stdout.read(1) == b"!"
        waiter, deadline, readings = loader.KernelLoader(list, ""), Deadline(100), []

        def sleep(_):
            readings.append(deadline.remaining())
            if len(readings) == 2:
                deadline.interrupt()

        with monkeypatch.context() as patch, pytest.raises(loader.CompilationInterrupted):
            patch.setattr(loader.time, "sleep", sleep)
            waiter.wait(deadline)
        assert readings[0] == readings[1] > 0 and not waiter.is_ready
        other.kill()
    waiter.wait(None)
    assert waiter.is_ready
