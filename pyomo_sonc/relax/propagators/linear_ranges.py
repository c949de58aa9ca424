"""Finite ranges for free variables that several linear rows determine together.

Propagation looks at one row at a time, so x + y and x - y in [0, 1] tell it nothing.
"""

from __future__ import annotations

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.partition import connected_groups
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.propagators.interface import Occasion, Propagator, Timing

_MOST_ENTRIES = 100_000  # of a dense matrix, whose pseudo-inverse then takes milliseconds
_MARGIN = 1e-9  # covers the rounding of sums of that many terms

_Row = tuple[dict[int, float], float, float]
"""The coefficients of the free variables, and the centre and radius of their sum's range."""


class LinearRanges(Propagator):
    """Encloses the solutions of the rows that hold free variables."""

    name = "linear_ranges"
    timings = (Timing.START,)

    def __init__(self, lifted: LiftedProblem) -> None:
        self._lifted = lifted

    @classmethod
    def detect(cls, cut_loop: CutLoop) -> LinearRanges | None:
        return cls(cut_loop.lifted) if cut_loop.lifted.model_rows else None

    def propagate(self, box: NodeState, occasion: Occasion) -> float:
        was_free = np.isinf(box.upper - box.lower)
        solve_for_ranges(self._lifted, box.lower, box.upper)
        return np.count_nonzero(was_free & np.isfinite(box.upper - box.lower)) / len(was_free)


def solve_for_ranges(lifted: LiftedProblem, lower: Floats, upper: Floats) -> None:
    rows = _two_sided_rows(lifted, lower, upper)
    groups = connected_groups(entries for entries, _, _ in rows)
    leader = {v: group[0] for group in groups for v in group}
    own_rows: dict[int, list[_Row]] = {group[0]: [] for group in groups}
    for row in rows:
        own_rows[leader[min(row[0])]].append(row)
    for group in groups:
        own = own_rows[group[0]]
        if len(group) <= len(own) <= _MOST_ENTRIES / len(group):
            centre, radius = _enclose_solutions(own, group)
            # Chords, reduced costs and branching all count on an integer's ends being whole.
            low = np.where(lifted.integer[group], np.ceil(centre - radius), centre - radius)
            high = np.where(lifted.integer[group], np.floor(centre + radius), centre + radius)
            lower[group] = np.fmin(np.fmax(lower[group], low), upper[group])
            upper[group] = np.fmax(np.fmin(upper[group], high), lower[group])


def _two_sided_rows(lifted: LiftedProblem, lower: Floats, upper: Floats) -> list[_Row]:
    rows, found = lifted.rows, []
    is_free = np.isinf(upper - lower)
    for row in lifted.model_rows if is_free[: lifted.columns.variables].any() else ():
        entries = row_entries(rows, row)
        free = {j: a for j, a in entries.items() if is_free[j]}
        if not free or max(free) >= lifted.columns.variables:
            continue
        ends = [(a * lower[j], a * upper[j]) for j, a in entries.items() if j not in free]
        low, high = rows.lower[row] - sum(map(max, ends)), rows.upper[row] - sum(map(min, ends))
        size = abs(low) + abs(high) + sum(abs(a) + abs(b) for a, b in ends)
        if size < 1e100:
            found.append((free, (low + high) / 2, (high - low) / 2 + _MARGIN * size))
    return found


def _enclose_solutions(rows: list[_Row], group: list[int]) -> tuple[Floats, Floats]:
    """For any P, x = P A x + (I - P A) x; the last term is small if P is nearly an inverse."""
    matrix = np.array([[entries.get(j, 0.0) for j in group] for entries, _, _ in rows])
    centres, radii = np.array([row[1:] for row in rows]).T
    inverse = np.linalg.pinv(matrix)
    rounding = ROUNDING * len(rows) * (np.abs(inverse) @ np.abs(matrix))
    error = (np.abs(np.identity(len(group)) - inverse @ matrix) + rounding).sum(axis=1)
    if not error.max() < 0.5:
        return np.zeros(len(group)), np.full(len(group), np.inf)
    centre, radius = inverse @ centres, np.abs(inverse) @ (radii + _MARGIN * np.abs(centres))
    return centre, radius + error * 2.0 * (np.abs(centre) + radius).max()
