"""The hyperbolic cosine."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "cosh"
RANGE = (1.0, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.cosh(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    f = np.cosh(x)
    return f, np.sinh(x), f


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 0.0:
        return -math.inf, 0.0, -1.0, 1.0, 0.0
    return 0.0, math.inf, 1.0, 1.0, 0.0
