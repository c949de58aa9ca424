"""Units that come in sizes, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sonc.presolve.ordered_sets import OrderedSets
from pyomo_sonc.search.heuristics import scheduler
from pyomo_sonc.translate.translation import translate


def sized_units(seed, may_be_absent):
    """Each of three units takes one of five sizes, which are declared in no order."""
    rng, units, choices = np.random.default_rng(seed), range(3), range(5)
    sizes, charges = rng.uniform(0.5, 4, (3, 5)).round(2), rng.uniform(0, 0.3, (3, 5)).round(2)
    m = pyo.ConcreteModel()
    m.z, m.size = pyo.Var(units, choices, domain=pyo.Binary), pyo.Var(units, bounds=(0, 4))
    m.rows = pyo.ConstraintList()
    for u in units:
        count = sum(m.z[u, :])
        m.rows.add(count <= 1 if may_be_absent else count == 1)
        m.rows.add(m.size[u] == sum(sizes[u, k] * m.z[u, k] for k in choices))

    def cost(x, y, z):
        return (x + y - 3.3) ** 2 + (y - z - 0.4) ** 2 + (x * z - 2.5) ** 2

    m.cost = pyo.Objective(expr=cost(*m.size.values()) + sum(charges[k] * m.z[k] for k in m.z))
    options = [[*zip(sizes[u], charges[u], strict=True)] + [(0, 0)] * may_be_absent for u in units]
    designs = (np.array(design).T for design in itertools.product(*options))
    return m, min(cost(*own) + paid.sum() for own, paid in designs)


@pytest.mark.parametrize("may_be_absent", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_halving_the_sizes_loses_no_design(seed, may_be_absent, monkeypatch):
    monkeypatch.setattr(scheduler, "HEURISTICS", [])  # a lucky point would hide a lost half
    halves, splits = OrderedSets.halves, []
    monkeypatch.setattr(OrderedSets, "halves", lambda *own: splits.append(own) or halves(*own))
    m, least = sized_units(seed, may_be_absent)
    results = pyo.SolverFactory("sonc_bb").solve(m)
    assert splits and results.extra_info.status == "optimal"
    assert results.problem.lower_bound <= least + 1e-9
    assert m.cost() == pytest.approx(least, rel=2e-4)


def test_a_mix_of_the_extremes_is_rounded_to_the_sizes_around_its_mean():
    m = pyo.ConcreteModel()
    m.z = pyo.Var([8, 1, 4, 2], domain=pyo.Binary)
    m.one = pyo.Constraint(expr=sum(m.z.values()) == 1)
    m.size = pyo.Constraint(expr=sum(k * m.z[k] for k in m.z) >= 2.4)
    problem = translate(m).problem
    mix = np.array([{"z[1]": 0.8, "z[8]": 0.2}.get(name, 0.0) for name in problem.names])
    shares = dict(zip(problem.names, OrderedSets(problem).concentrated(mix, 0.5), strict=True))
    assert shares == pytest.approx({"z[1]": 0, "z[2]": 0.8, "z[4]": 0.2, "z[8]": 0})


def test_binaries_of_which_two_may_be_1_are_no_set():
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(5), domain=pyo.Binary)
    m.two = pyo.Constraint(expr=sum(m.z.values()) <= 2)
    m.some = pyo.Constraint(expr=sum(m.z.values()) >= 1)
    m.size = pyo.Constraint(expr=sum(k * m.z[k] for k in m.z) >= 2.4)
    assert len(OrderedSets(translate(m).problem).members) == 0
