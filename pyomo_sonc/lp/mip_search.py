"""A short run of HiGHS's MIP solver, for the sake of its points alone."""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple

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
from pyomo_sonc.support.interruption import run_aside

STALL_SHARE = 0.15
"""Of a time limit, for one LP or MIP of a heuristic. HiGHS can stall with no work to count."""

_HUGE = 1e10  # as a bound it says nothing, and spoils the solver's presolve
_WIDEST_ROW = 1e7  # beside its largest term, a smaller one is lost in the solver's tolerance
_ROOT_BUDGETS = 5  # to stop at the root is to lose all, as the points come from the dives below it
_FINISHED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
_OPTIONS = {
    "mip_rel_gap": 2e-3,  # the MIP is only a model of the problem, and seldom a closer one
    # These serve a proof.
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,  # a larger pool only slows the rounds of cuts at the root
    **INTERRUPTIBLE_MIP,
}


class ScaledMIP(NamedTuple):
    """Its points times `scale` are in the first units, and so is its cost times `cost_scale`."""

    lp: LinearProgram
    integer: Bools
    scale: Floats
    cost_scale: float


class MIPPoints(NamedTuple):
    """What a run has found, best first, and its work."""

    points: list[Floats]
    is_finished: bool
    work: float


def scaled_mip(lp: LinearProgram, integer: Bools) -> ScaledMIP:
    """A relaxation whose numbers a MIP solver can bear: tiny terms are taken at their worst."""
    count = len(lp.row_lower)
    size = np.maximum(np.abs(lp.lower), np.abs(lp.upper))
    # Values lie anywhere between 1 and the bound, so the scale is halfway.
    scale = _power_of_two(np.where(integer | (size == 0.0) | np.isinf(size), 1.0, np.sqrt(size)))
    lower, upper = lp.lower / scale, lp.upper / scale
    row, column = np.repeat(np.arange(count), np.diff(lp.start)), lp.column
    value = lp.value * scale[column]
    size = np.abs(value) * (lower < upper)[column]
    largest, least = np.zeros(count), np.full(count, math.inf)
    np.maximum.at(largest, row, size)
    is_kept = size * _WIDEST_ROW > largest[row]
    np.minimum.at(least, row[is_kept], size[is_kept])
    is_moved = ~is_kept & (value != 0.0)
    ends = value[is_moved] * lower[column[is_moved]], value[is_moved] * upper[column[is_moved]]
    unit = _power_of_two(np.where(largest > 0.0, np.sqrt(largest * least), math.inf))
    low = (lp.row_lower - np.bincount(row[is_moved], np.maximum(*ends), count)) / unit
    high = (lp.row_upper - np.bincount(row[is_moved], np.minimum(*ends), count)) / unit
    low, high = (
        np.where(abs(low) < _HUGE, low, -math.inf),
        np.where(abs(high) < _HUGE, high, math.inf),
    )
    is_row = (largest > 0.0) & ((low > -math.inf) | (high < math.inf))
    is_kept &= is_row[row]
    start = np.append(0, np.cumsum(np.bincount(row[is_kept], minlength=count)[is_row]))
    cost = lp.cost * scale
    cost_scale = float(_power_of_two(max(np.abs(cost[lower < upper]).max(initial=0.0) / 1e5, 1.0)))
    scaled = LinearProgram(
        cost / cost_scale,
        np.where(lower > -_HUGE, lower, -math.inf), np.where(upper < _HUGE, upper, math.inf),
        start.astype(np.int32), column[is_kept].astype(np.int32), (value / unit[row])[is_kept],
        low[is_row], high[is_row], lp.enough / cost_scale,
    )  # fmt: skip
    return ScaledMIP(scaled, integer, scale, cost_scale)


def _power_of_two(size: Floats | float) -> Floats:
    return np.exp2(np.rint(np.log2(size)))


def search_mip(mip: ScaledMIP, budget: float, seed: int, deadline: Deadline) -> MIPPoints:
    """Points that cost less than the LP's `enough`. The work is counted, so a run repeats."""
    lp, whole, deadline = mip.lp, deadline, deadline.share(STALL_SHARE)
    highs = new_solver(
        **_OPTIONS, objective_bound=lp.enough, random_seed=seed, time_limit=deadline.remaining()
    )
    size = np.count_nonzero((lp.lower < lp.upper)[lp.column])
    points: list[Floats] = []
    stopped, at_root, below = threading.Event(), 2e-3 + 4e-6 * len(lp.value), 0.0
    if deadline.expired() or not load(highs, lp, 0.0, mip.integer.astype(np.int32)):
        return MIPPoints([], False, at_root)

    def watch(event: Any) -> None:
        """HiGHS calls about once for each round of cuts, and for each node."""
        nonlocal at_root, below
        if event.data_out.mip_node_count == 0:
            at_root += 2.5e-6 * size
        else:
            below += 3e-4 + 3.5e-7 * size
        is_spent = at_root > _ROOT_BUDGETS * budget or below > budget * (1 if points else 2)
        if is_spent or stopped.is_set() or deadline.expired():
            event.interrupt()

    highs.cbMipInterrupt.subscribe(watch)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: points.append(np.array(event.data_out.mip_solution))
    )
    has_ended = run_aside(lambda: run_on_one_thread(highs), stopped.set, deadline, GRACE_SECONDS)
    is_finished = has_ended and highs.getModelStatus() in _FINISHED
    if is_finished and not points and highs.getSolution().value_valid:  # it was an LP
        points.append(np.array(highs.getSolution().col_value))
    better = [point * mip.scale for point in points[::-1] if lp.cost @ point < lp.enough]
    has_stalled = deadline.expired() and not whole.expired()
    return MIPPoints(better, is_finished, max(at_root + below, has_stalled * deadline.elapsed()))
