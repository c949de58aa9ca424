"""The restoration and the barrier method by themselves, against planted points and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from pyomo_sonc.algebra.evaluation import record_rows
from pyomo_sonc.nlp.newton.solve import Aim, solve_by_newton
from pyomo_sonc.nlp.program import NonlinearProgram, violations
from pyomo_sonc.support.deadline import Deadline


def program_of(objective, rows, lower, upper, size):
    tape = record_rows([objective, *rows], size, 0)
    return NonlinearProgram(tape, np.array(lower, float), np.array(upper, float))


def solved(program, start, lower, upper, **aim):
    with np.errstate(all="ignore"):
        return solve_by_newton(program, start, lower, upper, Deadline(), 150, Aim(**aim))


@pytest.mark.parametrize("seed", range(6))
def test_planted_bilinear_rows_of_any_scale_are_met(seed):
    rng, size = np.random.default_rng(seed), 200
    scale = 10.0 ** rng.integers(0, 4, size)
    planted, rows = rng.uniform(0.2, 0.8, size) * scale, []
    for _ in range(120):
        i, j, k = sorted(rng.choice(size, 3, replace=False).tolist())
        unit = 10.0 ** rng.integers(-3, 3)
        rows.append([(((i, 1), (j, 1)), unit / scale[i] / scale[j]), (((k, 1),), -unit / scale[k])])
    sides = program_of([], rows, [0] * 120, [0] * 120, size).constraints(planted)
    program = program_of([], rows, sides, sides, size)
    point = solved(program, 0.5 * scale, 0 * scale, scale, descends=False, escapes=6).point
    assert violations(program, point).max() < 1e-8
    assert (point >= 0).all() and (point <= scale).all()


def convex_program(seed, size=12):
    rng = np.random.default_rng(seed)
    objective = [(((j, 2),), rng.uniform(0, 2)) for j in range(size)]
    objective += [(((j, 1),), 3 * rng.normal()) for j in range(size)]
    ball = [(((j, 2),), 1.0) for j in range(size)]
    planes = [[(((j, 1),), rng.normal()) for j in range(size)] for _ in range(4)]
    sides = [-np.inf, 0, -1, -np.inf, 0], [4, 0, 0.5, 0, np.inf]
    lower, upper = np.where(rng.random(size) < 0.5, -0.3, -np.inf), np.full(size, 0.7)
    return program_of(objective, [ball, *planes], *sides, size), lower, upper


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_convex_minimum_is_scipys(seed, is_warm):
    program, lower, upper = convex_program(seed)
    rows = optimize.NonlinearConstraint(program.constraints, program.row_lower, program.row_upper)
    with pytest.warns(optimize.OptimizeWarning):  # of equalities among the inequalities
        least = optimize.minimize(
            program.objective, np.zeros(12), bounds=optimize.Bounds(lower, upper),
            constraints=rows, method="SLSQP", options={"ftol": 1e-12},
        ).fun  # fmt: skip
    found = solved(program, np.full(12, 0.6), lower, upper, is_warm=is_warm)
    assert found.has_converged and violations(program, found.point).max() < 1e-8
    assert program.objective(found.point) == pytest.approx(least, rel=1e-6)


def test_a_cutoff_ends_only_a_descent_that_cannot_reach_it():
    program, *box = convex_program(0)
    whole = solved(program, np.zeros(12), *box)
    least = program.objective(whole.point)
    reachable, hopeless = (solved(program, np.zeros(12), *box, cutoff=least + d) for d in (0.1, -9))
    assert program.objective(reachable.point) == pytest.approx(least, rel=1e-7)
    assert hopeless.work < 0.8 * whole.work


def test_an_escape_leaves_a_local_minimum_of_the_miss():
    """x**3 - 3 x + 2.2 has one root, at -2.02, and falls to 0.2 at 1."""
    program = program_of([], [[(((0, 3),), 1.0), (((0, 1),), -3.0)]], [-2.2], [-2.2], 1)
    box, start = (np.array([-5.0]), np.array([5.0])), np.array([-0.9])
    assert solved(program, start, *box).point == pytest.approx(1.0, abs=0.05)
    root = np.roots([1, 0, -3, 2.2]).real.min()
    assert solved(program, start, *box, escapes=12).point == pytest.approx(root)


def test_a_variable_with_one_bound_does_not_run_off():
    """Only x0 has a cost, and x1 = x2 is a circulation that the barrier would blow up."""
    rows = [[(((0, 1),), 1.0), (((1, 1),), 1.0), (((2, 1),), -1.0)]]
    program = program_of([(((0, 2),), 1.0), (((0, 1),), -4.0)], rows, [1], [1], 3)
    found = solved(program, np.ones(3), np.zeros(3), np.full(3, np.inf))
    assert found.point[0] == pytest.approx(2.0, abs=1e-4) and found.point.max() < 1e3
