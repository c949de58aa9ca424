"""Signomial and posynomial models with known values."""

import math
import random

import pyomo.environ as pyo
from pyomo.environ import exp

FREE, POSITIVE = (None, None), (0, None)


def model_with(bounds, objective, *rows, sense=pyo.minimize):
    """The objective and each row are functions of the variables."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(bounds)), bounds=lambda _, i: bounds[i])
    x = list(model.x.values())
    model.objective = pyo.Objective(expr=objective(*x), sense=sense)
    model.rows = pyo.ConstraintList()
    for row in rows:
        model.rows.add(row(*x))
    return model


def _chandrasekaran_shah():
    def shared(x, y, z):
        return x**1.0857 * y**1.9069 * z**1.6192

    return model_with(
        [POSITIVE] * 3,
        lambda x, y, z: (
            10 * (x**10.2 + y**9.8 + z**8.2)
            - 14.6794 * x**1.5089 * y**1.0981 * z**1.3419
            - 7.8601 * shared(x, y, z)
            + 8.7838 * x**1.0459 * y**0.0492 * z**1.6245
        ),
        lambda x, y, z: 8 * (x**10.2 + y**9.8 + z**8.2) + 6.4 * shared(x, y, z) <= 1,
    )


# Each has its published SAGE bound, or None, and its minimum. The last three are sageopt's tests.
SIGNOMIALS = {
    "Chandrasekaran and Shah": (_chandrasekaran_shah, None, -0.6147),
    "Murray, Chandrasekaran and Wierman": (
        lambda: model_with(
            [(70, 150), (1, 30), (0.5, 21)],
            lambda x, y, z: 0.5 * x / y - x - 5 / y,
            lambda x, y, z: y / z + y + 0.05 * x * z <= 100,
        ),
        -147.857,
        -147.6667,
    ),
    "halves": (
        lambda: model_with(
            [FREE] * 2,
            lambda u, v: 3 * exp(u) + 2 * exp(v) + exp(u + v) - 4 * exp(u / 2) - 2 * exp(v / 2),
        ),
        -1.83333,
        -1.746506,
    ),
    "faces": (
        lambda: model_with(
            [FREE] * 2,
            lambda u, v: (
                exp(u) + exp(v) + 1.9 * exp(u + v) - 2 * exp(u / 2 + v) - 2 * exp(u + v / 2)
            ),
        ),
        None,
        -0.122212,
    ),
    "one variable": (
        lambda: model_with([FREE], lambda u: exp(3 * u) - 4 * exp(2 * u) + 7 * exp(u) + exp(-u)),
        3.464102,
        4.621965,
    ),
}

# Each optimum follows by hand from the AM/GM inequality.
POSYNOMIALS = {
    "inverse powers": (lambda: model_with([POSITIVE], lambda x: x**6 + x**-6), 2),
    "gravel box": (
        lambda: model_with(
            [POSITIVE] * 3, lambda x, y, z: 40 / (x * y * z) + 40 * y * z + 20 * x * z + 10 * x * y
        ),
        100,
    ),
    "fence": (
        lambda: model_with([POSITIVE] * 2, lambda x, y: x + 4 * y, lambda x, y: x * y >= 9),
        12,
    ),
    "can": (
        lambda: model_with(
            [POSITIVE] * 2,
            lambda r, h: 2 * math.pi * (r**2 + r * h),
            lambda r, h: math.pi * r**2 * h == 2 * math.pi,
        ),
        6 * math.pi,
    ),
    "crate": (
        lambda: model_with(
            [POSITIVE] * 3,
            lambda x, y, z: x * y * z,
            lambda x, y, z: x * y + y * z + x * z <= 12,
            sense=pyo.maximize,
        ),
        8,
    ),
    "term on the right": (
        lambda: model_with(
            [POSITIVE] * 2, lambda x, y: 1e4 * y, lambda x, y: x**1.5 + 1e-6 <= x**0.75 * y**0.5
        ),
        0.04,
    ),
    "exponentials": (
        lambda: model_with(
            [FREE] * 2, lambda u, v: exp(0.3 * u + 1) + exp(v / 3) + exp(-0.3 * u - v / 3 + 2)
        ),
        3 * math.e,
    ),
    "other base": (lambda: model_with([FREE], lambda u: 2**u + 4 * 2 ** (-u)), 4),
    "scaled root": (
        lambda: model_with([POSITIVE], lambda x: pyo.sqrt(2 * x) + (8 * x) ** -0.5),
        2**0.5,
    ),
}


def random_exponents(seed, size, count):
    """(coefficient, exponents) terms, within the hull of each variable's powers 4 and -4."""
    rng = random.Random(seed)
    terms = [
        (round(rng.uniform(0.5, 1.5), 2), [power * (v == k) for v in range(size)])
        for k in range(size)
        for power in (4, -4)
    ]
    for _ in range(count):
        row = [round(rng.uniform(-3.5, 3.5) / size, 3) for _ in range(size)]
        terms.append((round(rng.gauss(-0.5, 1), 2), row))
    return terms


def of_exponentials(terms, bounds=FREE):
    def objective(*u):
        return sum(c * exp(sum(a * v for a, v in zip(row, u, strict=True))) for c, row in terms)

    return model_with([bounds] * len(terms[0][1]), objective)


def of_powers(terms, bounds=POSITIVE):
    def objective(*x):
        return sum(c * pyo.prod(v**a for a, v in zip(row, x, strict=True)) for c, row in terms)

    return model_with([bounds] * len(terms[0][1]), objective)
