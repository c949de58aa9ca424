"""Exact corrections to approximate solutions of linear equations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction

from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.support.deadline import Deadline

Equation = tuple[Mapping[int, Fraction], Fraction]
"""Coefficients by unknown, and the right-hand side."""

_Exponents = Sequence[tuple[int, float | Fraction]]

_SIMPLE_DENOMINATOR = 10_000  # a float is this near such a fraction by chance once in a million


def corrected(
    values: Sequence[Fraction],
    equations: Iterable[Equation],
    freedom: Callable[[int], float],
    deadline: Deadline | None = None,
) -> list[Fraction] | None:
    """`values` with one unknown changed for each equation, so that all hold; None if none do.

    Gaussian elimination, which pivots on the unknowns that have the most `freedom` to move.
    """
    pivots: dict[int, tuple[int, dict[int, Fraction], Fraction]] = {}
    for coefficients, side in equations:
        if deadline is not None and deadline.expired():
            return None
        row = {unknown: a for unknown, a in coefficients.items() if a}
        defect = side - sum(a * values[unknown] for unknown, a in row.items())
        while known := [unknown for unknown in row if unknown in pivots]:
            unknown = min(known, key=lambda u: pivots[u][0])
            factor, (_, other, other_defect) = row.pop(unknown), pivots[unknown]
            defect -= factor * other_defect
            for u, a in other.items():
                row[u] = row.get(u, 0) - factor * a
            row = {u: a for u, a in row.items() if a}
        if row:
            unknown = max((abs(a) * Fraction(freedom(u)), u) for u, a in row.items())[1]
            pivot = row.pop(unknown)
            pivots[unknown] = (len(pivots), {u: a / pivot for u, a in row.items()}, defect / pivot)
        elif defect:
            return None
    changes: dict[int, Fraction] = {}
    for unknown, (_, row, defect) in reversed(pivots.items()):
        changes[unknown] = defect - sum(a * changes.get(u, 0) for u, a in row.items())
    return [value + changes.get(unknown, 0) for unknown, value in enumerate(values)]


def exact_weights(
    target: _Exponents, cover: Sequence[_Exponents], weights: Sequence[float], box: Box | None
) -> list[Fraction] | None:
    """Positive rationals near `weights` that sum to 1 and need no bound that `box` lacks."""
    steps: dict[int, dict[int, Fraction]] = {}
    for index, monomial in enumerate(cover):
        for variable, power in (*target, *((v, -p) for v, p in monomial)):
            row = steps.setdefault(variable, {})
            row[index] = row.get(index, Fraction(0)) + Fraction(power)
    start = [_simplified(weight) for weight in weights]
    equations: list[Equation] = [(dict.fromkeys(range(len(cover)), Fraction(1)), Fraction(1))]
    while (exact := corrected(start, equations, lambda index: weights[index])) is not None:
        missing = [
            (row, Fraction(0))
            for variable, row in steps.items()
            if _lacks_bound(box, variable, sum(a * exact[index] for index, a in row.items()))
        ]
        if not missing:
            return exact if min(exact) > 0 else None
        equations += missing
    return None


def _simplified(weight: float) -> Fraction:
    simple = Fraction(weight).limit_denominator(_SIMPLE_DENOMINATOR)
    return simple if abs(float(simple) - weight) <= 1e-14 * weight else Fraction(repr(weight))


def _lacks_bound(box: Box | None, variable: int, residual: Fraction | int) -> bool:
    if box is None:
        return residual != 0
    lower, upper = box.lower[variable], box.upper[variable]
    if residual > 0:
        return bool(max(-lower, upper) == float("inf"))
    return bool(residual < 0 and lower <= 0 <= upper)
