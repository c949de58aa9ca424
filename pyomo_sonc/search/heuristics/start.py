"""A local solve from the values that the model came with."""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.nlp.local_solver import GUESS_ITERATIONS, THOROUGH_ITERATIONS
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_ITERATIONS = 100  # more than later solves get, as this one starts far from any optimum


class LocalStart(Heuristic):
    """Runs once, before the root."""

    name = "start"
    share = 0.0

    def __init__(self, context: HeuristicContext) -> None:
        self._context = context

    @classmethod
    def detect(cls, context: HeuristicContext) -> LocalStart:
        return cls(context)

    def open(self, start: Floats, budget: float, deadline: Deadline) -> float:
        context = self._context
        # Integers that nobody chose seldom leave a point, let alone a good one.
        is_guess = (context.problem.integer & np.logical_not(context.is_given)).any()
        iterations = THOROUGH_ITERATIONS if np.any(context.is_given) else _ITERATIONS
        return context.sub_nlp.polish(start, deadline, GUESS_ITERATIONS if is_guess else iterations)

    def run(self, box: NodeState, deadline: Deadline) -> float:
        return 0.0


def starting_point(start: Floats | None, lower: Floats, upper: Floats) -> Floats:
    """The user's values, and the nearest to 0 where there is none."""
    point = np.zeros(len(lower)) if start is None else np.nan_to_num(start, posinf=0, neginf=0)
    return np.minimum(np.maximum(point, lower), upper)
