"""The rules of composition against known curvatures, sampled Hessians and sampled tangents."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.environ import cos, cosh, exp, log, log10, sin, sqrt
from pyomo.gdp import Disjunction

from pyomo_sonc.plugins.decomposition.convexity.curvature import convex_parts
from pyomo_sonc.plugins.decomposition.convexity.slopes import Slopes

CONVEX = [
    lambda x, y, z: x**2 + y**2 - 2 * x * y,
    lambda x, y, z: (x - y) ** 4 / 3 + abs(x - y) + (x - 1) * (x - 1),
    lambda x, y, z: y**3 + 2 / y - sqrt(y) - y**0.6 + y**1.852 + z * z * z,
    lambda x, y, z: (x**2 + y**2) ** 2 + abs(x) ** 3 - (-y) ** 3 - 1 / (x - 3),
    lambda x, y, z: exp(x**2) - log(y) - log10(x - y + 1) + 2**x + 0.5 ** sqrt(y),
    lambda x, y, z: cosh(x) + log(cosh(x - y)) + pyo.sinh(z) - pyo.tanh(y) - pyo.atan(z),
    lambda x, y, z: -sin(y) - cos(x / 2) + pyo.tan(y / 2) + pyo.asin(y / 2) - pyo.acos(y / 2),
    lambda x, y, z: pyo.atanh(y / 3) - pyo.asinh(y) - pyo.acosh(1 + y),
    lambda x, y, z: z * log(z) + 2 * y * log(3 * y) + (1 - x / 2) * log(1 - x / 2) + z**z,
    lambda x, y, z: z * log(z / y) - y * log(z / y) + z * exp(z) - z / (0.5 + z),
    lambda x, y, z: log(exp(x) + 2 * exp(y - z) + 1) + log(1 + 1 / y),
    lambda x, y, z: sqrt(x**2 + (y - z) ** 2 + 1) + (abs(x) ** 3 + y**3) ** (1 / 3),
    lambda x, y, z: sqrt(x * x + x * y + y * y - x + 1),
    lambda x, y, z: x**2 / y + (x**2 + (z - 1) ** 2) / (y + z) + x**4 / y**3,
    lambda x, y, z: y * exp(x / y) + (y + 1e-4) * (-log(1 + z / (y + 1e-4))),
    lambda x, y, z: y * ((x / y) ** 2 + 3 * y - 2 * y),
    lambda x, y, z: y**-0.5 * z**-2 - y**0.1 * z**0.9 - sqrt(y * z) + y**2.5 / z**1.5,
    lambda x, y, z: exp(2 * x) * y**-4 - 1 / (1 / y + 1 / z) - log(y * z),
    lambda x, y, z: MaxExpression((x**2, y)) - MinExpression((log(y), z)),
]
NOT_CONVEX = [
    lambda x, y, z: x**2 + y**2 - 2.001 * x * y,
    lambda x, y, z: 1e20 * x**2 - y**2,
    lambda x, y, z: x * y,
    lambda x, y, z: -abs(x - y),
    lambda x, y, z: x**3,
    lambda x, y, z: -2 / y,
    lambda x, y, z: 1 / x,
    lambda x, y, z: x**-2,
    lambda x, y, z: (x**2 - 1) ** 2,
    lambda x, y, z: 1 / (y**2 + 1),
    lambda x, y, z: sqrt(x**2 - 0.5),
    lambda x, y, z: -sin(2 * y),
    lambda x, y, z: pyo.tan(y),
    lambda x, y, z: pyo.asin(x / 2),
    lambda x, y, z: pyo.floor(y),
    lambda x, y, z: -(y**0.6) * z**0.5,
    lambda x, y, z: y**2 / z**1.1,
    lambda x, y, z: x * exp(y / x),
    lambda x, y, z: y * exp(x / (y + 0.1)),
    lambda x, y, z: y * (exp(x / y) + x),
    lambda x, y, z: y * log(z),
    lambda x, y, z: y**z,
]


def variables():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(-1, 2)), pyo.Var(bounds=(0.1, 2)), pyo.Var(bounds=(0, 3))
    return m, [m.x, m.y, m.z]


def assert_convex(expression, own, rng, count=25):
    """By Pyomo's values alone: second differences, and each tangent below every sample."""
    low, high = np.array([v.bounds for v in own], dtype=float).T

    def value(point):
        for variable, number in zip(own, point.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        try:
            found = expression()
        except (ArithmeticError, TypeError, ValueError):
            return math.nan
        return math.nan if isinstance(found, complex) or abs(found) > 1e8 else found

    # Many are on a face, where the kinks and the ends of domains are.
    points = low + (high - low) * np.clip(rng.uniform(-0.2, 1.2, (count, len(own))), 0, 1)
    values = np.array([value(point) for point in points])
    columns = {id(variable): column for column, variable in enumerate(own)}
    for point, height in zip(points, values, strict=True):
        step = 0.02 * np.minimum(point - low, high - point) * rng.normal(size=len(own))
        assert not value(point + step) + value(point - step) - 2 * height < -1e-9 * (
            1 + abs(height)
        )
        try:
            _, slopes = Slopes(columns, point.tolist())(expression)
        except (ArithmeticError, ValueError):
            continue
        gradient = np.array([slopes.get(column, 0.0) for column in range(len(own))])
        if np.abs(gradient).max() < 1e8:
            tangent = height + (points - point) @ gradient
            assert not (values < tangent - 1e-7 * (1 + abs(tangent))).any(), str(expression)


@pytest.mark.parametrize("number", range(len(CONVEX)))
def test_what_is_convex_is_proved_so(number):
    _, own = variables()
    expression = CONVEX[number](*own)
    assert convex_parts(expression) is not None
    assert convex_parts(expression, -1.0) is None
    assert_convex(expression, own, np.random.default_rng(number))


@pytest.mark.parametrize("number", range(len(NOT_CONVEX)))
def test_what_is_not_convex_is_not(number):
    _, own = variables()
    assert convex_parts(NOT_CONVEX[number](*own)) is None


@pytest.mark.parametrize("form", ["FurmanSawayaGrossmann", "GrossmannLee", "LeeGrossmann"])
def test_the_hull_of_convex_disjuncts_is_convex(form):
    m, (x, y, z) = variables()
    m.side = Disjunction(expr=[[exp(x) + (y - 1) ** 2 <= 3], [log(1 + z) - x**2 >= 0.5]])
    pyo.TransformationFactory("gdp.hull").apply_to(m, perspective_function=form)
    rows = m.component_data_objects(pyo.Constraint, active=True)
    curved = [row for row in rows if row.body.polynomial_degree() != 1]
    assert [convex_parts(row.body, 1.0 if row.has_ub() else -1.0) is None for row in curved] == [
        False
    ] * 2


FUNCTIONS = [exp, log, log10, sqrt, abs, sin, cos, cosh, pyo.tan, pyo.sinh, pyo.tanh, pyo.asin]
FUNCTIONS += [pyo.acos, pyo.atan, pyo.asinh, pyo.acosh, pyo.atanh, pyo.ceil, *[exp, log, abs] * 2]


def random_expression(rng, leaves, depth):
    if depth == 0:
        return rng.choice([1, 1, 1, -1, 0.5]) * rng.choice(leaves) + rng.choice([0, 0, 0, 1, -1])
    first, second = (random_expression(rng, leaves, d) for d in (depth - 1, rng.randrange(depth)))
    scale = random_expression(rng, leaves, 0)
    return rng.choice(
        [
            lambda: rng.choice(FUNCTIONS)(first),
            lambda: rng.choice(FUNCTIONS)(first),
            lambda: first ** rng.choice([2, 2, 3, 4, 0.5, 0.3, 0.7, 1.5, -1, -2, -0.5]),
            lambda: first ** rng.choice([2, 0.5, -1]),
            lambda: first + rng.choice([1, 1, -1, 2]) * second,
            lambda: rng.choice([1, -1]) * first + rng.choice([1, -1, 3]),
            lambda: first * second,
            lambda: first / second,
            lambda: rng.choice([2, 0.5, second]) ** first,
            lambda: rng.choice([MaxExpression, MinExpression])((first, second)),
            lambda: (
                scale * random_expression(rng, [scale, *(v / scale for v in leaves)], depth - 1)
            ),
        ]
    )()


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_proved_convex_is_so_where_sampled(seed, count=300):
    rng, proved = random.Random(seed), 0
    _, own = variables()
    for _ in range(count):
        expression = random_expression(rng, own, rng.choice([1, 2, 2, 3, 3]))
        for sign in (1.0, -1.0):
            _, parts = convex_parts(expression, sign) or (0, [])
            proved += bool(parts)
            for part, _ in parts:
                assert_convex(part, own, np.random.default_rng(seed))
    assert proved > count / 5
