"""The tree's own LP and branching rules, lent to a heuristic. No bound of theirs is kept."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_sonc.relax.cut_loop import NODE_LIMITS, CutLoop, NodeState
from pyomo_sonc.relax.cut_pool import WarmStart
from pyomo_sonc.search.branching.brancher import Brancher
from pyomo_sonc.search.branching.pseudocosts import Pseudocosts
from pyomo_sonc.search.node import Node
from pyomo_sonc.support.deadline import Deadline


class BorrowedTree:
    """Leaves the tree's cuts, pseudocosts and count of work as it found them."""

    def __init__(self, cut_loop: CutLoop, brancher: Brancher) -> None:
        self.cut_loop, self._brancher, self._relaxation = cut_loop, brancher, cut_loop.relaxation
        self.variables = cut_loop.lifted.columns.variables
        self.root_cuts: WarmStart | None = None
        """None until the root is solved."""
        self._work, self._learnt = 0.0, Pseudocosts(self.variables)

    def take_work(self) -> float:
        """The work since the last call."""
        work, self._work = self._work, 0.0
        return work

    def bound(self, node: Node, cutoff: float, deadline: Deadline) -> NodeState:
        """A node without a warm start must lie in the box that the tree is at."""
        with self._borrowed():
            return self._bound(node, cutoff, deadline)

    def expand(self, node: Node, cutoff: float, deadline: Deadline) -> tuple[NodeState, list[Node]]:
        """The node's box after bounding, and its children, the more promising first."""
        with self._borrowed(), self._brancher.aside(self._learnt):
            box = self._bound(node, cutoff, deadline)
            if node.origin is not None:
                self._brancher.pseudocosts.learn(node.origin, box.bound, cutoff)
            if box.bound >= cutoff:
                return box, []
            return box, self._brancher.branch(box, node.depth, cutoff, deadline) or []

    def _bound(self, node: Node, cutoff: float, deadline: Deadline) -> NodeState:
        if node.warm_start is not None:
            self._relaxation.restore(node.warm_start)
        box = NodeState(node.bound, *self.cut_loop.lifted.ranges(node.lower, node.upper))
        return self.cut_loop.bound(box, cutoff, NODE_LIMITS, deadline)

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        relaxation = self._relaxation
        cuts, work = relaxation.save(), relaxation.work
        try:
            yield
        finally:
            relaxation.restore(cuts)
            self._work += relaxation.work - work
            relaxation.work = work
