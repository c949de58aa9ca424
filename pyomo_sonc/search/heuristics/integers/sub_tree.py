"""Large neighbourhood search by branch-and-bound on the problem itself."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.search.heuristics.integers.base import IntegerHeuristic
from pyomo_sonc.search.heuristics.integers.neighbourhoods import Neighbourhoods
from pyomo_sonc.search.heuristics.interface import HeuristicContext
from pyomo_sonc.search.heuristics.whole_nodes import WholeNodes
from pyomo_sonc.search.node import Node, NodeQueue
from pyomo_sonc.support.deadline import Deadline

_BUDGET = 0.15  # for one neighbourhood: a hundred nodes, on a model of middling size
_LEAST_NODES = 30  # with fewer, hardly a dive reaches its end
_RINS_PERIOD = 3


class SubTree(IntegerHeuristic):
    """Unlike a MIP's, its relaxation follows the dive, and it has the tree's pseudocosts."""

    name = "sub_tree"
    share = 2.0

    def __init__(self, context: HeuristicContext) -> None:
        super().__init__(context)
        self._neighbourhoods, self._whole_nodes = Neighbourhoods(self._trials), WholeNodes(context)

    def is_ready(self) -> bool:
        return self._incumbent.point is not None and self._context.tree.root_cuts is not None

    def least_work(self) -> float:
        return 0.1 * super().least_work()

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        incumbent, tree, before = self._incumbent, self._context.tree, self._incumbent.cutoff
        guide = None if self._calls % _RINS_PERIOD else guide
        box = self._neighbourhoods.next(whole, guide, deadline)
        if box is None:
            return
        queue, nodes, spent = NodeQueue(tree.variables), 0, 0.0
        dive = [Node(-math.inf, box.lower, box.upper, 0, tree.root_cuts)]
        while dive or queue.bound() < incumbent.cutoff:
            if deadline.expired() or (spent > _BUDGET and nodes >= _LEAST_NODES):
                break
            state, children = tree.expand(
                dive[0] if dive else queue.pop(), incumbent.cutoff, deadline
            )
            work = tree.take_work()
            if state.bound < incumbent.cutoff:
                work += self._whole_nodes.run(state, deadline)
            dive = children[:1]
            for child in children[1:]:
                queue.push(child)
            self._trials.work += work
            nodes, spent = nodes + 1, spent + work
            yield
        is_finished = not dive and queue.bound() >= incumbent.cutoff
        self._neighbourhoods.adapt(incumbent.cutoff < before, is_finished)
