"""Round a fractional point in steps, with a solve after each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.lp.backend import Basis, LPStatus, usual_work
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.lp.mip_search import STALL_SHARE
from pyomo_sonc.search.heuristics.integers.linear_model import LinearModel
from pyomo_sonc.search.heuristics.integers.trials import Trial, Trials
from pyomo_sonc.support.deadline import Deadline

Solve = Callable[[Floats, Box, Deadline], Trial]
"""From a start, within a box, without integrality."""

_WHOLE = 1e-4  # an interior-point method ends about this far from a bound
_NOISE = 0.02  # on the order of rounding, so that no two dives are alike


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

    A step that fails is taken again with fewer variables, and at last the other way.
    """
    failures_left = 2 + steps // 3
    while not deadline.expired():
        yield
        point = trial.point
        shares = trials.ordered_sets.concentrated(point, threshold)
        order, wanted = _rounding(trials, box, shares, threshold)
        fractional = order[np.abs(shares[order] - np.rint(shares[order])) > _WHOLE]
        if not (steps and failures_left > 0 and len(fractional) and trial.value < math.inf):
            inner = trials.rounder.fixed(box, order, wanted, deadline)
            trials.complete_in(inner, point, deadline, trial.is_minimum)
            return
        decisions = np.where(trials.is_alternative[fractional], shares[fractional], 1.0).sum()
        count, is_turned = math.ceil(decisions / steps), False
        while True:
            inner = trials.rounder.fixed(box, fractional[:count], wanted, deadline)
            found = None if inner is None else solve(point, inner, deadline)
            if inner is not None and found is not None and found.value < trials.incumbent.cutoff:
                box, trial, steps = inner, found, steps - 1
                break
            failures_left -= 1
            if is_turned or deadline.expired():
                if trials.incumbent.point is not None:
                    return
                steps = 0  # a local solve's failure proves nothing, so the rounding is tried
                break
            if count == 1:
                first, is_turned = fractional[0], True
                wanted[first] += -1.0 if wanted[first] > point[first] else 1.0
            count = max(1, count // 3)
            yield


def _rounding(trials: Trials, box: Box, point: Floats, threshold: float) -> tuple[Ints, Floats]:
    """The free integers, the least doubtful first, and the value wanted for each.

    An alternative is chosen and never dropped, since the others give way to it by propagation.
    """
    free = trials.integers[box.lower[trials.integers] < box.upper[trials.integers]]
    floor, is_alternative = np.floor(point[free] + _WHOLE), trials.is_alternative[free]
    fraction, wanted = point[free] - floor, point.copy()
    wanted[free] = np.where(is_alternative, 1.0, floor + (fraction > threshold))
    doubt = np.where(fraction > threshold, 1.0 - fraction, 0.5 * fraction / threshold)
    doubt = np.where(is_alternative, 1.0 - point[free], doubt)
    return free[np.argsort(doubt + _NOISE * trials.random.random(len(free)))], wanted


class LinearSolves:
    """Solves a linear model's LP on one box after another, each from the last basis."""

    def __init__(self, trials: Trials, model: LinearModel) -> None:
        self._trials, self._mip, self._backend = trials, model.program(math.inf), HighsBackend()
        self._basis: Basis | None = None

    def __call__(self, start: Floats, box: Box, deadline: Deadline) -> Trial:
        (lp, _, scale, cost_scale), integers = self._mip, self._trials.integers
        lp.lower[integers], lp.upper[integers] = box.lower[integers], box.upper[integers]
        own = deadline.share(STALL_SHARE)
        result = self._backend.solve(lp, self._basis, own)
        work = 0.7 * usual_work(lp, result.iterations)
        self._trials.work += max(work, own.elapsed()) if own.expired() else work
        if result.claim is not LPStatus.SOLVED or result.point is None:
            return Trial(start, math.inf)
        self._basis = result.basis
        value = cost_scale * float(lp.cost @ result.point) + self._trials.lifted.offset
        return Trial(scale * result.point, value)
