"""The exponential function."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "exp"
RANGE = (0.0, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.exp(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    f = np.exp(x)
    return f, f, f


@subkernel
def piece(x: float, p: float) -> Piece:
    return -math.inf, math.inf, 1.0, 1.0, 0.0
