"""Compile the kernels, or load them from numba's cache, before any clock runs."""

from __future__ import annotations

import sys
import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numba.core import event

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.presolve.simplify import presolve
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.lifting.calls import call_curvatures
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.search.branching.brancher import Brancher
from pyomo_sonc.search.branching.pseudocosts import Pseudocosts
from pyomo_sonc.search.heuristics.interface import HeuristicContext
from pyomo_sonc.search.heuristics.multistart import Multistart
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.root.root_node import first_bound
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.shortcuts.elimination import sum_over_subsets
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.collector import collector_paused
from pyomo_sonc.support.deadline import Deadline

_NO_CACHE = "to keep them for later runs, set NUMBA_CACHE_DIR to a folder that can be written"
_LOCK = threading.Lock()
_READY = threading.Event()


class _Announcer(event.Listener):
    """Says once that kernels are being compiled."""

    def __init__(self) -> None:
        self._has_spoken = False

    def on_start(self, compilation: Any) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            is_cached = compilation.data["dispatcher"].stats.cache_path is not None
            advice = "later runs reuse them" if is_cached else _NO_CACHE
            print(f"pyomo_sonc: compiling its kernels; {advice}.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


class CompilationInterrupted(BaseException):
    """Not an `Exception`, which numba would take for a failure to find types."""


class _Stopper(event.Listener):
    """Compiling takes far longer than Ctrl-C may, so it is broken off between two passes."""

    def __init__(self, deadline: Deadline | None) -> None:
        self._deadline, self._thread = deadline, threading.current_thread()

    def on_start(self, _: Any) -> None:
        is_ours = threading.current_thread() is self._thread
        if is_ours and self._deadline is not None and self._deadline.interrupted:
            raise CompilationInterrupted

    def on_end(self, _: Any) -> None:
        pass


def ensure_compiled(deadline: Deadline | None = None) -> None:
    """Make every kernel ready, and give the time that it took back to the deadline."""
    if _READY.is_set():
        return
    started = time.perf_counter()
    with (
        _LOCK,
        collector_paused(),  # which would take a twelfth of numba's time
        event.install_listener("numba:compile", _Announcer()),
        event.install_listener("numba:run_pass", _Stopper(deadline)),
        np.errstate(all="ignore"),
    ):
        if not _READY.is_set():
            _exercise_kernels()
            _READY.set()
    if deadline is not None:
        deadline.refund(time.perf_counter() - started)


def _exercise_kernels() -> None:
    x, y, z = map(Polynomial.variable, range(3))
    constraints = (Constraint(x + y, -np.inf, 1.0),)
    objective = x**4 + y**4 + z**4 - 3 * x * y - x * x + x * z * y + 0.1 * x
    box = Box(np.full(3, -2.0), np.full(3, 2.0))
    problem = Problem(objective, constraints, box, np.zeros(3, dtype=bool), ("x", "y", "z"))
    settings, deadline = Settings(), Deadline()
    tree = Tree(Incumbent(presolve(problem), settings), settings)
    context = HeuristicContext(tree.incumbent, tree.relaxation, tree.sub_nlp, 0, box)
    Multistart(context).run(None, deadline)
    tree.solve_root(deadline)
    # With no cutoff, so that there is a box to split however strong the root has become.
    cut_loop = CutLoop(tree.relaxation, circuits=True)
    whole = NodeState(-np.inf, *tree.lifted.ranges(box.lower, box.upper))
    first_bound(cut_loop, whole, np.inf, deadline)
    Brancher(cut_loop, tree.pseudocosts).branch(whole, 0, np.inf, deadline)
    sum_over_subsets(np.zeros(2))
    # Free columns, whose multipliers need a repair.
    free = LiftedProblem(replace(problem, objective=-x - y))
    Relaxation(free, HighsBackend()).minimise_objective(
        *free.ranges(box.lower[:0], box.upper[:0]), deadline
    )
    wave = replace(problem, objective=Polynomial.variable(3) + x, definitions=(Call("sin", 0),))
    LocalSolver(wave).solve(np.zeros(4), box.lower, box.upper, deadline)
    cut_loop = CutLoop(Relaxation(LiftedProblem(wave), tree.relaxation.backend), circuits=False)
    whole = NodeState(-np.inf, *cut_loop.lifted.ranges(box.lower, box.upper))
    first_bound(cut_loop, whole, np.inf, deadline)
    call_curvatures(cut_loop.lifted.calls.defining, whole.lower, whole.upper, np.zeros(1))
    Brancher(cut_loop, Pseudocosts(4)).branch(whole, 0, np.inf, deadline)
    cubic = replace(problem, objective=Polynomial.variable(3), definitions=(x * y * z,))
    lifted = LiftedProblem(cubic, centred=1)
    lifted.fit_rows(*lifted.ranges(box.lower, box.upper))
