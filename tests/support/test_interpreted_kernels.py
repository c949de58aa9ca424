"""Python in the place of the kernels gives what their machine code gives."""

import copy
import math
import sys
from collections import Counter

import numba
import numpy as np
import pyomo.environ as pyo

from pyomo_sonc.search import warm_up
from pyomo_sonc.support.compiled import KERNELS
from pyomo_sonc.support.kernels.interpreted import interpret

CALLS = 12  # of each kernel on each model


def hazards(x, y, narrow):
    wide = narrow[0] * narrow[0] + 1000
    roots = math.sqrt(x), math.log(x), math.pow(x, 0.5), x**1.5
    return (x / y, 1.0 / (0.0 * math.pi), 1 / len(narrow[1:]), math.exp(x), x**y, wide, *roots)


def test_arithmetic_neither_raises_nor_warns_nor_wraps(recwarn):
    machine_code, narrow = numba.njit(hazards, error_model="numpy"), np.array([100], np.int8)
    values = (-math.inf, -2.0, -0.0, 0.0, 1e300, math.inf, math.nan)
    for x in values:
        for y in values:
            found = interpret(hazards, x, y, narrow)
            np.testing.assert_allclose(found, machine_code(x, y, narrow), rtol=1e-15)
            assert {type(number) for number in found} == {int, float}
    assert not recwarn


def transcendentals(x):
    circular = np.sin(x), np.cos(x), np.tan(x), np.arcsin(x), np.arccos(x), np.arctan(x)
    hyperbolic = np.sinh(x), np.cosh(x), np.tanh(x), np.arcsinh(x), np.arccosh(x), np.arctanh(x)
    return (np.exp(x), np.log(x), *circular, *hyperbolic)


def test_functions_agree_to_the_last_bit():
    machine_code = numba.njit(transcendentals, error_model="numpy")
    for x in (*np.linspace(-3, 3, 301), -1.0, 0.0, 1.0, -1e3, 1e3, math.inf, math.nan):
        np.testing.assert_array_equal(interpret(transcendentals, x), machine_code(x))


def differences(one, other):
    if isinstance(one, tuple):
        return sum(differences(a, b) for a, b in zip(one, other, strict=True))
    if one is None or np.asarray(one).dtype.names:
        return not np.array_equal(one, other)
    return not np.allclose(one, other, rtol=1e-7, atol=1e-9, equal_nan=True)


class Both:
    """Runs a kernel both ways, and notes where the answers or the arrays differ."""

    def __init__(self, kernel, calls, faults):
        self.py_func, self.kernel, self.calls, self.faults = kernel.py_func, kernel, calls, faults

    def __call__(self, *arguments):
        self.calls[self.kernel] += 1
        if self.calls[self.kernel] > CALLS:
            return self.kernel(*arguments)
        copies = copy.deepcopy(arguments)
        interpreted, answer = interpret(self.py_func, *copies), self.kernel(*arguments)
        if differences((interpreted, copies), (answer, arguments)):
            self.faults.append(self.py_func.__name__)
        return answer


def poles_and_overflow():
    m = pyo.ConcreteModel()
    x, y, n = m.x, m.y, m.n = pyo.Var(), pyo.Var(bounds=(0, 1e200)), pyo.Var(domain=pyo.Integers)
    m.row = pyo.Constraint(expr=x * y + pyo.log(y) + n >= 1.5)
    m.cost = pyo.Objective(expr=pyo.exp(x * x) + 1 / y + y**2.5 + n**8 - x**3)
    return m


def test_every_kernel_agrees_with_its_machine_code(monkeypatch):
    warm_up.ensure_compiled()
    calls, faults = Counter(), []
    for module in [m for name, m in sys.modules.items() if name.startswith("pyomo_sonc.")]:
        for name, value in vars(module).items():
            if any(value is kernel for kernel in KERNELS):
                monkeypatch.setattr(module, name, Both(value, calls, faults))
    with np.errstate(all="ignore"):
        warm_up._exercise_kernels()
    assert len(calls) >= 0.9 * len(KERNELS)  # the rest only kernels call
    calls.clear()
    pyo.SolverFactory("sonc_bb").solve(poles_and_overflow(), node_limit=5, load_solutions=False)
    assert calls and not faults
