"""The walker against Pyomo's own evaluation, and its refusals."""

import gc
import math
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_sonc import ModelError
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate import builder, limits
from pyomo_sonc.translate.expressions import folding
from pyomo_sonc.translate.expressions.ranges import polynomial_range
from pyomo_sonc.translate.translation import translate, translate_parts


def model_of(objective, size=3):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda _, i: 0.7 - 0.6 * (i % 3))
    m.p = pyo.Param(initialize=2, mutable=True)
    m.fixed = pyo.Var(initialize=3)
    m.fixed.fix()
    m.o = pyo.Objective(expr=objective(m))
    return m


def value_at_start(translation):
    return translation.sign * translation.problem.objective_value(translation.start)


POLYNOMIALS = {
    "linear": lambda m: 2 * m.x[0] - m.x[1] + 3,
    "negation": lambda m: -(m.x[0] * m.x[1] + 1),
    "division": lambda m: (m.x[0] + m.x[1] ** 2) / (m.p + m.fixed),
    "float exponent": lambda m: m.x[0] ** 4.0,
    "numpy exponent": lambda m: np.float32(1.5) * m.x[0] ** np.int64(3),
    "parameter exponent": lambda m: (m.x[0] + 1) ** m.p,
    "fixed exponent": lambda m: m.x[2] ** m.fixed,
    "zero exponent": lambda m: (m.x[0] + m.x[1]) ** (m.p - 2) + m.x[0],
    "fixed function": lambda m: pyo.exp(m.fixed) * m.x[0] + pyo.log(m.p) + abs(-m.fixed),
    "cancelled argument": lambda m: pyo.cos(m.x[0] - m.x[0] + m.p) * m.x[1],
    "fixed condition": lambda m: pyo.Expr_if(m.fixed >= m.p, m.x[0] ** 3, pyo.sin(m.x[0])),
    "other branch": lambda m: pyo.Expr_if(m.fixed <= m.p, pyo.sin(m.x[0]), m.x[1] * m.x[0]),
    "brackets": lambda m: m.x[0] * (1 - m.x[1]) ** 3 * (m.x[2] + m.x[0] * (m.x[1] + 2)),
}


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_polynomial_has_pyomos_value(name):
    m = model_of(POLYNOMIALS[name])
    translation = translate(m)
    assert not translation.has_auxiliaries
    assert value_at_start(translation) == pytest.approx(pyo.value(m.o), rel=1e-13)


def random_expression(rng, m, depth):
    if not depth:
        return rng.choice([*m.x.values(), *m.x.values(), m.p, m.fixed, rng.uniform(-2, 2)])
    a, b = (random_expression(rng, m, rng.randrange(depth)) for _ in range(2))
    return rng.choice([a + b, a - b, a * b, a * b, -a, a ** rng.randrange(4), a / 3, a * a + a])


def test_random_expressions_survive_the_trip_there_and_back():
    rng = random.Random(0)
    for _ in range(300):
        m = model_of(lambda m: random_expression(rng, m, 6) + m.x[0])
        m.o.sense = rng.choice([pyo.minimize, pyo.maximize])
        translation = translate(m)
        expected = pytest.approx(pyo.value(m.o), rel=1e-9, abs=1e-9)
        assert value_at_start(translation) == expected
        back = translation.expression(translation.problem.objective)
        assert translation.sign * pyo.value(back) == expected


def test_named_expressions_external_functions_and_current_values():
    m = model_of(lambda m: 0)
    m.f = pyo.ExternalFunction(lambda a: a + 10)
    m.e = pyo.Expression(expr=m.p * m.x[0] + m.f(m.fixed))
    m.o.expr = m.e * m.e
    for p, fixed in ((2, 3), (-1, 0)):
        m.p, m.fixed = p, fixed
        assert value_at_start(translate(m)) == pytest.approx((p * 0.7 + fixed + 10) ** 2)


def test_units_count_as_one():
    m = model_of(lambda m: 3 * m.x[0] * pyo.units.m / pyo.units.s)
    assert value_at_start(translate(m)) == pytest.approx(2.1)


def test_multiples_of_a_sum_share_one_definition():
    m = model_of(lambda m: (1 - m.x[0]) * (m.x[0] - 1) * (3 * m.x[0] - 3))
    problem = translate(m).problem
    assert problem.definitions == (1 - Polynomial.variable(0),)
    assert problem.objective == 3 * Polynomial.variable(1) ** 3


def test_a_sum_that_vanishes_leaves_no_definition():
    m = model_of(lambda m: (m.p - 2) * (m.x[0] + 1) ** 2 + 2 * (m.x[1] + m.x[2]))
    assert translate(m).problem.definitions == ()


def test_a_large_power_of_a_sum_is_not_expanded():
    problem = translate(model_of(lambda m: (sum(m.x.values()) - 1) ** 30, size=40)).problem
    assert [len(p) for p in problem.polynomials()] == [1, 41]


def test_deep_chains():
    def horner(m):
        e = 1
        for k in range(3000):
            e = e * m.x[0] + (-1) ** k
        return e

    def discounted(m):
        e = 0
        for x in m.x.values():
            e = 0.999 * e + x
        return e

    for m in (model_of(horner), model_of(discounted, size=5000)):
        assert value_at_start(translate(m)) == pytest.approx(pyo.value(m.o))


def test_a_shared_subtree_is_entered_once():
    m = model_of(lambda m: 0)
    logistic, expected = m.x[0], 0.7
    older, newer = m.x[0] ** 2, m.x[0] ** 2
    for _ in range(100):  # 2^100 paths
        logistic, expected = 2.5 * logistic * (1 - logistic), 2.5 * expected * (1 - expected)
        older, newer = newer, 0.5 * older + 0.5 * newer
    m.o.expr = logistic + newer
    assert value_at_start(translate(m)) == pytest.approx(expected + 0.49)


def test_a_constant_moves_into_the_sides_without_rounding():
    m = model_of(lambda m: 0)
    m.whole = pyo.Constraint(expr=(1, m.x[0] + 3, 8))
    m.decimal = pyo.Constraint(expr=m.x[0] + 1000.1 <= 1000.3)
    whole, decimal = translate(m).problem.constraints
    assert (whole.lower, whole.body, whole.upper) == (-2, Polynomial.variable(0), 5)
    assert (decimal.body, decimal.upper) == (Polynomial.variable(0), 0.2)


def test_only_active_components_count_but_variables_may_live_anywhere():
    m = model_of(lambda m: m.x[0])
    m.off = pyo.Block()
    m.off.y = pyo.Var(bounds=(1, 2))
    m.off.c = pyo.Constraint(expr=pyo.exp(m.off.y) <= 1)
    m.off.deactivate()
    m.part = pyo.Block()
    m.part.c = pyo.Constraint(expr=m.off.y * m.x[1] <= 1)
    m.part.again = pyo.Reference(m.part.c)
    problem = translate(m.part).problem
    assert problem.names == ("off.y", "x[1]")
    assert len(problem.constraints) == 1
    assert len(translate(m).problem.constraints) == 1


def test_chosen_parts_are_translated_even_if_inactive():
    m = model_of(lambda m: m.x[0])
    m.c = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] ** 2 <= i)
    m.c.deactivate()
    translation = translate_parts([m.c[2]], m.o)
    assert translation.problem.names == ("x[0]", "x[2]")
    assert translation.rows == {m.c[2]: 0}


def test_a_skipped_constraint_leaves_nothing_behind():
    m = model_of(lambda m: m.x[0])
    m.black_box = pyo.ExternalFunction(math.erf)
    m.c = pyo.Constraint(expr=abs(m.x[1]) + m.black_box(m.x[2]) <= 1)
    translation = translate(m, skip_unsupported=True)
    assert translation.skipped == [m.c]
    assert (translation.problem.names, translation.problem.constraints) == (("x[0]",), ())


BAD_BODIES = [
    (lambda m: m.x[1] + m.black_box(m.x[0]), r"black_box\(x\[0\]"),
    (lambda m: m.black_box(sum(k * m.x[0] ** k for k in range(99))), r"black_box\(\.\.\.\)"),
    (lambda m: math.nan * m.x[0], "not finite"),
    (lambda m: math.inf * m.x[0], "not finite"),
    (lambda m: m.x[0] / (m.p - 2), "divides by zero"),
    (lambda m: m.x[0] * pyo.sqrt(-m.fixed), "no real value"),
    (lambda m: m.x[0] * (-m.fixed) ** 0.5, "no real value"),
    (
        lambda m: m.x[0] * (m.fixed - m.fixed - 3) ** 0.6,
        r"no real value: it is always pow\(-3.0, 0.6\)$",
    ),
    (lambda m: (m.x[0] / 1000) ** 200, "range of floating point"),
    (lambda m: (m.x[0] * 1000) ** 200, "range of floating point"),
    (lambda m: (m.x[0] + 1) ** 1e9, "degree limit"),
    (lambda m: (m.x[0] ** 200) ** 200, "degree limit"),
    (lambda m: pyo.prod(m.x.values()), "different factors"),
]


@pytest.mark.parametrize(("body", "cause"), BAD_BODIES)
def test_refusal_names_the_constraint_and_the_cause(body, cause):
    m = model_of(lambda m: 0, size=limits.MAX_FACTORS + 1)
    m.black_box = pyo.ExternalFunction(math.erf)
    m.culprit = pyo.Constraint(expr=body(m) <= 1)
    with pytest.raises(ModelError, match=f"'culprit'.*{cause}"):
        translate(m)


def test_limits_on_nesting_and_terms(monkeypatch):
    m = model_of(lambda m: pyo.prod(x + 1 for x in m.x.values()), size=30)
    monkeypatch.setattr(builder, "MAX_TERMS", 50)
    with pytest.raises(ModelError, match="limit of 50 terms"):
        translate(m)
    monkeypatch.setattr(folding, "MAX_NESTING", 20)
    with pytest.raises(ModelError, match="more than 20 deep"):
        translate(m)


def test_text_in_place_of_a_number():
    m = model_of(lambda m: 0)
    m.price = pyo.Param(mutable=True, initialize="3", within=pyo.Any)
    m.culprit = pyo.Constraint(expr=m.price * m.x[0] <= 1)
    with pytest.raises(ModelError, match=r"'culprit'.*text in place of a number"):
        translate(m)


def test_a_deactivated_block_is_refused():
    m = model_of(lambda m: 0)
    m.part = pyo.Block()
    m.part.profit = pyo.Objective(expr=-(m.x[0] ** 2), sense=pyo.maximize)
    m.part.deactivate()
    with pytest.raises(ModelError, match="'part' is deactivated"):
        translate(m.part)


def _valueless_parameter(m):
    m.q = pyo.Param(mutable=True)
    m.c = pyo.Constraint(expr=m.q * m.x[0] <= 1)


def _side(value):
    def spoil(m):
        m.c = pyo.Constraint(expr=m.x[0] <= m.p)
        m.p = value

    return spoil


def _differential(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.v = pyo.Var(m.t)
    m.dv = DerivativeVar(m.v)


def _connected(m):
    m.a, m.b = Port(initialize={"x": m.x[0]}), Port(initialize={"x": m.x[1]})
    m.arc = Arc(source=m.a, destination=m.b)


def _complementary(m):
    m.pair = Complementarity(expr=complements(m.x[0] >= 0, m.x[1]))


BAD_MODELS = [
    (lambda m: m.x[0].fix(None), r"'x\[0\]' is fixed but has no value"),
    (lambda m: m.x[0].fix(math.nan), r"'x\[0\]' is fixed at nan"),
    (lambda m: m.x[0].setlb(math.nan), r"'x\[0\]' has .*bound"),
    (lambda m: m.add_component("other", pyo.Objective(expr=1)), "'o', 'other'"),
    (_valueless_parameter, "'q' has no numeric value"),
    (_side(math.nan), "'c'.*non-finite"),
    (_side(-math.inf), "'c'.*non-finite"),
    (_differential, "'t' is not supported"),
    (_connected, "'arc' is not supported"),
    (_complementary, "'pair'.*two finite bounds"),
]


@pytest.mark.parametrize(("spoil", "cause"), BAD_MODELS)
def test_nothing_is_silently_ignored(spoil, cause):
    m = model_of(lambda m: m.x[0])
    spoil(m)
    with pytest.raises(ModelError, match=cause):
        translate(m)


def test_a_discretised_differential_model_is_accepted():
    m = model_of(lambda m: m.x[0])
    _differential(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    assert len(translate(m).problem.constraints) == 4


@pytest.mark.parametrize(
    ("model", "cause"),
    [(pmo.block(), "kernel"), (pyo.AbstractModel(), "abstract"), ("model.py", "not str")],
)
def test_other_kinds_of_model_are_refused(model, cause):
    with pytest.raises(ModelError, match=cause):
        translate(model)


def test_the_deadline_is_watched_inside_one_long_expression():
    m = model_of(lambda m: sum(x**2 for x in m.x.values()), size=2000)
    with pytest.raises(folding.OutOfTime):
        translate(m, Deadline(0))


def test_ranges_hold_every_sampled_value():
    rng = random.Random(1)
    ends = [-math.inf, -1e200, -3, -0.1, 0, 1e-200, 0.3, 1, 7, math.inf]
    for _ in range(500):
        ranges = [tuple(map(float, sorted(rng.sample(ends, 2)))) for _ in range(2)]
        polynomial = Polynomial.from_terms(
            (((0, rng.randint(1, 5)), (1, rng.randint(1, 5)))[: rng.randint(0, 2)], rng.gauss(0, 1))
            for _ in range(3)
        )
        low, high = polynomial_range(polynomial, ranges)
        for _ in range(5):
            value = polynomial.value([min(max(rng.gauss(0, 5), a), b) for a, b in ranges])
            assert not math.isfinite(value) or low <= value <= high


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
import pyomo.environ as pyo, pyomo_sonc
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))

def repeated(step, times, e):
    for _ in range(times):
        e = step(e)
    return e

m = pyo.ConcreteModel()
m.x = pyo.Var(range(1001))
x = m.x[0]
m.o = pyo.Objective(expr=x)
for m.o.expr in (
    (x + 1) ** 10**12,
    repeated(lambda e: e * e, 500, x),
    repeated(lambda e: e * x + 1, 50_001, x),
    pyo.prod(v + 1 for v in m.x.values()),
    (1e200 * x) ** 2,
    float("nan") * x,
):
    for run in (pyo.SolverFactory("sonc_bb").solve, pyomo_sonc.dual_bound):
        try:
            run(m)
        except pyomo_sonc.ModelError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_models_past_the_real_limits_are_refused_under_caps_on_memory_and_time():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", CAPPED], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    causes = ["degree limit", "degree limit", "nested", "factors", "range of", "not finite"]
    for line, cause in zip(done.stdout.splitlines(), np.repeat(causes, 2), strict=True):
        assert line.startswith("Objective 'o'")
        assert cause in line


@pytest.mark.parametrize("is_on", [True, False])
def test_a_failed_walk_leaves_the_collector_as_it_was(is_on):
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.cost = pyo.Objective(expr=math.inf * model.x)
    (gc.enable if is_on else gc.disable)()
    try:
        with pytest.raises(ModelError):
            translate(model)
        assert gc.isenabled() == is_on
    finally:
        gc.enable()
