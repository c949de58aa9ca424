"""1 where x >= p, and 0 elsewhere."""

import math

from pyomo_sonc.algebra.functions.interface import Derivatives, Piece
from pyomo_sonc.support.compiled import subkernel

NAME = "step"
RANGE = (0.0, 1.0)
IS_WHOLE = True


def value(x: float, p: float) -> float:
    return 1.0 if x >= p else 0.0


@subkernel
def derivatives(x: float, p: float) -> Derivatives:
    return (1.0 if x >= p else 0.0), 0.0, 0.0


@subkernel
def piece(x: float, p: float) -> Piece:
    if x < p:
        return -math.inf, math.nextafter(p, -math.inf), 1.0, 0.0, 0.0
    return p, math.inf, 1.0, 0.0, 0.0
