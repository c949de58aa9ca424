"""The inverse hyperbolic cosine, for x >= 1."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "acosh"
RANGE = (0.0, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.acosh(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    slope = 1.0 / (np.sqrt(x - 1.0) * np.sqrt(x + 1.0))
    return np.arccosh(x), slope, -x * slope * slope * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    return 1.0, math.inf, 1.0, -1.0, 0.0
