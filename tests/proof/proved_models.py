"""Models for whole proofs. Each optimum is published, or found by hand or brute force."""

import itertools
import math
import random

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_sonc  # noqa: F401  (registers sonc_bb)


def model_with(bounds, objective, *constraints, integers=(), sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)), bounds=lambda _, i: bounds[i])
    for i in integers:
        m.x[i].domain = pyo.Integers
    m.objective = pyo.Objective(expr=objective(*m.x.values()), sense=sense)
    m.rows = pyo.ConstraintList()
    for constraint in constraints:
        m.rows.add(constraint(*m.x.values()))
    return m


def proved(model, path, **options):
    options = {"time_limit": 20} | options  # a safety net
    return pyo.SolverFactory("sonc_bb").solve(model, certificate=path, **options)


FREE = (None, None)


def camel():
    return model_with(
        [FREE, FREE], lambda x, y: 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    )


def nested():
    """Each function has a value only in its own disjunct. The best point is x = 2.5."""
    m = model_with([(-2, 3)], lambda x: 3 * x**4 - 4 * x**3 - 12 * x**2)
    x = m.x[0]
    m.near, m.far = Disjunct(), Disjunct()
    m.near.c = pyo.Constraint(expr=pyo.sqrt(-x) >= 0.5)
    m.far.side = Disjunction(expr=[[x == 1], [pyo.log(x - 2) >= math.log(0.5)]])
    m.side = Disjunction(expr=[m.near, m.far])
    return m


def logic():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4))
    m.unit = Disjunction(range(3), rule=lambda m, i: [[m.x[i] >= i + 1], [m.x[i] == 0]])
    a, b, c = (m.unit[i].disjuncts[0].indicator_var for i in range(3))
    m.two = pyo.LogicalConstraint(expr=pyo.atleast(2, a, b, c))
    m.rule = pyo.LogicalConstraint(expr=a.implies(pyo.atmost(1, a, b)))
    m.objective = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    return m


def _chain(*x):
    rng = random.Random(5)
    return sum(rng.randint(-9, 9) * x[i] * x[i + 1] * (x[i + 2] - 0.5) for i in range(len(x) - 2))


def defined_objective():
    return model_with(
        [FREE, (-2, 3)], lambda t, x: t, lambda t, x: 3 * t == 9 * x**4 - 12 * x**3 - 36 * x**2
    )


def special_ordered_set():
    m = model_with([(0, 2)] * 3, lambda x, y, z: x + 0.5 * y + 2 * z, sense=pyo.maximize)
    m.sos = pyo.SOSConstraint(var=m.x, sos=2)
    return m


CASES = {
    "free variables": (camel, -1.0316284535),
    "nested disjunctions": (nested, -20.3125),
    "logic": (logic, 10),
    "defined objective": (defined_objective, -32),
    "special ordered set": (special_ordered_set, 5),
    "integers": (
        lambda: model_with(
            [(0, 20), (0, 1), (0, 9)],
            lambda n, b, k: n * b - 2 * b - (k - 2.6) ** 2,
            lambda n, b, k: n * b <= 7.5,
            integers=(0, 1, 2),
            sense=pyo.maximize,
        ),
        4.84,
    ),
    "binary chain": (
        lambda: model_with([(0, 1)] * 10, _chain, integers=range(10)),
        min(itertools.starmap(_chain, itertools.product((0, 1), repeat=10))),
    ),
    "bilinear": (
        lambda: model_with([(0, 6), (0, 4)], lambda x, y: -x - y, lambda x, y: x * y <= 4),
        -20 / 3,
    ),
    "convex form": (
        lambda: model_with(
            [FREE] * 3,
            lambda x, y, z: x**2 + 1.8 * x * y + y**2 + z**2,
            lambda x, y, z: x + y + z == 1,
        ),
        1 / (2 / 1.9 + 1),
    ),
    "nearly convex form": (
        lambda: model_with([(-1, 1)] * 2, lambda x, y: x**2 + 2.0002 * x * y + y**2 + 1),
        0.9998,
    ),
    "quotient": (lambda: model_with([(0, 9)] * 2, lambda x, y: x + y + 8 / (x * y)), 6),
    "pole": (lambda: model_with([(-3, 3)], lambda x: x**2 + x**-2), 2),
    "real powers": (lambda: model_with([(0, 9)], lambda x: x**1.5 - 3 * pyo.sqrt(x)), -2),
    "cube root": (lambda: model_with([(0, 9)], lambda x: x - 3 * x ** (1 / 3)), -2),
    "exponentials": (
        lambda: model_with([FREE, FREE], lambda x, y: pyo.exp(x) + pyo.exp(y) + pyo.exp(3 - x - y)),
        3 * math.e,
    ),
    "logarithm": (lambda: model_with([(0, None)], lambda x: x - 2 * pyo.log(x)), 2 - math.log(4)),
    "entropy": (lambda: model_with([(0, 1)], lambda x: x * pyo.log(x)), -1 / math.e),
    "variable power": (lambda: model_with([(0.1, 2)], lambda x: x**x), math.exp(-1 / math.e)),
    "absolute value": (lambda: model_with([(-3, 2)], lambda x: abs(x - 1) - x**2 / 2), -1),
}


def infeasible():
    return model_with(
        [(-3, 3), (-3, 3)],
        lambda x, n: x,
        lambda x, n: x**2 + n**2 <= 2.5,
        lambda x, n: x * n >= 1.24,
        integers=(1,),
    )
