"""Feasible points, established in exact arithmetic. They settle every disagreement."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from differential.cases import UNDEFINED, Case, Point, Row, Selection

_NEWTON_STEPS = 8
_EQUAL = Fraction(1, 10**30)
"""An irrational solution of an equality is met to this share of the terms' magnitude."""
_INSIDE = Fraction(1, 10**14)
_DIFFERENCE = Fraction(1, 2**80)


def into_box(case: Case, values: Sequence[float | Fraction]) -> Point:
    point = []
    for x, (lower, upper, is_integer) in zip(values, case.variables, strict=True):
        if is_integer:
            x, lower, upper = round(x), float(np.ceil(lower)), float(np.floor(upper))
        point.append(Fraction(min(max(x, lower), upper)))
    return tuple(point)


def is_in_box(case: Case, point: Point) -> bool:
    return all(
        v.lower <= x <= v.upper and (not v.is_integer or x.denominator == 1)
        for x, v in zip(point, case.variables, strict=True)
    )


def excess(row: Row, point: Point) -> Fraction:
    """How far the body is above its upper side or, if negative, below its lower one."""
    value = row.body.at(point, Fraction)
    return value - Fraction(min(max(value, row.lower), row.upper))


def selections_at(case: Case, point: Point) -> list[Selection]:
    """The selections of disjuncts with which the point is feasible."""
    try:
        case.cost(point)
    except UNDEFINED:
        return []
    return [
        selection
        for selection, rows in case.scenarios.items()
        if is_in_box(case, point) and all(_holds(row, point) for row in rows)
    ]


def witnesses_near(case: Case, point: Point) -> list[Point]:
    """The point if it is feasible; otherwise what Newton's method makes of it."""
    if selections_at(case, point):
        return [point]
    found = []
    misses = {row: _miss(row, point) for row in set().union(*case.scenarios.values())}
    for rows in sorted(case.scenarios.values(), key=lambda rows: sum(map(misses.get, rows)))[:2]:
        with contextlib.suppress(*UNDEFINED, ValueError):
            found.append(_projected(case, rows, point))
    return [point for point in found if selections_at(case, point)]


def _miss(row: Row, point: Point) -> float:
    """A row with no value rules out its own disjunct, and no other."""
    try:
        return abs(float(excess(row, point)))
    except UNDEFINED:
        return math.inf


def _holds(row: Row, point: Point) -> bool:
    try:
        miss = abs(excess(row, point))
        return not miss or (row.lower == row.upper and miss <= _EQUAL * row.body.size_at(point))
    except UNDEFINED:
        return False


def _projected(case: Case, rows: Sequence[Row], point: Point) -> Point:
    """Exact residuals and rounded steps: near a solution, each step gains some 15 digits."""
    targets: dict[Row, Fraction] = {}
    movable = [k for k, v in enumerate(case.variables) if not v.is_integer and v.lower < v.upper]
    for _ in range(_NEWTON_STEPS):
        missed = [row for row in rows if not _holds(row, point)]
        if not missed or not movable:
            break
        for row in missed:
            margin = _INSIDE * row.body.size_at(point) if row.lower < row.upper else 0
            is_above = excess(row, point) > 0
            side = Fraction(row.upper) - margin if is_above else Fraction(row.lower) + margin
            targets[row] = side
        moved = list(point)
        for k, step in zip(movable, _newton_step(targets, point, movable), strict=True):
            moved[k] += Fraction(step)
        point = into_box(case, moved)
        movable = [k for k in movable if point[k] == moved[k]]
    return point


def _newton_step(targets: dict[Row, Fraction], point: Point, movable: list[int]) -> list[float]:
    equations = []
    for row, target in targets.items():
        value = row.body.at(point, Fraction)
        nudged = [(*point[:k], point[k] + _DIFFERENCE, *point[k + 1 :]) for k in movable]
        slopes = [float((row.body.at(x, Fraction) - value) / _DIFFERENCE) for x in nudged]
        equations.append(np.array([*slopes, float(target - value)]) / (math.hypot(*slopes) or 1.0))
    system = np.array(equations)
    return np.linalg.lstsq(system[:, :-1], system[:, -1])[0].tolist()
