"""The inverse hyperbolic tangent, for -1 < x < 1."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "atanh"
RANGE = (-math.inf, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.atanh(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    slope = 1.0 / ((1.0 - x) * (1.0 + x))
    return np.arctanh(x), slope, 2.0 * x * slope * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 0.0:
        return -1.0, 0.0, 1.0, -1.0, 0.0
    return 0.0, 1.0, 1.0, 1.0, 0.0
