"""Runs one of Pyomo's MIP solvers so that Ctrl-C reaches both it and the decomposition."""

from __future__ import annotations

import importlib.util
import logging
import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.suffix import active_import_suffix_generator

from pyomo_sonc.plugins.sonc_bb.solver import SoncSolver
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.interruption import run_aside

_HIGHS_LOGGERS = ("pyomo.contrib.solver.solvers.highs", "pyomo.contrib.appsi.solvers.highs")
_TURN = threading.Lock()
_LOOK_SECONDS = 0.05  # a delay that nobody notices after Ctrl-C


@contextmanager
def own_turn(deadline: Deadline) -> Iterator[bool]:
    """Whether this thread may use a solver now; False if the deadline passes while it waits.

    Pyomo's interfaces redirect the process's output, and two that overlap deadlock.
    """
    while not _TURN.acquire(timeout=_LOOK_SECONDS):
        if deadline.expired():
            yield False
            return
    try:
        yield True
    finally:
        _TURN.release()


def new_solver(name: str) -> Any:
    if name == "gurobi" and importlib.util.find_spec("gurobipy"):
        name = "gurobi_direct"  # the interface through files cannot be asked to stop
    return pyo.SolverFactory(name)


def run_solver(
    name: str, solver: Any, model: Any, keywords: Mapping[str, Any], deadline: Deadline
) -> Any:
    """The results of `solver.solve`."""
    if isinstance(solver, SoncSolver):
        solver._outer_deadline = deadline
    with _suffixes_hidden(model):
        if "highs" in name or "gurobi" in name:
            return _run_aside(solver, model, keywords, deadline, "highs" in name)
        return solver.solve(model, **keywords)


def _run_aside(
    solver: Any, model: Any, keywords: Mapping[str, Any], deadline: Deadline, is_highs: bool
) -> Any:
    """In the main thread, HiGHS would hold up Ctrl-C and Gurobi would keep it for itself."""
    from pyomo_sonc.lp.highs import own_thread_pool

    results, stopped = [], threading.Event()
    if not hasattr(solver, "_solver_model"):  # gurobi_direct_v2 keeps none to tell to stop
        solver._callback = lambda own, _: stopped.is_set() and own.terminate()

    def work() -> None:
        with own_thread_pool() if is_highs else nullcontext():
            results.append(solver.solve(model, **keywords))

    def stop() -> None:
        if deadline.expired() and not deadline.interrupted:
            return  # at its own time limit, the solver also reports a bound
        stopped.set()
        with suppress(Exception):  # its model may not be there yet, or no longer
            own = solver._solver_model
            (own.cancelSolve if is_highs else own.terminate)()

    def is_told(_: logging.LogRecord) -> bool:
        return not stopped.is_set()  # Pyomo warns that it does not know HiGHS's "interrupted"

    with ExitStack() as filters:
        for logger in map(logging.getLogger, _HIGHS_LOGGERS):
            logger.addFilter(is_told)
            filters.callback(logger.removeFilter, is_told)
        if not is_highs and importlib.util.find_spec("gurobipy"):
            from pyomo_sonc.lp.gurobi import errors_with_text

            filters.enter_context(errors_with_text(work))
        run_aside(work, stop, deadline, math.inf)
    return results[0]


@contextmanager
def _suffixes_hidden(model: Any) -> Iterator[None]:
    """A MILP has no duals, and Pyomo's interfaces take anything under these names for a suffix."""
    for _, suffix in list(active_import_suffix_generator(model)):
        suffix.deactivate()
    attributes = vars(model)
    hidden = {name: attributes.pop(name) for name in ("dual", "rc", "slack") if name in attributes}
    try:
        yield
    finally:
        attributes.update(hidden)
