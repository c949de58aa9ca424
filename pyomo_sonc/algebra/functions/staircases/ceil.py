"""The least whole number that is at least x."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "ceil"
RANGE = (-math.inf, math.inf)
IS_WHOLE = True


def value(x: float, p: float) -> float:
    return float(math.ceil(x))


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    return np.ceil(x), 0.0, 0.0


@subkernel
def piece(x: float, p: float) -> Piece:
    end = np.ceil(x)
    return min(end, math.nextafter(end - 1.0, math.inf)), end, 1.0, 0.0, 0.0
