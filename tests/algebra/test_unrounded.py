"""Arithmetic that rounds once, against fractions."""

import math
import pickle
import random
from fractions import Fraction

import pytest

from pyomo_sonc.algebra import unrounded


def decimal(rng):
    return float(f"{rng.randint(-9999, 9999) or 1}e{rng.randint(-6, 3)}")


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_of_steps_is_rounded_once(seed):
    rng = random.Random(seed)
    for _ in range(200):
        value = decimal(rng)
        exact = Fraction(repr(value))
        for _ in range(8):
            other = decimal(rng)
            on_paper = Fraction(repr(other))
            value, exact = rng.choice(
                [
                    (unrounded.times(value, other), exact * on_paper),
                    (unrounded.quotient(value, other), exact / on_paper),
                    (unrounded.total([value, other]), exact + on_paper),
                ]
            )
        assert value == float(exact)


def test_what_cancels_on_paper_is_zero():
    assert unrounded.total([0.1, 0.2, -0.3]) == 0
    assert unrounded.difference(unrounded.times(unrounded.quotient(1.0, 49.0), 49.0), 1.0) == 0
    assert unrounded.difference(0.1 + 0.2, 0.3) == 0
    assert unrounded.difference(unrounded.times(1 / 3, 3.0), 1.0) == 0


def test_what_is_left_on_paper_stays():
    assert unrounded.total([1e300, 1e-300, -1e300]) == 1e-300
    assert unrounded.difference(2.0**52 + 1, 2.0**52) == 1
    assert unrounded.difference(1 + 2.0**-40, 1.0) == 2.0**-40


def test_a_number_survives_underflow_and_pickling():
    tiny = pickle.loads(pickle.dumps(unrounded.whole_power(-0.1, 401)))
    assert tiny < 0 and unrounded.has_underflowed(tiny)
    assert unrounded.log_size(tiny) == pytest.approx(401 * math.log(0.1))
    assert unrounded.times(unrounded.times(tiny, 1e200), 1e201) == -1


def test_rounding_up_never_falls_short():
    rng = random.Random(0)
    for _ in range(200):
        first, second = decimal(rng), decimal(rng)
        exact = Fraction(repr(first)) + Fraction(repr(second))
        up = unrounded.rounded_up(unrounded.total([first, second]))
        assert math.nextafter(up, -math.inf) < exact <= Fraction(up)
