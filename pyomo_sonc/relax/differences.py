"""Limits on differences of two columns, of which their ranges say nothing.

From x - y <= 1 and y - z <= 2 follows x - z <= 3: a shortest path, with a column for each node.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.presolve.symmetry.order import Pairs
from pyomo_sonc.support.deadline import watched

Entries = dict[int, float]

_MARGIN = 1e-12  # of the terms' sizes; far above the rounding of a step
_MOST_COLUMNS = 40  # the cost grows with the cube


class Differences:
    """Knows the rows of the form x - y <= limit that always hold."""

    def __init__(self, rows: Iterable[tuple[Entries, float]], order: Pairs = ()) -> None:
        self._limits: dict[int, dict[int, float]] = defaultdict(dict)
        leader_of = {follower: leader for leader, follower in order}
        for follower in watched(leader_of):
            leader = follower
            while leader in leader_of:
                leader = leader_of[leader]
                self._limits[follower][leader] = 0.0
        for entries, side in watched(rows):
            if (difference := _as_difference(entries)) is not None:
                plus, minus, factor = difference
                known = self._limits[plus].get(minus, math.inf)
                self._limits[plus][minus] = min(known, float(_raised(side / factor)))

    def tightened(self, forms: list[Entries], limits: Floats) -> Floats:
        """The forms' limits, with a row for each case, after all that follows within that case.

        A case that contradicts itself gets -inf.
        """
        found = {k: own for k, form in enumerate(forms) if (own := _as_difference(form))}
        columns = sorted({j for plus, minus, _ in found.values() for j in (plus, minus)})
        if not 0 < len(columns) <= _MOST_COLUMNS:
            return limits
        place = {j: k for k, j in enumerate(columns)}
        paths = np.full((len(limits), len(columns), len(columns)), math.inf)
        for plus in columns:
            known = self._limits.get(plus, {})
            for minus in known.keys() & place.keys():
                paths[:, place[plus], place[minus]] = known[minus]
        steps = [(k, place[plus], place[minus], a) for k, (plus, minus, a) in found.items()]
        for k, start, end, factor in steps:
            paths[:, start, end] = np.fmin(paths[:, start, end], _raised(limits[:, k] / factor))
        for via in range(len(columns)):
            paths = np.fmin(paths, _raised(paths[:, :, [via]] + paths[:, [via], :]))
        limits = limits.copy()
        for k, start, end, factor in steps:
            limits[:, k] = np.fmin(limits[:, k], _raised(paths[:, start, end] * factor))
        limits[(paths.diagonal(axis1=1, axis2=2) < 0.0).any(axis=1)] = -math.inf
        return limits


def _as_difference(entries: Entries) -> tuple[int, int, float] | None:
    """(x, y, a) for a * (x - y), with a > 0."""
    if len(entries) != 2:
        return None
    (minus, low), (plus, high) = sorted(entries.items(), key=lambda item: item[1])
    return (plus, minus, high) if high == -low > 0.0 else None


def _raised(limit: Floats | float) -> Floats:
    """An overflow downwards leaves NaN, which `fmin` passes over."""
    return np.add(limit, _MARGIN * np.abs(limit))
