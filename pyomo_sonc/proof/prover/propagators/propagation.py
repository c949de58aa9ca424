"""Finds the rows that would narrow a range by much, and has the checker take those steps."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.prover.columns import Cut, FloatRanges, Matrix, ProofColumns, product_range
from pyomo_sonc.proof.prover.journal import Journal
from pyomo_sonc.proof.prover.separators.products import opposite

_WORTH_A_STEP = 0.1  # of a range's width
_NARROWEST = 1e-7  # relative: the LP sees nothing in a narrower range
_LARGEST = 1e100


def gains(
    columns: ProofColumns, box: FloatRanges, j: Ints, ends: Floats, is_lower: Bools
) -> Floats:
    """For new ends of ranges, the share that each cuts off; 0 if that is not worth a step."""
    sign = np.where(is_lower, 1.0, -1.0)
    own = sign * np.where(is_lower, box.lower[j], box.upper[j])
    other = sign * np.where(is_lower, box.upper[j], box.lower[j])
    ends = sign * ends
    is_integer = columns.is_integer[j]
    ends = np.where(is_integer, np.ceil(ends - 1e-9), ends)
    width = np.where(other < np.inf, other - own, np.maximum(1.0, np.abs(own)))
    share = np.where(own > -np.inf, (ends - own) / width, 1.0)
    is_worth = (share > _WORTH_A_STEP) & (ends - own > _NARROWEST * np.maximum(abs(ends), 1e-3))
    is_worth |= (is_integer & (share > 1e-3)) | ((own < 0) & (ends >= 0) & (share > 1e-6))
    # Through a logarithm, a range with one end would run off to infinity in a few steps.
    is_worth &= ~(columns.is_call[j] & (other == np.inf) & (own > -np.inf))
    return np.where(is_worth & (np.abs(ends) < _LARGEST), np.minimum(share, 2.0), 0.0)


def implied(matrix: Matrix, box: FloatRanges) -> tuple[Floats, Floats]:
    """Each row's greatest value, and for each entry the end that the row implies."""
    j, value = matrix.column, matrix.value
    greatest = value * np.where(value > 0, box.upper[j], box.lower[j])
    is_open = ~np.isfinite(greatest)
    greatest[is_open] = 0.0
    total, opens = matrix.sums(greatest), matrix.sums(is_open.astype(float))
    total += 1e-15 * matrix.sums(np.abs(greatest))
    ends = (greatest - total[matrix.row]) / value
    ends[opens[matrix.row] > is_open] = np.nan
    return np.where(opens > 0, np.inf, total), ends


class RangeSteps:
    def __init__(self, columns: ProofColumns, journal: Journal, extra: list[Cut]) -> None:
        self._columns, self._journal = columns, journal
        always = [((), row) for row in columns.rows + extra]
        self._guards, self._rows = [], []
        for guard, row in always + columns.switched:
            self._guards += [guard] * (1 + row.is_equation)
            self._rows.append(row)
            if row.is_equation:
                self._rows.append(Cut(opposite(row.fact), row.columns, [-v for v in row.values]))
        self._matrix = Matrix(self._rows)
        self._switched = [k for k, guard in enumerate(self._guards) if guard]

    def run(self, region: NodeRanges, passes: int) -> FloatRanges:
        box = self._columns.box(region)
        for _ in range(passes):
            if region.is_empty or not (self._rows_narrow(region, box) + self._divide(region, box)):
                break
            before, box = box, self._columns.box(region)
            if np.array_equal(before, box):
                break
        return box

    def _rows_narrow(self, region: NodeRanges, box: FloatRanges) -> int:
        matrix, texts = self._matrix, self._columns.texts
        greatest, ends = implied(matrix, box)
        is_on = np.ones(matrix.count, bool)
        is_on[self._switched] = [region.applies(self._guards[k]) for k in self._switched]
        for k in np.flatnonzero(is_on & (greatest < 0))[:2].tolist():
            self._journal.take(region, "narrow", [(1, self._rows[k].fact)], [])
        shares = gains(self._columns, box, matrix.column, ends, matrix.value > 0)
        entries = np.flatnonzero((shares > 0) & is_on[matrix.row])
        entries = entries[np.argsort(shares[entries], kind="stable")]
        sides = 2 * matrix.column[entries] + (matrix.value[entries] > 0)
        best = dict(zip(sides.tolist(), matrix.row[entries].tolist(), strict=True))
        targets = defaultdict(list)
        for side, k in sorted(best.items()):
            targets[k].append(texts[side // 2])
        for k, names in sorted(targets.items()):
            self._columns.program.watch()
            self._journal.take(region, "narrow", [(1, self._rows[k].fact)], names)
        return len(targets)

    def _divide(self, region: NodeRanges, box: FloatRanges) -> int:
        """A product's range, divided by one factor's, limits the other."""
        columns, (lower, upper) = self._columns, box
        product, left, right = columns.products
        found = np.flatnonzero(lower > upper).tolist()
        for part, other in ((left, right), (right, left)) if len(product) else ():
            low, high = lower[other], upper[other]
            is_positive = (low > 0) | ((low == 0) & (lower[product] * upper[product] > 0))
            inverse = 1 / high, 1 / np.where(low == 0, 0.0, low)
            ends = product_range(lower[product], upper[product], *inverse)
            for end, is_lower in zip(ends, (True, False), strict=True):
                is_gain = gains(columns, box, part, end, np.full(len(part), is_lower)) > 0
                found += product[is_gain & (is_positive | (high < 0))].tolist()
        if found:
            self._journal.take(region, "narrow", [], [columns.texts[j] for j in sorted(set(found))])
        return len(found)
