"""Seeded polynomials, boxes and points, for tests of the search's own types."""

import math

import numpy as np

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem

RANGES = {
    "positive": [(0.0, 1.5), (0.3, 2.0), (1.0, 1.1)],
    "negative": [(-2.0, -0.5), (-1.2, 0.0)],
    "across zero": [(-1.0, 1.0), (-0.2, 1.7), (-3.0, 0.4)],
    "half-infinite": [(0.0, math.inf), (-math.inf, 1.0), (0.5, math.inf), (-1.0, 1.0)],
    "free": [(-math.inf, math.inf)],
    "a point": [(0.7, 0.7), (0.0, 0.0), (-1.3, -1.3), (-1.0, 1.0)],
}


def problem_of(objective, lower, upper, constraints=(), integer=False, definitions=()):
    size = len(lower)
    return Problem(
        objective,
        tuple(Constraint(*row) for row in constraints),
        Box(np.array(lower, dtype=float), np.array(upper, dtype=float)),
        np.full(size, integer),
        tuple(f"x{v}" for v in range(size)),
        tuple(definitions),
    )


def random_polynomial(random, size, terms, highest_power):
    def monomial():
        chosen = sorted(random.choice(size, random.integers(1, min(size, 3) + 1), replace=False))
        return tuple((int(v), int(random.integers(1, highest_power + 1))) for v in chosen)

    return Polynomial.from_terms((monomial(), random.normal()) for _ in range(terms))


def coercive_polynomial(random, size, terms, highest_power):
    """Random terms below an even power of each variable."""
    degree = 2 * (3 * highest_power // 2 + 1)
    leading = Polynomial({((v, degree),): random.uniform(0.5, 3) for v in range(size)})
    return leading + random_polynomial(random, size, terms, highest_power)


def random_box(random, size, kind):
    choices = RANGES[kind]
    return np.array([choices[k] for k in random.integers(len(choices), size=size)]).T.copy()


def sample(random, lower, upper, count):
    """Points of the box, a fifth of whose coordinates lie at an end."""
    low, high = (
        np.maximum(lower, np.minimum(upper, 0) - 3),
        np.minimum(upper, np.maximum(lower, 0) + 3),
    )
    shares = np.clip(random.uniform(-0.125, 1.125, (count, len(low))), 0, 1)
    return np.clip(low + shares * (high - low), lower, upper)
