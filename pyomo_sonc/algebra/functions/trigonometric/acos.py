"""The inverse cosine, for -1 <= x <= 1."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "acos"
RANGE = (0.0, 3.1415926535897936)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.acos(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    slope = -1.0 / np.sqrt((1.0 - x) * (1.0 + x))
    return np.arccos(x), slope, x * slope * slope * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 0.0:
        return -1.0, 0.0, -1.0, 1.0, 0.0
    return 0.0, 1.0, -1.0, -1.0, 0.0
