"""Whatever fact or step the checker accepts holds at sampled points, in 50 digits."""

import itertools
import json
import random
from decimal import Decimal
from fractions import Fraction

import pyomo.environ as pyo
import pytest
from proved_models import model_with

from pyomo_sonc.proof.checker.tree import steps, syntax
from pyomo_sonc.proof.checker.tree.functions import log_of
from pyomo_sonc.proof.checker.tree.program import CUTOFF, ExactProgram
from pyomo_sonc.proof.prover.journal import expansion
from pyomo_sonc.translate.exact.model import ModelReading

mpmath = pytest.importorskip("mpmath")
mp = mpmath.mp.clone()
mp.dps = 50

RANGES = [(-2, 3), (0, 4), (0.5, 3), (-3, -0.25), (-1, 0), (0, None), (None, None)]
# Each with Pyomo's spelling, mpmath's, and whether it has a value.
FUNCTIONS = [
    (pyo.exp, mp.exp, lambda x: True),
    (pyo.log, mp.log, lambda x: x > 0),
    (abs, abs, lambda x: True),
    (lambda x: 1 / x, lambda x: 1 / x, lambda x: x != 0),
    (lambda x: x * pyo.log(x), lambda x: x * mp.log(x), lambda x: x > 0),
    *[
        (lambda x, p=p: x ** float(p), lambda x, p=p: x ** mp.mpf(p), lambda x: x > 0)
        for p in ("0.3", "1.7", "-1.2")
    ],
    *[(lambda x, k=k: x**k, lambda x, k=k: x**k, lambda x: True) for k in (2, 3, 6, 7)],
]


def root_of(model, cutoff=10**9):
    statement = ModelReading(model, False).statement
    with steps.exact_arithmetic():
        rows = [CUTOFF, *statement.requirements]
        return steps.root(ExactProgram(statement, list(statement.symbols), rows, Decimal(cutoff)))


def samples(rng, low, high):
    low, high = -30 if low is None else low, 30 if high is None else high
    return [mp.mpf(x) for x in (low, high, *(rng.uniform(low, high) for _ in range(12)))]


def value(terms, values):
    return sum(mp.mpf(str(c)) * mp.fprod(values[s] ** k for s, k in m) for m, c in terms.items())


def test_a_logarithm_is_enclosed_tightly():
    rng = random.Random(0)
    for x in [
        "1",
        "1.005",
        "0.9995",
        "1e-4000",
        *(repr(10 ** rng.uniform(-30, 30)) for _ in range(300)),
    ]:
        low, high = (mp.mpf(str(end)) for end in log_of(Decimal(x)))
        assert low <= mp.log(mp.mpf(x)) <= high < low + 1e-19


@pytest.mark.parametrize("place", range(len(FUNCTIONS)))
def test_lines_and_ranges_hold_wherever_the_function_has_a_value(place):
    spelt, exact, has_value = FUNCTIONS[place]
    rng, accepted = random.Random(place), 0
    for bounds in RANGES:
        region = root_of(model_with([bounds], spelt))
        ((monomial, _),) = (item for item in region.program.rows[0].body.items() if item[0])
        ((symbol, power),) = monomial
        points = list(filter(has_value, samples(rng, *bounds)))
        assert not (points and region.is_empty)
        for x in points:
            low, high = (mp.mpf(float(end)) for end in region.range(monomial))
            assert low - 1e-15 * abs(low) <= exact(x) <= high + 1e-15 * abs(high)
        for _ in range(12 if points else 0):
            line = rng.choice([1, -1]), rng.uniform(-5, 5), rng.uniform(-4, 4)
            if terms := expansion(region, [(1, ("line", f"{symbol}^{power}", *line))]):
                accepted += 1
                assert all(value(terms, {symbol: exact(x), 0: x}) >= -1e-30 for x in points)
        for x in points[:4]:  # the preimage of a narrow range of values
            part, y = region, float(exact(x))
            if power == 1:
                for end, is_upper in (
                    (y - 1e-3 * (1 + abs(y)), True),
                    (y + 1e-3 * (1 + abs(y)), False),
                ):
                    part = steps.half(
                        part, syntax.parsed(json.dumps(["split", symbol, end])), is_upper
                    )
                assert not part.is_empty and part.of(0).low <= Decimal(float(x)) <= part.of(0).high
    assert accepted >= 15


def test_a_circuit_that_is_accepted_holds():
    rng, accepted, refused = random.Random(1), 0, 0
    for bounds in itertools.product(RANGES, repeat=2):
        region = root_of(model_with(bounds, lambda x, y: x + y))
        points = list(zip(samples(rng, *bounds[0]), samples(rng, *bounds[1])[::-1], strict=True))
        for _ in range(15):
            a, b = rng.randint(1, 3), rng.randint(1, 3)
            weights = [w + rng.choice([0, 0, 0, 1]) for w in (a, b, 6 - a - b)]
            names = [rng.choice(["0^6", "0^6", "0^5"]), "1^6", ""]
            cover = [
                (n, w / 6 * rng.uniform(0.9, 1.3), w) for n, w in zip(names, weights, strict=True)
            ]
            fact = ("circuit", f"0^{a}*1^{b}", rng.choice([1, -1]), cover)
            terms = expansion(region, [(1, fact)])
            accepted, refused = accepted + bool(terms), refused + (not terms)
            assert not terms or all(value(terms, point) >= 0 for point in points)
    assert min(accepted, refused) > 100


def test_a_slope_that_is_accepted_holds_at_the_minimiser():
    rng, accepted = random.Random(2), 0
    for _ in range(120):
        low, high = sorted(rng.sample([-2, -1, 0, 0.5, 1, 3], 2))
        centre, limit, side = rng.uniform(-3, 4), rng.uniform(low, high), rng.choice([1, -1])
        model = model_with([(low, high)], lambda x, c=centre: x**2 - 2 * c * x)
        model.rows.add(side * model.x[0] >= side * limit)
        best = min(max(centre, limit), high) if side > 0 else max(min(centre, limit), low)
        region = root_of(model)
        steps.apply(region, ["minimise"])
        for end, is_upper in (best - rng.random(), True), (best + rng.random(), False):
            region = steps.half(region, ["split", Decimal(0), Decimal(end)], is_upper)
        for move, sign in itertools.product(["scale", "shift"], [1, -1]):
            if terms := expansion(region, [(1, ("slope", 0, move, sign))]):
                accepted += 1
                assert value(terms, [mp.mpf(best)]) >= -1e-12
    assert accepted > 60


def test_enumeration_agrees_with_brute_force():
    for seed in range(15):
        rng = random.Random(seed)
        terms = [(rng.randint(-9, 9), rng.sample(range(7), rng.randint(1, 4))) for _ in range(14)]

        def objective(*x, terms=terms):
            return sum(c * pyo.prod(x[i] for i in factors) for c, factors in terms) + sum(x) / 2

        region = root_of(model_with([(0, 1)] * 7, objective, integers=range(7)))
        fixed = region.program.numbers["x[0]"]
        region = steps.half(region, ["split", Decimal(fixed), Decimal(0)], bool(seed % 2))
        step = ["enumerate", [[1, ["row", 0, 1]]], rng.sample(range(7), 7)]
        steps.apply(region, syntax.parsed(json.dumps(step)))
        points = itertools.product([seed % 2], *[(0, 1)] * 6)
        assert Fraction(region.bound) == min(itertools.starmap(objective, points))
