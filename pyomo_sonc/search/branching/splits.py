"""Which variables can be split, how wide they are, and where a split falls."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.functions.dispatch import split_point
from pyomo_sonc.relax.cut_loop import CutLoop
from pyomo_sonc.search.branching.pseudocosts import Pseudocosts
from pyomo_sonc.search.branching.violation_scores import ViolationScores
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc.support.deadline import watched

RELIABLE = 2  # observations of a pseudocost; few, as a probe costs about as much as a node
_PROBES = 6  # the best split is seldom further down the scores
_LEAST_SCORE = 1e-3  # of the best: a probe will not overturn such a lead
_FURTHEST = 1e100  # the cube of anything larger overflows
_MIDDLE_WEIGHT = 0.4  # a split at the LP point alone can leave one child nearly the whole box


@dataclass(frozen=True)
class Split:
    """One child keeps variable <= below, the other variable >= above."""

    variable: int
    below: float
    above: float
    amounts: tuple[float, float]
    is_spatial: bool
    halves: tuple[Ints, Ints] | None = None
    """If given, it is binaries that are split: each child has 0 for the other's half."""


class Splitter:
    """What the branching rules share."""

    def __init__(self, cut_loop: CutLoop, pseudocosts: Pseudocosts) -> None:
        lifted = cut_loop.lifted
        self.lifted, self.pseudocosts = lifted, pseudocosts
        self._count = count = lifted.columns.variables
        self.integer = lifted.integer[:count]
        self.nonlinear, self._wants_sign = np.zeros((2, count), dtype=bool)
        for monomial in watched(lifted.columns.monomials[count:]):
            for variable, power in monomial:
                self.nonlinear[variable] = True
                self._wants_sign[variable] |= power % 2 == 1 and power > 1
        self._calls_of: dict[int, list[Call]] = defaultdict(list)
        for number, call in lifted.problem.calls().items():
            self._calls_of[call.argument].append(call)
            self.nonlinear[call.argument] = True
            self.nonlinear[number] |= call.is_whole
        self.violations = ViolationScores(lifted, self.nonlinear, cut_loop.separators)
        if self.violations.sources is not None:
            self.nonlinear[self.violations.sources.variables] = True
        self._root_width = np.ones(count)

    def measure_against(self, lower: Floats, upper: Floats) -> None:
        """Take these ranges as the ones that later widths are shares of."""
        width = (upper - lower)[: self._count]
        self._root_width = np.where((width > 0) & (width < math.inf), width, 1.0)

    def relative_width(self, lower: Floats, upper: Floats) -> Floats:
        """At most 1 if finite, and 0 where a range can be split no further."""
        shares = np.empty(self._count)
        _share_widths(lower, upper, self._root_width, shares)
        return shares

    def at_break(self, variable: int, low: float, high: float, blame: float) -> Split | None:
        """The split at a pole or a jump of a function of the variable, if the range holds one."""
        for call in self._calls_of.get(variable, ()):
            with np.errstate(all="ignore"):
                below, above = split_point(call.code, float(low), float(high), call.parameter)
            if self.integer[variable]:
                below, above = np.floor(below), np.ceil(above)
            if low <= below < high and low < above <= high:
                return Split(variable, below + 0.0, above + 0.0, (blame, blame), True)
        return None

    def spatial(self, variable: int, low: float, high: float, value: float, blame: float) -> Split:
        if (split := self.at_break(variable, low, high, blame)) is not None:
            return split
        # The error of a centred form depends on the width alone, wherever the LP point lies.
        near = math.nan if self.lifted.centred else float(value)
        at = _split_point(float(low), float(high), near, bool(self._wants_sign[variable]))
        if not self.integer[variable] or abs(at) > 1e15:
            return Split(variable, at, at, (blame, blame), True)
        below = min(math.floor(at), high - 1.0)
        return Split(variable, below, below + 1.0, (blame, blame), True)


@kernel
def _share_widths(lower: Floats, upper: Floats, whole: Floats, shares: Floats) -> None:
    for v in range(len(shares)):
        width, least = upper[v] - lower[v], max(lower[v], -upper[v], 0.0)
        share = min(width / whole[v], 1.0) if width < math.inf else 2.0
        shares[v] = share if width > 1e-13 * least + 1e-30 and least < _FURTHEST else 0.0


def best_scored(scores: Floats) -> list[int]:
    """The few variables that are worth a probe, in order."""
    scores = np.minimum(scores, 1e308)  # an infinite score would not pass a share of itself
    order = (-scores).argsort(kind="stable")[:_PROBES]
    best = scores[order].tolist()
    least = max(0.0, _LEAST_SCORE * best[0]) if best else 0.0
    return [v for v, score in zip(order.tolist(), best, strict=True) if score > least]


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
