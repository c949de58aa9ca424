"""A tree that branches on disjunctions alone, and bounds each node on its own box."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence

from pyomo_sonc.search.decomposition.regions import Region, Regions


class LogicTree:
    """The open nodes. Each disjunction is given by its disjuncts' binary variables."""

    def __init__(self, regions: Regions, disjunctions: Sequence[Sequence[int]]) -> None:
        self._regions, self._disjunctions = regions, disjunctions
        self._queue: list[tuple[float, int, Region]] = []
        self._order = itertools.count()
        self._dive: Region | None = regions.root

    def bound(self) -> float:
        """The least bound of an open node; +inf if there is none."""
        queued = self._queue[0][0] if self._queue else math.inf
        return queued if self._dive is None else min(queued, self._dive.bound)

    def pop(self) -> Region:
        """The best child of the last node while there is no incumbent, and else the best node."""
        node, self._dive = self._dive or heapq.heappop(self._queue)[-1], None
        return node

    def assignment(self, node: Region) -> dict[int, int] | None:
        """The value of each indicator, if the node decides them all."""
        columns = list(itertools.chain.from_iterable(self._disjunctions))
        if any(node.lower[j] < node.upper[j] for j in columns):
            return None
        return {j: round(node.lower[j]) for j in columns}

    def branch(self, node: Region) -> None:
        """One child for each disjunct that is the first chosen, and one where none is.

        The last is empty unless the disjunction is nested, or has a chosen disjunct already.
        """
        undecided = self._most_doubtful(node)
        children = []
        for place in range(len(undecided) + 1):
            restriction = dict.fromkeys(undecided[:place], (0.0, 0.0))
            restriction |= dict.fromkeys(undecided[place : place + 1], (1.0, 1.0))
            children.append(self._regions.within(node, restriction))
        children = [child for child in children if not self._regions.is_empty(child)]
        children.sort(key=lambda child: child.bound)
        if children and self._regions.cutoff == math.inf:
            self._dive = children.pop(0)
        for child in children:
            heapq.heappush(self._queue, (child.bound, -next(self._order), child))

    def _most_doubtful(self, node: Region) -> list[int]:
        """The undecided disjuncts of the disjunction that the node's LP is least sure about."""

        def doubt(columns: list[int]) -> float:
            point = node.point
            return 0.0 if point is None else sum(min(point[j], 1 - point[j]) for j in columns)

        undecided = ([j for j in d if node.lower[j] < node.upper[j]] for d in self._disjunctions)
        return max(filter(None, undecided), key=doubt)
