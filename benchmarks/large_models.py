"""Models of a few shapes, each with about as many variables as it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo import dae, gdp


def ring(size: int) -> Any:
    """A nonconvex quadratic that ties each variable to the next."""
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(size), bounds=(-1, 2))
    terms = ((k % 7 - 3.5) * x[k] * x[(k + 1) % size] + (k % 5 - 2) * x[k] ** 2 for k in x)
    m.cost = pyo.Objective(expr=sum(terms) + sum(0.3 * x[k] for k in x))
    return m


def chain(size: int, is_equality: bool = False) -> Any:
    """A running total, each step of which defines the next."""
    m, steps = pyo.ConcreteModel(), range(size // 2)
    m.x, m.total, m.step = pyo.Var(steps, bounds=(1, 2)), pyo.Var(steps), pyo.ConstraintList()
    for k in steps:
        so_far = (0.999 * m.total[k - 1] if k else 0) + m.x[k]
        m.step.add(m.total[k] == so_far if is_equality else m.total[k] >= so_far)
    m.cost = pyo.Objective(expr=m.total[steps[-1]])
    return m


def running_total(size: int) -> Any:
    """The same with equalities, which presolve may substitute into one another."""
    return chain(size, is_equality=True)


def disjunctions(size: int) -> Any:
    """Units that are off, or on at a concave cost, and neighbours that share a demand."""
    m, units = pyo.ConcreteModel(), range(size // 4)
    x, price = m.x, m.price = pyo.Var(units, bounds=(0, 4)), pyo.Var(units, bounds=(0, 20))
    m.use = gdp.Disjunction(
        units, rule=lambda _, k: [[x[k] == 0], [x[k] >= 1, price[k] >= 1 + x[k] * (5 - 0.3 * x[k])]]
    )
    m.demand = pyo.Constraint(units[1:], rule=lambda _, k: x[k - 1] + x[k] >= 1.5 + k % 3)
    m.cost = pyo.Objective(expr=sum(price.values()))
    return m


def control(size: int) -> Any:
    """Optimal control of a bilinear system, discretised by `pyomo.dae`."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u = pyo.Var(m.t, bounds=(0, 2)), pyo.Var(m.t, bounds=(0, 3))
    m.rate = dae.DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 0.5 - m.u[t] * m.x[t])
    m.x[0].fix(1)
    m.t.update(k / (size // 3) for k in range(size // 3))  # Pyomo's own refinement is quadratic
    m.t.set_changed(True)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=size // 3)
    m.cost = pyo.Objective(expr=sum((m.x[t] - 0.4) ** 2 + 0.1 * m.u[t] ** 2 for t in m.t))
    return m


def dense_row(size: int) -> Any:
    """A concave knapsack: one row holds every variable."""
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(size), bounds=(0, 1))
    m.room = pyo.Constraint(expr=sum((1 + k % 11 / 10) * x[k] for k in x) <= size / 3)
    m.cost = pyo.Objective(expr=sum((k % 13 / 10 - 0.9) * x[k] - x[k] ** 2 for k in x))
    return m


SHAPES: dict[str, Callable[[int], Any]] = {
    shape.__name__: shape
    for shape in (ring, chain, running_total, disjunctions, control, dense_row)
}
