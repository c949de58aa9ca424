"""The checker's model means what docs/models.md and docs/guarantees.md say."""

import itertools
import math
from decimal import Decimal

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc import ModelError, verify
from pyomo_sonc.proof.checker.tree.point import judged
from pyomo_sonc.proof.checker.tree.program import ExactProgram
from pyomo_sonc.proof.checker.tree.steps import exact_arithmetic
from pyomo_sonc.proof.prover.prove import prove
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.exact.model import ModelReading


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    model.cost = pyo.Objective(expr=model.x)
    model.rows = pyo.ConstraintList()
    return model


@pytest.fixture
def most(tmp_path):
    """The most that can be proved, with the search asked for far too much."""

    def attempt(model, cutoff=1000):
        path = tmp_path / "proof.json"
        path.unlink(missing_ok=True)
        statement = ModelReading(model, cutoff == math.inf).statement
        prove(statement, Decimal(cutoff), None, path, Deadline(), lambda *_: None, 200)
        return verify(model, path) if path.exists() else -math.inf

    return attempt


@pytest.mark.parametrize(
    ("rows", "least"),
    [
        (lambda x, y: [x == 0.1, y == 0.2, x + y == 0.3], 0.1),
        (lambda x, y: [x == 0.1 + 0.2, x <= 0.3], 0.3),
        (lambda x, y: [x == 1 / 3, 3 * x == 1], 1 / 3),
        (lambda x, y: [(1 / 3) * x >= 1, x <= 3], 3),
        (lambda x, y: [x >= 2, 49 * (x / 49) - x == 0], 2),
        (lambda x, y: [x == 8, x ** (1 / 3) == 2], 8),
        (lambda x, y: [x == math.sqrt(2), x**2 == 2], math.sqrt(2)),
    ],
)
def test_what_holds_on_paper_is_feasible(m, most, rows, least):
    for row in rows(m.x, m.y):
        m.rows.add(row)
    assert most(m) == pytest.approx(least, rel=1e-9)


def test_a_near_miss_is_not_infeasible_but_a_miss_is(m, most):
    m.p = pyo.Param(initialize=0.1, mutable=True)
    m.rows.add(m.x >= 1000.1 - 1000)
    m.rows.add(m.x <= m.p)
    assert most(m, math.inf) == -math.inf
    m.p = 0.099999
    assert most(m, math.inf) == math.inf


def test_fixed_variables_are_constants_with_the_room_of_a_solvers_point(m, most):
    m.y.fix(20.000000012345678)  # past its bound
    m.rows.add(m.y <= 20)
    m.rows.add(m.x + m.y == 22)
    m.rows.add(m.x >= 2)
    assert most(m) == pytest.approx(2, abs=1e-7)


def test_an_integers_bound_may_miss_by_rounding(m, most):
    m.x.domain, m.x.bounds = pyo.Integers, (3.0000001, 7)
    assert most(m) == 3


def test_only_active_parts_count(m, most):
    m.rows.add(m.x >= 1)
    m.off = pyo.Block()
    m.off.c = pyo.Constraint(expr=m.x >= 5)
    m.off.deactivate()
    m.hidden = pyo.ConstraintList()
    m.hidden.deactivate()
    m.hidden.add(m.x >= 6)
    assert most(m) == 1


def test_the_cuts_of_an_earlier_bound_do_not_count(m, most):
    m.x.setlb(9)
    pyo.TransformationFactory("sonc.bound").apply_to(m, method="lp")
    m.sonc.cuts.add(m.x >= 9)
    m.x.setlb(1)
    assert most(m) == 1


def test_a_reference_leaves_a_constraint_in_its_disjunct(m, most):
    m.side = Disjunction(expr=[[m.x >= 5], [m.x >= 2]])
    m.view = pyo.Reference(m.side.disjuncts[0].constraint)
    assert most(m) == 2


def test_a_child_binds_nothing_under_a_parent_that_is_not_selected(m, most):
    m.parent, m.other, m.child, m.sibling = (Disjunct() for _ in range(4))
    m.child.c, m.sibling.c = pyo.Constraint(expr=m.x >= 7), pyo.Constraint(expr=m.x >= 5)
    m.other.c = pyo.Constraint(expr=m.x >= 1)
    m.parent.inner = Disjunction(expr=[m.child, m.sibling])
    m.outer = Disjunction(expr=[m.parent, m.other])
    m.wanted = pyo.LogicalConstraint(expr=m.child.indicator_var & m.sibling.indicator_var)
    assert most(m) == 1
    m.wanted.set_value(m.child.indicator_var)
    m.other.deactivate()
    assert most(m) == 7


def test_a_domain_holds_only_where_its_disjunct_is_selected(m, most):
    m.side = Disjunction(expr=[[pyo.log(m.x - 4) >= 0], [m.x >= 2]])
    assert most(m) == 2
    m.side.disjuncts[0].indicator_var.fix(True)
    assert most(m) == pytest.approx(5)


def test_an_inclusive_disjunction_allows_both(m, most):
    m.side = Disjunction(expr=[[m.x >= 3], [m.x >= 2]], xor=False)
    m.both = pyo.LogicalConstraint(expr=pyo.land(d.indicator_var for d in m.side.disjuncts))
    assert most(m) == 3
    m.side.xor = True
    assert most(m, math.inf) == math.inf


@pytest.mark.parametrize(
    "rule",
    [
        lambda a, b, c: a.implies(b | ~c),
        lambda a, b, c: a.equivalent_to(b.xor(c)),
        lambda a, b, c: ~(a.equivalent_to(b) & c.implies(a)),
        lambda a, b, c: pyo.exactly(2, a, b, ~c) & pyo.atmost(1, a, c),
        lambda a, b, c: pyo.atleast(2, a, b, c) | pyo.exactly(0, a, b),
        lambda a, b, c: pyo.atmost(1, a, b, c).xor(a),
    ],
)
def test_logic_has_pyomos_truth_table(rule):
    m = pyo.ConcreteModel()
    m.b = pyo.BooleanVar(range(3))
    m.rule = pyo.LogicalConstraint(expr=rule(*m.b.values()))
    statement = ModelReading(m, False).statement
    for truths in itertools.product([False, True], repeat=3):
        m.b.set_values(dict(enumerate(truths)))
        with exact_arithmetic():
            program = ExactProgram(statement, [], [], Decimal(0))
            point = {b.name: Decimal(b.value) for b in m.b.values()}
            assert (judged(statement, program, point).violation == 0) == pyo.value(m.rule.expr)


def test_a_long_recurrence_is_read_once_for_each_step(m):
    value = m.x
    for _ in range(2000):
        value = pyo.exp(-value) * pyo.sqrt(value)
    m.cost.set_value(value)
    assert max(map(len, ModelReading(m, False).statement.symbols)) <= 200


def test_a_base_that_may_be_zero_has_no_rule(m):
    m.cost.set_value(m.x**m.y)
    with pytest.raises(ModelError, match="not plainly positive"):
        ModelReading(m, False)
    m.x.setlb(0.5)
    assert "log(x)" in ModelReading(m, False).statement.symbols
