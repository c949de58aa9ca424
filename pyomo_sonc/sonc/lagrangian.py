"""The Lagrangian f − Σ μ_i (g_i − side_i), with rational multipliers.

A positive multiplier uses its constraint's lower side, and a negative one the upper side.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.sonc.exact.rational import Equation, corrected
from pyomo_sonc.sonc.terms import CONSTANT, Terms
from pyomo_sonc.support.deadline import Deadline

_CANCELLATION_ROUNDS = 12  # each may uncover more terms; any that remain only weaken the bound
_LARGEST = Fraction(sys.float_info.max)


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The multipliers, and the floats on either side of each exact coefficient."""

    multipliers: list[Fraction]
    low: Floats
    high: Floats

    @staticmethod
    def of(terms: Terms, multipliers: list[Fraction]) -> Lagrangian:
        changes: dict[int, Fraction] = {}
        for row, multiplier in enumerate(multipliers):
            if multiplier:
                side = terms.lower[row] if multiplier > 0 else terms.upper[row]
                span = slice(*terms.bodies.indptr[row : row + 2])
                columns, values = terms.bodies.indices[span], terms.bodies.data[span]
                entries = zip(columns.tolist(), values.tolist(), strict=True)
                for column, value in (*entries, (CONSTANT, -side)):
                    changes[column] = changes.get(column, 0) + multiplier * Fraction(value)
        low, high = terms.objective.copy(), terms.objective.copy()
        for column, change in changes.items():
            low[column], high[column] = _enclosure(Fraction(terms.objective[column]) - change)
        return Lagrangian(multipliers, low, high)

    def unbounded_terms(self, terms: Terms) -> Bools:
        """The terms that fall without limit on the box."""
        falls_above = (self.low < 0) & np.isinf(terms.above)
        return falls_above | ((self.high > 0) & np.isinf(terms.below))


def _enclosure(value: Fraction) -> tuple[float, float]:
    if abs(value) > _LARGEST:
        return -math.inf, math.inf
    nearest = float(value)
    error = value - Fraction(nearest)
    return (
        math.nextafter(nearest, -math.inf) if error < 0 else nearest,
        math.nextafter(nearest, math.inf) if error > 0 else nearest,
    )


def cancelling_lagrangian(
    terms: Terms, proposal: Floats, uncovered: Bools, deadline: Deadline
) -> Lagrangian | None:
    """Multipliers near the proposal under which no uncovered term falls without limit.

    Such a term must cancel exactly, which floating-point multipliers only do by luck.
    """
    sides = np.where(proposal > 0, terms.lower, terms.upper)
    proposal = np.where(np.isfinite(proposal) & np.isfinite(sides), proposal, 0.0)
    two_sided = np.isfinite(terms.lower) & np.isfinite(terms.upper)
    cancelled = np.zeros(len(terms), dtype=bool)
    for _ in range(_CANCELLATION_ROUNDS):
        movable = (proposal != 0) | two_sided
        multipliers = corrected(
            [Fraction(repr(value)) if value else Fraction(0) for value in proposal.tolist()],
            _cancellations(terms, cancelled, movable),
            (np.abs(proposal) + 1e-12).item,
            deadline,
        )
        if multipliers is None:
            return None
        signs = np.array([(value > 0) - (value < 0) for value in multipliers])
        flipped = (signs * proposal < 0) & ~two_sided
        if flipped.any():
            proposal = np.where(flipped, 0.0, proposal)
            continue
        lagrangian = Lagrangian.of(terms, multipliers)
        falling = lagrangian.unbounded_terms(terms) & uncovered
        if not falling.any():
            return lagrangian
        cancelled |= falling
    return None


def _cancellations(terms: Terms, cancelled: Bools, movable: Bools) -> list[Equation]:
    if not cancelled.any():
        return []
    bodies = terms.bodies.tocsc()
    equations: list[Equation] = []
    for column in np.flatnonzero(cancelled):
        span = slice(*bodies.indptr[column : column + 2])
        entries = zip(bodies.indices[span].tolist(), bodies.data[span].tolist(), strict=True)
        coefficients = {row: Fraction(value) for row, value in entries if movable[row]}
        equations.append((coefficients, Fraction(terms.objective[column])))
    return sorted(equations, key=lambda equation: len(equation[0]))
