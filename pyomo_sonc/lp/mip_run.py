"""A run of HiGHS's MIP solver that takes turns with its caller, and so loses nothing by a pause."""

from __future__ import annotations

import concurrent.futures
import math
import threading
from typing import Any

import highspy
import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.lp.highs import (
    GRACE_SECONDS,
    INTERRUPTIBLE_MIP,
    load,
    new_solver,
    run_on_one_thread,
)
from pyomo_sonc.support.deadline import Deadline

_LOOK_SECONDS = 0.05  # well within what Ctrl-C may take
_OPTIONS = {
    "mip_rel_gap": 0.0,
    # On rows of tangents, strong branching and cuts below the root cost more than they save.
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    **INTERRUPTIBLE_MIP,
}


class MIPRun:
    """Seeks points that cost less than the LP's `enough`. It must be closed.

    HiGHS has a thread of its own, which waits in a callback while it is the caller's turn.
    """

    def __init__(
        self, lp: LinearProgram, integer: Bools, deadline: Deadline, **options: Any
    ) -> None:
        self.bound = -math.inf
        """HiGHS's word, and at most `enough`."""
        self.has_ended = False
        self.nodes = 0
        self.work = 5e-3 + 1e-5 * len(lp.value)
        self._lp, self._integer, self._deadline = lp, integer, deadline
        self._points: list[Floats] = []
        self._pause_at, self._least_cost = 0.0, lp.enough
        self._is_closed = False
        self._solvers_turn, self._callers_turn = threading.Semaphore(0), threading.Semaphore(0)
        self._highs = new_solver(
            **_OPTIONS | options, objective_bound=lp.enough, time_limit=deadline.remaining()
        )
        pool = concurrent.futures.ThreadPoolExecutor(1)
        self._running = pool.submit(self._run)
        pool.shutdown(wait=False)

    def advance(self, work: float) -> list[Floats]:
        """Go on for this much work, or until there are new points. The best comes first."""
        self._pause_at, self._points = self.work + work, []
        self._solvers_turn.release()
        while not self._callers_turn.acquire(timeout=_LOOK_SECONDS):
            if self._deadline.expired():
                return []
        if self.has_ended:
            self._running.result()
        return self._points[::-1]

    def close(self) -> None:
        self._is_closed = True
        self._solvers_turn.release()
        concurrent.futures.wait([self._running], GRACE_SECONDS)

    def _run(self) -> None:
        highs, lp = self._highs, self._lp
        try:
            self._solvers_turn.acquire()
            if self._is_closed or not load(highs, lp, 0.0, self._integer.astype(np.int32)):
                return
            highs.cbMipInterrupt.subscribe(self._watch)
            highs.cbMipImprovingSolution.subscribe(self._keep)
            run_on_one_thread(highs)
            status = highs.getModelStatus()
            if status == highspy.HighsModelStatus.kInfeasible:
                self.bound = lp.enough
            elif status == highspy.HighsModelStatus.kOptimal:
                self.bound = min(highs.getInfo().mip_dual_bound, lp.enough)
                self._take(np.array(highs.getSolution().col_value))  # presolve tells of none
        finally:
            self.has_ended = True
            self._callers_turn.release()

    def _watch(self, event: Any) -> None:
        """HiGHS calls about once for each LP, and those at the root come with rounds of cuts."""
        told, size = event.data_out, len(self._lp.value)
        self.nodes = told.mip_node_count
        self.work += 3e-4 + 1e-7 * size if self.nodes else 1e-3 + 2e-6 * size
        if math.isfinite(told.mip_dual_bound):
            self.bound = min(told.mip_dual_bound, self._lp.enough)
        if (self._points or self.work > self._pause_at) and not self._is_closed:
            self._callers_turn.release()
            self._solvers_turn.acquire()
        if self._is_closed or self._deadline.expired():
            event.interrupt()

    def _keep(self, event: Any) -> None:
        self._take(np.array(event.data_out.mip_solution))

    def _take(self, point: Floats) -> None:
        if (cost := float(self._lp.cost @ point)) < self._least_cost:
            self._least_cost = cost
            self._points.append(point)
