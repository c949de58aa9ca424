"""What the heuristics for integers have in common."""

from __future__ import annotations

from collections.abc import Iterator

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_MIP_WORK = 4e-4  # of a MIP's root, for each column
_TURN = 0.1  # work; enough for a cheap dive to end before a dear heuristic begins


class IntegerHeuristic(Heuristic):
    """Searches the root's box, and takes no more from a node than its LP point."""

    needs_node = False
    share = 1.0

    def __init__(self, context: HeuristicContext) -> None:
        self._context, self._trials = context, context.trials
        self._incumbent, self._random = context.incumbent, context.trials.random
        self._calls = 0
        self._steps: Iterator[None] | None = None

    @classmethod
    def detect(cls, context: HeuristicContext) -> IntegerHeuristic | None:
        box = context.problem.box
        return cls(context) if (context.problem.integer & (box.lower < box.upper)).any() else None

    def least_work(self) -> float:
        return _MIP_WORK * len(self._trials.lifted.columns)

    def run(self, box: NodeState, deadline: Deadline) -> float:
        if self._steps is None:
            whole = self._trials.columns_of(self._context.root_box)
            guide = None if box.solution is None else box.solution.point
            self._steps = iter(()) if whole is None else self.search(whole, guide, deadline)
        work = 0.0
        while self._steps is not None and work < _TURN:
            if next(self._steps, True):
                self._steps, self._calls = None, self._calls + 1
            work += self._trials.take_work()
        return work

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        """It yields between its dear steps, so that the other heuristics get their turns."""
        raise NotImplementedError
