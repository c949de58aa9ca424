"""How far each column may stray from its true value before a cut is worth an LP row."""

from __future__ import annotations

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import Factors
from pyomo_sonc.algebra.intervals import whole_power
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.support.compiled import kernel

_SHARE_OF_VIOLATION = 0.05  # so that up to twenty columns of a row get a cut


@kernel
def column_errors(factors: Factors, point: Floats, error: Floats) -> None:
    """Each column's true value, given the variables, less its value at the point."""
    for j in range(len(point)):
        true = 1.0
        for k in range(factors.start[j], factors.start[j + 1]):
            true *= whole_power(point[factors.variable[k]], factors.power[k])
        error[j] = min(max(true - point[j], -1e100), 1e100)


@kernel
def allow_errors(
    rows: Rows,
    model_rows: int,
    point: Floats,
    error: Floats,
    weight: Floats,
    worthwhile: float,
    allowed: Floats,
) -> None:
    """Allow errors that cost less than `worthwhile` at the LP's prices, `weight`.

    A row that the true values violate may have no price yet, so its main errors count too.
    """
    for j in range(len(point)):
        allowed[j] = worthwhile / weight[j]
    for row in range(1, model_rows):
        activity = 0.0
        for k in range(rows.start[row], rows.start[row + 1]):
            activity += rows.value[k] * (point[rows.column[k]] + error[rows.column[k]])
        violation = max(activity - rows.upper[row], rows.lower[row] - activity)
        for k in range(rows.start[row], rows.start[row + 1] if violation > 0.0 else 0):
            share = _SHARE_OF_VIOLATION * violation / abs(rows.value[k])
            allowed[rows.column[k]] = min(allowed[rows.column[k]], share)


@kernel
def raise_to_tolerances(
    lower: Floats, upper: Floats, point: Floats, share: float, allowed: Floats
) -> None:
    """Allow each column at least this share of its size, or of its range if that is less."""
    for j in range(len(point)):
        size = abs(point[j])
        reach = min(upper[j] - lower[j], max(size, 1e-3))
        allowed[j] = max(allowed[j], share * reach + 1e-12 * size)
