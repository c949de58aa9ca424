"""Local solves with functions, against minima that are known in closed form."""

import math

import numpy as np
import pytest

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.nlp import interior_point, local_solver, sqp
from pyomo_sonc.nlp.condensed import CondensedProgram
from pyomo_sonc.nlp.descent import descend, descent_space, guarded
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.support.deadline import Deadline

INF = math.inf
x, y, a, b, c = map(Polynomial.variable, range(5))


def problem_of(objective, definitions, rows=(), lower=(-INF, -INF), upper=(INF, INF)):
    box = Box(np.array(lower, dtype=float), np.array(upper, dtype=float))
    constraints = tuple(Constraint(*row) for row in rows)
    names = tuple(f"x{k}" for k in range(len(lower)))
    return Problem(objective, constraints, box, np.zeros(len(lower), bool), names, definitions)


def solved(problem, *start):
    start = np.append(start, np.full(problem.size + len(problem.definitions) - len(start), np.nan))
    point = LocalSolver(problem).solve(start, problem.box.lower, problem.box.upper, Deadline(), 200)
    values = problem.extended(point)
    assert np.isfinite(values).all()
    assert all(
        r.lower - 1e-8 <= r.body.value(values) <= r.upper + 1e-8 for r in problem.constraints
    )
    return problem.objective.value(values)


@pytest.mark.parametrize("is_condensed", [False, True])
def test_derivatives_agree_with_differences(is_condensed):
    definitions = (Call("sin", 0), x * y + a * a + 3.0, Call("power", 3, 1.852))
    problem = problem_of(c * y + a * c, definitions, [(c * a - x, 0.0, 1.0)])
    program, rng = LocalSolver(problem)._whole, np.random.default_rng(0)
    point = np.array(problem.extended(np.array([0.7, 1.3])))
    if is_condensed:
        lower = np.array([-INF, -INF, -INF, 0.0, -INF])
        program = CondensedProgram(program, np.array([-1, 3, 2, 4]), lower, np.full(5, INF))
        expected = [problem.constraints[0].body.value(point), point[3]]
        point = point[:2]
        assert program.constraints(point) == pytest.approx(expected)
    else:
        assert program.constraints(point)[1:] == pytest.approx(0.0)
    duals, steps = rng.normal(size=program.rows), 1e-6 * np.eye(program.size)

    def differences(function):
        return np.array([function(point + h) - function(point - h) for h in steps]).T / 2e-6

    def jacobian(point):
        matrix = np.zeros((program.rows, program.size))
        matrix[program.jacobian[:2]] = program.jacobian_entries(point)
        return matrix

    assert program.gradient(point) == pytest.approx(differences(program.objective))
    assert jacobian(point) == pytest.approx(differences(program.constraints), abs=1e-8)
    hessian = np.zeros((program.size, program.size))
    hessian[program.hessian[:2]] = program.hessian_entries(point, 2.0, duals)
    expected = differences(lambda z: 2.0 * program.gradient(z) + duals @ jacobian(z))
    assert hessian == pytest.approx(np.tril(expected), abs=1e-7)


CASES = {
    "outside a logarithm's domain": (
        problem_of(x + y * y - 2 * b, (x - y * y, Call("log", 2))),
        (-5.0, 1.0),
        2 - 2 * math.log(2),
    ),
    "entropy": (
        problem_of(a + b, (Call("xlogx", 0), Call("xlogx", 1)), [(x + y, 1.0, 1.0)]),
        (0.0, 0.0),
        -math.log(2),
    ),
    "x log x pinned to 0": (
        problem_of(a + y, (Call("xlogx", 0),), [(x - 10 * y, -INF, 0.0)], (0, 0), (1, 0)),
        (0.5, 0.0),
        0.0,
    ),
    "the edge of a root": (
        problem_of(b - x + y * y, (1 - x * x, Call("power", 2, 0.5))),
        (0.8, 0.3),
        -1.0,
    ),
    "a concave cost at 0": (
        problem_of(b + (y - 1) ** 4 + x * y, (2 * x + x * y, Call("power", 2, 0.6)), lower=(0, 0)),
        (1.0, 3.0),
        0.0,
    ),
    "x log x of a sum": (
        problem_of(b + 50 * x + 50 * y, (x + y, Call("xlogx", 2)), lower=(0, 0)),
        (1.0, 3.0),
        0.0,
    ),
    "more equalities than variables": (
        problem_of(x, (), [(x * y, 2.0, 2.0), (x + y, 3.0, 3.0), (x * x + y * y, 5.0, 5.0)]),
        (0.0, 3.0),
        1.0,
    ),
    "the ends of asin": (
        problem_of(a - b, (Call("asin", 0), Call("asin", 1))),
        (3.0, 0.0),
        -math.pi,
    ),
    "right of a pole": (problem_of(b + x - y, (x - y, Call("power", 2, -1.0))), (9.0, 0.0), 2.0),
    "left of a pole": (problem_of(-b - x + y, (x - y, Call("power", 2, -1.0))), (0.0, 9.0), 2.0),
    "on a pole": (
        problem_of(y * y - a - x, (Call("power", 0, -1.0),), upper=(0, 1)),
        (0.0, 0.0),
        2.0,
    ),
    "a branch of tan": (
        problem_of(a * a + y * y + x, (Call("tan", 0),), [(a, 1.0, INF)]),
        (2.0, 1.0),
        1 + 1.25 * math.pi,
    ),
    "below a jump": (problem_of(a - x + y * y, (Call("floor", 0),)), (2.5, 1.0), -1.0),
    "the step that is suggested": (
        problem_of(10 * b + x - y, (x - y, Call("step", 2, 1.0)), lower=(0, 0), upper=(5, 5)),
        (3.0, 2.0, 1.0, 0.0),
        -5.0,
    ),
}


@pytest.fixture(params=["uno", "slsqp", "newton", "pounce"])
def each_method(request, monkeypatch):
    if request.param == "slsqp":
        monkeypatch.setattr(sqp, "unopy", None)
    if request.param == "pounce":
        if interior_point.library() is None:
            pytest.skip("needs POUNCE")
        monkeypatch.setattr(
            local_solver, "solve_by_newton", lambda _, start, *rest: (start, False, 0.0)
        )
    if request.param == "newton":
        monkeypatch.setattr(interior_point, "library", lambda: None)
    if request.param in ("newton", "pounce"):
        monkeypatch.setattr(sqp, "suits", lambda program: False)


@pytest.mark.parametrize("name", CASES)
def test_minima_in_and_at_the_edge_of_domains(name, each_method):
    if sqp.unopy is None and name in ("the edge of a root", "more equalities than variables"):
        pytest.skip("beyond SLSQP")
    problem, start, least = CASES[name]
    at_a_vertical_tangent = name in ("the edge of a root", "the ends of asin")
    assert solved(problem, *start) == pytest.approx(
        least, abs=3e-4 if at_a_vertical_tangent else 1e-6
    )


def test_a_descent_finds_its_way_into_the_domain():
    problem, tape = guarded(CASES["outside a logarithm's domain"][0])
    space, point = descent_space(problem), np.array([-5.0, 1.0, 0.0, 0.0])
    space.penalty[:] = 10.0
    for _ in range(4):
        descend(tape, space, point, problem.box.lower, problem.box.upper, 60)
    assert point[:2] == pytest.approx((2.0, 0.0), abs=1e-2)
