"""Repairs a point at which the base of a root is close to 0.

There the feasibility tolerance is not harmless: a base of -1e-12 has no square root, and one of
1e-8 has a root that is 1e-4 away from an auxiliary variable of 0.
"""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.gradient import gradient
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE
from pyomo_sonc.translate.translation import Translation

_NEAR_ZERO = 100 * FEASIBILITY_TOLERANCE
_NEWTON_STEPS = 30
_MOST_ROOTS = 50


def with_roots_repaired(translation: Translation, point: Floats) -> list[Floats]:
    """Nearby points at which each such base is its root's power, plus a growing margin."""
    problem = translation.problem
    values = problem.extended(point) if translation.roots else []
    edges = [
        (base, power.value(values))
        for base, power, guard in translation.roots
        if guard.value(values) > 0.5 and base.value(values) < _NEAR_ZERO
    ]
    edges = [(base, target) for base, target in edges if base.value(values) != target]
    if not 0 < len(edges) <= _MOST_ROOTS:
        return []
    movable = np.array([v is not None and v.is_numeric_type() for v in translation.variables])
    points = []
    for margin in (0.0, 1e-15, 1e-12):
        for base, target in edges:
            point = _moved(problem, point, movable & ~problem.integer, base, target + margin)
        points.append(point)
    return points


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
