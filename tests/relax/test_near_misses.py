"""Data that Python rounded before we saw it proves nothing infeasible; a contradiction does."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_sonc
from pyomo_sonc.search.tree import Tree

# On paper each pair is equal. In floating point the first is the larger.
PAIRS = [(1000.1 - 1000, 0.1), (0.1 + 0.2 - 0.3, 0.0), (0.1, 1e6 + 0.1 - 1e6), (1 / 3, 0.333333333)]

SHAPES = {
    "row and bounds": lambda m, a, b: [m.x.setub(b), m.y.setub(0), m.x + m.y >= a],
    "two rows": lambda m, a, b: [m.x + m.y >= a, m.x + m.y <= b],
    "equalities": lambda m, a, b: [m.x - m.y == a, m.y - m.z == 0, m.x - m.z == b],
    "magnified": lambda m, a, b: [m.y.setlb(0), m.x + m.y <= b, 1e5 * m.x - m.y >= 1e5 * a],
    "through a power": lambda m, a, b: [m.y.setlb(0), m.x + m.y <= b, m.x**3 - m.y >= a**3],
    "with products": lambda m, a, b: [m.x + m.y >= a, m.x + m.y <= b, m.x * m.y + m.x**2 <= m.z],
    "tiny box": lambda m, a, b: [
        m.x.setlb(b - 1e-12), m.x.setub(b), m.y.setlb(-1e-12), m.y.setub(0), m.x + m.y >= a
    ],
}  # fmt: skip


def model_of(shape, a, b):
    """Its minimum is 7, at whole numbers that rounding the LP's point does not give."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(-2, 2)) for _ in range(3))
    m.n = pyo.Var(range(3), bounds=(0, 9), within=pyo.Integers)
    m.c = pyo.ConstraintList()
    for row in SHAPES[shape](m, a, b):
        if row is not None:
            m.c.add(row)
    m.c.add(3 * m.n[0] + 5 * m.n[1] + 7 * m.n[2] == 29)
    m.w = pyo.Var(bounds=(-1, 1))
    m.o = pyo.Objective(expr=m.n[0] + m.n[1] + 2 * m.n[2] + m.w**2)
    return m


@pytest.mark.parametrize("shape", SHAPES)
def test_a_near_miss_is_solved(shape, monkeypatch):
    monkeypatch.setattr(Tree, "open", lambda *_: None)  # a lucky point would hide an empty root
    for pair in PAIRS:
        m = model_of(shape, *pair)
        results = pyo.SolverFactory("sonc_bb").solve(m, node_limit=500)
        assert results.extra_info.status == "optimal", pair
        assert m.o() == pytest.approx(7, abs=1e-3), pair


@pytest.mark.parametrize("shape", SHAPES)
def test_a_near_miss_has_a_finite_root_bound(shape):
    for pair in PAIRS[:2]:
        assert pyomo_sonc.dual_bound(model_of(shape, *pair), method="conic").value <= 7, pair


@pytest.mark.parametrize("size", [0, 1e3])
@pytest.mark.parametrize("shape", ["row and bounds", "two rows", "equalities"])
def test_any_miss_ends_with_a_point_or_a_proof(shape, size):
    for miss in (1e-10, 1.5e-9, 1e-8, 1e-7, 3e-7, 1e-6, 1e-4):
        m = model_of(shape, size + miss, size)
        m.x.setub(m.x.ub if shape == "row and bounds" else 2 * size + 2)
        status = pyo.SolverFactory("sonc_bb").solve(m, node_limit=500).extra_info.status
        assert status in ("optimal", "infeasible"), miss
        assert status == "optimal" or miss > 1e-9
        assert status == "infeasible" or miss <= 1e-6


@pytest.mark.parametrize("size", [1e9, 1e12])
@pytest.mark.parametrize("top", [2, math.inf])
@pytest.mark.parametrize("kind", ["difference", "sum", "cycle", "bounds"])
def test_a_contradiction_at_large_values_is_proved(kind, top, size):
    m = pyo.ConcreteModel()
    m.a, m.b, m.d = (pyo.Var(bounds=(size, top * size)) for _ in range(3))
    m.c = pyo.ConstraintList()
    for row in {
        "difference": [m.a - m.b <= 2, m.a - m.b >= 7],
        "sum": [m.a + m.b <= 3 * size + 2, m.a + m.b >= 3 * size + 7],
        "cycle": [m.a - m.b >= 1, m.b - m.d >= 1, m.d - m.a >= 1],
        "bounds": [m.a + m.b <= 2 * size - 5],
    }[kind]:
        m.c.add(row)
    m.o = pyo.Objective(expr=(m.a + m.b) / size)
    assert pyo.SolverFactory("sonc_bb").solve(m, node_limit=50).extra_info.status == "infeasible"


@pytest.mark.parametrize("slope", [1e-6, 1e-9, 1e-13])
def test_huge_multipliers_do_not_prune_the_best_assignment(slope, monkeypatch):
    """On paper, `pay` is 0. The rounded side would make it cost more than the worse choice."""
    monkeypatch.setattr(Tree, "open", lambda *_: None)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e-6)), pyo.Var(bounds=(0, 1e-6))
    m.pay, m.worse = pyo.Var(bounds=(0, 1e3)), pyo.Var(within=pyo.Binary)
    m.c = pyo.Constraint(expr=m.x - m.y + slope * m.pay + 1e-6 * m.worse >= 1e6 + 0.3 - 1e6 - 0.3)
    m.d = pyo.Constraint(expr=m.x - m.y <= 0)
    m.o = pyo.Objective(expr=1e6 * m.pay + m.worse + m.x**2)
    results = pyo.SolverFactory("sonc_bb").solve(m, node_limit=200)
    assert results.extra_info.status == "optimal" and m.o() <= 1e-5


def test_rows_that_are_derived_from_a_near_miss_prove_nothing_either(monkeypatch):
    """More rows than variables meet in one point on paper, and are multiplied by the variables."""
    monkeypatch.setattr(Tree, "open", lambda *_: None)
    random = np.random.default_rng(0)
    for _ in range(25):
        m, point = pyo.ConcreteModel(), random.integers(0, 30, 2) / 10
        m.x = pyo.Var(range(2), bounds={k: (v - k, v + 2) for k, v in enumerate(point.tolist())})
        m.c = pyo.ConstraintList()
        for a, b in random.choice([-1.7, -1.1, 0.3, 0.9, 1.3], (4, 2)).tolist():
            side = float(a * point[0] + b * point[1]) + 1e5 - 1e5
            body = a * m.x[0] + b * m.x[1]
            m.c.add(body == side if random.random() < 0.6 else body <= side)
        m.o = pyo.Objective(expr=m.x[0] * m.x[1] - m.x[0] ** 2 - m.x[1] ** 2)
        assert pyo.SolverFactory("sonc_bb").solve(m).extra_info.status == "optimal"


@pytest.mark.parametrize("hold", ["fix", "setlb and setub"])
@pytest.mark.parametrize("size", [1.0, 1e3, 1e6])
@pytest.mark.parametrize("has_side", [True, False])
def test_a_big_m_that_is_only_rounding_forces_no_binary(hold, size, has_side):
    m = pyo.ConcreteModel()
    m.x, m.z, m.y = pyo.Var(), pyo.Var(), pyo.Var(within=pyo.Binary)
    for variable, value in ((m.x, 10.01), (m.z, 460.92046)):
        variable.bounds = value, value
        if hold == "fix":
            variable.fix(value)
    big_m = math.ulp(460.92046 * size)
    other = 460.92046 * size if has_side else size * m.z
    m.c = pyo.Constraint(expr=4.6 * size * m.x**2 + big_m * (1 - m.y) <= other)
    m.o = pyo.Objective(expr=m.y)
    assert pyo.SolverFactory("sonc_bb").solve(m).extra_info.status == "optimal"
    assert m.y.value == 0


def test_a_row_that_was_written_tiny_still_binds():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(3, 3)), pyo.Var(bounds=(0, 9), within=pyo.Integers)
    m.c = pyo.Constraint(expr=1e-13 / 3 * m.y >= 1e-13 / 2 * m.x)
    m.o = pyo.Objective(expr=m.y)
    pyo.SolverFactory("sonc_bb").solve(m)
    assert m.y.value == 5


@pytest.mark.parametrize("top", [1e7, 1e9, 1.3e10])
def test_fixing_a_solution_keeps_it_where_huge_terms_hide_a_small_one(top):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(top, 2 * top)), pyo.Var(bounds=(1.125, 2)), pyo.Var()
    m.c = pyo.Constraint(expr=3.65 * m.x**2 + 1e-16 * top**2 * m.y**2 + m.z == 0)
    m.x.fix(top)
    m.z.fix(-math.nextafter(3.65 * top**2, math.inf))
    m.o = pyo.Objective(expr=m.y)
    assert pyo.SolverFactory("sonc_bb").solve(m).extra_info.status == "optimal"


def test_constants_whose_size_overflows_leave_the_sides_alone():
    m = pyo.ConcreteModel()
    m.x, m.z, m.y = (
        pyo.Var(bounds=(1e4, 1e4)),
        pyo.Var(bounds=(0, 0)),
        pyo.Var([0, 1], bounds=(0, 5)),
    )
    m.c = pyo.Constraint(expr=(m.x * m.z) ** 80 + m.y[0] + m.y[1] <= 2)
    m.o = pyo.Objective(expr=-m.y[0] - m.y[1])
    assert pyo.SolverFactory("sonc_bb").solve(m).extra_info.status == "optimal"
    assert m.o() == pytest.approx(-2)
