"""The inverse tangent."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "atan"
RANGE = (-1.5707963267948968, 1.5707963267948968)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.atan(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    slope = 1.0 / (1.0 + x * x)
    return np.arctan(x), slope, -2.0 * x * slope * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 0.0:
        return -math.inf, 0.0, 1.0, 1.0, 0.0
    return 0.0, math.inf, 1.0, -1.0, 0.0
