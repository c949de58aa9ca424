"""Repairs a point at which a function's argument is at the edge of its domain.

There the feasibility tolerance is not harmless: -1e-17 has no square root, 1e-8 has one of
1e-4, and x * log(x) has no value at 0, though it tends to one.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.gradient import gradient
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE
from pyomo_sonc.translate.translation import Translation

_MARGINS = (0.0, 1e-15, 1e-12, 1e-9)  # the least that survives rounding costs the objective least
_NEWTON_STEPS = 30  # at a double root each only halves the distance
_MOST_SUMS = 50  # each step on a sum evaluates every definition
_LEAST_LOG = 1e-9  # a logarithmic mean keeps seven digits here, and none at 1e-16


def has_lost_its_digits(translation: Translation, point: Floats) -> bool:
    """Whether some (a - b) / log(a / b) is so near 0 / 0 that the model's own value is noise."""
    means = [edge for edge in translation.edges if edge.call.function == "logmean"]
    values = translation.problem.extended(point) if means else []
    return any(
        guard.value(values) > 0.5 and abs(values[call.argument] - 1.0) < _LEAST_LOG
        for call, guard in means
    )


def within_domains(translation: Translation, point: Floats) -> Iterator[Floats]:
    """Nearby points at which each such argument is at its edge, or inside by a growing margin."""
    problem = translation.problem
    values = problem.extended(point) if translation.edges else []
    ends = {
        call.argument: (end, inwards)
        for call, guard in translation.edges
        if guard.value(values) > 0.5
        for end, inwards in zip(call.domain(), (1.0, -1.0), strict=True)
        if abs(values[call.argument] - end) < FEASIBILITY_TOLERANCE
    }
    if not ends or sum(argument >= problem.size for argument in ends) > _MOST_SUMS:
        return
    movable = np.array([v is not None and v.is_numeric_type() for v in translation.variables])
    movable &= ~problem.integer
    for margin in _MARGINS:
        point = point.copy()
        for argument, (end, inwards) in ends.items():
            target = end + inwards * margin
            if argument >= problem.size:
                point = _moved(problem, point, movable, Polynomial.variable(argument), target)
            elif movable[argument]:
                box = problem.box
                point[argument] = min(max(target, box.lower[argument]), box.upper[argument])
        yield point


def _moved(
    problem: Problem, point: Floats, movable: Bools, base: Polynomial, target: float
) -> Floats:
    """Newton's method on base = target, by the shortest steps that stay in the box."""
    lower, upper = problem.box.lower, problem.box.upper
    shortfall = target - base.value(problem.extended(point))
    for _ in range(_NEWTON_STEPS):
        slopes = np.array(gradient(problem, base, point))
        slopes *= movable & np.where(slopes * shortfall > 0, point < upper, point > lower)
        if not 0 < (squared := float(slopes @ slopes)) < np.inf:
            break
        trial = np.clip(point + slopes * (shortfall / squared), lower, upper)
        remaining = target - base.value(problem.extended(trial))
        if not abs(remaining) < abs(shortfall):
            break
        point, shortfall = trial, remaining
    return point
