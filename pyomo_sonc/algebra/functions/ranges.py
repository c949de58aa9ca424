"""Ranges of any function, rounded outwards, from its values and its pieces."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.functions.registry import GREATEST, IS_WHOLE, LEAST, derivatives, piece
from pyomo_sonc.algebra.intervals import HUGE
from pyomo_sonc.support.compiled import subkernel

LIBM_ERROR = 2e-15
"""Nine units in the last place or more; the common libraries stay within four."""

MOST_PIECES = 16
"""A walk over a periodic function ends here, after four periods."""

_UNDERFLOW = 1e-320  # covers the same error among the subnormal numbers
_LARGEST, _SMALLEST = 1.7976931348623157e308, 5e-324  # the positive floats' own range


@subkernel
def value_range(code: int, x: float, p: float) -> tuple[float, float]:
    """Floats on either side of f(x). Both are infinite only at a pole."""
    f = derivatives(code, x, p)[0]
    size = abs(f)
    is_exact = (x == 0.0 or abs(x) == 1.0) and (size == 0.0 or size == 1.0 or size == math.inf)
    if is_exact or IS_WHOLE[code] or (size == 0.0 and abs(x) == math.inf):
        return f, f
    inner = min(max(size * (1.0 - LIBM_ERROR) - _UNDERFLOW, 0.0), HUGE)
    outer = size * (1.0 + LIBM_ERROR) + _UNDERFLOW
    if math.copysign(1.0, f) < 0.0:
        inner, outer = -outer, -inner
    return max(inner, LEAST[code]), min(outer, GREATEST[code])


@subkernel
def in_domain(code: int, low: float, high: float, p: float) -> tuple[float, float]:
    """The interval's part in the domain's closed hull; low > high if it is at most a pole."""
    low, high = max(low, piece(code, -math.inf, p)[0]), min(high, piece(code, math.inf, p)[1])
    if low == high:
        least, greatest = value_range(code, low, p)
        if least == greatest and abs(least) == math.inf:
            return math.inf, -math.inf
    return low + 0.0, (-0.0 if high == 0.0 else high)  # a pole at 0 is approached from within


@subkernel
def part(
    code: int, x: float, side: float, low: float, high: float, p: float
) -> tuple[float, float, float, float, float]:
    """The piece that is entered at x, going to that side, cut to the interval."""
    start, end, direction, bend, pole = piece(code, x, p)
    if low < high and x == 0.0:
        start, end, direction, bend, pole = piece(code, side * _SMALLEST, p)
    if (pole < 0.0 and start <= low) or (pole > 0.0 and end >= high):
        pole = 0.0
    end = min(end, high)
    return max(start, low) + 0.0, (-0.0 if end == 0.0 else end), direction, bend, pole


@subkernel
def _part_image(
    code: int, start: float, end: float, direction: float, pole: float, p: float
) -> tuple[float, float]:
    if direction == 0.0 and start < end:
        return LEAST[code], GREATEST[code]
    if direction < 0.0:
        start, end = end, start
    return (
        -math.inf if pole * direction < 0.0 else value_range(code, start, p)[0],
        math.inf if pole * direction > 0.0 else value_range(code, end, p)[1],
    )


@subkernel
def image(code: int, low: float, high: float, p: float) -> tuple[float, float]:
    """The range of f over the interval's part in the domain; low > high if that is empty."""
    least, greatest = math.inf, -math.inf
    low, high = in_domain(code, low, high, p)
    if low > high:
        return least, greatest
    if IS_WHOLE[code]:
        return derivatives(code, low, p)[0] + 0.0, derivatives(code, high, p)[0] + 0.0
    x = low
    for _ in range(MOST_PIECES):
        start, end, direction, _, pole = part(code, x, 1.0, low, high, p)
        first, second = _part_image(code, start, end, direction, pole, p)
        least, greatest = min(least, first), max(greatest, second)
        if end >= high:
            return least + 0.0, greatest + 0.0
        x = math.nextafter(end, math.inf)
    return LEAST[code], GREATEST[code]


@subkernel
def halfway(a: float, b: float) -> float:
    """A float with about as many floats on either side, up to a and b: bisection takes 64 steps."""
    if (a < 0.0 < b) or (b < 0.0 < a):
        return 0.0
    near = max(min(abs(a), abs(b)), _SMALLEST)
    far = min(max(abs(a), abs(b)), _LARGEST)
    if far > 4.0 * near:
        return math.copysign(math.sqrt(near) * math.sqrt(far), a + b)
    return math.copysign(near + 0.5 * (far - near), a + b)


@subkernel
def _misses(code: int, x: float, y: float, rise: float, p: float) -> bool:
    """Whether f(x) is surely below y or, if `rise` is negative, above it."""
    least, greatest = value_range(code, x, p)
    return greatest < y if rise > 0.0 else least > y


@subkernel
def _first_hit(
    code: int, y_low: float, y_high: float, low: float, high: float, side: float, p: float
) -> float:
    """Going to that side through the interval, no x before this one has f(x) in the range."""
    x = low if side > 0.0 else high
    for _ in range(MOST_PIECES):
        start, end, direction, pole = low, high, 1.0, 0.0
        if not IS_WHOLE[code]:
            start, end, direction, _, pole = part(code, x, side, low, high, p)
        least, greatest = _part_image(code, start, end, direction, pole, p)
        near, far = (start, end) if side > 0.0 else (end, start)
        if least <= y_high and greatest >= y_low:
            rise = side * direction
            y = y_low if rise > 0.0 else y_high
            if rise == 0.0 or not _misses(code, near, y, rise, p):
                return near
            while True:
                middle = halfway(near, far)
                if not (near < middle < far or far < middle < near):
                    break
                if _misses(code, middle, y, rise, p):
                    near = middle
                else:
                    far = middle
            least, greatest = value_range(code, far, p)
            return far if IS_WHOLE[code] or least == y == greatest else near
        if far == (high if side > 0.0 else low):
            return side * math.inf
        x = math.nextafter(far, side * math.inf)
    return x


@subkernel
def preimage(
    code: int, y_low: float, y_high: float, low: float, high: float, p: float
) -> tuple[float, float]:
    """A range in [low, high] with every x of the domain that has f(x) in [y_low, y_high].

    Its low end is above its high end if there is none.
    """
    low, high = in_domain(code, low, high, p)
    y_low, y_high = max(y_low, LEAST[code]), min(y_high, GREATEST[code])
    if low <= high and y_low <= y_high:
        first = _first_hit(code, y_low, y_high, low, high, 1.0, p)
        last = _first_hit(code, y_low, y_high, low, high, -1.0, p)
        first, last = in_domain(code, first, last, p)
        if first <= last:
            return first, last + 0.0
    return math.inf, -math.inf


@subkernel
def curvature(code: int, low: float, high: float, p: float) -> int:
    """1 if f is convex on the interval's part in the domain, -1 if concave, 0 if neither."""
    low, high = in_domain(code, low, high, p)
    if low >= high:
        return 1
    _, end, _, bend, pole = part(code, low, 1.0, low, high, p)
    if IS_WHOLE[code]:
        return 1 if piece(code, low, p)[1] >= high else 0
    while end < high and bend != 0.0:
        _, end, _, other, _ = part(code, math.nextafter(end, math.inf), 1.0, low, high, p)
        if other != bend or pole != 0.0:
            return 0
    return int(bend)


@subkernel
def split_point(code: int, low: float, high: float, p: float) -> tuple[float, float]:
    """The floats below and above a pole or a jump near the middle; NaN if none is inside."""
    middle = 0.5 * low + 0.5 * high
    if not abs(middle) < math.inf:
        middle = min(max(0.0, low), high)
    x = middle if IS_WHOLE[code] else max(low, middle - math.pi)
    for _ in range(3):
        start, end, _, _, pole = piece(code, x, p)
        if end < high and (pole > 0.0 or IS_WHOLE[code]):
            return end, piece(code, math.nextafter(end, math.inf), p)[0]
        if start > low and (IS_WHOLE[code] or (pole < 0.0 and not start == high == 0.0)):
            return piece(code, math.nextafter(start, -math.inf), p)[1], start
        if end >= high:
            break
        x = math.nextafter(end, math.inf)
    return math.nan, math.nan
