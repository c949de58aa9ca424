"""Ask the branching rules for splits, and choose among them by strong branching."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import numpy as np

from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.relax.cut_loop import ONE_SOLVE, CutLoop, NodeState
from pyomo_sonc.search.branching.interface import Candidates
from pyomo_sonc.search.branching.pseudocosts import DOWN, SPATIAL, UP, Pseudocosts
from pyomo_sonc.search.branching.registry import BRANCHING_RULES
from pyomo_sonc.search.branching.splits import Split, Splitter
from pyomo_sonc.search.node import Node, Origin
from pyomo_sonc.support.deadline import Deadline

_PROBE_SHARE = 0.3  # of the LP work; with many variables, pseudocosts are never all reliable


class Brancher:
    """Makes a node's children, and keeps the rules' records."""

    def __init__(self, cut_loop: CutLoop, pseudocosts: Pseudocosts) -> None:
        self._cut_loop, self.pseudocosts = cut_loop, pseudocosts
        self.splitter = Splitter(cut_loop, pseudocosts)
        self._rules = [
            (rule, cut_loop.statistics.record("branching rule", kind.name))
            for kind in BRANCHING_RULES
            if (rule := kind.detect(self.splitter)) is not None
        ]
        problem = cut_loop.lifted.problem
        self._used = integers(sorted(v for v in problem.used_variables() if v < problem.size))
        self._probe_work = 0.0

    def credit(self, work: float) -> None:
        """Allow the strong branching that LP work done elsewhere has earned."""
        self._probe_work -= _PROBE_SHARE * work

    @contextmanager
    def aside(self, learnt: Pseudocosts) -> Iterator[None]:
        """For a search that uses the pseudocosts but must not skew them: it adds to `learnt`."""
        costs, probe_work = self.pseudocosts, self._probe_work
        gain, count = costs.gain, costs.count
        costs.gain, costs.count, self._probe_work = gain + learnt.gain, count + learnt.count, 0.0
        try:
            yield
        finally:
            learnt.gain, learnt.count = costs.gain - gain, costs.count - count
            costs.gain, costs.count, self._probe_work = gain, count, probe_work

    def branch(
        self, box: NodeState, depth: int, cutoff: float, deadline: Deadline
    ) -> list[Node] | None:
        """The box's children, the more promising first; None if it cannot be split."""
        count = self._cut_loop.lifted.columns.variables
        lower, upper, point = box.lower[:count], box.upper[:count], None
        width = self.splitter.relative_width(lower, upper)
        if not width[self._used].any():  # the definitions' ranges are only rounding by now
            return None
        if box.solution is not None and box.solution.point is not None and box.bound > -math.inf:
            point = np.minimum(np.maximum(box.solution.point[:count], lower), upper)
        for rule, record in self._rules:
            started = perf_counter()
            candidates = rule.candidates(box, point, width, cutoff)
            if candidates is not None:
                children = self._choose(box, candidates, depth, cutoff, deadline)
                record.count(started, 1)
                return children
            record.count(started, 0)
        return None

    def _choose(
        self, box: NodeState, candidates: Candidates, depth: int, cutoff: float, deadline: Deadline
    ) -> list[Node]:
        splits, is_reliable = candidates
        relaxation = self._cut_loop.relaxation
        warm_start = relaxation.save()
        best, best_score = self._children(box, splits[0], depth), -1.0
        if (
            len(splits) > 1
            and not is_reliable
            and self._probe_work <= _PROBE_SHARE * relaxation.work
        ):
            started = relaxation.work
            for split in splits:
                children = self._children(box, split, depth)
                for child in children:
                    relaxation.restore(warm_start)
                    self._probe(child, cutoff, deadline)
                floor = 1e-6 * (1e-3 + abs(box.bound))
                score = math.prod(max(c.bound - box.bound, floor) for c in children)
                if score > best_score:
                    best, best_score = children, score
                if any(child.bound >= cutoff for child in children):
                    best = children
                    break
            self._probe_work += relaxation.work - started
        for child in best:
            child.warm_start = warm_start
        return [child for child in best if child.bound < cutoff]

    def _probe(self, child: Node, cutoff: float, deadline: Deadline) -> None:
        box = NodeState(child.bound, child.lower, child.upper)
        child.bound = self._cut_loop.bound(box, cutoff, ONE_SOLVE, deadline).bound
        if child.origin is not None:
            self.pseudocosts.learn(child.origin, child.bound, cutoff)
            child.origin = None

    def _children(self, box: NodeState, split: Split, depth: int) -> list[Node]:
        children = []
        for direction in (DOWN, UP):
            lower, upper = box.lower.copy(), box.upper.copy()
            if split.halves is not None:
                upper[split.halves[1 - direction]] = 0.0
            elif direction == DOWN:
                upper[split.variable] = split.below
            else:
                lower[split.variable] = split.above
            kind = SPATIAL if split.is_spatial else direction
            origin = Origin(split.variable, kind, split.amounts[direction], box.bound)
            children.append(
                Node(box.bound, lower, upper, depth + 1, None, origin, box.stalls, box.bound)
            )
        return children if split.amounts[DOWN] < 0.6 * split.amounts[UP] else children[::-1]
