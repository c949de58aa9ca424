"""Round a fractional point in steps, with a solve after each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.lp.backend import Basis, LPStatus, usual_work
from pyomo_sonc.lp.mip_search import STALL_SHARE
from pyomo_sonc.lp.simplex.backend import SimplexBackend
from pyomo_sonc.search.heuristics.integers.linear_model import LinearModel
from pyomo_sonc.search.heuristics.integers.trials import Trial, Trials
from pyomo_sonc.support.deadline import Deadline

Solve = Callable[[Floats, Box, Deadline], Trial]
"""From a start, within a box, without integrality."""

_WHOLE = 1e-4  # an interior-point method ends about this far from a bound
_NOISE = 0.02  # on the order of rounding, so that no two dives are alike
_MOST_FAILURES = 60  # after these a new dive, which starts with the dead ends, does better
_MEMORY = 0.6  # of the dead ends, from dive to dive; with all of them the dives come to be alike
_NEAR = 2  # steps; a dive that gets no further than this past its last dead end is still in it
_LAST_STEPS = 4  # a dive that persists never rounds more than one part in so many at once


def dive(
    trials: Trials,
    box: Box,
    trial: Trial,
    solve: Solve,
    threshold: float,
    steps: int,
    deadline: Deadline,
) -> Iterator[None]:
    """Go on from a solve in the box. A fraction above the threshold is rounded up.

    A step that fails is taken again with fewer variables, and at last the other way. While there
    is no incumbent, a dive by LPs then goes back to where that variable still has a value.
    """
    persists = isinstance(solve, LinearSolves) and trials.incumbent.point is None
    failures_left = _MOST_FAILURES if persists else 2 + steps // 3
    trials.dead_ends *= _MEMORY if persists else 1.0
    path: list[tuple[Box, Trial]] = []
    stuck, depth, back = np.zeros(0, int), -_NEAR, 1
    while not deadline.expired():
        yield
        point = trial.point
        shares = trials.ordered_sets.concentrated(point, threshold)
        order, wanted = _rounding(trials, box, shares, threshold)
        fractional = order[np.abs(shares[order] - np.rint(shares[order])) > _WHOLE]
        batch, left = stuck if len(stuck) else fractional, steps - len(path)
        left = max(left, _LAST_STEPS) if persists else left
        if not (left > 0 and failures_left > 0 and len(batch) and trial.value < math.inf):
            inner = trials.rounder.fixed(box, order, wanted, deadline)
            trials.complete_in(inner, point, deadline, trial.is_minimum)
            return
        decisions = np.where(trials.is_alternative[batch], shares[batch], 1.0).sum()
        batch, is_turned = batch[: max(1, math.ceil(decisions / left))], False
        while True:
            inner = trials.rounder.fixed(box, batch, wanted, deadline)
            found = None if inner is None else solve(point, inner, deadline)
            if inner is not None and found is not None and found.value < trials.incumbent.cutoff:
                path.append((box, trial))
                box, trial, stuck = inner, found, stuck[:0]
                break
            failures_left -= 1
            if is_turned or deadline.expired() or (inner is None and len(batch) == 1):
                if trials.incumbent.point is not None or (persists and not path):
                    return
                if persists:
                    trials.dead_ends[batch] += 1.0
                    # One dead end after another shows that their cause lies further back.
                    back = 2 * back if len(path) <= depth + _NEAR else 1
                    depth, kept = len(path), max(0, len(path) - back)
                    (box, trial), stuck, path = path[kept], batch, path[:kept]
                else:  # a local solve's failure proves nothing, so the rounding is tried
                    failures_left = 0
                break
            if len(batch) == 1:
                is_up = wanted[batch] >= np.minimum(point[batch] + _WHOLE, box.upper[batch])
                wanted[batch], is_turned = wanted[batch] + np.where(is_up, -1.0, 1.0), True
            batch = batch[: max(1, len(batch) // 3)]
            yield


def _rounding(trials: Trials, box: Box, point: Floats, threshold: float) -> tuple[Ints, Floats]:
    """The free integers, the least doubtful first, and the value wanted for each.

    Those that have ended earlier dives go before them, while the others can still give way.
    An alternative is chosen and never dropped, since the others give way to it by propagation.
    """
    free = trials.integers[box.lower[trials.integers] < box.upper[trials.integers]]
    floor, is_alternative = np.floor(point[free] + _WHOLE), trials.is_alternative[free]
    fraction, wanted = point[free] - floor, point.copy()
    wanted[free] = np.where(is_alternative, 1.0, floor + (fraction > threshold))
    doubt = np.where(fraction > threshold, 1.0 - fraction, 0.5 * fraction / threshold)
    doubt = np.where(is_alternative, 1.0 - point[free], doubt)
    if trials.incumbent.point is None:
        doubt -= trials.dead_ends[free]
    return free[np.argsort(doubt + _NOISE * trials.random.random(len(free)))], wanted


class LinearSolves:
    """Solves a linear model's LP on one box after another, each from the last basis."""

    def __init__(self, trials: Trials, model: LinearModel) -> None:
        self._trials, self._mip, self._backend = trials, model.program(math.inf), SimplexBackend()
        self._basis: Basis | None = None

    def __call__(self, start: Floats, box: Box, deadline: Deadline) -> Trial:
        (lp, _, scale, cost_scale), integers = self._mip, self._trials.integers
        lp.lower[integers], lp.upper[integers] = box.lower[integers], box.upper[integers]
        own = deadline.share(STALL_SHARE)
        result = self._backend.solve(lp, self._basis, own)
        work = 0.5 * result.work or 0.7 * usual_work(lp, result.iterations)
        self._trials.work += max(work, own.elapsed()) if own.expired() else work
        if result.claim is not LPStatus.SOLVED or result.point is None:
            return Trial(start, math.inf)
        self._basis = result.basis
        value = cost_scale * float(lp.cost @ result.point) + self._trials.lifted.offset
        return Trial(scale * result.point, value)
