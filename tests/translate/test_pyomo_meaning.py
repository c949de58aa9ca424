"""Activity, nests and complementarity mean what Pyomo's own writers and transformations say."""

import random

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements

import pyomo_sonc


def ours(m):
    results = pyo.SolverFactory("sonc_bb").solve(m, time_limit=20)
    assert results.extra_info.status in ("optimal", "infeasible")
    return results.problem.upper_bound


def by_highs(m, *transformations):
    twin = m.clone()
    for name in transformations:
        pyo.TransformationFactory(name).apply_to(twin)
    results = pyo.SolverFactory("highs").solve(twin, load_solutions=False)
    return results.problem.upper_bound if pyo.check_optimal_termination(results) else float("inf")


def _constraints(m):
    m.part = pyo.ConstraintList()
    m.part.deactivate()
    m.part.add(m.x >= 5)


def _blocks(m):
    m.part = pyo.Block(pyo.Any)
    m.part.deactivate()
    m.part[1].c = pyo.Constraint(expr=m.x >= 5)


def _objectives(m):
    m.part = pyo.ObjectiveList()
    m.part.deactivate()
    m.part.add(-m.x)


def _revived_member(m):
    _constraints(m)
    m.part[1].activate()


def _reference(m):
    m.part = pyo.Block()
    m.part.c = pyo.Constraint(expr=m.x >= 5)
    m.part.deactivate()
    m.alias = pyo.Reference(m.part.c)


@pytest.mark.parametrize("add", [_constraints, _blocks, _objectives, _revived_member, _reference])
def test_activity_is_that_of_pyomos_writers(add):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 10))
    m.o, m.cap = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x <= 9)
    add(m)
    assert ours(m) == pytest.approx(by_highs(m))


def test_a_true_child_does_not_select_its_parent():
    m = pyo.ConcreteModel()
    m.x, m.p, m.q = pyo.Var(bounds=(0, 9)), Disjunct(), Disjunct()
    m.p.pick = Disjunction(expr=[[m.x >= 7], [m.x >= 3]])
    m.q.pick = Disjunction(expr=[[m.x >= 5], [m.x >= 2]])
    m.top = Disjunction(expr=[m.p, m.q])
    m.want = pyo.LogicalConstraint(expr=m.p.pick.disjuncts[0].indicator_var)
    m.o = pyo.Objective(expr=m.x**2)
    assert ours(m) == pytest.approx(4, rel=1e-4)
    assert m.p.pick.disjuncts[0].indicator_var.value and not m.p.indicator_var.value


def random_nest(seed):
    rng, m, disjuncts = random.Random(seed), pyo.ConcreteModel(), []
    x = m.x = pyo.Var(range(2), bounds=(0, 9))

    def fill(block, depth):
        block.options = Disjunct(range(2))
        block.pick = Disjunction(expr=list(block.options.values()), xor=rng.random() < 0.8)
        for option in block.options.values():
            disjuncts.append(option)
            option.c = pyo.Constraint(expr=x[rng.randrange(2)] >= rng.randint(0, 8))
            if depth and rng.random() < 0.7:
                fill(option, depth - 1)

    fill(m, 2)
    first, second, third, fourth = (rng.choice(disjuncts) for _ in range(4))
    m.rule = pyo.LogicalConstraint(expr=first.indicator_var.lor(second.indicator_var))
    m.o = pyo.Objective(expr=x[0] + x[1] + rng.randint(-3, 3) * third.binary_indicator_var)
    if rng.random() < 0.5:
        fourth.indicator_var.fix(rng.random() < 0.5)
    return m


@pytest.mark.parametrize("seed", range(25))
def test_a_nest_means_what_big_m_makes_of_it(seed):
    m = random_nest(seed)
    best = by_highs(m, "gdp.bigm")
    assert pyomo_sonc.dual_bound(m, "lp").value <= best + 1e-9
    assert ours(m) == pytest.approx(best, abs=1e-5)


PAIRS = [
    lambda x, y: complements(x >= 1, y >= 2),
    lambda x, y: complements(x <= 3, x - y >= 0),
    lambda x, y: complements(x + y <= 6, x <= y),
    lambda x, y: complements(pyo.inequality(1, x, 3), y - 2),
    lambda x, y: complements(2 - y, pyo.inequality(1, x, 3)),
    lambda x, y: complements(x + y == 3, y),
]


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("costs", [(1, 2), (-2, 1), (-1, -3), (3, -1)])
def test_complementarity_means_what_its_disjunction_does(pair, costs):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 4))
    m.pair = Complementarity(expr=pair(m.x, m.y))
    m.o = pyo.Objective(expr=costs[0] * m.x + costs[1] * m.y)
    assert ours(m) == pytest.approx(by_highs(m, "mpec.simple_disjunction", "gdp.bigm"), abs=1e-5)
