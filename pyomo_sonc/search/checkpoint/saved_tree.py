"""The open nodes of one tree: to the boxes of a checkpoint, and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.presolve.simplify import Presolved
from pyomo_sonc.search.checkpoint.file_format import Checkpoint
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.node import Node
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree


class SavedTree:
    """The whole problem has one, and so has each independent part."""

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self.start = Checkpoint.unsearched(incumbent.presolved.original.box)
        """What is saved until there is a tree to follow."""
        self._followed: tuple[Tree, Callable[[], Iterable[Node]]] | None = None
        self.has_branched = False
        """Whether a saved tree is being resumed."""

    def adopt(self, saved: Checkpoint, settings: Settings) -> bool:
        """Go on from it, once its point was offered. False if it discarded what this gap needs."""
        incumbent = self._incumbent
        value = incumbent.value
        is_close = value < math.inf and value - saved.floor <= settings.allowed_gap(value)
        if not (is_close or saved.floor == math.inf):
            return False
        if len(saved.boxes) != 1 or saved.boxes[0, 1] > 0:
            # What the saved search discarded now counts as removed by this one's cutoff.
            incumbent.cutoff = min(incumbent.cutoff, saved.floor)
            self.start, self.has_branched = saved, True
        return True

    def follow(self, tree: Tree, lent: Callable[[], Iterable[Node]]) -> None:
        """Put the saved nodes in the place of the tree's root, and save the tree from now on.

        `lent` gives the open nodes that are not in the tree's queue.
        """
        if self.has_branched and tree.queue:
            roots = [tree.queue.pop() for _ in range(len(tree.queue))]
            for root in roots:
                for node in _nodes_within(root, self.start.boxes, self._incumbent):
                    tree.queue.push(node)
            tree.set_aside = min(tree.set_aside, self.start.set_aside)
        self._followed = tree, lent

    def snapshot(self) -> Checkpoint:
        """To be called only between nodes, when every open one is queued or lent."""
        incumbent = self._incumbent
        if self._followed is None:
            return replace(self.start, point=incumbent.point)
        tree, lent = self._followed
        boxes = _boxes([*tree.queue, *lent()], incumbent.presolved)
        return Checkpoint(incumbent.point, -math.inf, incumbent.floor(), tree.set_aside, boxes)


def _is_kept(presolved: Presolved) -> Bools:
    """Presolve marks a variable that it has removed by fixing it, at a value without meaning."""
    return presolved.problem.box.lower < presolved.problem.box.upper


def _boxes(nodes: list[Node], presolved: Presolved) -> Floats:
    box, size = presolved.original.box, presolved.original.size
    boxes = np.empty((len(nodes), 2 + 2 * size))
    if nodes:
        lower, upper, removed = boxes[:, 2 : 2 + size], boxes[:, 2 + size :], ~_is_kept(presolved)
        boxes[:, 0] = [node.bound for node in nodes]
        boxes[:, 1] = [node.depth for node in nodes]
        lower[:] = [node.lower[:size] for node in nodes]
        upper[:] = [node.upper[:size] for node in nodes]
        lower[:, removed], upper[:, removed] = box.lower[removed], box.upper[removed]
    return boxes


def _nodes_within(root: Node, boxes: Floats, incumbent: Incumbent) -> Iterable[Node]:
    """The parts of the boxes that lie in the root, whose cuts therefore hold on them."""
    size, is_kept = incumbent.presolved.original.size, _is_kept(incumbent.presolved)
    lower = np.maximum(np.where(is_kept, boxes[:, 2 : 2 + size], -math.inf), root.lower[:size])
    upper = np.minimum(np.where(is_kept, boxes[:, 2 + size :], math.inf), root.upper[:size])
    is_open = (lower <= upper).all(axis=1) & (boxes[:, 0] < incumbent.cutoff)
    for k in np.flatnonzero(is_open).tolist():
        yield Node(
            max(float(boxes[k, 0]), root.bound),
            np.concatenate((lower[k], root.lower[size:])),
            np.concatenate((upper[k], root.upper[size:])),
            int(boxes[k, 1]),
            root.warm_start,
        )
