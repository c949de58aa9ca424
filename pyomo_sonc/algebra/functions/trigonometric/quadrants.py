"""The quarter periods, on each of which the sine and the cosine keep their shape."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Piece
from pyomo_sonc.support.compiled import subkernel

FARTHEST = 1e7
"""Up to here a rounded multiple of pi misses a peak by less than the slack on values covers."""

_QUARTER = 0.5 * math.pi


@subkernel
def beyond(x: float) -> Piece:
    """The piece of unknown shape past `FARTHEST`."""
    if x < 0.0:
        return -math.inf, -FARTHEST, 0.0, 0.0, 0.0
    return FARTHEST, math.inf, 0.0, 0.0, 0.0


@subkernel
def quadrant(x: float, lead: float) -> Piece:
    """The piece of sin(x + lead * pi / 2)."""
    if not abs(x) <= FARTHEST:
        return beyond(x)
    k = np.floor(x / _QUARTER)
    if x < k * _QUARTER:
        k -= 1.0
    elif x > (k + 1.0) * _QUARTER:
        k += 1.0
    turn = k + lead - 4.0 * np.floor(0.25 * (k + lead))
    direction = -1.0 if 0.5 < turn < 2.5 else 1.0
    return k * _QUARTER, (k + 1.0) * _QUARTER, direction, (-1.0 if turn < 2.0 else 1.0), 0.0
