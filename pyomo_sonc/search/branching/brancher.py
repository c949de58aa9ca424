"""Choose a variable by reliable pseudocosts, and a point to split it at."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.relax.cut_loop import ONE_SOLVE, CutLoop, NodeState
from pyomo_sonc.search.branching.pseudocosts import DOWN, SPATIAL, UP, Pseudocosts
from pyomo_sonc.search.branching.violation_scores import ViolationScores
from pyomo_sonc.search.node import Node, Origin
from pyomo_sonc.support.deadline import Deadline

_FRACTIONAL = 1e-6
_RELIABLE = 2
_PROBES = 6
_INTEGER_BONUS = 3.0
_STALLS = 2
_LEAST_SCORE = 1e-3
_PROBE_SHARE = 0.3
_FURTHEST = 1e100
_MOST_FACTORS = 4
_MIDDLE_WEIGHT = 0.75


@dataclass(frozen=True)
class Split:
    """One child keeps variable <= below, the other variable >= above."""

    variable: int
    below: float
    above: float
    amounts: tuple[float, float]
    is_spatial: bool


class Brancher:
    def __init__(self, cut_loop: CutLoop, pseudocosts: Pseudocosts) -> None:
        self._cut_loop, self._lifted = cut_loop, cut_loop.lifted
        self.pseudocosts = pseudocosts
        columns = self._lifted.columns
        self._count = count = columns.variables
        self._integer = self._lifted.integer[:count]
        self._nonlinear, self._wants_sign = np.zeros((2, count), dtype=bool)
        self._factors_beside: dict[int, set[int]] = defaultdict(set)
        for monomial in columns.monomials[count:]:
            for variable, power in monomial:
                self._factors_beside[variable].update(v for v, _ in monomial[:_MOST_FACTORS])
                self._nonlinear[variable] = True
                self._wants_sign[variable] |= power % 2 == 1 and power > 1
        problem = self._lifted.problem
        self._is_definition = np.arange(count) >= problem.size
        self._blame = ViolationScores(self._lifted, self._nonlinear)
        if self._blame.sources is not None:
            self._nonlinear[self._blame.sources.variables] = True
        self._used = integers(sorted(v for v in problem.used_variables() if v < problem.size))
        self._root_width = np.ones(count)
        self._probe_work = 0.0

    def measure_against(self, lower: Floats, upper: Floats) -> None:
        """Take these ranges as the ones that later widths are shares of."""
        width = (upper - lower)[: self._count]
        self._root_width = np.where((width > 0) & (width < math.inf), width, 1.0)

    def branch(
        self, box: NodeState, depth: int, cutoff: float, deadline: Deadline
    ) -> list[Node] | None:
        """The box's children, the more promising first; None if it cannot be split."""
        splits, is_reliable = self._candidates(box, cutoff)
        if not splits:
            return None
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
            if direction == DOWN:
                upper[split.variable] = split.below
            else:
                lower[split.variable] = split.above
            kind = SPATIAL if split.is_spatial else direction
            origin = Origin(split.variable, kind, split.amounts[direction], box.bound)
            children.append(
                Node(box.bound, lower, upper, depth + 1, None, origin, box.stalls, box.bound)
            )
        return children if split.amounts[DOWN] < 0.6 * split.amounts[UP] else children[::-1]

    def _candidates(self, box: NodeState, cutoff: float) -> tuple[list[Split], bool]:
        """The best splits in order, and whether the first one's pseudocost can be relied on."""
        count, costs = self._count, self.pseudocosts
        lower, upper = box.lower[:count], box.upper[:count]
        width = self._relative_width(lower, upper)
        if not width[self._used].any():  # the definitions' ranges are only rounding by now
            return [], True
        if box.solution is None or box.solution.point is None or box.bound == -math.inf:
            return self._widest(lower, upper, width), True
        point = np.minimum(np.maximum(box.solution.point[:count], lower), upper)
        part = point - np.floor(point)
        fractional = self._integer & (part > _FRACTIONAL) & (part < 1.0 - _FRACTIONAL)
        if fractional.any():
            down, up = costs.rates(DOWN) * part, costs.rates(UP) * (1.0 - part)
            floor = 1e-3 * float(np.max((down + up)[fractional])) + 1e-12
            scores = np.fmax((down + floor) * (up + floor), 1e-300)  # overflow can leave NaN
            order = _best(np.where(fractional, scores, 0.0))
            splits = [
                Split(v, point[v] - part[v], point[v] - part[v] + 1, (part[v], 1 - part[v]), False)
                for v in order
            ]
            return splits, costs.count[:SPATIAL, order[0]].min() >= _RELIABLE
        blame = self._blame.shares(box, width, cutoff)
        scores = blame * costs.rates(SPATIAL) * np.where(self._integer, _INTEGER_BONUS, 1.0)
        if box.stalls >= _STALLS:  # the blame has been pointing the wrong way
            scores = (scores / max(scores.max(), 1e-300)) ** 0.1 * width
        order = _best(scores)
        # A variable that the blame keeps missing must still shrink, or the search may not end.
        if not order or width[order[0]] < 1e-4 * width[self._nonlinear].max():
            return self._widest(lower, upper, width), True
        splits = [self._spatial(v, lower[v], upper[v], point[v], blame[v]) for v in order]
        return splits, costs.count[SPATIAL, order[0]] >= 2 * _RELIABLE

    def _relative_width(self, lower: Floats, upper: Floats) -> Floats:
        """At most 1 if finite, and 0 where a range can be split no further."""
        width, least = upper - lower, np.maximum(np.maximum(lower, -upper), 0.0)
        can_split = (width > 1e-13 * least + 1e-30) & (least < _FURTHEST)
        share = np.where(width < math.inf, np.minimum(width / self._root_width, 1.0), 2.0)
        return np.where(can_split, share, 0.0)

    def _widest(self, lower: Floats, upper: Floats, width: Floats) -> list[Split]:
        own = (self._nonlinear | self._integer) & ~self._is_definition
        nearness = 1.0 / np.log(3.0 + np.maximum(np.maximum(lower, -upper), 0.0))
        for eligible in (own, self._nonlinear):
            if order := _best(
                np.where(eligible, np.where(width > 1, width + nearness, width), 0.0)
            ):
                v = self._or_its_factor(order[0], lower, upper, width)
                return [self._spatial(v, lower[v], upper[v], math.nan, 0.0)]
        return []

    def _or_its_factor(self, variable: int, lower: Floats, upper: Floats, width: Floats) -> int:
        """A ratio gets a range from a narrower denominator, however often it is split itself."""
        distance = max(lower[variable], -upper[variable])
        if width[variable] <= 1 or distance < 2:
            return variable
        factors = [v for v in self._factors_beside[variable] if distance**-0.5 < width[v] <= 1]
        return max(factors, key=width.__getitem__, default=variable)

    def _spatial(self, variable: int, low: float, high: float, value: float, blame: float) -> Split:
        at = _split_point(float(low), float(high), float(value), bool(self._wants_sign[variable]))
        if not self._integer[variable] or abs(at) > 1e15:
            return Split(variable, at, at, (blame, blame), True)
        below = min(math.floor(at), high - 1.0)
        return Split(variable, below, below + 1.0, (blame, blame), True)


def _best(scores: Floats) -> list[int]:
    scores = np.minimum(scores, 1e308)  # an infinite score would not pass a share of itself
    order = np.argsort(-scores, kind="stable")[:_PROBES].tolist()
    return [v for v in order if scores[v] > max(0.0, _LEAST_SCORE * scores[order[0]])]


def _split_point(low: float, high: float, value: float, wants_sign: bool) -> float:
    width = high - low
    if low < 0.0 < high and (width > 1e3 or (wants_sign and min(-low, high) > 0.02 * width)):
        return 0.0
    least = max(low, -high, 0.0)
    if width > 1e3 * max(least, 1.0):  # halving would take many steps to find the right scale
        step = max(least, 1.0) * (2.0 if width == math.inf else (width / max(least, 1.0)) ** 0.5)
        return low + step if low >= 0.0 else high - step
    middle = low + width / 2
    return middle if math.isnan(value) else _MIDDLE_WEIGHT * middle + (1 - _MIDDLE_WEIGHT) * value
