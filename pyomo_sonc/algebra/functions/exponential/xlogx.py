"""x log x, for x > 0. Its ranges and estimators hold its limit at 0, where it has no value."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "xlogx"
RANGE = (-0.3678794411714424, math.inf)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return x * math.log(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    logarithm = np.log(x)
    return (0.0 if x == 0.0 else x * logarithm), logarithm + 1.0, 1.0 / abs(x)


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < 1.0 / math.e:
        return 0.0, 1.0 / math.e, -1.0, 1.0, 0.0
    return 1.0 / math.e, math.inf, 1.0, 1.0, 0.0
