"""The convex hull of each product and power: McCormick's planes, tangents and secants.

An envelope row remembers its recipe, 4 * relation + facet, and is rewritten for each new box.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.intervals import ROUNDING, whole_power
from pyomo_sonc.algebra.rows import Rows, close_cut, has_room
from pyomo_sonc.relax.lifting.columns import NO_SWITCH, Relations
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.support.compiled import kernel, subkernel

_LARGEST = 1e150  # the product of two such numbers is still finite
_TANGENT_GROWTH = 1e3  # within the range of coefficients that one LP row can bear
_LEAST_SHARE = 1e-6  # below it, a switch's value is the LP's own error


class Envelopes(Separator):
    """Facets of the hull of each relation between columns."""

    name = "envelopes"

    def __init__(self, lifted: LiftedProblem) -> None:
        self._relations, self._integer = lifted.relations, lifted.integer
        self._essential = lifted.columns.essential_relations

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Envelopes | None:
        return cls(lifted) if lifted.columns.products else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_envelopes(self._relations, self._integer, lower, upper, point, tolerance, rows)

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats, rows: Rows) -> None:
        tolerance = np.full(len(lower), math.inf)
        tolerance[self._relations.result[self._relations.exponent > 0]] = -math.inf
        self.separate(lower, upper, np.clip(point, lower, upper), tolerance, rows)

    def add_facets(self, lower: Floats, upper: Floats, rows: Rows) -> None:
        """The whole envelope of each relation that defines a column."""
        defining = Relations._make(array[: self._essential] for array in self._relations)
        near, everything = np.clip(0.0, lower, upper), np.full(len(lower), -math.inf)
        separate_envelopes(defining, self._integer, lower, upper, near, everything, rows)


@subkernel
def _line_below(
    exponent: int, turn: float, low: float, high: float, anchor: float, is_integer: bool
) -> tuple[float, float]:
    """Slope and intercept of a line below x**exponent on [low, high], tight near the anchor."""
    convex_from = -turn * low if exponent & 1 and low < 0.0 else low
    if exponent & 1 and low < 0.0 and convex_from >= high:
        return _chord(exponent, low, high, 1.0)
    touch = min(max(anchor, convex_from), high)
    step = min(math.floor(touch) * 1.0 if abs(touch) < 1e9 else math.nan, high - 1.0)
    if is_integer and step >= convex_from:
        return _chord(exponent, step, step + 1.0, 1.0)
    height = whole_power(touch, exponent)
    slope = exponent * whole_power(touch, exponent - 1)
    margin = 4.0 * ROUNDING * exponent * exponent * abs(height)
    return slope, (1 - exponent) * height - margin - 1e-200


@subkernel
def _chord(exponent: int, low: float, high: float, sign: float) -> tuple[float, float]:
    """The line through both ends of sign * x**exponent, lowered past its rounding errors."""
    first, second = sign * whole_power(low, exponent), sign * whole_power(high, exponent)
    slope = (second - first) / (high - low) if high > low else 0.0
    margin = ROUNDING * (exponent + 2)
    intercept = min(
        first - slope * low - margin * (abs(first) + abs(slope * low)),
        second - slope * high - margin * (abs(second) + abs(slope * high)),
    )
    return slope, intercept - 1e-200


@subkernel
def _facet(
    relations: Relations, recipe: int, anchor: float, lower: Floats, upper: Floats, integer: Bools
) -> tuple[float, float, float, float]:
    """(a, b, c, d) with a * result + b * left + c * right <= d; d is NaN if there is none.

    An even facet bounds the result from below, and an odd one from above. A power's switch takes
    the place of `right` and scales the line's intercept, which makes it a perspective cut.
    """
    relation, sign = recipe >> 2, -1.0 if recipe & 1 else 1.0
    left, right = relations.left[relation], relations.right[relation]
    exponent, turn = relations.exponent[relation], relations.turn[relation]
    if exponent == 0:
        first = upper[left] if recipe & 2 else lower[left]
        second = upper[right] if (recipe & 2 != 0) != (recipe & 1 != 0) else lower[right]
        b, c, d = sign * second, sign * first, sign * first * second
        d += 2.0 * ROUNDING * abs(d)
    else:
        if sign < 0.0 and exponent & 1 == 0:
            b, d = _chord(exponent, lower[left], upper[left], -1.0)
        else:  # an odd power seen from above is itself seen from below, mirrored
            low, high = (lower[left], upper[left]) if sign > 0.0 else (-upper[left], -lower[left])
            b, d = _line_below(exponent, turn, low, high, sign * anchor, integer[left])
            b *= sign
        c, d = (0.0, -d) if relations.switch[relation] == NO_SWITCH else (d, 0.0)
    return -sign, b, c, d if abs(b) + abs(c) + abs(d) < _LARGEST else math.nan


@kernel
def separate_envelopes(
    relations: Relations,
    integer: Bools,
    lower: Floats,
    upper: Floats,
    point: Floats,
    tolerance: Floats,
    rows: Rows,
) -> None:
    """Append each relation's most violated facet. A tolerance of -inf asks for all of them."""
    for relation in range(len(relations.result)):
        result, exponent = relations.result[relation], relations.exponent[relation]
        left, right = relations.left[relation], relations.right[relation]
        anchor, wants_all = point[left], tolerance[result] == -math.inf
        length, share = 2 if exponent else 3, 1.0
        if relations.switch[relation] != NO_SWITCH:
            right, length = relations.switch[relation], 3
            share = point[right] if point[right] > _LEAST_SHARE else 1.0
            anchor = min(max(anchor / share, lower[left]), upper[left])
        true = share * whole_power(anchor, exponent) if exponent else anchor * point[right]
        if not abs(true - point[result]) > tolerance[result]:
            continue
        # A tangent far above the point has a needlessly huge slope; a nearer one cuts it off too.
        reach = _TANGENT_GROWTH * max(1.0, abs(point[result]))
        if exponent and abs(true) > reach:
            anchor = math.copysign(math.pow(reach, 1.0 / exponent), anchor)
        best = tolerance[result]
        first_row = rows.size[0]
        for recipe in range(4 * relation, 4 * relation + (2 if exponent else 4)):
            if not wants_all and (recipe & 1 == 1) != (point[result] > true):
                continue
            a, b, c, d = _facet(relations, recipe, anchor, lower, upper, integer)
            violation = a * point[result] + b * point[left] + c * point[right] - d
            if violation > best and has_room(rows, 3):
                if not wants_all:
                    best, rows.size[0] = violation, first_row
                k = rows.start[rows.size[0]]
                rows.column[k], rows.column[k + 1], rows.column[k + 2] = result, left, right
                rows.value[k], rows.value[k + 1], rows.value[k + 2] = a, b, c
                close_cut(rows, k + length, d, recipe, anchor)


@kernel
def refresh_envelopes(
    relations: Relations, integer: Bools, lower: Floats, upper: Floats, rows: Rows
) -> None:
    for row in range(rows.size[0]):
        if rows.recipe[row] >= 0:
            _, b, c, d = _facet(
                relations, rows.recipe[row], rows.anchor[row], lower, upper, integer
            )
            if not math.isnan(d):
                k = rows.start[row]
                rows.value[k + 1], rows.upper[row] = b, d
                if rows.start[row + 1] == k + 3:
                    rows.value[k + 2] = c
