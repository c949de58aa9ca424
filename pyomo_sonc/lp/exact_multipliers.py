"""Multipliers in rational arithmetic, for columns that depend on each other and cancel exactly."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.algebra.unrounded import as_written

_Equation = dict[int, Fraction]

WORK_PER_STEP = 4e-6  # seconds for a product and a sum of short fractions, as measured
_BITS_PER_STEP = 300  # longer fractions cost about in proportion


def exact_entry(value: float, row: int, model_rows: int) -> Fraction:
    """In the model's rows 3 * 0.1 is 0.3. A cut is computed, and holds as the floats it has."""
    return as_written(value) if row < model_rows else Fraction(value)


class ExactMultipliers:
    """Gaussian elimination, with an equation for each column whose reduced cost is to be 0."""

    def __init__(self, rows: Rows, cost: Floats, freedom: Floats, model_rows: int) -> None:
        self.work = 0.0
        self._rows, self._cost, self._freedom = rows, cost, freedom.tolist()
        self._model_rows = model_rows
        self._pivots: list[tuple[int, _Equation, Fraction]] = []
        """A row, and its change as a constant less multiples of other rows' changes."""
        self._place: dict[int, int] = {}

    def find(
        self, lower: Floats, upper: Floats, multipliers: Floats, wanted: Bools, budget: float
    ) -> Floats | None:
        """Rounded multipliers under whose exact values no reduced cost points to a missing bound.

        The wanted columns come first, and others as they go wrong.
        """
        columns = self._open_columns(np.isinf(lower) | np.isinf(upper), budget)
        if columns is None:
            return None
        start = {row: Fraction(multipliers[row]) for own in columns.values() for row in own}
        due = [j for j in columns if wanted[j]]
        seen: set[int] = set()
        while True:
            # Of columns that depend on each other, one with a bound can keep what is left over.
            due.sort(key=lambda j: (lower[j] > -math.inf or upper[j] < math.inf, len(columns[j])))
            for j in due:
                self._eliminate(dict(columns[j]), self._reduced(j, columns[j], start), budget)
                if self.work > budget:
                    return None
            seen.update(due)
            exact = start | {row: start[row] + step for row, step in self._changes().items()}
            reduced = ((j, self._reduced(j, own, exact)) for j, own in columns.items())
            due = [j for j, d in reduced if d and math.isinf(lower[j] if d > 0 else upper[j])]
            if not due:
                return _rounded(exact, multipliers)
            if not seen.isdisjoint(due):
                return None

    def _open_columns(self, is_open: Bools, budget: float) -> dict[int, _Equation] | None:
        rows, count = self._rows, len(self._freedom)
        row_of = np.repeat(np.arange(count), np.diff(rows.start[: count + 1]))
        column, value = rows.column[: len(row_of)], rows.value[: len(row_of)]
        used = is_open[column] & (np.array(self._freedom)[row_of] > 0.0) & (value != 0.0)
        if 4 * WORK_PER_STEP * used.sum() > budget:  # each is read, and used thrice at least
            return None
        self.work += WORK_PER_STEP * used.sum()
        columns: dict[int, _Equation] = defaultdict(dict)
        columns.update({j: {} for j in np.flatnonzero(is_open & (self._cost != 0.0)).tolist()})
        for row, j, a in zip(*(x[used].tolist() for x in (row_of, column, value)), strict=True):
            entry = exact_entry(a, row, self._model_rows)
            columns[j][row] = columns[j].get(row, 0) + entry
        return columns

    def _reduced(self, j: int, column: _Equation, multipliers: _Equation) -> Fraction:
        self.work += WORK_PER_STEP * len(column)
        prices = (a * multipliers[row] for row, a in column.items())
        return as_written(float(self._cost[j])) - sum(prices)

    def _eliminate(self, equation: _Equation, side: Fraction, budget: float) -> None:
        """Add a pivot for the equation, unless the earlier ones leave it no unknown."""
        due = sorted(self._place[row] for row in equation if row in self._place)
        while due:
            if self.work > budget:
                return
            row, others, constant = self._pivots[heapq.heappop(due)]
            if factor := equation.pop(row):
                bits = factor.numerator.bit_length() + constant.denominator.bit_length()
                self.work += WORK_PER_STEP * (len(others) + 1) * (1 + bits / _BITS_PER_STEP)
                side -= factor * constant
                for other, a in others.items():
                    if other not in equation and other in self._place:
                        heapq.heappush(due, self._place[other])
                    equation[other] = equation.get(other, 0) - factor * a
        if equation := {row: a for row, a in equation.items() if a}:
            row = max(equation, key=lambda r: abs(_float(equation[r])) * self._freedom[r])
            pivot = equation.pop(row)
            self._place[row] = len(self._pivots)
            self._pivots.append((row, {r: a / pivot for r, a in equation.items()}, side / pivot))

    def _changes(self) -> _Equation:
        changes: _Equation = {}
        for row, others, constant in reversed(self._pivots):
            self.work += WORK_PER_STEP * (len(others) + 1)
            changes[row] = constant - sum(a * changes[r] for r, a in others.items() if r in changes)
        return changes


def _float(number: Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf


def _rounded(exact: _Equation, multipliers: Floats) -> Floats | None:
    """None where a multiplier overflows or underflows, so that 0 stands only for itself."""
    rounded = multipliers.copy()
    for row, value in exact.items():
        rounded[row] = _float(value)
        if value and not 0.0 < abs(rounded[row]) < math.inf:
            return None
    return rounded
