"""The models of the checkpoints in data/. Never change one: its file cannot be written again.

Each adds something to a least-squares haystack in small integers, which keeps a tree open, and
is small enough for `optimum` to try every point.
"""

import functools
import itertools
import math

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

WEIGHTS = ([3.7, 9.1, 5.8, 1.3, 7.4, 6.7], [8.2, 1.9, 4.5, 6.6, 2.9, 5.3])
TARGETS = (51.25, 43.55)


def _misfit(x):
    rows = zip(WEIGHTS, TARGETS, strict=True)
    return sum((sum(w * x[k] for k, w in enumerate(row)) - target) ** 2 for row, target in rows)


def _haystack():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), domain=pyo.Integers, bounds=(0, 3))
    return m


def decimals():
    m = _haystack()
    m.price, m.z = pyo.Param(initialize=0.1, mutable=True), pyo.Var(initialize=0.7)
    m.z.fix()
    m.y = pyo.Var(bounds=(-1, 5))
    m.c = pyo.Constraint(expr=m.price * m.x[0] + 0.2 * m.x[0] + m.z * m.x[1] / 3 + 0.1 <= 1.25)
    tail = (m.y - m.z * m.x[2]) ** 2 + m.price * m.z * m.x[3] * (m.x[4] + 0.3)
    m.objective = pyo.Objective(expr=-_misfit(m.x) - tail - 1, sense=pyo.maximize)
    return m


def _decimals(x):
    is_feasible = 0.3 * x[0] + 0.7 * x[1] / 3 <= 1.15
    return 0.07 * x[3] * (x[4] + 0.3) + 1 if is_feasible else math.inf


def roots():
    m = _haystack()
    m.y = pyo.Var(bounds=(0.1, 9))
    x = m.x
    tail = m.y + (x[0] + 1) / m.y + pyo.sqrt(x[1] + 0.3) + abs(x[2] - x[3] - 0.4)
    m.c = pyo.Constraint(expr=(x[4] + 1) ** 1.5 / (x[5] + 2) <= 1.7)
    m.objective = pyo.Objective(expr=_misfit(x) + tail)
    return m


def _roots(x):
    tail = 2 * math.sqrt(x[0] + 1) + math.sqrt(x[1] + 0.3) + abs(x[2] - x[3] - 0.4)
    return tail if (x[4] + 1) ** 1.5 / (x[5] + 2) <= 1.7 else math.inf


def disjunctions():
    m = _haystack()
    x = m.x
    m.y, m.p, m.q = pyo.Var(bounds=(0, 9)), Disjunct(), Disjunct()
    m.p.low = pyo.Constraint(expr=x[0] <= 1)
    m.p.pick = Disjunction(expr=[[m.y >= 1.3 + x[1]], [m.y >= 2.1, x[2] <= 1]])
    m.p.rule = pyo.LogicalConstraint(expr=pyo.lor(*(d.indicator_var for d in m.p.pick.disjuncts)))
    m.q.high = pyo.Constraint(expr=m.y >= 0.7 * x[0] ** 2 + 0.5)
    m.top = Disjunction(expr=[m.p, m.q])
    m.side = Disjunction(expr=[[x[3] + x[4] <= 2], [x[3] + x[4] >= 4]])
    m.rule = pyo.LogicalConstraint(expr=m.p.indicator_var.xor(m.side.disjuncts[0].indicator_var))
    m.objective = pyo.Objective(expr=_misfit(x) + m.y)
    return m


def _disjunctions(x):
    if x[3] + x[4] <= 2:
        return 0.7 * x[0] ** 2 + 0.5
    is_p = x[3] + x[4] >= 4 and x[0] <= 1
    return min(1.3 + x[1], 2.1 if x[2] <= 1 else math.inf) if is_p else math.inf


def sets():
    m = _haystack()
    m.w = pyo.Var(range(4), bounds=(0, 1))
    m.sos = pyo.SOSConstraint(var=m.w, sos=2)
    m.whole = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.at = pyo.Constraint(expr=sum(k * m.w[k] for k in range(4)) == 0.5 * m.x[0] + 0.5 * m.x[1])
    m.size = pyo.Var(domain=pyo.Set(initialize=[0.5, 1.7, 3.1]))
    m.step = pyo.Var(domain=pyo.RangeSet(1, 7, 2))
    m.room = pyo.Constraint(expr=m.size + m.step >= m.x[2] + m.x[3])
    curve = sum(height * m.w[k] for k, height in enumerate([1, 3, 2.5, 0.5]))
    m.objective = pyo.Objective(expr=_misfit(m.x) + curve + m.size + 0.9 * m.step)
    return m


def _sets(x):
    pairs = itertools.product([0.5, 1.7, 3.1], [1, 3, 5, 7])
    curve = [1, 2, 3, 2.75, 2.5, 1.5, 0.5][x[0] + x[1]]
    return curve + min(size + 0.9 * step for size, step in pairs if size + step >= x[2] + x[3])


def wanted_child():
    """Version 1 took the wanted child to select its parent."""
    m = _haystack()
    m.y, m.p, m.q = pyo.Var(bounds=(0, 90)), Disjunct(), Disjunct()
    m.p.pick = Disjunction(expr=[[m.y >= 70], [m.y >= 30]])
    m.q.least = pyo.Constraint(expr=m.y >= 2)
    m.top = Disjunction(expr=[m.p, m.q])
    m.want = pyo.LogicalConstraint(expr=m.p.pick.disjuncts[0].indicator_var)
    m.objective = pyo.Objective(expr=_misfit(m.x) + m.y)
    return m


def deactivated():
    """Version 1 obeyed the member of the deactivated list."""
    m = _haystack()
    m.y, m.c = pyo.Var(bounds=(2, 90)), pyo.ConstraintList()
    m.c.deactivate()
    m.c.add(m.y >= 70)
    m.objective = pyo.Objective(expr=_misfit(m.x) + m.y)
    return m


def tight_on_paper():
    """Version 1 called it infeasible."""
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = pyo.Var(initialize=0.1), pyo.Var(initialize=0.2), pyo.Var(bounds=(0, 1))
    m.a.fix()
    m.b.fix()
    m.c = pyo.Constraint(expr=m.a + m.b + m.x == 0.3)
    m.y = pyo.Var(range(3), bounds=(0, 9), domain=pyo.Integers)
    m.weight = pyo.Constraint(expr=3 * m.y[0] + 5 * m.y[1] + 7 * m.y[2] == 29)
    m.objective = pyo.Objective(expr=m.x + m.y[0] + m.y[1] + 2 * m.y[2])
    return m


_TAILS = {decimals: _decimals, roots: _roots, disjunctions: _disjunctions, sets: _sets}


def _value(build, x):
    return _misfit(x) + _TAILS.get(build, lambda _: 2)(x)


@functools.cache
def minimiser(build):
    return min(itertools.product(range(4), repeat=6), key=functools.partial(_value, build))


def optimum(build):
    """As a minimisation."""
    return _value(build, minimiser(build))
