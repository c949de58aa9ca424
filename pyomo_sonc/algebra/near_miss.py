"""By how much a constraint must be missed before that proves anything."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_sonc.algebra.polynomial import ONE
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.tolerances import LARGEST_NEAR_MISS, NEAR_MISS

_ACCEPTED_SHARE = 4e-12  # of a large side; the incumbent lets twice this pass for rounding

LARGEST_FACTOR = 1e3
"""A row times a factor inherits its margin times the factor's size, up to this.

Rounded data is off by far less than its margin, and a factor may have no bound at all.
"""


def near_miss(constraint: Constraint) -> float:
    """`NEAR_MISS` of the row's scale, but well within what a point may miss it by."""
    terms = constraint.body.terms
    unit = min(1.0, max((abs(c) for monomial, c in terms.items() if monomial), default=1.0))
    sides = [s - terms.get(ONE, 0.0) for s in (constraint.lower, constraint.upper)]
    side = max((abs(s) for s in sides if math.isfinite(s)), default=0.0)
    accepted = min(LARGEST_NEAR_MISS, max(LARGEST_NEAR_MISS * unit, _ACCEPTED_SHARE * side))
    return min(NEAR_MISS * max(side, unit), accepted)


def loosened(problem: Problem) -> Problem:
    """The problem that must have no point, if this one is to be called infeasible."""
    margins = map(near_miss, problem.constraints)
    constraints = tuple(
        replace(c, lower=c.lower - margin, upper=c.upper + margin)
        for c, margin in zip(problem.constraints, margins, strict=True)
    )
    return replace(problem, constraints=constraints)
