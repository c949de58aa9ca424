"""The greatest whole number that is at most x."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "floor"
RANGE = (-math.inf, math.inf)
IS_WHOLE = True


def value(x: float, p: float) -> float:
    return float(math.floor(x))


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    return np.floor(x), 0.0, 0.0


@subkernel
def piece(x: float, p: float) -> Piece:
    start = np.floor(x)
    return start, max(start, math.nextafter(start + 1.0, -math.inf)), 1.0, 0.0, 0.0
