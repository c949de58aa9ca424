"""x**p. Unless p is whole it needs x >= 0, and a negative p needs x != 0."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "power"
RANGE = (-math.inf, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.pow(x, p)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    if p != np.floor(p):
        x = x + 0.0  # turns -0.0 into 0.0
    slope = 0.0 if p == 0.0 else p * x ** (p - 1.0)
    bend = p * (p - 1.0)
    return x**p, slope, (0.0 if bend == 0.0 else bend * x ** (p - 2.0))


@subkernel
def piece(x: float, p: float) -> Piece:
    direction = -1.0 if p < 0.0 else 1.0
    curvature = -1.0 if 0.0 < p < 1.0 else 1.0
    is_whole = p == np.floor(p)
    pole = 1.0 if is_whole and p < 0.0 else 0.0
    if x >= 0.0 or not is_whole:
        return 0.0, math.inf, direction, curvature, -pole
    parity = 1.0 if 0.5 * p == np.floor(0.5 * p) else -1.0
    return -math.inf, 0.0, -parity * direction, (1.0 if p == 1.0 else parity), pole
