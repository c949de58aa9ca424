"""Rows as constraints on monomials, made safe for a solver that trusts its input."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Constraint
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.relax.lifted import LiftedProblem

_COEFFICIENT_RANGE = 1e6
_LARGEST_SIDE = 1e9
_MARGIN = 1e-9


def exported_row(lifted: LiftedProblem, row: int) -> Constraint:
    rows, monomials = lifted.rows, lifted.columns.monomials
    body = Polynomial({monomials[j]: value for j, value in row_entries(rows, row).items()})
    return Constraint(body, float(rows.lower[row]), float(rows.upper[row]))


def exported_cut(
    lifted: LiftedProblem, row: int, lower: Floats, upper: Floats
) -> Constraint | None:
    """The cut `body <= side`, weakened until its coefficients are close in size, if it can be."""
    entries = {j: value for j, value in row_entries(lifted.rows, row).items() if value}
    largest = max(map(abs, entries.values()), default=0.0)
    side, least = float(lifted.rows.upper[row]), largest / _COEFFICIENT_RANGE
    kept = {}
    for j, value in entries.items():
        worst = lower[j] if value > 0 else upper[j]
        if abs(value) >= least:
            kept[j] = value
        elif value * worst >= -least or abs(worst) < _COEFFICIENT_RANGE and lower[j] < 0 < upper[j]:
            side -= value * worst
        elif lower[j] >= 0 or upper[j] <= 0:
            # The term is never positive here, so more of it only loosens the cut.
            if value * (lower[j] + upper[j]) > 0:
                return None
            kept[j] = math.copysign(least, value)
        else:
            return None
    if not kept or not abs(side) <= _LARGEST_SIDE * largest:
        return None
    scale = 2.0 ** round(math.log2(math.sqrt(largest) * math.sqrt(min(map(abs, kept.values())))))
    body = Polynomial({lifted.columns.monomials[j]: value / scale for j, value in kept.items()})
    return Constraint(body, -math.inf, float(side / scale + _MARGIN * (1 + abs(side / scale))))
