"""Open subproblems, and the queue that they wait in."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_pool import WarmStart

_MEMORY_FOR_WARM_STARTS = 350e6  # bytes; leaves room for several workers on a small machine


@dataclass(frozen=True)
class Origin:
    """The branching that made a node, kept to learn from the bound that follows."""

    variable: int
    direction: int
    amount: float
    parent_bound: float


@dataclass
class Node:
    """A box that waits to be searched, with its parent's bound and cuts."""

    bound: float
    lower: Floats
    """Ranges of the first columns, the variables at least; propagation supplies the rest."""
    upper: Floats
    depth: int = 0
    warm_start: WarmStart | None = None
    origin: Origin | None = None
    stalls: int = 0
    parent_bound: float = -math.inf

    def size_in_bytes(self) -> int:
        shared = self.warm_start.size_in_bytes() // 2 if self.warm_start else 0
        return 2 * self.lower.nbytes + shared + 600


class NodeQueue:
    """Best bound first. When memory runs short, the nodes furthest back lose their warm starts."""

    def __init__(self, variables: int) -> None:
        self._variables = variables
        self._heap: list[tuple[float, int, Node]] = []
        self._order = itertools.count()
        self._bytes = 0
        self._limit = _MEMORY_FOR_WARM_STARTS

    def __len__(self) -> int:
        return len(self._heap)

    def __iter__(self) -> Iterator[Node]:
        return (node for _, _, node in self._heap)

    def bound(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def push(self, node: Node) -> None:
        heapq.heappush(self._heap, (node.bound, next(self._order), node))
        self._bytes += node.size_in_bytes()
        if self._bytes > self._limit:
            self._shed_memory()

    def pop(self) -> Node:
        node = heapq.heappop(self._heap)[2]
        self._bytes -= node.size_in_bytes()
        return node

    def drop_above(self, cutoff: float) -> None:
        self._heap = [entry for entry in self._heap if entry[0] < cutoff]
        heapq.heapify(self._heap)
        self._bytes = sum(node.size_in_bytes() for node in self)

    def _shed_memory(self) -> None:
        self._heap.sort()
        warm = [node for node in self if node.warm_start is not None]
        for node in warm[len(warm) // 2 :]:
            node.warm_start = None
            node.lower = node.lower[: self._variables].copy()
            node.upper = node.upper[: self._variables].copy()
        self._bytes = sum(node.size_in_bytes() for node in self)
        self._limit = max(self._limit, 1.05 * self._bytes)
