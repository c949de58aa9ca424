"""Functions as users write them: the translation's values, and optima that are known by hand."""

import math
import random

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_sonc.translate.translation import translate

FREE = (None, None)
E = math.e


def model_of(objective, x, y=(0, 1), constraint=None, whole=""):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=x), pyo.Var(bounds=y)
    for name in whole:
        m.component(name).domain = pyo.Integers
    m.o = pyo.Objective(expr=objective(m.x, m.y))
    if constraint:
        m.c = pyo.Constraint(expr=constraint(m.x, m.y))
    return m


def solve(m, **options):
    return pyo.SolverFactory("sonc_bb").solve(m, time_limit=20, **options)


def random_expression(rng, x, y, depth):
    if not depth:
        return rng.choice([x, y, 2.5 * x, x * y, x + y, 1 + x**2, x / y, 3 - y])
    a, b = (random_expression(rng, x, y, rng.randrange(depth)) for _ in range(2))
    unary = [pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.atan, pyo.tanh, pyo.floor]
    return rng.choice(
        [
            lambda: rng.choice(unary)(a),
            lambda: a ** rng.choice([-2, -1, -0.5, 0.3, 1.852, math.pi, 2]),
            lambda: a * pyo.log(a * rng.choice([1, 2, b])),
            lambda: a * (1 + pyo.log(a) - b),
            lambda: a * b,
            lambda: a / b,
            lambda: a - 0.3 * b,
            lambda: 1.5**a,
            lambda: a**b,
            lambda: pyo.Expr_if(a <= 1.1, b, a),
        ]
    )()


@pytest.mark.parametrize("lowest", [0.1, 0, -2])
def test_the_translation_has_pyomos_value_and_keeps_the_point(lowest):
    compared = 0
    for seed in range(250):
        rng = random.Random(seed)
        m = model_of(
            lambda x, y, rng=rng: random_expression(rng, x, y, 3), (lowest, 3), (lowest, 2)
        )
        m.x.value, m.y.value = rng.uniform(lowest, 3), rng.uniform(lowest, 2)
        try:
            expected = m.o.expr()
        except (ArithmeticError, TypeError, ValueError):
            continue
        if isinstance(expected, complex) or not abs(expected) < 1e9:
            continue
        translation = translate(m)
        problem, values = translation.problem, translation.problem.extended(translation.start)
        if any(variable is None for variable in translation.variables):
            continue  # a stand-in has a start only where its branch is taken
        compared += 1
        assert problem.objective.value(values) == pytest.approx(expected, rel=1e-7, abs=1e-9)
        for row in problem.constraints:
            assert row.lower - 1e-9 <= row.body.value(values) <= row.upper + 1e-9
    assert compared > 50


CASES = {
    "exp of a free variable": (1, lambda x, y: pyo.exp(x) - x, FREE),
    "exp far from 0": (1, lambda x, y: pyo.exp(x - 1000) - (x - 1000), (990, 1010)),
    "exp that overflows in the box": (2, lambda x, y: pyo.exp(x) + pyo.exp(-x), (-1e4, 1e4)),
    "log's domain": (1, lambda x, y: x - pyo.log(x), (-5, 5)),
    "log10": (-2, lambda x, y: -pyo.log10(x * y), (1, 20), (1, 5)),
    "entropy": (-1 / E, lambda x, y: x * pyo.log(x), (0, 3)),
    "entropy at its edge": (0, lambda x, y: -x * pyo.log(x) + x, (0, 1)),
    "mixing": (-math.log(2), lambda x, y: x * pyo.log(x) + (1 - x) * pyo.log(1 - x), (0, 1)),
    "relative entropy": (-2 / E, lambda x, y: x * pyo.log(x / y), (0, 3), (0.5, 2)),
    "a constant base": (1, lambda x, y: 2**x - math.log(2) * x, (-3, 3)),
    "a variable exponent": (E ** (-1 / E), lambda x, y: x**x, (0, 2)),
    "a base that must be 0": (2, lambda x, y: x**y + 2 * y + 1 - 3 * x, (0, 0.5), (0, 2),
                              lambda x, y: x * (1 + y) <= 0, "y"),
    "a negative base": (-8, lambda x, y: x**y, (-2, 1), (0, 4), None, "y"),
    "an irrational power": (1 - math.pi, lambda x, y: x**math.pi - math.pi * x, (0, 4)),
    "waves": (-2, lambda x, y: pyo.sin(3 * x) + pyo.cos(y), (0, 20), (-9, 9)),
    "tan between poles": (0, lambda x, y: (pyo.tan(x) - 2) ** 2, (0, 3)),
    "asin's domain": (-math.pi / 2 - 1, lambda x, y: pyo.asin(x) + x, (-5, 5)),
    "acosh's domain": (1, lambda x, y: pyo.acosh(x) + x, (-5, 5)),
    "floor": (2, lambda x, y: pyo.floor(x), (0, 9), (0, 1), lambda x, y: x >= 2),
    "floor's open end": (-3, lambda x, y: -x, (0, 9), (0, 1), lambda x, y: pyo.floor(x) <= 2),
    "ceil of a sum": (3, lambda x, y: pyo.ceil(x + y), (0, 9), (0, 9), lambda x, y: x * y >= 1.1),
    "whole trucks": (-1, lambda x, y: 4 * pyo.ceil(y / 3) - y * 1.5 + x, (0, 1), (1, 7), None, "y"),
    "a decimal threshold": (1.5, lambda x, y: pyo.Expr_if(0.5 * y >= 1.5, 0.5 * y, 9) + x, (0, 1),
                            (0, 7), None, "y"),
    "a jump": (-1, lambda x, y: pyo.Expr_if(x >= 1, x + 5, -x), (0, 3)),
    "a closed side": (5, lambda x, y: pyo.Expr_if(x >= 1, x + 4, -x), (1, 3)),
    "one point": (-7, lambda x, y: pyo.Expr_if(x == 1.5, -7, x), (0, 3)),
    "a power of a root": (-4, lambda x, y: x**0.5 * (x**0.5)**0.5 * (x**0.5)**1.5 - 3 * x, (-1, 5)),
    "an exponent held by bounds": (-0.25, lambda x, y: x**y + x, (-3, 3), (2, 2)),
    "entropy of an integer": (1, lambda x, y: y * pyo.log(y) + y, (0, 1), (0, 5), None, "y"),
    "entropy under a row x <= 0": (0, lambda x, y: x * pyo.log(x), (0, 5), (0, 1),
                                   lambda x, y: x <= 0),
    "a root that rows hold at 0": (1, lambda x, y: x + y + pyo.sqrt(1 - x - y), (0, 1), (0.9, 1),
                                   lambda x, y: x >= 0.1),
    "a pole between integers": (-1, lambda x, y: 1 / (x - y), (0, 5), (0, 5), None, "xy"),
    "a binary condition": (1, lambda x, y: pyo.Expr_if(y, x + 1, 4 - x), (0, 2), (0, 1), None, "y"),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_known_optimum(name):
    best, *definition = CASES[name]
    m = model_of(*definition)
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.upper_bound == pyo.value(m.o)
    assert pyo.value(m.o) == pytest.approx(best, rel=2e-4, abs=2e-6)
    assert results.problem.lower_bound <= best + 1e-9


def test_a_branch_that_is_not_taken_restricts_nothing():
    m = model_of(lambda x, y: pyo.Expr_if(x > 1, pyo.log(x - 1) ** 2, x), (-2, 3))
    assert solve(m).problem.upper_bound == pytest.approx(-2)


@pytest.mark.parametrize(
    "term",
    [pyo.log, pyo.acosh, lambda x: x**-0.5, lambda x: 1 / x, lambda x: pyo.log(x - 9),
     lambda x: x * pyo.log(x), lambda x: pyo.exp(900 - 500 * x), lambda x: x ** (x - 1)],
)  # fmt: skip
def test_a_domain_binds_only_where_its_disjunct_is_selected(term):
    m = model_of(lambda x, y: x**2 + y, (-3, 3), (0, 9))
    m.d = Disjunction(expr=[[m.y >= 1, term(m.x) <= 5], [m.x == 0, m.y >= 0.5]])
    pyo.assert_optimal_termination(solve(m))
    assert m.o() == pytest.approx(0.5, abs=1e-5)


def test_a_fixed_argument_outside_the_domain_only_rules_out_its_disjunct():
    m = model_of(lambda x, y: y, (0, 3), (0, 9))
    m.d = Disjunction(expr=[[m.y >= pyo.log(m.x) + 1 / m.x], [m.y >= 2]])
    m.x.fix(0)
    assert solve(m).problem.upper_bound == pytest.approx(2)


@pytest.mark.parametrize(
    "definition",
    [
        (lambda x, y: pyo.log(x), (-2, 0)),
        (lambda x, y: pyo.log(x) - pyo.log(x) + y, (-2, 2), (0, 1), lambda x, y: x <= -1),
        (lambda x, y: pyo.asin(x + y), (1, 2), (0.5, 1)),
        (lambda x, y: pyo.log(pyo.floor(x)), (0, 0.5)),
        (lambda x, y: y / pyo.sqrt(x), (0, 0)),
    ],
)
def test_a_model_that_has_no_value_anywhere_is_infeasible(definition):
    assert solve(model_of(*definition)).extra_info.status == "infeasible"


def test_an_argument_that_rounds_onto_the_end_of_its_domain_is_not_ruled_out():
    m = model_of(lambda x, y: x + y + pyo.sqrt(1 - x - y), (0.1, 1), (0.9, 1))
    assert solve(m).problem.lower_bound <= 0.1 + 0.9 + math.sqrt(1 - 0.1 - 0.9)


@pytest.mark.parametrize("solver", ["sonc_oa", "sonc_goa"])
@pytest.mark.parametrize(
    "best, definition",
    [
        (-27, (lambda x, y: x**y, (-3, 3), (1, 4))),
        (-8, (lambda x, y: x**y, (-2, -1), (1, 4))),
        (0, (lambda x, y: x - pyo.log(pyo.sqrt(1 - y)), (0, 1), (0, 1))),
    ],
)
def test_a_decomposition_keeps_a_domain_that_depends_on_an_integer(solver, best, definition):
    m = model_of(*definition, whole="y")
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, time_limit=20))
    assert m.o() == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_cosine_of_a_right_angle_makes_nothing_unbounded(is_fixed):
    m = model_of(lambda x, y: 1 - x * pyo.cos(y), (0, None), (math.pi / 2, math.pi / 2))
    if is_fixed:
        m.y.fix(math.pi / 2)
    pyo.assert_optimal_termination(solve(m))
    assert m.o() == pytest.approx(1)


def test_a_constant_at_a_jump_is_rounded_as_pyomo_rounds_it():
    m = model_of(lambda x, y: x, (0, 9))
    m.y.fix(0.3)
    m.step = pyo.Param(initialize=0.1, mutable=True)
    m.c = pyo.Constraint(expr=m.x >= pyo.floor((m.y + 0 * m.step) / m.step))
    assert solve(m).problem.upper_bound == pytest.approx(2) == pyo.value(m.c.expr.args[0])
