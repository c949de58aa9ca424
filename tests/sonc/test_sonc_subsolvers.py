"""Clarabel, cvxpy and the covering LP may fail or lie. The bound must stay true."""

import signal
from types import SimpleNamespace

import clarabel
import cvxpy
import numpy as np
import pytest
from sonc_problems import FREE, INF, REFERENCE, problem, sparse_problem, x, y

from pyomo_sonc.sonc.conic.bound import conic_bound, conic_cuts
from pyomo_sonc.sonc.gp import simplex_covers
from pyomo_sonc.sonc.gp.bound import gp_bound
from pyomo_sonc.support.deadline import Deadline

# Each term at its worst gives -18. Each case comes with a value that no bound may pass.
BOXED = problem(x**4 + y**4 - 4 * x * y - x, [(-2, 2)] * 2, (-INF, x * y + y**2, 2))
CASES = [
    (BOXED, BOXED.objective.value([1.0, 1.0])),
    (REFERENCE["DIdW 4.2"][0], 0.4474),
    (REFERENCE["motzkin"][0], 0.0),
    REFERENCE["not SONC"],
]
RealSolver = clarabel.DefaultSolver


class PanicException(BaseException):
    """Named as the one that a Rust panic raises."""


def tamper_with_clarabel(monkeypatch, change, status=None):
    class Solver:
        def __init__(self, *arguments):
            self.real = RealSolver(*arguments)

        def set_termination_callback(self, callback):
            self.real.set_termination_callback(callback)

        def solve(self):
            found = self.real.solve()
            primal, dual = change(np.array(found.x)), change(np.array(found.z))
            return SimpleNamespace(
                x=primal,
                z=dual,
                status=status or found.status,
                obj_val=1e6,
                solve_time=0.0,
                iterations=1,
            )

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)
    leave_it_to_clarabel(monkeypatch)


def leave_it_to_clarabel(monkeypatch):
    monkeypatch.setattr("pyomo_sonc.sonc.conic.bound.coupled_proposal", lambda *_: None)


@pytest.mark.parametrize("seed", range(4))
def test_on_free_variables_the_coupled_lps_reach_clarabels_bound_alone(seed, monkeypatch):
    case = sparse_problem(FREE, 4 + 3 * seed, 40, seed)
    with monkeypatch.context() as patch:
        leave_it_to_clarabel(patch)
        expected = conic_bound(case, Deadline()).value
    monkeypatch.delattr(clarabel, "DefaultSolver")
    found = conic_bound(case, Deadline())
    assert found.finished
    assert -INF < found.value == pytest.approx(expected, rel=1e-6)


def noisy(values):
    return values * np.random.default_rng(0).uniform(0.5, 2, len(values))


LIES = {
    "noise": (noisy, "Solved"),
    "signs": (np.negative, "Solved"),
    "zeros": (np.zeros_like, "Solved"),
    "nan": (lambda values: values * np.nan, "Solved"),
    "huge": (lambda values: values * 1e300, "AlmostSolved"),
    "too short": (lambda values: values[:-1], "Solved"),
    "infeasible": (noisy, "PrimalInfeasible"),
    "unbounded": (noisy, "DualInfeasible"),
    "numerical error": (noisy, "NumericalError"),
}


@pytest.mark.parametrize("bound", [conic_bound, gp_bound])
@pytest.mark.parametrize("lie", LIES)
def test_a_lying_solver_gives_no_false_bound(bound, lie, monkeypatch):
    tamper_with_clarabel(monkeypatch, *LIES[lie])
    values = [bound(case, Deadline()).value for case, _ in CASES]
    assert all(value <= limit for value, (_, limit) in zip(values, CASES, strict=True))
    assert values[0] >= -18.001


@pytest.mark.parametrize("bound", [conic_bound, gp_bound])
@pytest.mark.parametrize("error", [RuntimeError, PanicException])
def test_a_crash_leaves_the_bound_from_ranges(bound, error, monkeypatch):
    def crash(_):
        raise error

    tamper_with_clarabel(monkeypatch, crash)
    found = bound(BOXED, Deadline())
    assert -18.001 <= found.value <= CASES[0][1]
    assert not conic_bound(CASES[1][0], Deadline()).finished
    assert conic_cuts(BOXED, Deadline(), 100) == ()


def test_gp_survives_cvxpy_and_the_covering_lp_failing(monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    assert -18.001 <= gp_bound(BOXED, Deadline()).value <= CASES[0][1]
    monkeypatch.setattr(simplex_covers, "linprog", lambda *_, **__: SimpleNamespace(x=None))
    assert gp_bound(BOXED, Deadline()).value == pytest.approx(-18)


def test_ctrl_c_inside_clarabels_callback_reaches_the_user(monkeypatch, capfd):
    class Interrupted(Deadline):
        armed = False

        def remaining(self):
            if self.armed:
                self.armed = False
                signal.raise_signal(signal.SIGINT)
            return 100.0

    deadline = Interrupted()

    class Solver:
        def __init__(self, *arguments):
            real = RealSolver(*arguments)
            self.solve, self._set = real.solve, real.set_termination_callback

        def set_termination_callback(self, callback):
            self._set(callback)
            deadline.armed = True

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            conic_bound(BOXED, deadline)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert capfd.readouterr().err == ""


def test_a_poor_solve_with_no_time_for_another_is_unfinished(monkeypatch):
    deadline, best = Deadline(), conic_bound(BOXED, Deadline()).value

    def use_up_the_time(values):
        deadline.remaining = lambda: 1e-6
        return noisy(values)

    tamper_with_clarabel(monkeypatch, use_up_the_time, "Solved")
    found = conic_bound(BOXED, deadline)
    assert found.value < best - 1e-3
    assert not found.finished
