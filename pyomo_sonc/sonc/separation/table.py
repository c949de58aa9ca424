"""Which columns each target may be covered by, as flat arrays for the kernel."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, combinations, islice
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.factors import integers, offsets
from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.support.deadline import watched

CONSTANT_MEMBER = -1

# A pivot costs the square of the first number plus the second, and a cut is as long as the first.
_MOST_VARIABLES = 24
_MOST_CANDIDATES = 80
_MOST_VARIABLES_FOR_SUBSETS = 6  # 63 subsets, which about fill the candidates
_MOST_WITH_SPARE = 10  # wider covers slow the LP by more than they raise its bound

_Support = tuple[int, ...]


class CircuitTable(NamedTuple):
    """The targets, their candidate columns and coordinates, and the simplex method's memory."""

    target: Ints
    """A column, or CONSTANT_MEMBER."""
    start: Ints
    candidate: Ints
    axis_start: Ints
    axis: Ints
    axis_power: Floats
    """The target's exponent, which is 0 in a coordinate that only its candidates have."""
    factor_start: Ints
    coordinate: Ints
    power: Floats
    linear: Ints
    """The columns that are coordinates as they stand. These come last."""
    is_whole: Bools
    """For each coordinate, whether it is a logarithm with positive whole exponents only."""
    log_value: Floats
    """For each column, where the tangent touches; inf if it is not signed."""
    log_range: Floats
    place: Ints
    """For each coordinate of the current target, its row in the small LP."""
    basis: Ints
    """A column, CONSTANT_MEMBER, or -2 - 2 * row for r > 0 and -3 - 2 * row for r < 0."""
    inverse: Floats
    vectors: Floats


def circuit_table(
    exponents: Sequence[Monomial], targets: Iterable[int], symbols: int, linear: Sequence[int] = ()
) -> CircuitTable:
    """From each column's exponents, over the symbols' logarithms and the `linear` columns."""
    targets = list(targets)
    choices = _Choices(exponents, targets)
    chosen = [(target, *choices.of(exponents[target], target)) for target in watched(targets)]
    chosen += [(CONSTANT_MEMBER, *found) for found in choices.of_constant()]
    chosen = [(target, axes, columns) for target, axes, columns in chosen if columns]
    factors = list(chain.from_iterable(exponents))
    count, size = symbols + len(linear), _MOST_VARIABLES + 1
    is_whole = np.arange(count) < symbols
    is_whole[[k for k, power in factors if power < 0 or power % 1]] = False
    return CircuitTable(
        integers(target for target, _, _ in chosen),
        offsets(len(columns) for _, _, columns in chosen),
        integers(column for _, _, columns in chosen for column in columns),
        offsets(len(axes) for _, axes, _ in chosen),
        integers(k for _, axes, _ in chosen for k in axes),
        np.array([power for _, axes, _ in chosen for power in axes.values()], dtype=float),
        offsets(map(len, exponents)),
        integers(k for k, _ in factors),
        np.array([power for _, power in factors], dtype=float),
        integers(linear),
        is_whole,
        np.zeros(len(exponents)),
        np.zeros((count, 2)),
        np.zeros(count, np.int64),
        np.zeros(size, np.int64),
        np.zeros((size, size)),
        np.zeros((5, size)),
    )


class _Choices:
    """Chooses a target's coordinates, with its exponents in them, and its candidates."""

    def __init__(self, exponents: Sequence[Monomial], targets: list[int]) -> None:
        self._exponents = exponents
        degree = [sum(abs(power) for _, power in monomial) for monomial in watched(exponents)]
        self._is_linear = [len(m) == 1 and m[0][1] == 1 for m in exponents]
        self._inverted = {k for monomial in exponents for k, power in monomial if power < 0}
        self._by_support: dict[_Support, list[int]] = defaultdict(list)
        for column in watched(sorted(range(len(exponents)), key=lambda j: -degree[j])):
            self._by_support[tuple(k for k, _ in exponents[column])].append(column)
        self._mixed: dict[int, list[int]] = defaultdict(list)
        for column in (j for j in targets if self._inverted and len(exponents[j]) > 1):
            for k, _ in exponents[column]:
                self._mixed[k].append(column)

    def of(self, monomial: Monomial, target: int) -> tuple[Mapping[int, float], list[int]]:
        axes: dict[int, float] = dict(monomial)
        if not 0 < len(axes) <= _MOST_VARIABLES:
            return axes, []
        if self._inverted.isdisjoint(axes):
            found = self._inside(tuple(axes))
        else:
            self._widen(axes)
            found = self._within(axes)
        found = [column for column in found if column != target]
        # Linear terms add nothing to the envelopes of a product, but they do cover its root.
        is_whole = all(power > 0 and power % 1 == 0 for _, power in monomial)
        return axes, [] if is_whole and all(self._is_linear[j] for j in found) else found

    def of_constant(self) -> list[tuple[Mapping[int, float], list[int]]]:
        """Only negative exponents surround it: in each coordinate alone, and in all together."""
        groups = [[k] for k in sorted(self._inverted)]
        if 1 < len(groups) <= _MOST_VARIABLES:
            groups.append(sorted(self._inverted))
        return [(axes, self._within(axes)) for axes in (dict.fromkeys(g, 0.0) for g in groups)]

    def _widen(self, axes: dict[int, float]) -> None:
        """Add the coordinates of neighbouring terms, where other members can cancel them."""
        near = (j for k in axes for j in islice(self._mixed[k], _MOST_CANDIDATES))
        supports = [{k for k, _ in self._exponents[j]} for j in dict.fromkeys(near)]
        for support in sorted(supports, key=lambda own: len(own - axes.keys())):
            spare = support - axes.keys()
            if spare <= self._inverted and len(axes) + len(spare) <= _MOST_WITH_SPARE:
                axes.update(dict.fromkeys(sorted(spare), 0.0))

    def _within(self, axes: Mapping[int, float]) -> list[int]:
        """The extreme powers of each coordinate, the terms in these alone, then other powers."""
        powers = [sorted(self._by_support[k,], key=self._exponents.__getitem__) for k in axes]
        extremes = (column for own in powers for column in own[:1] + own[-1:])
        near = (j for k in axes for j in islice(self._mixed[k], _MOST_CANDIDATES))
        mixed = (j for j in near if all(k in axes for k, _ in self._exponents[j]))
        return list(islice(dict.fromkeys(chain(extremes, mixed, *powers)), _MOST_CANDIDATES))

    def _inside(self, support: _Support) -> list[int]:
        """Columns in these coordinates alone: pure powers first, and of those the highest."""
        found = []
        share = max(2, _MOST_CANDIDATES // (len(support) + 1))
        for coordinate in support:
            powers = self._by_support[coordinate,]
            found += powers if len(powers) <= share else powers[:: -(-len(powers) // share)]
        sizes = range(2, len(support) + 1)
        for size in sizes if len(support) <= _MOST_VARIABLES_FOR_SUBSETS else sizes[-1:]:
            for subset in combinations(support, size):
                found += self._by_support.get(subset, ())[:share]
        return found[:_MOST_CANDIDATES]
