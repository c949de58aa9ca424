"""Bounds and cuts with real exponents, against published values, sageopt and sampled points."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from signomial_models import (
    FREE,
    POSITIVE,
    POSYNOMIALS,
    SIGNOMIALS,
    model_with,
    of_exponentials,
    of_powers,
    random_exponents,
)

from pyomo_sonc import dual_bound

METHODS = ("conic", "gp", "lp", "auto")


@pytest.mark.parametrize("name", SIGNOMIALS)
def test_conic_reaches_the_published_bound_and_no_method_passes_the_minimum(name):
    build, published, minimum = SIGNOMIALS[name]
    values = {method: dual_bound(build(), method).value for method in METHODS}
    assert max(values.values()) <= minimum + 1e-4 * abs(minimum)
    assert values["auto"] >= values["conic"]
    if published is not None:
        assert values["conic"] == pytest.approx(published, rel=1e-5)


@pytest.mark.parametrize("name", POSYNOMIALS)
def test_conic_solves_a_posynomial_program(name):
    build, optimum = POSYNOMIALS[name]
    model = build()
    value = dual_bound(model, "conic").value
    assert value == pytest.approx(optimum, rel=1e-6)
    assert (optimum - value) * model.objective.sense >= 0


@pytest.mark.parametrize("seed", range(3))
def test_conic_matches_sageopt_on_signomials(seed):
    sageopt = pytest.importorskip("sageopt")
    terms = random_exponents(seed, 3, 8)
    coefficients, exponents = map(np.array, zip(*terms, strict=True))
    relaxation = sageopt.sig_relaxation(sageopt.Signomial(exponents, coefficients))
    _, expected = relaxation.solve(solver="ECOS", verbose=False)
    for model in (of_exponentials(terms), of_powers(terms)):
        assert dual_bound(model, "conic").value == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_a_row_is_not_divided_by_a_variable_that_may_be_zero():
    """Divided by x y, the row would keep x + y above 2. But the origin is feasible."""
    model = model_with([POSITIVE] * 2, lambda x, y: x + y, lambda x, y: x**0.5 * y**0.5 <= x * y)
    assert dual_bound(model, "conic").value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("slope", "is_bounded"), [(0.5, True), (math.nextafter(0.5, 1), False)])
def test_a_target_just_outside_the_hull_has_no_bound(slope, is_bounded):
    model = model_with(
        [FREE] * 2,
        lambda u, v: pyo.exp(0.3 * u) + pyo.exp(v) - 1.9 * pyo.exp(0.15 * u + slope * v),
    )
    assert math.isfinite(dual_bound(model, "conic").value) == is_bounded


def test_a_slow_exponential_keeps_its_range():
    model = model_with([(1000, 5000)], lambda t: pyo.exp(-t / 1000) - pyo.exp(t / 2000))
    assert dual_bound(model, "conic").value == pytest.approx(math.exp(-5) - math.exp(2.5))


@pytest.mark.parametrize("method", METHODS)
def test_the_bound_of_a_constant_is_that_constant(method):
    model = model_with([(1, 2)] * 2, lambda x, y: 0.7, lambda x, y: x**1.5 * y <= 3)
    bound = dual_bound(model, method)
    assert bound.value == 0.7
    if method in ("conic", "gp"):
        assert bound.certificate.bound == 0.7


def mixed_model(seed):
    """Powers, exponentials and other functions, of variables with awkward ranges."""
    rng = random.Random(seed)
    ranges = [FREE, POSITIVE, (0, 3), (0.5, 4), (-2, 2), (-3, -0.5), (None, 1), (2, 2)]
    bounds = [rng.choice(ranges) for _ in range(2)]

    def factor(v):
        power = rng.choice(
            [0.5, 1.3, -0.7] if (v.ub or 1) > 0 and rng.random() < 0.5 else [1, 2, -1, -2]
        )
        exponential = pyo.exp(rng.uniform(-1, 1) * v + rng.choice([0, 1]))
        return rng.choice([v**power] * 4 + [exponential] * 2 + [pyo.sin(v), (1 + v**2) ** power, 1])

    def terms(count, x):
        return sum(rng.uniform(-1, 1) * pyo.prod(map(factor, x)) for _ in range(count))

    def objective(*x):
        walls = (v**6 + v**-6 + pyo.exp(3 * v) + pyo.exp(-3 * v) for v in x)
        return terms(4, x) + sum(walls)

    return model_with(bounds, objective, lambda *x: x[0] + terms(2, x) <= 3), rng


def feasible_points(model, rng):
    """Sets the variables to each in turn, and gives the objective's value."""
    for _ in range(150):
        for v in model.x.values():
            low, high = -9 if v.lb is None else v.lb, 9 if v.ub is None else v.ub
            v.value = min(max(rng.choice([-1, 1, 1]) * rng.lognormvariate(0, 0.6), low), high)
        try:
            value, body = model.objective(), model.rows[1]()
        except (ArithmeticError, ValueError):
            continue
        if isinstance(value + body, float) and body <= 3:
            yield value


@pytest.mark.parametrize("method", ["conic", "gp", "auto"])
def test_no_bound_or_cut_removes_a_feasible_point(method):
    cuts = 0
    for seed in range(12):
        model, rng = mixed_model(seed)
        pyo.TransformationFactory("sonc.bound").apply_to(model, method=method)
        assert not model.sonc.skipped
        for value in feasible_points(model, rng):
            assert model.sonc.dual_bound <= value, seed
            for cut in model.sonc.cuts.values():
                assert cut.lslack() >= 0, seed
                cuts += 1
    assert cuts > 300


def test_scip_takes_the_cuts():
    pytest.importorskip("pyscipopt")
    model = of_powers(random_exponents(0, 2, 4), (0.2, 5))
    solver = pyo.SolverFactory("scip_direct")
    solver.solve(model)
    optimum = model.objective()
    pyo.TransformationFactory("sonc.bound").apply_to(model, method="conic")
    assert len(model.sonc.cuts) > 1
    solver.solve(model)
    assert model.objective() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("reformulation", ["gdp.bigm", "gdp.hull"])
def test_cuts_on_disjuncts_keep_every_domain(reformulation):
    model = model_with([(0.5, 4), (-1, 3)], lambda x, y: x**2.5 - 3 * x**1.5 + 1 / x + y**2)
    x, y = model.x.values()
    model.either = Disjunction(expr=[[x <= 1, (y + 0.5) ** 2 >= 1], [x >= 2.5, y <= 0]])
    pyo.TransformationFactory("sonc.bound").apply_to(model, method="conic")
    assert any(len(disjunct.sonc.cuts) for disjunct in model.either.disjuncts)
    pyo.TransformationFactory(reformulation).apply_to(model)


def test_a_root_in_one_disjunct_leaves_its_argument_free_in_the_other():
    model = model_with([(-2, 3)] * 2, lambda x, y: x**4 + y**4 - x * y)
    x, y = model.x.values()
    model.either = Disjunction(expr=[[x**2.5 - pyo.sqrt(x) * y <= -1], [x <= -1]])
    pyo.TransformationFactory("sonc.bound").apply_to(model)
    x.value = y.value = -1.5
    for disjunct, value in zip(model.either.disjuncts, (0, 1), strict=True):
        disjunct.binary_indicator_var.value = value
    cuts = [*model.sonc.cuts.values(), *model.either.disjuncts[1].sonc.cuts.values()]
    assert cuts
    assert all(cut.lslack() >= 0 for cut in cuts)
    assert all(isinstance(cut(), float) for cut in model.either.disjuncts[0].sonc.cuts.values())
