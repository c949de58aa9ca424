"""Save a search at intervals, and go on from a saved one."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.errors import CheckpointError
from pyomo_sonc.presolve.simplify import Presolved
from pyomo_sonc.search.checkpoint.completion import Solve, completions
from pyomo_sonc.search.checkpoint.file_format import Checkpoint, CheckpointFile
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.node import Node
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline

logger = logging.getLogger("pyomo_sonc")

_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1.0, 60.0
_SHARE_AT_RISK = 0.1
_SHARE_FOR_SAVING = 0.02


class Checkpoints:
    """Without a file, there is nothing to resume and saving does nothing."""

    def __init__(self, file: CheckpointFile | None, incumbent: Incumbent) -> None:
        self._file, self._incumbent = file, incumbent
        self._start = Checkpoint.unsearched(incumbent.presolved.original.box)
        """What is saved until there is a tree to follow."""
        self._followed: tuple[Tree, Callable[[], Iterable[Node]]] | None = None
        self.has_branched = False
        """Whether a saved tree is being resumed."""
        self._began = time.perf_counter()
        self._due = self._began + _SHORTEST_INTERVAL

    def resume(self, settings: Settings, deadline: Deadline, solve: Solve) -> tuple[float, bool]:
        """Take in what the file holds. Return its bound, and whether that is the MIP solver's.

        `solve` finds the auxiliaries of a point that another release saved.
        """
        if self._file is None:
            return -math.inf, False
        saved, incumbent = self._file.read() or self._start, self._incumbent
        if saved.is_misread:
            logger.warning(
                "sonc_bb: the release that wrote the checkpoint misread this model's nested "
                "disjuncts or deactivated components, so the search starts afresh, from the "
                "saved solution if that is feasible"
            )
            saved = Checkpoint.unsearched(incumbent.presolved.original.box, saved.point)
        if saved.point is not None:
            points = completions(saved.point, incumbent.presolved.original, deadline, solve)
            if not any(map(incumbent.offer_loosely, points)) and deadline.expired():
                self._file = None  # saving would lose the point for want of time
                return saved.bound, saved.trusts_mip_solver
        self._adopt(saved, settings)
        known = saved.bound, saved.trusts_mip_solver
        self._file.write(self._snapshot(*known))  # a bad path must not show hours later
        return known

    def follow(self, tree: Tree, lent: Callable[[], Iterable[Node]]) -> None:
        """Put the saved nodes in the place of the tree's root, and save the tree from now on.

        `lent` gives the open nodes that are not in the tree's queue.
        """
        if self.has_branched and tree.queue:
            roots = [tree.queue.pop() for _ in range(len(tree.queue))]
            for root in roots:
                for node in _nodes_within(root, self._start.boxes, self._incumbent):
                    tree.queue.push(node)
            tree.set_aside = min(tree.set_aside, self._start.set_aside)
        self._followed = tree, lent

    def save_if_due(self, bound: float, trusts_mip_solver: bool) -> None:
        if self._file is not None and time.perf_counter() >= self._due:
            self.save(bound, trusts_mip_solver)

    def save(self, bound: float, trusts_mip_solver: bool) -> None:
        """To be called only between nodes, when every open one is queued or lent."""
        if self._file is None:
            return
        started = time.perf_counter()
        try:
            self._file.write(self._snapshot(bound, trusts_mip_solver))
        except CheckpointError as error:  # a full disk must not cost the answer too
            logger.warning("sonc_bb: %s", error)
        now = time.perf_counter()
        interval = min(_SHARE_AT_RISK * (now - self._began), _LONGEST_INTERVAL)
        self._due = now + max(interval, _SHORTEST_INTERVAL, (now - started) / _SHARE_FOR_SAVING)

    def _adopt(self, saved: Checkpoint, settings: Settings) -> None:
        incumbent = self._incumbent
        value = incumbent.value
        is_close = value < math.inf and value - saved.floor <= settings.allowed_gap(value)
        if not (is_close or saved.floor == math.inf):
            logger.warning(
                "sonc_bb: the checkpoint's search discarded boxes that this gap needs, so the "
                "tree starts afresh, from the saved solution and bound"
            )
        elif len(saved.boxes) != 1 or saved.boxes[0, 1] > 0:
            # What the saved search discarded now counts as removed by this one's cutoff.
            incumbent.cutoff = min(incumbent.cutoff, saved.floor)
            self._start, self.has_branched = saved, True

    def _snapshot(self, bound: float, trusts_mip_solver: bool) -> Checkpoint:
        incumbent = self._incumbent
        if self._followed is None:
            return replace(
                self._start, point=incumbent.point, bound=bound, trusts_mip_solver=trusts_mip_solver
            )
        tree, lent = self._followed
        boxes = _boxes([*tree.queue, *lent()], incumbent.presolved)
        return Checkpoint(
            incumbent.point,
            bound,
            incumbent.floor(),
            tree.set_aside,
            boxes,
            trusts_mip_solver=trusts_mip_solver,
        )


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
