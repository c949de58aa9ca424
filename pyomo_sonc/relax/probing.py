"""Propagate within each choice of a disjunction, and take the hull of what comes out.

A disjunction is a row of binaries that add up to 1, or a binary by itself. If choice k limits a
linear form to u_k, then form <= sum(u_k * z_k). For one column that is an implied bound, and for
the rest of a big-M row it is the multiple big-M of Trespalacios and Grossmann.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.presolve.choices import disjunctions_of
from pyomo_sonc.relax.differences import Differences, Entries
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.support.deadline import watched

_MARGIN = 1e-12  # of the terms' sizes: above the rounding of the longest row
_LONGEST_ROW = 100  # a longer one is no big-M row, and its cut would be dense
_LEAST_GAIN = 0.05  # of a range, or of an M; a cut that gains less is seldom violated
_LARGEST = 1e7  # a larger coefficient of a binary spoils the LP
_FLAT_REACH = 1e-2  # of a cut without binaries, which has no scale of its own
_NOISE = 1e-6  # of a cut's largest coefficient; smaller ones go to its side

Choice = tuple[int, int]
"""A binary and its value."""


class HullCut(NamedTuple):
    """The entries add up to at most the side, and may pass it by `reach` without the cut."""

    entries: Entries
    side: float
    reach: float
    is_big_m: bool


class Forms:
    """Linear forms in the columns, none of which is empty."""

    def __init__(self, forms: list[Entries]) -> None:
        self.entries = forms
        self._start = np.cumsum([0, *map(len, forms)])[:-1]
        self._column = integers(j for form in forms for j in form)
        self._value = np.array([a for form in forms for a in form.values()], float)

    def __len__(self) -> int:
        return len(self._value)

    def most(self, lower: Floats, upper: Floats) -> Floats:
        """Each one's largest value, rounded up."""
        column, value = self._column, self._value
        terms = value * np.where(value > 0.0, upper[column], lower[column])
        return np.add.reduceat(terms + _MARGIN * np.abs(terms), self._start)


class Prober:
    """Knows the disjunctions, and the rows in which their binaries switch a form's limit."""

    def __init__(self, lifted: LiftedProblem) -> None:
        self._lifted, self._binary = lifted, lifted.problem.binaries()
        self._partitions = [[(z, 1) for z in own] for own in disjunctions_of(lifted.problem)]
        self._continuous = np.flatnonzero(~lifted.integer)
        numbers: dict[tuple[tuple[int, float], ...], int] = {}
        form_of, switches = [], []
        sides: list[float] = []
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        rows = list(self._sides())
        self._differences = Differences(rows, lifted.order)
        for entries, side in watched(rows):
            form = tuple(sorted(item for item in entries.items() if item[0] not in self._binary))
            if 1 < len(form) < len(entries):
                switches.append({j: -a for j, a in entries.items() if j in self._binary})
                for binary in switches[-1]:
                    self._rows_of[binary].append(len(sides))
                form_of.append(numbers.setdefault(form, len(numbers)))
                sides.append(side)
        self._forms, self._switches = Forms(list(map(dict, numbers))), Forms(switches)
        self._form_of, self._row_sides = integers(form_of), np.array(sides, float)
        size = len(lifted.columns) + lifted.permanent_rows + len(self._forms) + len(self._switches)
        self.work_of_choice = 1e-4 + 4e-8 * size

    def _sides(self) -> Iterator[tuple[Entries, float]]:
        """Each constraint as `entries <= side`, with its margin."""
        rows, margins = self._lifted.rows, self._lifted.margins
        for row in watched(range(1, 1 + len(self._lifted.problem.constraints))):
            entries = {j: a for j, a in row_entries(rows, row).items() if a}
            low, high = float(rows.lower[row]), float(rows.upper[row])
            if len(entries) <= _LONGEST_ROW and not entries.keys() <= self._binary:
                for sign, side in ((1.0, high), (-1.0, -low)):
                    if side < math.inf:
                        loosened = side + margins[row] + _MARGIN * abs(side)
                        yield {j: sign * a for j, a in entries.items()}, loosened

    def disjunctions(self) -> list[list[Choice]]:
        covered = {binary for choices in self._partitions for binary, _ in choices}
        return self._partitions + [[(z, 1), (z, 0)] for z in sorted(self._binary - covered)]

    def probe(self, choices: list[Choice], lower: Floats, upper: Floats) -> list[HullCut] | None:
        """Narrow the ranges in place to the hull of the choices'. None if no choice is left."""
        boxes: dict[Choice, tuple[Floats, Floats]] = {}
        for binary, value in choices:
            if lower[binary] <= value <= upper[binary]:
                low, high = lower.copy(), upper.copy()
                low[binary] = high[binary] = value
                if self._lifted.propagate(low, high, math.inf):
                    boxes[binary, value] = low, high
        if not boxes:
            return None
        lows, highs = map(np.array, zip(*boxes.values(), strict=True))
        lower[:], upper[:] = lows.min(axis=0), highs.max(axis=0)
        if len(boxes) == 1:
            return []
        forms, limits, is_loose = self._form_limits(boxes)
        if (is_empty := (limits == -math.inf).any(axis=1)).any():
            return self.probe(list(itertools.compress(boxes, ~is_empty)), lower, upper)
        cuts = list(self._implied_bounds(list(boxes), lows, highs))
        for k in np.flatnonzero(is_loose).tolist():
            cuts.append(_hull(forms[k], list(boxes), limits[:, k].tolist(), True))
        return [cut for cut in cuts if cut is not None]

    def _implied_bounds(
        self, choices: list[Choice], lows: Floats, highs: Floats
    ) -> Iterator[HullCut | None]:
        width = highs.max(axis=0) - lows.min(axis=0)
        worthwhile = _LEAST_GAIN * np.where(width < math.inf, width, 0.0) + _NOISE
        for sign, limits in ((1.0, highs), (-1.0, -lows)):
            spread = limits.max(axis=0) - limits.min(axis=0)
            differs = (worthwhile < spread) & (spread < _LARGEST)
            for j in self._continuous[differs[self._continuous]].tolist():
                yield _hull({j: sign}, choices, limits[:, j].tolist(), False)

    def _form_limits(
        self, boxes: dict[Choice, tuple[Floats, Floats]]
    ) -> tuple[list[Entries], Floats, Bools]:
        """The forms that are switched, each choice's limits, and which no row holds to those."""
        rows: Ints = integers(row for z, _ in boxes for row in self._rows_of.get(z, ()))
        if len(rows) == 0:
            return [], np.zeros((len(boxes), 0)), np.zeros(0, bool)
        by_rows = np.array([self._row_sides + self._switches.most(*box) for box in boxes.values()])
        limits = np.array([self._forms.most(*box) for box in boxes.values()])
        for own, allowed in zip(limits, by_rows, strict=True):
            np.minimum.at(own, self._form_of, allowed)
        numbers, form_of = np.unique(self._form_of[rows], return_inverse=True)
        forms, allowed = [self._forms.entries[k] for k in numbers.tolist()], by_rows[:, rows]
        limits = self._differences.tightened(forms, limits[:, numbers])
        gain = (allowed - limits[:, form_of]).max(axis=0)
        is_loose = np.ones(len(forms), bool)
        is_loose[form_of[~(gain > _LEAST_GAIN * np.ptp(allowed, axis=0) + _NOISE)]] = False
        return forms, limits, is_loose


def _hull(
    form: Entries, choices: list[Choice], limits: list[float], is_big_m: bool
) -> HullCut | None:
    """form <= the limit of the choice that is made."""
    least, most = min(limits), max(limits)
    if not (most - least < _LARGEST and max(most, -least) < _LARGEST):
        return None
    if most - least <= _NOISE:  # it holds whatever is chosen
        return HullCut(dict(form), most + _MARGIN * abs(most), _FLAT_REACH, is_big_m)
    side = base = max(limit for limit in limits if limit <= least + _NOISE * (most - least))
    entries = dict(form)
    for (binary, value), limit in zip(choices, limits, strict=True):
        if limit > base:
            entries[binary] = base - limit if value else limit - base
            side = side if value else limit
    return HullCut(entries, side + _MARGIN * max(most, -least), most - least, is_big_m)
