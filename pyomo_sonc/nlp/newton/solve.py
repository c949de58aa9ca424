"""A local solve in two phases: first meet the rows, and then descend."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.newton.barrier import BarrierMethod
from pyomo_sonc.nlp.newton.restoration import NEAR, Restoration
from pyomo_sonc.nlp.newton.slack_form import SlackForm
from pyomo_sonc.nlp.program import Program
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.interruption import run_aside
from pyomo_sonc.tolerances import SEARCH_TOLERANCE

_GRACE = 0.2  # seconds for the last iteration; a factorisation that takes longer is left behind
_NEARLY = 1e-4  # a descent may mend a miss this small, which is a row at its tip or its rounding
_WARM_GAP = 0.03  # enough to leave the bounds that no longer bind, and too little to leave a valley
_SECONDS_PER_WORK = 0.6  # what the parts count, fitted to the time of whole solves
_LAST_STEPS = 30  # to meet the rows again after a descent; a few, unless they are degenerate


class Aim(NamedTuple):
    """What a local solve is for. The other methods always seek a minimum from scratch."""

    descends: bool = True
    """If not, it only looks for a point nearby that meets the rows."""
    cutoff: float = math.inf
    """A minimum above it is of no interest."""
    escapes: int = 0
    """How often to go on from a point at which the rows cannot be met any better."""
    is_warm: bool = False
    """Whether the start is the minimum of a similar program, which is to stay in its valley."""


MINIMUM = Aim()


class NewtonResult(NamedTuple):
    point: Floats
    has_converged: bool
    work: float


def solve_by_newton(
    program: Program,
    start: Floats,
    lower: Floats,
    upper: Floats,
    deadline: Deadline,
    iterations: int,
    aim: Aim,
) -> NewtonResult:
    """Once it has met the rows, it returns no point that misses them."""
    point, has_converged, work, own = start, False, 0.0, Deadline(None, deadline)
    form, grace = SlackForm(program, lower, upper), Deadline()

    @np.errstate(all="ignore")
    def run() -> None:
        nonlocal point, has_converged, work
        restoration = Restoration(form)
        point = restoration.persist(start, aim.escapes, own, iterations)
        if aim.descends and (first_miss := form.worst_miss(point)) <= _NEARLY and not own.expired():
            first_value = program.objective(point)
            method = BarrierMethod(form, point, _WARM_GAP if aim.is_warm else 1.0)
            found = method.solve(aim.cutoff, own, iterations)
            # The way back to the rows is short, and without it the whole descent is lost.
            found = restoration.solve(found, NEAR, grace, _LAST_STEPS)
            is_met = form.worst_miss(found) <= max(first_miss, SEARCH_TOLERANCE)
            has_converged, work = is_met and method.has_converged, method.work
            if is_met and (first_miss > SEARCH_TOLERANCE or program.objective(found) < first_value):
                point = found
        work += restoration.work

    try:
        run_aside(run, own.interrupt, deadline, _GRACE)
    finally:
        grace.interrupt()
    return NewtonResult(point, has_converged, 4e-4 + _SECONDS_PER_WORK * (work + form.work))
