"""The functions that a case may call, in high precision, on arrays, and for Pyomo and SCIP."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
import pyomo.environ as pyo
import pyscipopt
from pyscipopt.scip import GenExpr

JUMPS = frozenset({"floor", "ceil", "if >=", "if >"})
"""They jump in the first argument. "if >" is the second where that is positive, else the third."""

_MP = mpmath.mp.clone()
_MP.prec = 192  # well past the 30 digits to which a witness meets an equality
_TINY = _MP.ldexp(1, -1100)
"""Below every float. Smaller values are raised to it, or their fractions would fill the memory."""

_PRECISE = {"min": min, "if >=": lambda c, a, b: a if c >= 0 else b,
            "if >": lambda c, a, b: a if c > 0 else b}  # fmt: skip
_ON_ARRAYS = {
    "min": np.minimum,
    "if >=": lambda c, a, b: np.where(c >= 0, a, b),
    "if >": lambda c, a, b: np.where(c > 0, a, b),
}
_IN_PYOMO = {
    "power": operator.pow,
    "if >=": lambda c, a, b: pyo.Expr_if(IF=c >= 0, THEN=a, ELSE=b),
    "if >": lambda c, a, b: pyo.Expr_if(IF=c > 0, THEN=a, ELSE=b),
}
_exp, _log = pyscipopt.exp, pyscipopt.log
_IN_SCIP = {name: getattr(pyscipopt, name) for name in ("exp", "log", "sqrt", "sin", "cos")} | {
    "log10": lambda a: _log(a) / np.log(10).item(),
    "tan": lambda a: pyscipopt.sin(a) / pyscipopt.cos(a),
    "sinh": lambda a: (_exp(a) - _exp(-a)) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (_exp(2 * a) + 1),
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
    "power": lambda a, b: a**b if isinstance(b, float) else _exp(b * _log_of(a)),
}


def apply(name: str, arguments: Sequence[Any]) -> Any:
    """The function in the arithmetic of its arguments."""
    if all(isinstance(a, Fraction) for a in arguments):
        return _precise(name, arguments)
    if all(isinstance(a, float | np.ndarray) for a in arguments):
        return (_ON_ARRAYS.get(name) or getattr(np, name))(*arguments)
    if any(isinstance(a, GenExpr) for a in arguments):
        return _IN_SCIP[name](*arguments)
    return (_IN_PYOMO.get(name) or getattr(pyo, name))(*arguments)


def apply_to_the_edge(name: str, arguments: Sequence[Any], room: Callable[[], Fraction]) -> Any:
    """As `apply`, but the first argument may lie outside the domain by the `room` of rounding."""
    try:
        return apply(name, arguments)
    except ArithmeticError:
        edge = Fraction(round(arguments[0]))  # each domain ends at -1, 0 or 1
        if abs(arguments[0] - edge) > room():
            raise
        return apply(name, [edge, *arguments[1:]])


def _log_of(a: Any) -> Any:
    return np.log(a).item() if isinstance(a, float) else _log(a)


def _precise(name: str, arguments: Sequence[Fraction]) -> Fraction:
    """Raises ArithmeticError where Pyomo has no value: outside the domain, or past the floats."""
    if name in JUMPS:  # the side of a jump is the one that Pyomo sees, after one rounding
        arguments = [Fraction(float(arguments[0])), *arguments[1:]]
    if name in _PRECISE:
        return _PRECISE[name](*arguments)
    values = [_MP.mpf(a.numerator) / a.denominator for a in arguments]
    if name.startswith("log") and not float(arguments[0]):
        raise ArithmeticError("the logarithm of 0")
    value = getattr(_MP, name)(*values)
    if not isinstance(value, _MP.mpf) or not abs(value) <= sys.float_info.max:
        raise ArithmeticError(f"{name} has no value")
    mantissa, exponent = (max(abs(value), _TINY) if value else value).man_exp
    return int(_MP.sign(value)) * int(mantissa) * Fraction(2) ** int(exponent)
