"""Padberg's triangle inequalities, on any box."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from random_problems import problem_of, random_box, sample
from test_implied_rows import bounded

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.rows import append_cuts, empty_rows, row_entries
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.triangles import find_triangles, separate_triangles


def all_pairs(size, weight=lambda: 1.0):
    pairs = itertools.combinations(range(size), 2)
    return Polynomial({((i, 1), (j, 1)): weight() for i, j in pairs})


@pytest.mark.parametrize("kind", ["positive", "negative", "across zero", "a point"])
@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e-110, 0.0), (1e9, 0.0), (0.1, 1e4)])
def test_each_cut_holds_exactly_at_every_corner_and_is_violated(kind, scale, shift):
    """The cuts are multilinear, so the corners decide."""
    random, count = np.random.default_rng(0), 0
    for _ in range(40):
        lower, upper = scale * random_box(random, 4, kind) + shift
        lifted = LiftedProblem(problem_of(all_pairs(4), lower, upper))
        monomials, rows = lifted.columns.monomials, empty_rows(20, 200)
        centre, radius = (lower + upper) / 2, (upper - lower) / 2
        point = lifted.lift(centre)
        for j, ((a, _), (b, _)) in enumerate(monomials[4:], 4):
            point[j] += random.choice([-1, 1]) * radius[a] * radius[b]
        with np.errstate(all="ignore"):
            ranges, none = lifted.ranges(lower, upper), np.zeros(len(point))
            separate_triangles(find_triangles(lifted.columns), *ranges, point, none, rows)
        for row in range(rows.size[0]):
            entries, count = row_entries(rows, row), count + 1
            for corner in itertools.product(*zip(lower, upper, strict=True)):
                values = [math.prod(Fraction(corner[v]) for v, _ in m) for m in monomials]
                assert sum(Fraction(a) * values[j] for j, a in entries.items()) <= rows.upper[row]
            if scale >= 1:
                assert sum(a * point[j] for j, a in entries.items()) > rows.upper[row]
    assert count or kind == "a point"


def test_an_infinite_range_gives_no_cut():
    random = np.random.default_rng(1)
    lower, upper = np.array([0.0, 0.0, -math.inf]), np.ones(3)
    lifted, rows = LiftedProblem(problem_of(all_pairs(3), lower, upper)), empty_rows(20, 200)
    ranges = lifted.ranges(lower, upper)
    for point in sample(random, *ranges, 20):
        with np.errstate(all="ignore"):
            separate_triangles(find_triangles(lifted.columns), *ranges, point, np.zeros(6), rows)
    assert rows.size[0] == 0


def test_triangles_bring_the_root_bound_near_brute_force():
    """McCormick's planes alone give -sum(|weights|), which is nearly twice the minimum."""
    random = np.random.default_rng(2)
    objective = all_pairs(9, random.normal)
    least = min(map(objective.value, itertools.product([-1.0, 1.0], repeat=9)))
    assert -sum(map(abs, objective.terms.values())) < 1.4 * least
    with np.errstate(all="ignore"):
        assert 1.02 * least <= bounded(problem_of(objective, [-1] * 9, [1] * 9))[0].bound <= least


@pytest.mark.parametrize(("capacity", "entries", "kept"), [(2, 100, 2), (9, 7, 3), (9, 100, 5)])
def test_cuts_are_appended_while_there_is_room(capacity, entries, kept):
    rows, columns = empty_rows(capacity, entries), np.arange(10).reshape(5, 2)
    append_cuts(rows, columns, columns + 0.5, np.arange(5.0))
    assert rows.size[0] == kept
    last = 2 * kept - 1
    assert row_entries(rows, kept - 1) == {last - 1: last - 0.5, last: last + 0.5}
    assert rows.upper[kept - 1] == kept - 1
