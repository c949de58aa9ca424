"""Every listed separator finds cuts on some sample problem, and none cuts off a feasible point.

A new separator is tested as soon as it is listed. If it finds nothing here, add a family.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from random_problems import coercive_polynomial, problem_of, random_box, sample
from test_relaxation import assert_rows_hold, lifted_points

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.registry import SEPARATORS
from pyomo_sonc.support.deadline import Deadline

INF = math.inf
x, y, z = map(Polynomial.variable, range(3))


def sparse_polynomial(random):
    kind = random.choice(["positive", "negative", "across zero", "half-infinite"])
    return problem_of(coercive_polynomial(random, 3, 8, 5), *random_box(random, 3, kind))


def convex_rows(random):
    rows = [(x * x - y * z, -INF, 0.0), (y * z * z, random.uniform(0.05, 0.5), INF)]
    return problem_of(x, [-1, 0.1, 0.1], [1, 2, 2], rows)


def quadratic_on_a_simplex(random):
    objective = (x + random.normal() * y + z) ** 2 - 3 * x * y
    return problem_of(objective, [0] * 3, [1] * 3, [(x + y + z, -INF, 1.0)])


def binary_quadratic(random):
    pairs = itertools.combinations(range(10), 2)
    terms = {((i, 1), (j, 1)): random.normal() for i, j in pairs if random.random() < 0.8}
    return problem_of(Polynomial(terms), [0] * 10, [1] * 10, integer=True)


def functions(random):
    definitions = [Call("exp", 0), Call("power", 1, random.uniform(-2, 2)), Call("sin", 2)]
    u, v, w = map(Polynomial.variable, range(3, 6))
    return problem_of(x * u - u * v + w, [0, 0.1, -4], [2, 3, 4], definitions=definitions)


def compositions(random):
    """A logarithm of exponentials, norms, and products of powers of each curvature or none."""
    v, p = [Polynomial.variable(k) for k in range(20)], float(random.choice([2, 3, 4]))
    a, b = random.uniform(-1.0, 0.7, 2)
    definitions = [
        *(Call("exp", 0), Call("exp", 1), 2.0 + v[3] * v[4] + 0.3 * v[4] ** 2, Call("log", 5)),
        *(0.5 + 3 * x ** int(p) + y ** int(p), Call("power", 7, 1 / p)),
        *(Call("power", 1, a), Call("power", 2, b), Call("power", 1, 1.2 - b)),
        *(y * y * z + 2 * y * z * z + y * z, Call("power", 12, random.choice([1 / 3, 0.4, -0.5]))),
    ]
    objective = v[6] + v[8] + v[9] * v[10] + v[10] * v[11] + v[13] + x * v[10]
    lower = [random.choice([-1, 0]), 0, 0]
    return problem_of(objective, lower, [2, 3, 4], definitions=definitions)


def big_m_rows(random):
    """Three choices and a free binary, which each limit x, y or x - y."""
    chosen = [Polynomial.variable(k) for k in range(2, 6)]
    rows = [(Polynomial.sum(chosen[:3]), 1.0, 1.0)]
    for binary in chosen:
        for form in (x - y, y - x, x * y, x):
            rows.append((form + 20 * binary, -INF, 20 + random.uniform(0.5, 2.5)))
    problem = problem_of(x * y, [-1, -1, 0, 0, 0, 0], [3, 3, 1, 1, 1, 1], rows)
    return replace(problem, integer=np.arange(6) >= 2)


def sized_unit(random):
    """The size y has a concave cost, and must carry the load x at the rate z."""
    rows = [(x - random.uniform(0.5, 2.0) * y * z, -INF, 0.0)]
    cost = [Call("power", 1, 0.6)]
    return problem_of(Polynomial.variable(3) + z - x, [0] * 3, [4, 5, 3], rows, definitions=cost)


FAMILIES = [sparse_polynomial, convex_rows, quadratic_on_a_simplex, binary_quadratic, functions]
FAMILIES += [compositions, compositions, big_m_rows, sized_unit]


def feasible_points(random, problem):
    points = sample(random, problem.box.lower, problem.box.upper, 100)
    for point in np.where(problem.integer, np.rint(points), points):
        full = problem.extended(point)
        is_defined = np.isfinite(full).all()
        if is_defined and all(
            c.lower <= c.body.value(full) <= c.upper for c in problem.constraints
        ):
            yield point


@pytest.mark.parametrize("kind", SEPARATORS, ids=lambda kind: kind.name)
def test_cuts_keep_every_feasible_point(kind):
    random, cuts = np.random.default_rng(0), 0
    for family in FAMILIES * 3:
        problem = family(random)
        lifted = LiftedProblem(problem)
        if (separator := kind.detect(lifted)) is None:
            continue
        lower, upper = lifted.ranges(problem.box.lower, problem.box.upper)
        assert lifted.propagate(lower, upper, INF)
        columns, rows = lifted_points(lifted, feasible_points(random, problem)), lifted.rows
        with np.errstate(all="ignore"):
            for anywhere in sample(random, lower, upper, 6):
                separator.separate(lower, upper, anywhere, np.full(len(lower), 1e-9), rows)
            cuts += rows.size[0] - lifted.permanent_rows
            separator.start(lower, upper, rows, Deadline())
            separator.add_tangents(lower, upper, columns[0], rows)
            separator.add_facets(lower, upper, rows)
        assert_rows_hold(lifted, columns)
    assert cuts > 0
