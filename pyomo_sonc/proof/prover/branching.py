"""Where to split a box."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.proof.checker.tree import functions
from pyomo_sonc.proof.prover.columns import FloatRanges, Matrix, ProofColumns
from pyomo_sonc.proof.prover.lp import NodeLP, NodeSolution
from pyomo_sonc.proof.prover.separators.curves import value_at
from pyomo_sonc.tolerances import INTEGRALITY_TOLERANCE

_MOST_TRIALS, _TRIAL_PIVOTS, _RELIABLE = 8, 50, 2  # of strong branching
_NARROWEST = 1e-11  # relative: floats cannot tell the halves of a narrower range apart
_FARTHEST = 1e30  # beyond it, squares of squares leave the LP no digits
_WIDE = 100.0  # the ratio of a range's ends past which it is halved in the logarithm


class ProofSplit(NamedTuple):
    symbol: int
    value: float
    moves: tuple[float, float] | None = None
    """For an integer: how far each half is from the LP's point."""


class Branching:
    def __init__(self, columns: ProofColumns) -> None:
        self._columns = columns
        self._gains: dict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0, 0])
        self._exponents = {
            call.argument: {m[0][0]: abs(float(c)) for (_, m), c in coordinates.items() if m}
            for symbol, call in columns.program.calls.items()
            if isinstance(call.function, functions.Exp)
            and (coordinates := columns.program.logarithm(((symbol, 1),))[0])
        }

    def learn(self, split: ProofSplit, side: int, gain: float) -> None:
        if split.moves and math.isfinite(gain):
            record = self._gains[split.symbol, side]
            record[0] += max(gain, 0.0) / split.moves[side]
            record[1] += 1

    def choose(
        self, lp: NodeLP, solution: NodeSolution, form: Floats, box: FloatRanges
    ) -> ProofSplit | None:
        """`box` may be narrower than the LP's. None if no split can help."""
        point = solution.point
        if point is not None and solution.value < math.inf:
            if split := self._fractional(lp, solution, box):
                return split
            # A disjunct's own rows, and its functions' domains, count only once it is selected.
            for symbol in (s for guard, _ in self._columns.switched for s in guard):
                if box.lower[symbol] < box.upper[symbol] and point[symbol] > 0.5:
                    return ProofSplit(symbol, 0)
            scores = self._violations(lp, solution, form, box)
            scores[~self._can_split(box)] = 0.0
            if scores.max() > 0:
                return self._at(int(np.argmax(scores)), box, point)
            if np.array_equal(box, lp.box) and solution.value >= 0:
                return None
        return self._widest(box, point)

    def _fractional(
        self, lp: NodeLP, solution: NodeSolution, box: FloatRanges
    ) -> ProofSplit | None:
        point = solution.point
        assert point is not None
        away = np.abs(point - np.round(point))
        is_inside = (box.lower < point) & (point < box.upper)
        found = np.flatnonzero(
            self._columns.is_integer & (away > INTEGRALITY_TOLERANCE) & is_inside
        )
        splits = [
            ProofSplit(j, math.floor(point[j]), (point[j] % 1, -point[j] % 1))
            for j in found.tolist()
        ]
        if len(splits) <= 1:
            return splits[0] if splits else None
        rates = [total / count for total, count in self._gains.values() if count]
        usual = sum(rates) / len(rates) if rates else 1.0
        least = 1e-6 * max(abs(solution.value), 1e-9)

        def estimate(split: ProofSplit) -> float:
            records = [self._gains[split.symbol, side] for side in (0, 1)]
            rates = [total / count if count else usual for total, count in records]
            return math.prod(
                max(r, least) * m for r, m in zip(rates, split.moves or (), strict=True)
            )

        splits.sort(key=estimate, reverse=True)
        scores, trials = {split: estimate(split) for split in splits}, 0
        for split in splits:
            j = split.symbol
            if trials < _MOST_TRIALS and min(self._gains[j, s][1] for s in (0, 1)) < _RELIABLE:
                trials, scores[split] = trials + 1, 1.0
                for side, ends in enumerate(
                    ((box.lower[j], split.value), (split.value + 1, box.upper[j]))
                ):
                    value = lp.value_with(j, *ends, _TRIAL_PIVOTS)
                    gain = solution.value - max(value, 0.0) if solution.value else float(value < 0)
                    self.learn(split, side, gain)
                    scores[split] *= max(gain, least)
        return max(splits, key=scores.__getitem__)

    def _violations(
        self, lp: NodeLP, solution: NodeSolution, form: Floats, box: FloatRanges
    ) -> Floats:
        """What each column's error costs at the LP's prices, passed down to its symbols."""
        columns, point, multipliers = self._columns, solution.point, solution.multipliers
        assert point is not None and multipliers is not None
        matrix = Matrix(lp.cuts)
        priced = np.abs(multipliers[matrix.row] * matrix.value)
        price = np.bincount(matrix.column, priced, columns.size) + np.abs(form)
        size = np.maximum(lp.scale, 1e-300)
        # A column with no price may yet matter, unless it is a call that has no value here.
        is_idle = columns.is_call & (box.lower == -np.inf) & (box.upper == np.inf)
        price = price + ~is_idle * (1e-6 * (float((price * lp.scale).max()) or 1.0) / size)
        width = np.minimum(box.upper - box.lower, _FARTHEST)
        reach = np.minimum(
            np.maximum(np.abs(point), 0.1 * np.maximum(-box.lower, box.upper)), _FARTHEST
        )
        scores = np.zeros(columns.size)
        for product, left, right in reversed(columns.levels):
            error = np.abs(point[product] - point[left] * point[right])
            scores[product] += price[product] * np.where(error > 1e-9 * size[product], error, 0.0)
            parts = width[left] * reach[right], width[right] * reach[left]
            share = np.nan_to_num(parts[0] / (parts[0] + parts[1]), nan=0.5)
            np.add.at(scores, left, scores[product] * share)
            np.add.at(scores, right, scores[product] * (1 - share))
        for column, argument, curve in reversed(columns.links):
            error = abs(value_at(curve, point.item(argument)) - point[column])
            if not error <= 1e-9 * size[column]:
                scores[column] += price[column] * (error if error < math.inf else size[column])
            scores[argument] += scores[column]
            if column < columns.one:
                scores[column] = 0.0
        for argument, rates in self._exponents.items():
            spans = {s: rate * width[s] for s, rate in rates.items()}
            score, scores[argument] = scores[argument], 0.0
            for symbol, part in spans.items():
                scores[symbol] += score * part / (sum(spans.values()) or 1.0)
        scores[columns.one :] = 0.0
        return np.nan_to_num(scores)

    def _can_split(self, box: FloatRanges) -> Bools:
        nearest = np.maximum(np.maximum(box.lower, -box.upper), 0.0)
        return (box.upper - box.lower > _NARROWEST * np.maximum(nearest, 1e-3)) & (
            nearest < _FARTHEST
        )

    def _widest(self, box: FloatRanges, point: Floats | None) -> ProofSplit | None:
        """Where the LP says nothing. Of the ranges with no end, the one that starts nearest 0."""
        nearest = np.maximum(np.maximum(box.lower, -box.upper), 0.0)
        width = np.minimum(box.upper - box.lower, _FARTHEST) / (1 + nearest)
        width *= 1 + ((box.lower < 0) & (box.upper > 0))
        width[~((self._columns.is_factor | self._columns.is_integer) & self._can_split(box))] = 0.0
        guards = [s for guard, _ in self._columns.switched for s in guard if width[s]]
        symbol = guards[0] if guards else int(np.argmax(width))
        return self._at(symbol, box, point) if width[symbol] else None

    def _at(self, symbol: int, box: FloatRanges, point: Floats | None) -> ProofSplit:
        low, high = box.lower.item(symbol), box.upper.item(symbol)
        if low < 0 < high and min(-low, high) > 0.02 * min(high - low, 1.0):
            value = 0.0
        elif high - low == math.inf:
            end, sign = (low, 1) if high == math.inf else (high, -1)
            value = 0.0 if low < 0 < high else end + sign * max(1.0, 3 * abs(end))
        elif low * high > 0 and max(high / low, low / high) > _WIDE:
            value = math.copysign(math.sqrt(low * high), low)
        else:
            middle = (low + high) / 2
            value = middle if point is None else (middle + min(max(point[symbol], low), high)) / 2
            value = round(float(value), 3 - math.floor(math.log10(high - low)))
        if self._columns.is_integer[symbol]:
            value = min(math.floor(value), high - 1)
        return ProofSplit(symbol, value)
