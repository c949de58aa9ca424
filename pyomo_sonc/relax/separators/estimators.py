"""Tangents and secants to functions, and to their perspectives.

Like an envelope, such a row remembers its recipe and is rewritten for each new box.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.functions.dispatch import (
    curvature,
    derivatives,
    estimator,
    image,
)
from pyomo_sonc.algebra.functions.ranges import halfway
from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.rows import ESTIMATOR, Rows, close_cut, has_room
from pyomo_sonc.relax.lifting.calls import NO_SCALE, CallTable
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.support.compiled import kernel, subkernel
from pyomo_sonc.support.deadline import Deadline

_STEEP = 100.0  # times the result's size; such a tangent moves the LP point by only a hair
_HALVINGS = 14  # of the exponent's range; enough to come back from the smallest float
_LEAST_SCALE = 1e-9  # below it the LP's own errors decide where a perspective is touched
_MOST_STEPS = 1e6  # on a wider range, chords between integers are as good as tangents
_FACET_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # of the range; they leave 1/16 of the secant's gap


class Estimators(Separator):
    """Lines that touch the hull of each function's graph."""

    name = "estimators"

    def __init__(self, lifted: LiftedProblem) -> None:
        self._calls, self._integer = lifted.calls.every, lifted.integer

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Estimators | None:
        return cls(lifted) if len(lifted.calls.every) else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_estimators(self._calls, self._integer, lower, upper, point, tolerance, rows)

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats, rows: Rows) -> None:
        self.separate(lower, upper, point, np.full(len(lower), -math.inf), rows)

    def start(self, lower: Floats, upper: Floats, rows: Rows, deadline: Deadline) -> None:
        """The first LP points lie in corners, where tangents are steep and say little."""
        self.add_tangents(lower, upper, _within(lower, upper, 0.5), rows)

    def add_facets(self, lower: Floats, upper: Floats, rows: Rows) -> None:
        for share in _FACET_SHARES:
            self.add_tangents(lower, upper, _within(lower, upper, share), rows)


def _within(lower: Floats, upper: Floats, share: float) -> Floats:
    """That far along each range. One that is infinite is taken to end just past 0."""
    low = np.where(lower > -math.inf, lower, np.minimum(upper, 0.0) - 1.0)
    high = np.where(upper < math.inf, upper, np.maximum(low, 0.0) + 1.0)
    return low + share * (high - low)


@subkernel
def _line(
    code: int, low: float, high: float, at: float, sign: float, p: float, is_integer: bool
) -> tuple[float, float]:
    """As `estimator`, but through two neighbouring integers where only those count."""
    if is_integer and 1.0 <= high - low < _MOST_STEPS and max(-low, high) < _MOST_STEPS:
        step = min(max(np.floor(at), low), high - 1.0)
        left, right = image(code, step, step, p), image(code, step + 1.0, step + 1.0, p)
        first, second = (left[0], right[0]) if sign > 0.0 else (-left[1], -right[1])
        size = abs(first) + abs(second)
        if size < _MOST_STEPS**2 and curvature(code, low, high, p) == sign:
            # The ends' errors tilt the chord, which tells at the far end of the range.
            error = left[1] - left[0] + right[1] - right[0] + 2.0 * ROUNDING * size
            slope = second - first
            return slope, first - slope * step - error * (high - low + abs(step) + 1.0)
    return estimator(code, low, high, at, sign, p)


@subkernel
def _cut(
    calls: CallTable, recipe: int, anchor: float, integer: Bools, lower: Floats, upper: Floats
) -> tuple[float, float, float]:
    """(a, b, c) with a * result + b * argument + c * scale <= 0; c is NaN if there is none.

    A missing scale counts as 1.
    """
    call, sign = calls[(ESTIMATOR - recipe) >> 1], -1.0 if (ESTIMATOR - recipe) & 1 else 1.0
    base, scale, side = call["base"], call["scale"], 1.0
    if scale != NO_SCALE and lower[scale] < 0.0:
        side = -1.0 if upper[scale] <= 0.0 else math.nan
    slope, intercept = _line(
        call["code"], lower[base], upper[base], anchor, sign, call["parameter"], integer[base]
    )
    return -side * sign, side * slope, side * intercept


@subkernel
def _write(rows: Rows, row: int, is_scaled: bool, a: float, b: float, c: float) -> float:
    """Write the row's values, and return its side."""
    k = rows.start[row]
    rows.value[k], rows.value[k + 1] = a, b
    if is_scaled:
        rows.value[k + 2] = c
    return 0.0 if is_scaled else -c


@subkernel
def _size(j: int, lower: Floats, upper: Floats, point: Floats) -> float:
    return min(upper[j] - lower[j], max(1.0, abs(point[j])))


@subkernel
def _milder_anchor(
    calls: CallTable, k: int, at: float, side: float, lower: Floats, upper: Floats, point: Floats
) -> float:
    """Where the tangent at `at` is steep, the one on the way to 1 or -1 that cuts deepest."""
    call = calls[k]
    result, argument, base, code = call["result"], call["argument"], call["base"], call["code"]
    p, scale, scale_size = call["parameter"], 1.0, 0.0
    if call["scale"] != NO_SCALE:
        scale, scale_size = point[call["scale"]], _size(call["scale"], lower, upper, point)
    own, argument_size = max(1.0, abs(point[result])), _size(argument, lower, upper, point)
    low, high = max(lower[base], call["first"]), min(upper[base], call["last"])
    left, right = min(max(-1.0, low), high), min(max(1.0, low), high)
    is_left = abs(derivatives(code, left, p)[1]) < abs(derivatives(code, right, p)[1])
    mild, best, deepest, x = left if is_left else right, at, 0.0, at
    for step in range(_HALVINGS):
        f, slope, _ = derivatives(code, x, p)
        norm = abs(slope) * argument_size + abs(f - slope * x) * scale_size
        if step == 0 and norm <= _STEEP * own:
            break
        miss = slope * point[argument] + (f - slope * x) * scale - point[result]
        if side * miss / (own + norm) > deepest:
            best, deepest = x, side * miss / (own + norm)
        x = halfway(mild, x) if mild * x >= 0.0 else 0.5 * (mild + x)
    return best


@kernel
def separate_estimators(
    calls: CallTable,
    integer: Bools,
    lower: Floats,
    upper: Floats,
    point: Floats,
    tolerance: Floats,
    rows: Rows,
) -> None:
    """Append a violated line for each call. A tolerance of -inf asks for both sides' lines."""
    for k in range(len(calls)):
        call = calls[k]
        result, argument, base, code = call["result"], call["argument"], call["base"], call["code"]
        is_scaled, wants_all = call["scale"] != NO_SCALE, tolerance[result] == -math.inf
        scale = point[call["scale"]] if is_scaled else 1.0
        divisor = scale if abs(scale) > _LEAST_SCALE else math.copysign(_LEAST_SCALE, scale + 0.0)
        low, high = max(lower[base], call["first"]), min(upper[base], call["last"])
        at = min(max(point[base] if wants_all else point[argument] / divisor, low), high)
        value = point[result] / divisor
        true = derivatives(code, at, call["parameter"])[0]
        if abs((true - value) * divisor) <= tolerance[result]:
            continue
        side_missed = math.copysign(1.0, (true - value) * divisor)
        near = at if wants_all else _milder_anchor(calls, k, at, side_missed, lower, upper, point)
        for side in range(2):
            if not wants_all and (side == 1) != (value > true):
                continue
            recipe = ESTIMATOR - 2 * k - side
            for anchor in (near, at):
                a, b, c = _cut(calls, recipe, anchor, integer, lower, upper)
                violation = a * point[result] + b * point[argument] + c * scale
                if violation > tolerance[result] and has_room(rows, 3):
                    start = rows.start[rows.size[0]]
                    rows.column[start], rows.column[start + 1] = result, argument
                    rows.column[start + 2] = call["scale"] if is_scaled else 0
                    limit = _write(rows, rows.size[0], is_scaled, a, b, c)
                    close_cut(rows, start + 2 + is_scaled, limit, recipe, anchor)
                    break
                if near == at:
                    break


@kernel
def refresh_estimators(
    calls: CallTable, integer: Bools, lower: Floats, upper: Floats, rows: Rows
) -> None:
    for row in range(rows.size[0]):
        if rows.recipe[row] <= ESTIMATOR:
            a, b, c = _cut(calls, rows.recipe[row], rows.anchor[row], integer, lower, upper)
            if not math.isnan(c):
                is_scaled = rows.start[row + 1] == rows.start[row] + 3
                rows.upper[row] = _write(rows, row, is_scaled, a, b, c)
