"""The estimate of how near the proof is, on bounds whose course is known."""

import math

import pytest

from pyomo_sonc.search.outlook import Outlook


def watched(bound_at, value, until):
    outlook, work = Outlook(), 0.01
    while work < until:
        outlook.watch(work, bound_at(work), value)
        work *= 1.01
    return outlook


def closing_at(end):
    return lambda work: math.log(work / end)


def test_nothing_is_judged_at_first():
    outlook = watched(closing_at(1e9), 0.0, 0.25)
    assert outlook.is_stalled is None and outlook.need == 1.0


def test_the_nearer_the_end_the_less_the_others_need():
    near, further, far = (watched(closing_at(end), 0.0, 1.0) for end in (6.0, 20.0, 1e3))
    assert (near.is_stalled, further.is_stalled, far.is_stalled) == (False, False, True)
    assert 0.0 < near.need < further.need < far.need == 1.0
    assert near.need / further.need == pytest.approx(6.0 / 20.0)


def test_a_long_search_near_its_end_is_not_stalled():
    assert watched(closing_at(2e3), 0.0, 1e3).is_stalled is False


@pytest.mark.parametrize(
    ("bound_at", "value"),
    [
        (lambda work: -1.0, 0.0),
        (lambda work: -math.inf, 0.0),
        (closing_at(2.0), math.inf),
        (lambda work: 1e-300 * work, 1e300),
    ],
)
def test_a_gap_with_no_end_in_sight_is_stalled(bound_at, value):
    outlook = watched(bound_at, value, 1.0)
    assert outlook.is_stalled and outlook.need == 1.0
