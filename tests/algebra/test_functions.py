"""Each function's derivatives, ranges and estimators, against mpmath."""

import itertools
import math
import random
import warnings

import mpmath
import numba
import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.functions.dispatch import (
    curvature,
    derivatives,
    estimator,
    image,
    preimage,
    split_point,
)
from pyomo_sonc.algebra.functions.registry import FUNCTIONS

INF = math.inf
PARAMETERS = {"power": [0.5, 0.05, 1.852, 7.3, -0.6, -2.5, -1.0, -2.0, 3.0], "step": [0.0, 1.5]}
CALLS = [Call(f.NAME, 0, p) for f in FUNCTIONS for p in PARAMETERS.get(f.NAME, [0.0])]
LANDMARKS = [0.0, 1.0, -1.0, math.pi / 2, -math.pi / 2, math.pi, 1.5, 1 / math.e, 710.0, -746.0]
each_call = pytest.mark.parametrize("call", CALLS, ids=lambda c: f"{c.function}({c.parameter})")


@pytest.fixture(autouse=True)
def precise_and_quiet():
    with mpmath.workprec(200), np.errstate(all="ignore"):
        yield


def exact(call, x):
    """None outside the domain."""
    x, p = mpmath.mpf(x), call.parameter
    special = {"power": lambda x: x**p, "xlogx": lambda x: x * mpmath.log(x)}
    special["logmean"] = lambda x: (
        mpmath.mpf(1) if x == 1 else (x - 1) / mpmath.log(x) if x else None
    )
    special["step"] = lambda x: mpmath.mpf(x >= p)
    try:
        value = (special.get(call.function) or getattr(mpmath, call.function))(x)
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mpmath.mpf) and mpmath.isfinite(value) else None


def intervals(count):
    """Tiny, huge, infinite, across 0, and at poles and the domains' ends."""
    rng = random.Random(count)

    def end():
        wide = rng.choice((-1, 1)) * 10 ** rng.uniform(*rng.choice(((-300, 300), (-9, 9))))
        mild = rng.uniform(-1, 1) * rng.choice((1, 8))
        return rng.choice((rng.choice(LANDMARKS), wide, mild, mild))

    yield from [(-INF, INF), (0.0, INF), (-INF, 0.0), (-1.0, 1.0), (0.0, 0.0), (1.0, 1.0)]
    for _ in range(count):
        a = end()
        close = a + rng.choice((-1, 1)) * abs(a or 1) * 10 ** rng.uniform(-16, -3)
        yield tuple(sorted((a, rng.choice((end(), end(), end(), close, INF, -INF)))))


def graph(call, low, high, *more):
    """Points of the graph, with those next to the ends, the landmarks and the jumps."""
    a = low if low > -INF else min(high, 0.0) - 9.0
    b = high if high < INF else max(low, 0.0) + 9.0
    points = [*np.linspace(a, b, 9).tolist(), *LANDMARKS, -1e30, 1e30, *more]
    points += [float(math.ceil(a)), float(math.floor(b))]
    points += [math.nextafter(x, side) for x in (a, b, *points[-2:], 0.0) for side in (-INF, INF)]
    values = [(x, exact(call, x)) for x in sorted(set(points)) if low <= x <= high]
    return [(x, y) for x, y in values if y is not None]


def mild_intervals(call, count):
    """Within the domain and off the poles, with a fine grid that has both sides of each jump."""
    rng = random.Random(count)
    first, last = call.domain()
    while count:
        low, high = sorted(rng.uniform(max(first, -5), min(last, 5)) for _ in range(2))
        if not call.is_defined_on(low, high):
            continue
        jumps = np.arange(-5, 5.5, 0.5)
        grid = np.r_[np.linspace(low, high, 400), jumps, jumps - 1e-12, jumps + 1e-12]
        grid = np.unique(grid[(low <= grid) & (grid <= high)])
        values = np.array([call.value([x]) for x in grid])
        if np.abs(values).max() < 1e3:
            count -= 1
            yield low, high, grid, values


@each_call
def test_values_and_derivatives(call):
    rng = random.Random(1)
    for x in (rng.uniform(-1, 1) * scale for scale in (1e-3, 1, 1, 4, 4, 4, 30, 30)):
        if exact(call, x) is None:
            assert math.isnan(call.value([x])) and math.isnan(call.slope([x]))
            continue
        expected = [float(d) for d in mpmath.diffs(lambda t: exact(call, t), x, 2)]
        assert derivatives(call.code, x, call.parameter) == pytest.approx(expected, 1e-12, 0)
        assert (call.value([x]), call.slope([x])) == pytest.approx(expected[:2], 1e-12, 0)


@each_call
def test_ranges_and_estimators_hold_the_graph(call):
    code, p, rng = call.code, call.parameter, random.Random(2)
    for low, high in intervals(40):
        points = graph(call, low, high)
        least, greatest = call.image(low, high)
        assert all(least <= y <= greatest for _, y in points), (low, high)
        if not points:
            continue
        y_low, y_high = sorted(float(rng.choice(points)[1]) for _ in range(2))
        first, last = preimage(code, y_low, y_high, low, high, p)
        assert first > last or low <= first <= last <= high
        outside = [math.nextafter(first, -INF), math.nextafter(last, INF)]
        for x, y in graph(call, low, high, *filter(math.isfinite, outside)):
            assert first <= x <= last or not y_low <= y <= y_high, (low, high, y_low, y_high)
        for sign in (1.0, -1.0):
            at = rng.choice(points)[0]
            slope, intercept = map(mpmath.mpf, estimator(code, low, high, at, sign, p))
            for x, y in points if mpmath.isfinite(slope) else ():
                assert sign * y >= slope * x + intercept, (low, high, at, sign, x)


@each_call
def test_ranges_and_estimators_are_tight(call):
    code, p, rng = call.code, call.parameter, random.Random(3)
    for low, high, grid, values in mild_intervals(call, 4):
        assert call.image(low, high) == pytest.approx((values.min(), values.max()), abs=1e-3)
        y_low, y_high = np.quantile(values, (0.3, 0.7), method="nearest")
        hits = grid[(y_low <= values) & (values <= y_high)]
        first, last = preimage(code, y_low, y_high, low, high, p)
        assert (first, last) == pytest.approx((hits[0], hits[-1]), abs=(high - low) / 390)
        for sign in (1.0, -1.0):
            at = rng.choice(grid.tolist())
            slope, intercept = estimator(code, low, high, at, sign, p)
            assert (slope * grid + intercept <= sign * values).all()
            envelope = linprog(sign * values, A_eq=[grid, grid**0], b_eq=[at, 1.0]).fun
            assert slope * at + intercept >= envelope - 1e-3 * np.ptp(values) - 1e-9


@each_call
def test_curvature(call):
    for low, high, grid, values in mild_intervals(call, 12):
        bends = np.array([derivatives(call.code, x, call.parameter)[2] for x in grid])
        expected = 1 if (bends >= 0.0).all() else -1 if (bends <= 0.0).all() else 0
        expected = 0 if call.is_whole and np.ptp(values) else expected
        assert curvature(call.code, low, high, call.parameter) == expected, (low, high)


def ask(subkernel, name, *arguments, p=0.0):
    return subkernel(Call(name, 0).code, *arguments, p)


def test_exact_ends():
    assert ask(image, "exp", -INF, 0.0) == (0.0, 1.0)
    assert ask(image, "exp", -700.0, 800.0)[0] > 0.0
    assert ask(image, "exp", 800.0, 900.0)[0] < INF
    assert ask(image, "log", -3.0, 1.0) == (-INF, 0.0)
    assert ask(image, "power", -3.0, 1.0, p=0.5) == (0.0, 1.0)
    assert ask(image, "power", -1.0, 0.0, p=-1.0) == (-INF, -1.0)
    assert ask(image, "power", 1.0, INF, p=-1.0) == (0.0, 1.0)
    assert ask(image, "sin", 1.0, 5.0) == ask(image, "cos", -INF, 1e20) == (-1.0, 1.0)
    assert ask(image, "tan", 1.0, 2.0) == (-INF, INF)
    assert ask(preimage, "log", 0.0, INF, -INF, INF) == (1.0, INF)
    assert ask(preimage, "asin", -INF, INF, -INF, INF) == (-1.0, 1.0)
    assert ask(preimage, "floor", 1.0, 2.0, -INF, INF) == (1.0, math.nextafter(3.0, 0.0))
    assert ask(preimage, "ceil", 1.0, 2.0, -INF, INF) == (5e-324, 2.0)
    assert ask(preimage, "step", 0.0, 0.5, -INF, INF, p=2.0) == (-INF, math.nextafter(2.0, 0.0))
    assert ask(preimage, "power", 1.0, INF, -5.0, 5.0, p=-1.0) == pytest.approx((0.0, 1.0))
    assert ask(preimage, "tan", 0.0, 1.0, 1.0, 5.0) == pytest.approx((math.pi, 1.25 * math.pi))
    assert ask(preimage, "sin", 0.0, 0.0, 1.0, 4.0) == pytest.approx((math.pi, math.pi))


def test_empty_ranges():
    for low, high in [
        ask(image, "log", -2.0, 0.0),
        ask(image, "power", 0.0, 0.0, p=-1.0),
        ask(image, "acos", 1.5, 2.0),
        ask(image, "atanh", 1.0, 2.0),
        ask(preimage, "exp", -2.0, -1e-9, -INF, INF),
        ask(preimage, "sin", 1.1, 2.0, -INF, INF),
        ask(preimage, "floor", 1.2, 1.8, -INF, INF),
        ask(preimage, "power", -0.1, 0.1, -5.0, 5.0, p=-1.0),
    ]:
        assert low > high


def test_poles_and_jumps():
    assert ask(split_point, "power", -1.0, INF, p=-1.0) == (0.0, 0.0)
    assert ask(split_point, "floor", 0.0, 9.0) == (math.nextafter(5.0, 0.0), 5.0)
    assert ask(split_point, "floor", 0.5, 1.0) == (math.nextafter(1.0, 0.0), 1.0)
    assert ask(split_point, "ceil", 1.0, 1.5) == (1.0, math.nextafter(1.0, 2.0))
    assert ask(split_point, "step", -INF, INF, p=7.0) == (math.nextafter(7.0, 0.0), 7.0)
    for k in range(-300, 300, 7):
        below, above = ask(split_point, "tan", k * math.pi + 0.1, k * math.pi + 3.0)
        assert below < (k + 0.5) * mpmath.pi < above == math.nextafter(below, INF)
    for name, low, high in [
        ("power", 0, 1),
        ("power", -1, 0),
        ("tan", -1.5, 1.5),
        ("ceil", 0.5, 1),
    ]:
        assert np.isnan(ask(split_point, name, low, high, p=-1.0)).all()
    for (name, low), sign in itertools.product([("power", -1.0), ("tan", 1.0)], (1.0, -1.0)):
        assert np.isnan(ask(estimator, name, low, 2.0, 1.2, sign, p=-1.0)).all()
        assert ask(curvature, name, low, 2.0, p=-1.0) == 0
    assert ask(curvature, "power", -1.0, 2.0, p=-2.0) == 0


def test_estimators_at_vertical_tangents_overflow_and_infinity():
    slope, intercept = ask(estimator, "power", 0.0, 4.0, 0.0, -1.0, p=0.5)
    assert -1e4 < slope < 0.0 and -1e-2 < intercept < 0.0
    assert -1e7 < ask(estimator, "log", 0.0, 4.0, 0.0, -1.0)[0] < -1e3
    assert 1e6 < ask(estimator, "exp", 0.0, INF, 900.0, 1.0)[0] < 1e10
    assert ask(estimator, "exp", -INF, INF, 0.0, 1.0) == pytest.approx((1.0, 1.0))
    assert ask(estimator, "floor", -INF, INF, 0.5, 1.0) == pytest.approx((1.0, -1.0))
    assert ask(estimator, "xlogx", 0.0, 1.0, 0.5, -1.0) == pytest.approx((0.0, 0.0))
    assert ask(estimator, "sin", -INF, INF, 0.5, 1.0) == (0.0, -1.0)


@each_call
def test_a_call_neither_raises_nor_warns(call):
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        for low, high in intervals(20):
            call.slope([low])
            points = [x for x in (low, high, 0.0, 1.0, -1.0) if low <= x <= high and abs(x) < INF]
            if call.is_defined_on(low, high):
                assert all(exact(call, x) is not None for x in points)
            elif call.function != "tan":
                assert any(exact(call, x) is None for x in [*points, max(low, -9), min(high, 9)])
            for x in points:
                value = exact(call, x)
                assert math.isnan(call.value([x])) == (value is None or abs(value) > 1.79e308)


def test_the_compiled_code_agrees():
    def answers(code, low, high, at, p):
        return (
            *image(code, low, high, p),
            *preimage(code, 0.25, 0.75, low, high, p),
            *estimator(code, low, high, at, -1.0, p),
            *split_point(code, low, high, p),
            float(curvature(code, low, high, p)),
        )

    compiled = numba.njit(answers, error_model="numpy")
    for call, (low, high) in itertools.product(CALLS, intervals(8)):
        question = (call.code, low, high, min(max(0.3, low), high), call.parameter)
        assert compiled(*question) == pytest.approx(answers(*question), 1e-6, 1e-9, nan_ok=True)
