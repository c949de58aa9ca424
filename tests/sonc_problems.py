"""Problems for the tests of the conic and geometric programs."""

import math
import random

import numpy as np

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem

INF = math.inf
FREE = (-INF, INF)
x, y, z = map(Polynomial.variable, range(3))


def problem(objective, bounds, *constraints):
    """Each constraint is (lower, body, upper)."""
    lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T
    rows = tuple(Constraint(body, low, high) for low, body, high in constraints)
    names = tuple(f"x{i}" for i in range(len(bounds)))
    return Problem(objective, rows, Box(lower, upper), np.zeros(len(bounds), bool), names)


def _products_of_six():
    terms = {tuple((j, 1) for j in range(7) if j != i): -64.0 for i in range(7)}
    return Polynomial(terms)


# The bounds are sageopt 0.6.1's. DIdW is Dressler, Iliman and de Wolff, arXiv 1602.06180.
ONE_CIRCUIT = {
    "motzkin": (problem(1 + x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2, [FREE] * 2), 0.0),
    "degree 8": (problem(0.25 + x**8 + x**2 * y**6 + 4 * x**3 * y**3, [FREE] * 2), -3.75),
    "degree 80": (problem(187 / 208 + x**80 + y**78 - 8 * x**5 * y**3, [FREE] * 2), -5.617880),
}
_SQUARES = 1 + 3 * x**2 * y**6 + 2 * x**6 * y**2 + 6 * x**2 * y**2
REFERENCE = {
    **ONE_CIRCUIT,
    "DIdW 5.5": (
        problem(_SQUARES - x * y**2 - 2 * x**2 * y - 3 * x**3 * y**3, [FREE] * 2),
        0.693158,
    ),
    "camel": (
        problem(4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4, [FREE] * 2),
        -1.188651,
    ),
    "DIdW 4.2": (
        problem(1 + x**4 * y**2 + x * y, [FREE] * 2, (0, 0.5 + x**2 * y**4 - x**2 * y**6, INF)),
        0.447399,
    ),
    "DIdW 4.3": (
        problem(
            1 + x**2 * z**2 + y**2 * z**2 + x**2 * y**2 - 8 * x * y * z,
            [FREE] * 3,
            (2, x**2 * y * z + x * y**2 * z + x**2 * y**2 + x * y * z, INF),
        ),
        -15.0,
    ),
    "products": (problem(_products_of_six(), [(-0.5, 0.5)] * 7), -7.0),
    "products, box as constraints": (
        problem(
            _products_of_six(),
            [FREE] * 7,
            *[(-INF, Polynomial.variable(i) ** 2, 0.25) for i in range(7)],
        ),
        -7.0,
    ),
    "not SONC": (problem((x + y + 1) ** 2, [FREE] * 2), -INF),
}

RANGES = [FREE, (0, INF), (-INF, -0.5), (-1, INF), (-2, 3), (-3, -1), (0, 2), (0.5, 40), (1.5, 1.5)]


def random_problem(seed, ranges=(*RANGES, (0, 0), (-1e-3, 1e-3))):
    """A problem and points of its box, the first of which is feasible."""
    rng = random.Random(seed)
    size, degree = rng.randint(1, 3), rng.choice([2, 4, 6, 12])
    bounds = [rng.choice(ranges) for _ in range(size)]

    def polynomial(count):
        powers = [[rng.randint(0, degree // size + 1) for _ in bounds] for _ in range(count)]
        monomials = [tuple((v, p) for v, p in enumerate(row) if p) for row in powers]
        return Polynomial({m: rng.uniform(-1, 1) * 10 ** rng.randint(-2, 2) for m in monomials})

    def coordinate(low, high):
        return min(max(rng.gauss(0, rng.choice([0.3, 1, 3, 30])), low), high)

    points = [[coordinate(*ends) for ends in bounds] for _ in range(150)]
    objective = polynomial(rng.randint(1, 7))
    if rng.random() < 0.8:
        objective += Polynomial({((v, degree + 4),): rng.uniform(0.1, 3) for v in range(size)})
    constraints = []
    for body in [polynomial(3) for _ in range(rng.choice([0, 0, 1, 2]))]:
        value = body.value(points[0])
        room = 0.1 * abs(value) + 0.01
        constraints.append((value - room, body, rng.choice([value + room, INF])))
    return problem(objective, bounds, *constraints), points


def least_sampled_value(case, points):
    feasible = (
        p for p in points if all(c.lower <= c.body.value(p) <= c.upper for c in case.constraints)
    )
    return min(map(case.objective.value, feasible))


def sparse_problem(ends, variables, terms, seed):
    """Random terms of degree up to 16, below the 20th power of each variable."""
    rng = random.Random(seed)
    supports = (sorted(rng.sample(range(variables), rng.randint(2, 4))) for _ in range(terms))
    inner = {tuple((v, rng.randint(1, 4)) for v in own): rng.gauss(0, 1) for own in supports}
    outer = {((v, 20),): rng.uniform(1, 3) * terms / variables for v in range(variables)}
    return problem(Polynomial(inner | outer), [ends] * variables)
