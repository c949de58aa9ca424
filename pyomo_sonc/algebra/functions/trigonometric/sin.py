"""The sine."""

import math

import numpy as np

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.algebra.functions.trigonometric.quadrants import quadrant
from pyomo_sonc.support.compiled import subkernel

NAME = "sin"
RANGE = (-1.0, 1.0)
IS_WHOLE = False


def value(x: float, p: float) -> float:
    return math.sin(x)


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    f = np.sin(x)
    return f, np.cos(x), -f


@subkernel
def piece(x: float, p: float) -> Piece:
    return quadrant(x, 0.0)
