"""The four decomposition solvers take what sonc_bb takes, and hand back what it does."""

import logging
import threading

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import MaxExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pyomo.opt import TerminationCondition as Termination

import pyomo_sonc
from pyomo_sonc.plugins.decomposition import job

ALL = ["sonc_gloa", "sonc_lbb", "sonc_goa", "sonc_oa"]
SHAPES = {}


def base():
    """Its minimum is 0.16, at x = 1 and n = 1. With x >= 2 it is 1.16."""
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(0, 4)), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.p = pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.n - 1.4) ** 2)
    return m


def shape(optimum, is_decomposed=True):
    """The function changes the base model, and may return the block to solve."""
    return lambda change: SHAPES.update({change.__name__: (change, optimum, is_decomposed)})


@shape(1.16)
def untaken_branch(m):
    m.share = pyo.Expression(expr=pyo.Expr_if(IF=m.p > 0, THEN=m.x / m.p, ELSE=m.x / 2))
    m.c = pyo.Constraint(expr=m.share + pyo.Expr_if(m.p > 0, m.x ** (1 / m.p), 0) >= 1)
    m.cost.expr += pyo.Expr_if(m.p > 0, pyo.log(m.p) * m.x**3, m.p)


@shape(1.16, is_decomposed=False)
def deep(m):
    body = m.x
    for _ in range(1000):
        body = -(1 - body) + 1
    m.c = pyo.Constraint(expr=body >= 2)


@shape(1.16, is_decomposed=False)
def shared(m):
    body = m.x
    for _ in range(28):
        body = 0.5 * body + 0.5 * body
    m.c = pyo.Constraint(expr=body >= 2)


@shape(1.16, is_decomposed=False)
def a_name_that_mindtpy_wants(m):
    m.MindtPy_utils = pyo.Constraint(expr=m.x >= 2)


@shape(0.16)
def deactivated_parts(m):
    m.unset, m.b = pyo.Param(mutable=True), pyo.Block()
    m.c = pyo.Constraint(expr=pyo.Expr_if(m.unset > 0, m.x, 1 / m.p) >= 3)
    m.b.y, m.b.c = pyo.Var(bounds=(0, 9)), pyo.Constraint(expr=m.x >= 3)
    m.other, m.all = pyo.Objective(expr=-m.x), pyo.ConstraintList()
    for part in (m.c, m.b, m.other, m.all):
        part.deactivate()
    m.link = pyo.Constraint(expr=m.b.y == m.x)


@shape(1.16)
def references(m):
    m.b = pyo.Block([1, 2], rule=lambda b, k: setattr(b, "c", pyo.Constraint(expr=m.x >= k)))
    m.rows, m.alias = pyo.Reference(m.b[:].c), pyo.Reference(m.n)


@shape(1.16)
def a_reference_into_a_disjunct(m):
    m.side = Disjunction(expr=[[m.x >= 2], [m.x >= 3]])
    m.row = pyo.Reference(m.side.disjuncts[1].constraint)


@shape(1.16)
def disjuncts_that_are_fixed_or_alone(m):
    m.d = Disjunct(range(3), rule=lambda d, k: setattr(d, "c", pyo.Constraint(expr=m.x >= 2 + k)))
    m.d[0].indicator_var.fix(True)
    m.d[1].deactivate()


@shape(1.16)
def logic(m):
    m.a, m.b = pyo.BooleanVar(), pyo.Var(domain=pyo.Binary)
    m.a.associate_binary_var(m.b)
    m.z = pyo.BooleanVar(range(2))
    m.both = pyo.LogicalConstraint(expr=pyo.exactly(3, m.a, m.z[0], m.z[1]))
    m.c = pyo.Constraint(expr=m.x >= 2 * m.b)


@shape(1.16)
def an_ordered_set(m):
    m.y = pyo.Var(range(2), bounds=(0, 1))
    m.one = pyo.SOSConstraint(var=m.y, sos=1)
    m.c = pyo.Constraint(expr=m.x + m.y[0] + m.y[1] >= 3)


@shape(1.16)
def piecewise(m):
    m.y = pyo.Var(bounds=(1, 9))
    m.f = pyo.Piecewise(m.y, m.x, pw_pts=[0, 2, 4], f_rule=[0, 1, 5], pw_constr_type="EQ")


@shape(1.16)
def domains(m):
    m.y, m.z = pyo.Var(domain=pyo.RangeSet(0, 8, 2)), pyo.Var(domain=pyo.Set(initialize=[0.5, 2]))
    m.c = pyo.Constraint(expr=m.x >= m.y + m.z - 2)
    m.d = pyo.Constraint(expr=m.y >= 1)
    m.e = pyo.Constraint(expr=m.z >= 1)


@shape(1.16)
def constants(m):
    m.y, m.k = pyo.Var(bounds=(0, 1)), pyo.Var(domain=pyo.Binary)
    m.y.fix(2, skip_validation=True)
    m.k.fix(1)
    m.twice = pyo.ExternalFunction(lambda value: 2 * value)
    m.c = pyo.Constraint(expr=pyo.inequality(m.y, m.x * m.k, m.twice(m.y) + pyo.floor(m.p)))
    m.true, m.fixed = pyo.Constraint(expr=pyo.Constraint.Feasible), pyo.Constraint(expr=m.y >= 1)
    m.free = pyo.Constraint(expr=(None, m.x**3 - m.n**3, float("inf")))


@shape(1.16)
def kinks(m):
    m.c = pyo.Constraint(expr=MaxExpression((abs(m.x - 3), m.n - 2)) <= 1)


@shape(1.16)
def complementarity(m):
    m.y = pyo.Var(bounds=(0, 9))
    m.pair = Complementarity(expr=complements(m.y >= 0, m.y + m.x >= 2))
    m.cost.expr += 9 * m.y


@shape(1.16)
def a_branch_on_variables(m):
    m.c = pyo.Constraint(expr=pyo.Expr_if(m.n >= 1, pyo.log(m.n * m.x / 2) + m.n, m.x / 9) >= 1)
    m.d = pyo.Constraint(expr=pyo.Expr_if(m.x <= 1.5, -1, pyo.floor(m.x) - 2) >= 0)


@shape(1.16)
def an_integer_outside_a_domain(m):
    m.c = pyo.Constraint(expr=m.x + pyo.log(m.n) / 9 + pyo.sqrt(1 - m.n) + 0 * m.n**m.x >= 2)


@shape(1.16)
def a_discretised_network(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t, bounds=(0, 9))
    m.rate = DerivativeVar(m.level)
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.out, m.into = Port(initialize={"v": m.level[1]}), Port(initialize={"v": m.x})
    m.pipe = Arc(source=m.out, destination=m.into)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)


@shape(0.16)
def an_attribute_that_cannot_be_copied(m):
    m.lock = threading.Lock()


@shape(-0.16)
def maximised(m):
    m.cost.expr, m.cost.sense = -m.cost.expr, pyo.maximize


@shape(7)
def no_variable(m):
    m.cost.expr = 7


@shape(1.16)
def a_disjunct_as_the_model(m):
    m.d = Disjunct()
    m.d.c, m.d.cost = pyo.Constraint(expr=m.x >= 2), pyo.Objective(expr=m.cost.expr)
    return m.d


@shape(None)
def crossed_bounds(m):
    m.x.bounds = (3, 2)


@shape(None)
def no_integer_in_a_range(m):
    m.n.bounds = (1.2, 1.8)


@shape(0.36)
def an_integer_with_a_fractional_bound(m):
    m.n.setlb(1.4)


@shape(None)
def a_row_that_is_false(m):
    m.c = pyo.Constraint(expr=pyo.Constraint.Infeasible)


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_of_model(name, caplog):
    change, optimum, is_decomposed = SHAPES[name]
    caplog.set_level(logging.INFO, "pyomo.contrib")
    for solver in ALL:
        model = base()
        block = change(model) or model
        results = pyo.SolverFactory(solver).solve(block)
        if optimum is None:
            assert results.solver.termination_condition == Termination.infeasible, solver
        else:
            assert results.solver.termination_condition == Termination.optimal, solver
            bounds = results.problem.lower_bound, results.problem.upper_bound
            assert bounds == pytest.approx((optimum, optimum), rel=1.1e-4), solver
            assert (model.x.value, model.n.value) != (None, None) or optimum == 7
    assert ("solves the model whole" not in caplog.text) is is_decomposed


@pytest.mark.parametrize("solver", ALL)
def test_a_set_up_that_would_not_fit_is_left_out_with_a_warning(solver, monkeypatch, caplog):
    monkeypatch.setattr(job, "_SET_UP_READINGS", 1e12)
    results = pyo.SolverFactory(solver).solve(
        base(), time_limit=100, call_before_subproblem_solve=pytest.fail
    )
    assert results.problem.upper_bound == pytest.approx(0.16, abs=1e-4)
    assert "with no callback: setting up" in caplog.text


@pytest.mark.parametrize("solver", ALL)
def test_the_options_attribute_lasts_and_gives_way_to_keywords(solver):
    instance = pyo.SolverFactory(solver, time_limit=100)
    instance.options["timelimit"] = 0
    assert pyo.check_optimal_termination(instance.solve(base(), time_limit=100))
    assert instance.solve(base()).solver.termination_condition == Termination.maxTimeLimit
    instance.options.time_limt = 1
    with pytest.raises(pyomo_sonc.OptionError, match="Did you mean"):
        instance.solve(base())


def with_suffixes():
    m = base()
    m.y = pyo.Var(bounds=(1, 2))
    m.cost.expr += 3 * m.y
    m.c = pyo.ConstraintList()
    for row in (m.x >= 2, m.x <= 5, m.x >= -1, (1, m.x, 7), (-6, m.x, 3)):
        m.c.add(row)
    m.side = Disjunction(expr=[[m.x <= 2.5], [m.x >= 3]])
    m.dual, m.rc, m.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    return m


def assert_suffixes_filled(m):
    chosen, other = (disjunct.constraint[1] for disjunct in m.side.disjuncts)
    slacks = [m.slack[c] for c in (*m.c.values(), chosen)]
    assert slacks == pytest.approx([0, 3, -3, 5, -8, 0.5], abs=1e-3)  # as gurobi_direct's
    assert other not in m.slack
    assert (m.dual[m.c[1]], m.dual[m.c[2]], m.rc[m.y]) == pytest.approx((2, 0, 3), abs=1e-3)
    assert [disjunct.indicator_var.value for disjunct in m.side.disjuncts] == [True, False]


@pytest.mark.parametrize("solver", ["sonc_bb", *ALL])
@pytest.mark.parametrize("is_loaded", [True, False])
def test_the_solution_is_loaded_at_once_or_later(solver, is_loaded):
    m = with_suffixes()
    results = pyo.SolverFactory(solver).solve(m, load_solutions=is_loaded)
    assert results.solver.time == results.solver.wallclock_time > 0
    if not is_loaded:
        assert (m.x.value, m.n.value, len(m.dual), len(m.slack)) == (None, None, 0, 0)
        m.solutions.load_from(results)
    assert m.cost() == pytest.approx(4.16, abs=1e-3)
    assert_suffixes_filled(m)


def test_slacks_in_the_current_interface():
    SolverFactory("sonc_bb").solve(m := with_suffixes())
    assert_suffixes_filled(m)


@pytest.mark.parametrize(("solver", "trusts"), [("sonc_oa", True), ("sonc_lbb", False)])
def test_the_results_say_whether_the_bound_is_a_masters(solver, trusts):
    assert pyo.SolverFactory(solver).solve(base()).extra_info.trusts_mip_solver is trusts
    assert not pyo.SolverFactory(solver).solve(base(), time_limit=0).extra_info.trusts_mip_solver
