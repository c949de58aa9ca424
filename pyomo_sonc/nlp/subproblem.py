"""What is left of a nonlinear program once some variables are fixed.

Fixed integers switch rows off and pin other variables. Left in, those make a local solver's
systems large and singular, and leave an interior-point method no interior.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.evaluation import Tape, evaluate
from pyomo_sonc.algebra.factors import Factors
from pyomo_sonc.nlp.program import NonlinearProgram
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

_ROUNDS = 30  # each follows a chain of rows by one link; what is left is the solver's
_PINNED = 1e-11  # a range this narrow is a point that was rounded twice


class Subproblem:
    """`program` is over the variables `columns`. It is None if the bounds break a row."""

    def __init__(
        self, whole: NonlinearProgram, lower: Floats, upper: Floats, defined: Ints
    ) -> None:
        """`defined` has, for each row, the variable that it only serves to define, or -1."""
        self.lower, self.upper = lower.copy(), upper.copy()
        self.rounds = 0
        self._tape = tape = whole.tape
        terms = np.arange(len(tape.coefficient))
        self._row = np.repeat(np.arange(1 + whole.rows), np.diff(tape.term_start))
        self._term = np.repeat(terms, np.diff(tape.factors.start))
        self._each_term = tape._replace(term_start=np.arange(len(terms) + 1))
        self._sides = np.append(-math.inf, whole.row_lower), np.append(math.inf, whole.row_upper)
        self._defined = np.append(-1, defined)
        self._is_kept = np.ones(1 + whole.rows, dtype=bool)
        self._bounded = np.zeros(0, dtype=int)
        self.program: NonlinearProgram | None = None
        with np.errstate(all="ignore"):
            has_changed = True
            while self._substitute():
                if not has_changed or self.rounds == _ROUNDS:
                    self.program = self._extract()
                    break
                self.rounds += 1
                has_changed = self._reduce()

    def _substitute(self) -> bool:
        """Put in the fixed variables. False if a row cannot be met."""
        tape, (_, variable, power) = self._tape, self._tape.factors
        is_free, count = self.lower < self.upper, len(tape.coefficient)
        self._coefficient = coefficient = np.empty(count)
        evaluate(self._each_term, np.where(is_free, 1.0, self.lower), coefficient, False)
        self._is_free_factor = is_free[variable]
        degree = np.bincount(self._term, self._is_free_factor * power, count)
        np.copyto(coefficient, tape.coefficient, where=(tape.call >= 0) & (degree > 0))
        self._is_live = (degree > 0) & (coefficient != 0.0) & self._is_kept[self._row]
        self._is_linear = self._is_live & (degree == 1)
        self._constant = self._row_sums(np.where(degree == 0, coefficient, 0.0))
        self._column = np.bincount(self._term, self._is_free_factor * variable, count).astype(int)
        self._column[~self._is_linear] = 0

        ends = coefficient * self.lower[self._column], coefficient * self.upper[self._column]
        reach = np.where(self._is_live, math.inf, 0.0)
        least = self._row_sums(np.where(self._is_linear, np.minimum(*ends), -reach))
        greatest = self._row_sums(np.where(self._is_linear, np.maximum(*ends), reach))
        self._least, self._greatest = least + self._constant, greatest + self._constant
        miss = np.fmax(self._sides[0] - self._greatest, self._least - self._sides[1])
        is_broken = miss > FEASIBILITY_TOLERANCE * np.maximum(1.0, np.abs(self._constant))
        is_broken |= ~np.isfinite(self._constant)
        return not (is_broken & self._is_kept).any() and bool((self.lower <= self.upper).all())

    def _row_sums(self, by_term: Floats | Bools) -> Floats:
        return np.bincount(self._row, by_term, len(self._is_kept)).astype(float)

    def _reduce(self) -> bool:
        """Turn rows into bounds, and drop those that no longer bind. False if nothing changed."""
        (low, high), row, lower, upper = self._sides, self._row, self.lower, self.upper
        is_single = self._row_sums(self._is_live) == 1
        at_least, at_most = self._least >= high - _PINNED, self._greatest <= low + _PINNED
        bounding = np.flatnonzero(
            self._is_linear & (is_single | at_least | at_most)[row] & (row > 0)
        )
        if len(bounding):
            r, column, a = row[bounding], self._column[bounding], self._coefficient[bounding]
            ends = (low[r] - self._constant[r]) / a, (high[r] - self._constant[r]) / a
            own = lower[column], upper[column]
            pinned = np.where((a > 0.0) == at_least[r], *own)
            first = np.where(is_single[r], np.clip(np.minimum(*ends), *own), pinned)
            last = np.where(is_single[r], np.clip(np.maximum(*ends), *own), pinned)
            np.maximum.at(lower, column, first)
            np.minimum.at(upper, column, last)
            width = upper - lower
            upper[:] = np.where(width <= _PINNED * np.abs(lower).clip(1e-3, 1e3), lower, upper)
        is_idle = (self._least >= low - _PINNED) & (self._greatest <= high + _PINNED)
        is_idle |= self._least == self._greatest
        is_idle[self._bounded] = True  # they have passed the check with their own bounds in place
        uses = np.bincount(self._live_factors(), minlength=len(lower))
        is_unused = (uses == 1) & (lower == -math.inf) & (upper == math.inf)
        is_idle |= (self._defined >= 0) & is_unused[self._defined]
        is_idle[0] = False
        is_idle &= self._is_kept
        self._is_kept &= ~is_idle
        self._bounded = row[bounding][is_single[row[bounding]]]
        return bool(len(bounding) or is_idle.any())

    def _live_factors(self) -> Ints:
        return self._tape.factors.variable[self._is_free_factor & self._is_live[self._term]]

    def _extract(self) -> NonlinearProgram:
        tape, terms, rows = self._tape, self._is_live, self._is_kept
        factors = self._is_free_factor & terms[self._term]
        self.columns, variable = np.unique(self._live_factors(), return_inverse=True)
        lengths = np.bincount(self._term[factors], minlength=len(terms))[terms]
        counts = np.bincount(self._row[terms], minlength=len(rows))[rows]
        reduced = Tape(
            np.append(0, np.cumsum(counts)),
            self._coefficient[terms],
            Factors(np.append(0, np.cumsum(lengths)), variable, tape.factors.power[factors]),
            tape.call[terms],
            tape.calls,
            len(self.columns),
            0,
            tape.work,
        )
        number = np.full(len(self.lower) + 1, -1)  # the last entry answers for -1
        number[self.columns] = np.arange(len(self.columns))
        self.defined = number[self._defined[rows][1:]]
        self.offset = float(self._constant[0])
        """What the program's objective leaves out."""
        low, high = ((side - self._constant)[rows][1:] for side in self._sides)
        return NonlinearProgram(reduced, low, high)
