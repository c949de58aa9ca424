"""The relaxation's rows, for other solvers."""

from __future__ import annotations

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Constraint
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.lp.safe_rows import LinearRow, safe_cut, safe_sides
from pyomo_sonc.relax.lifting.lifted import LiftedProblem

_SHARED_MARGIN = 1e-6  # above what a spatial solver counts as 0


def exported_cut(
    lifted: LiftedProblem, row: int, lower: Floats, upper: Floats
) -> Constraint | None:
    """A cut of the row buffer as a constraint on monomials, if it can be made safe."""
    cut = safe_cut(row_entries(lifted.rows, row), float(lifted.rows.upper[row]), lower, upper)
    if cut is None:
        return None
    body = Polynomial({lifted.columns.monomials[j]: value for j, value in cut.entries})
    return Constraint(body, cut.lower, cut.upper + _SHARED_MARGIN * (1.0 + abs(cut.upper)))


def safe_rows(lifted: LiftedProblem, row: int, lower: Floats, upper: Floats) -> list[LinearRow]:
    low, high = float(lifted.rows.lower[row]), float(lifted.rows.upper[row])
    return safe_sides(row_entries(lifted.rows, row), low, high, lower, upper)
