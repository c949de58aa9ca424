"""Find the auxiliary variables of a point that is known only in the model's own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.search.outcome import Outcome
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

Solve = Callable[[Problem, Settings, Deadline], Outcome]

# The point is feasible only to a tolerance, so it may have to move to be found at all.
_RADII = (0.0, 0.01 * FEASIBILITY_TOLERANCE, 10 * FEASIBILITY_TOLERANCE)
# The model's variables decide nearly all the others, so propagation leaves little to search.
_NODES = 200


def completions(
    point: Floats, problem: Problem, deadline: Deadline, solve: Solve
) -> Iterator[Floats]:
    """Points to try in turn, with a value for each NaN. None of them is checked."""
    is_known, box = ~np.isnan(point), problem.box
    if is_known.all():
        yield point
        return
    point = np.clip(point, box.lower, box.upper)
    for radius in _RADII:
        reach = np.where(problem.integer, 0.0, radius * np.maximum(1.0, np.abs(point)))
        near = Box(np.fmax(point - reach, box.lower), np.fmin(point + reach, box.upper))
        found = solve(replace(problem, box=near), Settings(node_limit=_NODES), deadline).point
        if found is not None:
            yield found
