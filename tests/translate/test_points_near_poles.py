"""Rounding next to a pole excuses no violation."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_sonc.translate.feasibility import FeasibilityChecker
from pyomo_sonc.translate.translation import translate


@pytest.mark.parametrize(("z", "is_feasible"), [(1.0, False), (0.5, True)])
def test_a_pole_that_cancels_hides_no_violation(z, is_feasible):
    m = pyo.ConcreteModel()
    m.y, m.z = pyo.Var(bounds=(0, 2), initialize=1 + 5e-13), pyo.Var(bounds=(0, 3), initialize=z)
    m.c = pyo.Constraint(expr=(m.y - 1) * (m.z / (m.y - 1)) <= 0.77)
    translation = translate(m)
    solution = FeasibilityChecker(translation).solution(np.nan_to_num(translation.start))
    assert (solution is not None) is is_feasible
