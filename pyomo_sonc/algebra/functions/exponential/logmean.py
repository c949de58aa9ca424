"""The logarithmic mean of x and 1, (x - 1) / log x, for x > 0. At 1 it has its limit."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "logmean"
RANGE = (0.0, math.inf)
IS_WHOLE = False

HOLE = 1e-6
"""A model's own formula is 0 / 0 at 1. This far from it, rounding leaves it ten digits."""

_NEAR = 0.5  # below this logarithm the derivatives' formulas cancel, and their series takes over
_TERMS = 18  # the next is below 1e-20


def value(x: float, p: float) -> float:
    return 1.0 if x == 1.0 else (x - 1.0) / math.log(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    if x == 0.0:
        return 0.0, math.inf, -math.inf
    if x == math.inf:
        return math.inf, 0.0, 0.0
    u = np.log(x)
    if abs(u) < _NEAR:  # the slope is the sum of (-u)**k / (k + 2)!
        slope, rate = 0.0, 0.0
        for k in range(_TERMS, 1, -1):
            slope, rate = (1.0 - u * slope) / k, -(slope + u * rate) / k
    else:
        slope = (u - 1.0) / u**2 + 1.0 / (x * u**2)
        rate = (2.0 - u - (u + 2.0) / x) / u**3
    return (1.0 if x == 1.0 else (x - 1.0) / u), slope, rate / x


@subkernel
def piece(x: float, p: float) -> Piece:
    return 0.0, math.inf, 1.0, -1.0, 0.0
