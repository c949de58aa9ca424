"""Fix integers at wanted values, as far as propagation lets them be."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.support.deadline import Deadline

_PASSES = 20  # with few, an empty box shows only some steps later, where it is hard to mend
_RESTARTS = 3  # a dead end that outlasts them is one for the MIP solver


class Rounder:
    """Takes and returns ranges of all columns, and changes none that it is given."""

    def __init__(self, lifted: LiftedProblem) -> None:
        self.work = 0.0
        self._lifted = lifted
        entries = lifted.rows.start[lifted.permanent_rows] + 6 * len(lifted.relations.result)
        self._sweep_work = 2e-5 + 1.5e-8 * entries

    def narrowed(self, box: Box, variables: Ints, lower: Floats, upper: Floats) -> Box | None:
        """With these ranges for the variables, and what follows; None if that is empty."""
        low, high = self._lifted.ranges(box.lower, box.upper)
        low[variables], high[variables] = lower, upper
        self.work += self._sweep_work
        return Box(low, high) if self._lifted.propagate(low, high, math.inf, _PASSES) else None

    def fixed(self, box: Box, order: Ints, wanted: Floats, deadline: Deadline) -> Box | None:
        """Fix the variables in turn, each as near as possible to its entry of `wanted`.

        One that is left no value goes to the front, where the others have to give way to it.
        """
        for _ in range(_RESTARTS):
            found, stuck = self._fixed_in_turn(box, order, np.rint(wanted), deadline)
            if stuck is None or stuck == order[0]:
                break
            order = np.append(stuck, order[order != stuck])
        return found

    def _fixed_in_turn(
        self, box: Box, order: Ints, wanted: Floats, deadline: Deadline
    ) -> tuple[Box | None, int | None]:
        """Propagation sweeps every row, so as many are fixed at once as conflicts allow."""
        count, detours = len(order), 0
        while len(order := order[box.lower[order] < box.upper[order]]):
            if deadline.expired():
                return None, None
            batch = order[:count]
            values = np.clip(wanted[batch], box.lower[batch], box.upper[batch])
            found = self.narrowed(box, batch, values, values)
            if found is not None:
                box, count, detours = found, 2 * len(batch), 0
            elif len(batch) > 1:
                count = max(1, len(batch) // 4)
            else:
                found, detours = self._without(box, batch, values), detours + 1
                if found is None or detours > _RESTARTS:
                    return None, int(batch[0])
                box = found
                detours *= bool(box.lower[batch[0]] < box.upper[batch[0]])
        return box, None

    def _without(self, box: Box, variable: Ints, value: Floats) -> Box | None:
        """The range above the value, since more is what most rows can bear, or else below."""
        for low, high in ((value + 1.0, box.upper[variable]), (box.lower[variable], value - 1.0)):
            if low <= high and (found := self.narrowed(box, variable, low, high)) is not None:
                return found
        return None
