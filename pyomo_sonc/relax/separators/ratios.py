"""The convex envelope of y >= t**a / w**g on a box, for a <= 1.

For any b >= 0, the least of t**a / w**g + b * w over w's range is concave in t. So y + b * w is
above its secant, and only t ever needs to be split. With several divisors, w is their geometric
mean, which is below its tangent.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import integers, offsets
from pyomo_sonc.algebra.rows import NO_RECIPE, Rows, close_cut, has_room
from pyomo_sonc.relax.convexity.ratios import NO_SWITCH, Ratio, ratios
from pyomo_sonc.relax.convexity.tangent import LARGEST_LOG, MARGIN
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import MENDED, Errors, Separator
from pyomo_sonc.support.compiled import kernel, subkernel

_FLOOR = 1e-3  # of a divisor's upper end, or of 1: where a cut touches if the LP has it at 0
_FLAT = 1e-9  # a narrower range, beside its end, gives a slope that is mostly rounding

_WHOLE = "column", "numerator", "switch", "value", "is_load"
_REAL = "power", "degree", "log_scale", "slack", "always", "switched"
_FIELDS = np.dtype([(name, np.int64) for name in _WHOLE] + [(name, np.float64) for name in _REAL])


class RatioTable(NamedTuple):
    """A record for each ratio, and its divisors with their shares of its degree."""

    records: NDArray[np.void]
    start: Ints
    divisor: Ints
    share: Floats


class Ratios(Separator):
    """Envelopes of the size that a load needs, and of its cost."""

    name = "ratios"

    def __init__(self, found: list[Ratio]) -> None:
        degrees = [sum(r.divisors.values()) for r in found]
        fields = (
            {**r._asdict(), **r.excess._asdict(), "degree": degree}
            for r, degree in zip(found, degrees, strict=True)
        )
        records = [tuple(own[name] for name in _WHOLE + _REAL) for own in fields]
        shares = [a / d for r, d in zip(found, degrees, strict=True) for a in r.divisors.values()]
        self._table = RatioTable(
            np.array(records, _FIELDS),
            offsets(len(r.divisors) for r in found),
            integers(v for r in found for v in r.divisors),
            np.array(shares),
        )

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Ratios | None:
        return cls(found) if (found := ratios(lifted)) else None

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        separate_ratios(self._table, lower, upper, point, tolerance, rows)

    def explain(self, lower: Floats, upper: Floats, point: Floats, errors: Errors) -> None:
        blame_numerators(self._table, lower, upper, point, errors)


@subkernel
def _excess(table: RatioTable, r: int, lower: Floats, upper: Floats) -> float:
    """Infinite if the ratio says nothing on this box."""
    own = table.records[r]
    is_void = lower[own["numerator"]] < 0.0 and own["is_load"] == 0
    for k in range(table.start[r], table.start[r + 1]):
        v = table.divisor[k]
        is_void = is_void or not (lower[v] >= 0.0 and upper[v] > 0.0)
    if is_void or lower[own["column"]] < 0.0:
        return math.inf
    z = own["switch"]
    is_on = z != NO_SWITCH and lower[z] == own["value"] and upper[z] == own["value"]
    return own["switched"] if is_on else own["always"]


@subkernel
def _touch(v: int, lower: Floats, upper: Floats, point: Floats) -> float:
    return max(point[v], lower[v], 0.0) or _FLOOR * min(upper[v], 1.0)


@subkernel
def _least(height: float, degree: float, slope: float, low: float, high: float) -> float:
    """Of height / w**degree + slope * w between `low` and `high`, rounded down."""
    if height == 0.0 or slope == 0.0:
        return (1.0 - MARGIN) * (slope * low + height / high**degree)
    w = min(max((degree * height / slope) ** (1.0 / (1.0 + degree)), low), high)
    return (1.0 - MARGIN) * (height / w**degree + slope * w)


@subkernel
def _best_slope(
    h0: float, h1: float, part: float, degree: float, mean: float, low: float, high: float
) -> tuple[float, float, float, float]:
    """The envelope's height at `part` of the way from h0 to h1, its slope b, and the secant's ends.

    At the best slope, the least points for the two ends have the LP's w as their mean. Each is
    stationary, or held at an end of w's range, which makes four cases.
    """
    r0, r1 = (degree * h0) ** (1.0 / (1.0 + degree)), (degree * h1) ** (1.0 / (1.0 + degree))
    best = -math.inf, 0.0, 0.0, 0.0
    for case in range(4):
        free = (0.0 if case & 1 else (1.0 - part) * r0) + (0.0 if case & 2 else part * r1)
        held = ((1.0 - part) * low if case & 1 else 0.0) + (part * high if case & 2 else 0.0)
        b = (free / (mean - held)) ** (1.0 + degree) if free > 0.0 and mean > held else 0.0
        if b == 0.0 or abs(math.log(b)) < LARGEST_LOG:
            p0, p1 = _least(h0, degree, b, low, high), _least(h1, degree, b, low, high)
            height = p0 + part * (p1 - p0) - b * mean
            if height > best[0]:
                best = height, b, p0, p1
    return best


@kernel
def separate_ratios(
    table: RatioTable, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
) -> None:
    for r in range(len(table.records)):
        own, first, end = table.records[r], table.start[r], table.start[r + 1]
        y, s, degree = own["column"], own["numerator"], own["degree"]
        excess = _excess(table, r, lower, upper)
        doubt = MARGIN * abs(excess)
        t0, t1 = max(lower[s] - excess - doubt, 0.0), upper[s] - excess + doubt
        t = min(point[s] - excess, t1)
        if not (t > 0.0 and t1 < math.inf):
            continue
        mean, low, high = 1.0, 1.0 - MARGIN, 1.0 + MARGIN
        size = abs(own["log_scale"]) + abs(math.log(t1))
        for k in range(first, end):
            v, share = table.divisor[k], table.share[k]
            touch = _touch(v, lower, upper, point)
            mean, size = mean * touch**share, size + (1.0 + degree) * share * abs(math.log(touch))
            low, high = low * lower[v] ** share, high * upper[v] ** share
        scale, reached = math.exp(own["log_scale"]), point[y] + own["slack"] + tolerance[y]
        if not (size < LARGEST_LOG and scale * t ** own["power"] / mean**degree > reached):
            continue
        h0, h1 = scale * t0 ** own["power"], scale * t1 ** own["power"]
        is_flat = t1 - t0 <= _FLAT * t1
        part = 0.0 if is_flat else max(t - t0, 0.0) / (t1 - t0)
        height, slope, p0, p1 = _best_slope(h0, h1, part, degree, mean, low, high)
        if not (height > reached and has_room(rows, 2 + end - first)):
            continue
        rise = 0.0 if is_flat else max(p1 - p0, 0.0) / (t1 - t0)
        at = rows.start[rows.size[0]]
        rows.column[at], rows.value[at] = y, -1.0
        at += 1
        if rise > 0.0:
            rows.column[at], rows.value[at] = s, rise
            at += 1
        for k in range(first, end if slope > 0.0 else first):
            v = table.divisor[k]
            tangent = table.share[k] * mean / _touch(v, lower, upper, point)
            rows.column[at], rows.value[at] = v, -(1.0 + MARGIN) * slope * tangent
            at += 1
        start = excess + t0 + MARGIN * (abs(excess) + t1)
        close_cut(rows, at, rise * start - p0 + (1.0 + MARGIN) * own["slack"], NO_RECIPE, 0.0)


@kernel
def blame_numerators(
    table: RatioTable, lower: Floats, upper: Floats, point: Floats, errors: Errors
) -> None:
    """Move the blame for a column that is below its ratio from the factors to the numerator."""
    for r in range(len(table.records)):
        own = table.records[r]
        y, s = own["column"], own["numerator"]
        t = point[s] - _excess(table, r, lower, upper)
        can_split = upper[s] - lower[s] > _FLAT * abs(upper[s]) and upper[s] < math.inf
        if not (t > 0.0 and can_split and own["power"] < 1.0):  # at 1, any factor's split will do
            continue
        log_height = own["log_scale"] + own["power"] * math.log(t)
        for k in range(table.start[r], table.start[r + 1]):
            touch = _touch(table.divisor[k], lower, upper, point)
            log_height -= own["degree"] * table.share[k] * math.log(touch)
        miss = min(math.exp(min(log_height, LARGEST_LOG)), upper[y]) - own["slack"] - point[y]
        if miss > 0.0 and errors.price[y] > 0.0:
            errors.blame[s] += errors.price[y] * miss
            if errors.miss[y] > 0.0:
                errors.miss[y] = max(errors.miss[y] - miss, MENDED * errors.miss[y])
