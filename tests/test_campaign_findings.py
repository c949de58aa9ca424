"""Models of the kinds on which the differential campaign found a fault."""

import pyomo.environ as pyo
import pytest

import pyomo_sonc  # noqa: F401


def solve(m, **options):
    return pyo.SolverFactory("sonc_bb").solve(m, time_limit=60, node_limit=2000, **options)


@pytest.mark.parametrize("sonc", [True, False])
def test_propagation_does_not_chase_a_free_variable_to_infinity(sonc):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(domain=pyo.Integers, bounds=(-2, 0)), pyo.Var(domain=pyo.Integers)
    m.o = pyo.Objective(expr=1.05 * m.y**4 - 4.11 * m.y - 2.64 * m.x * m.y)
    assert solve(m, sonc=sonc).extra_info.status == "optimal"
    assert (m.x.value, m.y.value) == (0, 1)
