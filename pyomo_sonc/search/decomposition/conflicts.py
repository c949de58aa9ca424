"""Widen one assignment that is no good to a whole box of them."""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyomo_sonc.search.decomposition.regions import Regions, Restriction

_WORK = 0.5  # a wider conflict saves subproblems, each of which costs about this much


def widest_conflict(
    regions: Regions, assignment: Mapping[int, int], enough: float
) -> tuple[Restriction, float] | None:
    """As few limits on the assigned variables as still give a bound of `enough`, and that bound.

    None if the relaxation does not reach it even with all of them fixed.
    """
    root = regions.root
    conflict = {column: (float(value), float(value)) for column, value in assignment.items()}
    bound = regions.within(root, conflict).bound
    if bound < enough:
        return None
    stop = regions.relaxation.work + _WORK
    # Zeros go first: most of them follow from the ones in their disjunction.
    for column in sorted(assignment, key=lambda column: assignment[column] != 0):
        value = assignment[column]
        ranges = [(-math.inf, math.inf)]
        if root.lower[column] < value < root.upper[column]:
            ranges += [(-math.inf, value), (value, math.inf)]
        for wider in ranges if regions.relaxation.work < stop else ():
            trial = regions.within(root, {**conflict, column: wider}).bound
            if trial >= enough:
                conflict[column], bound = wider, trial
                break
    return conflict, bound
