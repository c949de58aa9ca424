"""What splitting each variable has gained so far."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.search.node import Origin

DOWN, UP, SPATIAL = 0, 1, 2


class Pseudocosts:
    """The bound gained per unit of fractionality, or of blame, for each variable."""

    def __init__(self, variables: int) -> None:
        self.gain = np.zeros((3, variables))
        self.count = np.zeros((3, variables))

    def learn(self, origin: Origin, bound: float, cutoff: float) -> None:
        gain = min(bound, cutoff) - origin.parent_bound
        if math.isfinite(gain) and origin.amount > 0.0:
            rate = max(gain, 0.0) / origin.amount
            place = origin.direction, origin.variable
            self.gain[place] += min(rate, 2.0) if origin.direction == SPATIAL else rate
            self.count[place] += 1

    def rates(self, direction: int) -> Floats:
        gain, count = self.gain[direction], self.count[direction]
        mean = (gain.sum() + 1e-9) / (count.sum() + 1e-9)
        prior = 2.0 if direction == SPATIAL else 0.01
        return (gain + prior * mean) / (count + prior)
