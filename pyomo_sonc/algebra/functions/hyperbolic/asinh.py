"""The inverse hyperbolic sine."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "asinh"
RANGE = (-math.inf, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.asinh(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    slope = 1.0 / np.hypot(1.0, x)
    return np.arcsinh(x), slope, -x * slope * slope * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 0.0:
        return -math.inf, 0.0, 1.0, 1.0, 0.0
    return 0.0, math.inf, 1.0, -1.0, 0.0
