"""The natural logarithm, for x > 0."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "log"
RANGE = (-math.inf, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.log(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    slope = 1.0 / abs(x)
    return np.log(x), slope, -slope * slope


@subkernel
def piece(x: float, p: float) -> Piece:
    return 0.0, math.inf, 1.0, -1.0, 0.0
