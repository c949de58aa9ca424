"""Room in the rows for numbers that were rounded before they reached us."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE, NEAR_MISS, SEARCH_TOLERANCE

_SHARE_OF_SIZE = 1e-11  # what the search lets a point miss a large row by
_DOUBT_OF_ONE = 2.0**-51  # a constant's doubt is this share of the terms that went into it
_MOST = 0.4 * FEASIBILITY_TOLERANCE  # a point of the widened row must still pass on the model
_DOUBTS = 5  # in a huge row, the search lets a point miss by 1e-15 of terms that cancel in pairs


def rounding_in(number: float) -> float:
    """By how much a row with this constant may be missed at a point that was judged feasible."""
    return 256 * unrounded.doubt_of(number)  # 1e-13 of the sizes that went into it


def with_slack(
    problem: Problem, constants: Mapping[int, Sequence[float]], has_computed_values: bool
) -> tuple[Constraint, ...]:
    """The rows, wider where their sides are in more doubt than the proofs' own margins cover.

    A solver's point meets its rows only nearly. Once some of its values are fixed, no other point
    may meet them any better, so every row that those values can reach gets that much room.
    `constants` has the numbers that were summed in a row, whose doubt is lost if they cancel.
    """
    is_whole = set(problem.integer.nonzero()[0].tolist())

    def widened(place: int, row: Constraint) -> Constraint:
        summed = constants.get(place, ())
        row = row.allowing_residue_of(sum(map(abs, summed))) if summed else row
        sides = [side for side in (row.lower, row.upper) if math.isfinite(side)]
        doubt = max(map(unrounded.doubt_of, sides), default=0.0)
        if has_computed_values:
            doubt = max(doubt, sum(map(unrounded.doubt_of, summed)))
        if not (doubt or has_computed_values) or not row.body.degree():
            return row
        size = max(map(abs, sides), default=0.0)
        unit = min(1.0, max(map(abs, row.body.terms.values())))
        slack = doubt if doubt > 0.1 * NEAR_MISS * max(size, unit) else 0.0
        if has_computed_values and row.name and (doubt or not row.body.variables() <= is_whole):
            rounding = _SHARE_OF_SIZE * size + max(map(rounding_in, sides), default=0.0)
            # The point was judged at the row's scale before its fixed terms became constants.
            scale = max(unit, min(1.0, doubt / _DOUBT_OF_ONE))
            slack += min(2 * SEARCH_TOLERANCE * scale + rounding, max(_MOST, _DOUBTS * doubt))
        return replace(row, lower=row.lower - slack, upper=row.upper + slack) if slack else row

    return tuple(widened(place, row) for place, row in enumerate(problem.constraints))
