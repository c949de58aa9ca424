"""The hyperbolic tangent."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "tanh"
RANGE = (-1.0, 1.0)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.tanh(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    f, secant = np.tanh(x), 1.0 / np.cosh(x)  # 1 - f * f would cancel
    return f, secant * secant, -2.0 * f * secant * secant


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 0.0:
        return -math.inf, 0.0, 1.0, 1.0, 0.0
    return 0.0, math.inf, 1.0, -1.0, 0.0
