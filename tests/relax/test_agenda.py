"""Propagation remembers the last box to save work, and that changes none of its results."""

import math

import numpy as np
from random_problems import problem_of, random_box, random_polynomial

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.relax.lifting.lifted import LiftedProblem


def test_a_box_gets_the_same_ranges_whatever_came_before():
    random, verdicts = np.random.default_rng(1), []
    for _ in range(8):
        lower, upper = random_box(random, 6, "across zero")
        rows = [(random_polynomial(random, 6, 2, 3), -math.inf, 0.3) for _ in range(3)]
        problem = problem_of(random_polynomial(random, 6, 3, 5), lower, upper, rows)
        used = LiftedProblem(problem)
        boxes = [used.ranges(lower, upper)]
        for _ in range(25):
            low, high = (ends.copy() for ends in boxes[random.integers(len(boxes))])
            v, cutoff = random.integers(6), random.choice([math.inf, 0.0, -1.0])
            (low if random.random() < 0.5 else high)[v] = random.uniform(low[v], high[v])
            expected, passes = (low.copy(), high.copy()), int(random.choice([1, 8]))
            verdicts.append(LiftedProblem(problem).propagate(*expected, cutoff, passes))
            assert used.propagate(low, high, cutoff, passes) == verdicts[-1]
            if verdicts[-1]:
                assert np.array_equal((low, high), expected)
                boxes.append((low, high))
    assert 10 < sum(verdicts) < len(verdicts) - 10


def test_a_row_whose_columns_are_as_before_is_not_read():
    x = [Polynomial.variable(v) for v in range(4)]
    rows = [(x[0] + x[1], -math.inf, 1.0), (x[2] + x[3], -math.inf, 1.0)]
    lifted = LiftedProblem(problem_of(x[0], [0] * 4, [1] * 4, rows))
    lower, upper = lifted.ranges(np.zeros(4), np.ones(4))
    assert lifted.propagate(lower, upper, math.inf)
    lifted.rows.value[lifted.rows.start[2] : lifted.rows.start[3]] = 10.0
    lower[0] = 0.75
    assert lifted.propagate(lower, upper, math.inf)
    assert upper.round(6).tolist() == [1.0, 0.25, 1.0, 1.0]
