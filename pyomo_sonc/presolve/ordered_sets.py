"""Disjunctions whose choices have an order, as the sizes of a unit do.

Ruling out one size leaves the LP a mix of its neighbours, and gains nothing. So a split rules
out all the smaller sizes in one child and all the larger in the other, after Beale and Tomlin.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import integers, offsets
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc.tolerances import INTEGRALITY_TOLERANCE

_LEAST_CHOICES = 4  # of three, one child keeps a single choice, as it does with any binary
_MASS_WEIGHT = 0.1  # a mix whose mean is itself a size may still lean on other rows


class OrderedSets:
    """Binaries of which at most one is 1, with the weights that some row gives them."""

    def __init__(self, problem: Problem) -> None:
        sets = _weighted_sets(problem)
        self.members = integers(v for own in sets for v in own)
        """Set by set, and by weight within each."""
        self._weights = np.array([w for own in sets for w in own.values()], float)
        sizes = integers(map(len, sets))
        self._starts, self._set = offsets(sizes), np.repeat(np.arange(len(sets)), sizes)
        self._place = dict(zip(self.members.tolist(), range(len(self.members)), strict=True))

    def moves(self, point: Floats) -> tuple[Ints, Floats, Floats]:
        """For each set that the point mixes, the last member of its lower half.

        With it come the distances down and up that the halves force, in steps between two sizes.
        """
        last, moves = np.empty(len(self._starts), np.int64), np.empty((2, len(self._starts)))
        count = _find_moves(self._starts, self.members, self._weights, point, last, moves)
        return last[:count], moves[0, :count], moves[1, :count]

    def concentrated(self, point: Floats, threshold: float) -> Floats:
        """The point with each set's mix moved to the two sizes around its mean.

        The larger has more than half if the mean is past `threshold` of the way there.
        """
        if not len(self.members):
            return point
        point = point.copy()
        last, down, up = self.moves(point)
        for variable, part in zip(last.tolist(), (down / (down + up)).tolist(), strict=True):
            smaller, larger = self.halves(variable)
            total = point[smaller].sum() + point[larger].sum()
            part = np.interp(part, (0.0, threshold, 1.0), (0.0, 0.5, 1.0))
            point[smaller], point[larger] = 0.0, 0.0
            point[variable], point[larger[0]] = total * (1.0 - part), total * part
        return point

    def far_from_chosen(self, point: Floats) -> Ints:
        """The members that are neither chosen nor next to one that is."""
        is_chosen = point[self.members] > 0.5
        is_same, is_near = self._set[1:] == self._set[:-1], is_chosen.copy()
        is_near[1:] |= is_chosen[:-1] & is_same
        is_near[:-1] |= is_chosen[1:] & is_same
        has_choice = np.bincount(self._set, is_chosen)[self._set] > 0
        return self.members[has_choice & ~is_near]

    def halves(self, variable: int) -> tuple[Ints, Ints]:
        """The members of its set up to and including it, and those after it."""
        place = self._place[variable]
        first, end = self._starts[self._set[place]], self._starts[self._set[place] + 1]
        return self.members[first : place + 1], self.members[place + 1 : end]


@kernel
def _find_moves(
    starts: Ints, members: Ints, weights: Floats, point: Floats, last: Ints, moves: Floats
) -> int:
    """Fill in what `OrderedSets.moves` returns, and count the sets."""
    count = 0
    for number in range(len(starts) - 1):
        total = moment = 0.0
        for k in range(starts[number], starts[number + 1]):
            if point[members[k]] > INTEGRALITY_TOLERANCE:
                total += point[members[k]]
                moment += point[members[k]] * weights[k]
        mean, below, is_mixed = moment / max(total, 1e-300), 0.0, False
        for k in range(starts[number], starts[number + 1] - 1):
            if point[members[k]] > INTEGRALITY_TOLERANCE:
                below += point[members[k]]
            is_inner = min(below, total - below) > 0.5 * INTEGRALITY_TOLERANCE
            if is_inner and (weights[k] <= mean or not is_mixed):
                part = min(max((mean - weights[k]) / (weights[k + 1] - weights[k]), 0.0), 1.0)
                last[count], is_mixed = members[k], True
                moves[0, count] = max(part, _MASS_WEIGHT * (total - below))
                moves[1, count] = max(1.0 - part, _MASS_WEIGHT * below)
        count += is_mixed
    return count


def _weighted_sets(problem: Problem) -> list[dict[int, float]]:
    """No binary is in two. Each takes the row that tells most of its members apart."""
    binary = problem.binaries()
    rows = [
        ({m[0][0]: a for m, a in row.body.items() if len(m) == 1 and m[0][0] in binary}, row)
        for row in (problem.constraints if binary else ())
    ]
    number_of: dict[int, int] = {}
    sets: list[dict[int, float]] = []
    for entries, row in rows:
        is_choice = len(entries) == len(row.body) >= _LEAST_CHOICES and any(
            side and set(entries.values()) == {side} and sign * side > 0.0
            for sign, side in ((1.0, row.upper), (-1.0, row.lower))
        )
        if is_choice and number_of.keys().isdisjoint(entries):
            number_of |= dict.fromkeys(entries, len(sets))
            sets.append(dict.fromkeys(entries, 0.0))
    for entries, _ in rows if sets else ():
        found: dict[int, dict[int, float]] = defaultdict(dict)
        for variable in entries.keys() & number_of.keys():
            found[number_of[variable]][variable] = entries[variable]
        for number, weights in found.items() if len(found) == 1 else ():
            if len(weights) >= len(sets[number]) - 1:
                weights = dict.fromkeys(sets[number], 0.0) | weights
                sets[number] = max(sets[number], weights, key=lambda own: len(set(own.values())))
    ordered = (own for own in sets if len(set(own.values())) == len(own))
    return [dict(sorted(own.items(), key=lambda item: item[1])) for own in ordered]
