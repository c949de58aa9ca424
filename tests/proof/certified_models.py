"""The models of the stored certificates in tests/data. Neither may ever change."""

import math

import pyomo.environ as pyo


def constrained():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.row = pyo.Constraint(expr=0.5 + m.x**2 * m.y**4 - m.x**2 * m.y**6 >= 0)
    m.objective = pyo.Objective(expr=1 + m.x**4 * m.y**2 + m.x * m.y)
    return m


def substituted():
    m = pyo.ConcreteModel()
    m.x, m.y, m.cost = pyo.Var(), pyo.Var(), pyo.Var()
    m.epigraph = pyo.Constraint(
        expr=2 * m.cost >= 0.25 + m.x**8 + m.x**2 * m.y**6 + 4 * (m.x * m.y) ** 3
    )
    m.objective = pyo.Objective(expr=m.cost)
    return m


def maximised():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], bounds=(-3, 3))
    a, b = m.x.values()
    m.circle = pyo.Constraint(expr=a**2 + b**2 == 2)
    m.objective = pyo.Objective(expr=a * b, sense=pyo.maximize)
    return m


def signomial():
    """It needs a product, real powers, an exponential and an irrational coefficient."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.u = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var()
    m.duty = pyo.Constraint(expr=m.x**1.5 * pyo.sqrt(m.y) * pyo.exp(m.u / 3) >= 1)
    m.objective = pyo.Objective(expr=3 * m.x + m.y + pyo.exp(2 * m.u / 3 + 1))
    return m


# Each optimum is published, or follows from the AM/GM inequality.
STORED = {
    "certificate-v1-constrained.json": (constrained, 0.447399),
    "certificate-v1-substituted.json": (substituted, -1.875),
    "certificate-v1-maximised.json": (maximised, 1.0),
    "certificate-v2.json": (signomial, 5 * math.e**0.2),
}
