"""The tangent. Each of its poles lies between two floats, at which its pieces end."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.algebra.functions.trigonometric.quadrants import FARTHEST, beyond
from pyomo_sonc.support.compiled import subkernel

NAME = "tan"
RANGE = (-math.inf, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.tan(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    f = np.tan(x)
    slope = 1.0 + f * f
    return f, slope, 2.0 * f * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    if not abs(x) <= FARTHEST:
        return beyond(x)
    # Next to a pole only the sign of the value tells which branch x is on.
    zero = math.pi * np.floor(x / math.pi + (0.25 if np.tan(x) >= 0.0 else 0.75))
    side = 1.0 if x >= zero else -1.0
    edge = zero + side * (0.5 * math.pi)
    edge += side * 1e-15 * abs(edge)  # past the pole, whatever was rounded
    while side * np.tan(edge) < 0.0:
        edge = math.nextafter(edge, zero)
    return min(zero, edge), max(zero, edge), 1.0, side, side
