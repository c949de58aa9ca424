"""The toolkit, on the paper's own example and on polynomials worked by hand."""

from collections import Counter
from fractions import Fraction

import pyomo.environ as pyo
import pytest

from pyomo_sonc import ModelError, toolkit


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    return model


def of(m, function):
    return toolkit.polynomial(function(m.x, m.y), [m.x, m.y])


def test_the_papers_figure_1(m):
    f = of(m, lambda x, y: x**6 * y**4 + x**3 * y**3 + x**2 * (y**6 + y**5 + y**2) + 1)
    assert len(f.support()) == 6
    assert set(f.vertices()) == {(6, 4), (2, 6), (0, 0)}
    assert f.inner_terms() == [(2, 2), (2, 5), (3, 3)]
    assert f.monomial_squares() == [(0, 0), (2, 2), (2, 6), (6, 4)]
    assert f.is_st_polynomial()
    assert not f.is_circuit()
    assert f.newton_polytope_contains((4, 5))
    assert not f.newton_polytope_contains((4, 6))


def test_motzkins_polynomial_is_just_nonnegative(m):
    def motzkin(inner):
        return of(m, lambda x, y: 1 + x**4 * y**2 + x**2 * y**4 + inner * x**2 * y**2)

    weights = toolkit.barycentric_coordinates((2, 2), motzkin(-3).vertices())
    assert list(weights.values()) == [Fraction(1, 3)] * 3
    assert motzkin(-3).circuit_number() == pytest.approx(3)
    verdicts = [motzkin(c).is_nonnegative_circuit() for c in (-3, -3 - 1e-15, -2.9, 50)]
    assert verdicts == [True, False, True, True]


def test_an_odd_inner_term_counts_with_either_sign(m):
    assert of(m, lambda x, y: x**2 + 2 * x * y + y**2).is_nonnegative_circuit()
    assert not of(m, lambda x, y: x**2 + 2.1 * x * y + y**2).is_nonnegative_circuit()


def test_a_square_support_is_no_simplex(m):
    assert not of(m, lambda x, y: 1 + x**2 + y**2 + x**2 * y**2).is_st_polynomial()


def test_covers(m):
    found = toolkit.covers(of(m, lambda x, y: x**4 + y**4 + x**2 - x * y + y**5))
    quarter = Fraction(1, 4)
    assert found == {(1, 1): {(0, 0): 2 * quarter, (4, 0): quarter, (0, 4): quarter}, (0, 5): None}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y: 1 + x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2, 0),
        (lambda x, y: 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4, -1.188651),
        (lambda x, y: (x - y) ** 2 + 2, 2),
        (lambda x, y: x**2 + 3 * y**4, 0),
    ],
)
def test_a_decomposition_sums_exactly_to_its_polynomial(m, function, expected):
    f = of(m, function)
    found = toolkit.sonc_decomposition(f)
    total = Counter({(0, 0): found.bound})
    for part in (*found.circuits, found.squares):
        total.update(part.terms)
    assert {e: c for e, c in total.items() if c} == f.terms
    assert all(circuit.is_nonnegative_circuit() for circuit in found.circuits)
    assert found.bound == pytest.approx(expected, abs=1e-5)


def test_a_decomposition_prints_as_a_sum(m):
    found = toolkit.sonc_decomposition(toolkit.polynomial(m.x**2 - 2 * m.x))
    assert str(found) == "-1\n+ (1 - 2*x + x^2)"


def test_a_square_that_is_not_sonc_has_no_decomposition(m):
    assert toolkit.sonc_decomposition(of(m, lambda x, y: (x + y + 1) ** 2)) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: toolkit.polynomial(pyo.sin(m.x)), "not a polynomial"),
        (lambda m: toolkit.polynomial(m.x * m.y, [m.x]), "does not list"),
        (lambda m: toolkit.polynomial(m.x + 1).circuit_number(), "not a circuit"),
        (lambda m: toolkit.SparsePolynomial({(1, -1): 1}), "powers from 0 up"),
        (lambda m: toolkit.barycentric_coordinates((3,), [(0,), (2,)]), "outside the simplex"),
        (lambda m: toolkit.barycentric_coordinates((1,), [(0,), (2,), (4,)]), "independent"),
    ],
)
def test_bad_input(m, call, message):
    with pytest.raises(ModelError, match=message):
        call(m)
