"""The lifted linear relaxation, for a master problem that someone else solves."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.lp.safe_rows import LinearRow, safe_cut
from pyomo_sonc.relax.export import safe_rows
from pyomo_sonc.search.decomposition.regions import Region, Regions, narrowed_columns

Choice = tuple[int, int]
"""An integer variable and one of its values."""

_TIGHTENING_WORK = 0.3  # shared by all choices
_LEAST_SHRINKAGE = 0.1  # of a range; with less, a choice's own rows say little that is new
_LEAST_DEPTH = 1e-4  # like the default gap, and well above the master's tolerance
_LARGEST_BIG_M = 1e5  # times an integrality tolerance of 1e-5, it switches a row off by 1
_LARGEST_BOUND = 1e9  # the rounding of a larger one comes near the master's tolerance
_LARGEST_TRUSTED = 1e6  # on larger columns, MIP solvers have given false verdicts
_BOUND_MARGIN = 1e-6  # the master's feasibility tolerance
_COST_RANGE = 1e3  # a tiny cost must not scale the others up by more


class OuterApproximation:
    """Linear rows that hold at every feasible point below the cutoff of the regions.

    Each choice has a region of its own, whose rows are switched off by a big-M term where the
    choice is not made. The columns are the lifted problem's, then a binary for each choice of a
    variable that is not binary itself, and last the objective's. Such a variable must come with
    all its values.
    """

    def __init__(self, regions: Regions, choices: Iterable[Choice]) -> None:
        self._regions, self._lifted = regions, regions.lifted
        self._parts = dict.fromkeys(choices, regions.root)
        costs = np.abs(self._lifted.cost[self._lifted.cost != 0.0])
        typical = max(costs.min(), costs.max() / _COST_RANGE) if len(costs) else 1.0
        self.scale = 2.0 ** round(math.log2(typical))
        self.offset = self._lifted.offset
        """The objective is `scale` times the last column, plus this."""
        count, root = len(self._lifted.columns), regions.root
        general = [(j, v) for j, v in self._parts if root.lower[j] < 0 or root.upper[j] > 1]
        self._switches = {choice: column for column, choice in enumerate(general, count)}
        self._objective_column = count + len(general)
        self.integer = np.zeros(self._objective_column + 1, dtype=bool)
        self.integer[: self._lifted.problem.size] = self._lifted.problem.integer
        self.integer[count:-1] = True
        self._lower = self._upper = np.zeros(0)

    def rebuild(self) -> list[LinearRow]:
        """Bound each choice within the root as it is now, and return all rows that follow."""
        regions, lifted, root = self._regions, self._lifted, self._regions.root
        ones = np.ones(len(self._switches))
        self._lower = np.hstack((root.lower, 0 * ones, self._in_column_units(root.bound)))
        self._upper = np.hstack((root.upper, ones, self._in_column_units(regions.cutoff)))
        cost = {j: c for j, c in enumerate(lifted.cost.tolist()) if c}
        rows = [self._safe({**cost, self._objective_column: -self.scale}, 0.0)]
        rows += self._switch_rows()
        for row in lifted.model_rows:
            rows += safe_rows(lifted, row, self._lower, self._upper)
        shared = self._own_cuts(root)
        rows += [self._safe(dict(entries), side) for entries, side in shared]
        for choice in self._parts:
            if regions.deadline.expired():
                break
            column, value = choice
            work = _TIGHTENING_WORK / len(self._parts)
            self._parts[choice] = part = regions.within(root, {column: (value, value)}, work)
            rows += self._rows_of(choice, part, shared)
        return _distinct(rows)

    def ranges(self) -> list[tuple[float, float]]:
        """The columns' ranges, widened so that a solver's tolerances cannot empty them."""
        is_exact = self.integer.copy()
        is_exact[: len(self._lifted.integer)] = self._lifted.integer
        lower, upper = widened(self._lower, is_exact), -widened(-self._upper, is_exact)
        return list(zip(lower.tolist(), upper.tolist(), strict=True))

    def is_well_scaled(self) -> bool:
        """Whether the columns are small enough for a MIP solver's verdict to be believed.

        The objective needs a bound: HiGHS's presolve can call an unbounded problem infeasible.
        """
        if self._lower[-1] == -math.inf:
            return False
        ends = np.abs(np.append(self._lower, self._upper))
        return bool(ends[np.isfinite(ends)].max(initial=0.0) <= _LARGEST_TRUSTED)

    def cuts_off(self, values: Floats) -> list[LinearRow]:
        """Envelopes and circuit cuts that a solution of the master violates."""
        rows: list[LinearRow | None] = []
        for choice, region in self._regions_holding(values):
            self._regions.relaxation.restore(None)
            point = np.clip(values[: len(region.lower)], region.lower, region.upper)
            with np.errstate(all="ignore"):
                self._regions.cut_loop.separate(region.lower, region.upper, point)
            rows += [self._safe(dict(entries), side, choice) for entries, side in self._cuts()]
        # The regions cut the same monomial off many times over, and the deepest cut is enough.
        widths = np.nan_to_num(self._upper - self._lower, posinf=_LARGEST_BOUND)
        deepest: dict[int, tuple[float, LinearRow]] = {}
        for row in _distinct(rows):
            violation = sum(a * values[j] for j, a in row.entries) - row.upper
            target, coefficient = max(e for e in row.entries if e[0] < len(self._lifted.columns))
            depth = violation / abs(coefficient)
            if depth > deepest.get(target, (_LEAST_DEPTH * min(1.0, widths[target]),))[0]:
                deepest[target] = depth, row
        return [row for _, row in deepest.values()]

    def tangents_at(self, point: Floats) -> list[LinearRow]:
        """The tangents to the powers at a point in the problem's variables."""
        root = self._regions.root
        self._regions.relaxation.restore(None)
        with np.errstate(all="ignore"):
            self._regions.cut_loop.add_tangents(root.lower, root.upper, point)
        return _distinct(self._safe(dict(entries), side) for entries, side in self._cuts())

    def _switch_rows(self) -> Iterator[LinearRow]:
        """One switch of each general integer is on, and it is that of the integer's value."""
        for column in dict.fromkeys(column for column, _ in self._switches):
            own = {switch: v for (j, v), switch in self._switches.items() if j == column}
            least = float(min(own.values()))
            steps = ((switch, least - value) for switch, value in own.items() if value > least)
            yield LinearRow(tuple((switch, 1.0) for switch in own), 1.0, 1.0)
            yield LinearRow(((column, 1.0), *steps), least, least)

    def _switch(self, choice: Choice) -> Choice:
        """The binary column, and its value, that stand for the choice."""
        return (self._switches[choice], 1) if choice in self._switches else choice

    def _regions_holding(self, values: Floats) -> Iterator[tuple[Choice | None, Region]]:
        yield None, self._regions.root
        for (column, value), part in self._parts.items():
            if round(values[column]) == value and not self._regions.is_empty(part):
                yield (column, value), part

    def _rows_of(self, choice: Choice, part: Region, shared: Mapping) -> list[LinearRow | None]:
        if self._regions.is_empty(part):
            column, value = self._switch(choice)
            return [LinearRow(((column, 1.0),), 1.0 - value, 1.0 - value)]
        is_narrowed = narrowed_columns(part, self._regions.root, _LEAST_SHRINKAGE)
        is_narrowed[choice[0]] = True
        cuts = [
            (dict(entries), side)
            for entries, side in self._own_cuts(part)
            if (entries, side) not in shared and any(is_narrowed[j] for j, _ in entries)
        ]
        lower = widened(part.lower, self._lifted.integer)
        upper = -widened(-part.upper, self._lifted.integer)
        for j in np.flatnonzero(is_narrowed[: self._lifted.columns.variables]).tolist():
            cuts += [({j: 1.0}, upper[j]), ({j: -1.0}, -lower[j])]
        cuts.append(({self._objective_column: -1.0}, -self._in_column_units(part.bound)))
        return [self._safe(entries, side, choice) for entries, side in cuts]

    def _own_cuts(self, region: Region) -> dict:
        """The cuts that gave the region's bound, and its envelopes."""
        self._regions.relaxation.restore(region.cuts)
        self._regions.relaxation.drop_stale_cuts(0)
        with np.errstate(all="ignore"):
            self._regions.cut_loop.add_facets(region.lower, region.upper)
        return dict.fromkeys(self._cuts())

    def _cuts(self) -> list[tuple[tuple[tuple[int, float], ...], float]]:
        rows = self._lifted.rows
        return [
            (tuple(row_entries(rows, row).items()), float(rows.upper[row]))
            for row in range(self._lifted.permanent_rows, rows.size[0])
        ]

    def _safe(
        self, entries: dict[int, float], side: float, choice: Choice | None = None
    ) -> LinearRow | None:
        """The cut `body <= side`, to hold only where the choice, if there is one, is made."""
        if choice is not None:
            column, value = choice
            side -= entries.pop(column, 0.0) * value
        cut = safe_cut(entries, side, self._lower, self._upper)
        if cut is None:
            return None
        terms = [a * float(self._upper[j] if a > 0 else self._lower[j]) for j, a in cut.entries]
        excess = sum(terms) - cut.upper + 1e-14 * sum(map(abs, terms))
        if excess <= _BOUND_MARGIN * min(abs(a) for _, a in cut.entries):
            return None
        if choice is None:
            return cut
        if not excess <= _LARGEST_BIG_M:
            return None
        column, value = self._switch(choice)
        big_m = max(excess, 1 / _LARGEST_BIG_M)
        switch = (column, big_m if value else -big_m)
        return LinearRow((*cut.entries, switch), -math.inf, cut.upper + big_m * value)

    def _in_column_units(self, value: float) -> float:
        return (value - self.offset) / self.scale


def widened(lower: Floats, is_exact: np.ndarray) -> Floats:
    lower = np.minimum(lower, _LARGEST_BOUND)
    # Zero is kept, as it is usually the model's own bound and often ends a domain.
    margin = np.where(is_exact | (lower == 0.0), 0.0, _BOUND_MARGIN * np.maximum(1.0, abs(lower)))
    return np.where(lower < -_LARGEST_BOUND, -math.inf, lower - margin)


def _distinct(rows: Iterable[LinearRow | None]) -> list[LinearRow]:
    return list(dict.fromkeys(row for row in rows if row is not None))
