"""The list of functions, and subkernels that pick one by its code, which is its place there."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_sonc.algebra.functions.exponential import exp, log, logmean, power, xlogx
from pyomo_sonc.algebra.functions.hyperbolic import acosh, asinh, atanh, cosh, sinh, tanh
from pyomo_sonc.algebra.functions.interface import Derivatives, Function, Piece
from pyomo_sonc.algebra.functions.staircases import ceil, floor, step
from pyomo_sonc.algebra.functions.trigonometric import acos, asin, atan, cos, sin, tan
from pyomo_sonc.support.compiled import subkernel

FUNCTIONS: list[Function] = [
    exp, log, power, xlogx, logmean,
    sin, cos, tan, asin, acos, atan,
    sinh, cosh, tanh, asinh, acosh, atanh,
    floor, ceil, step,
]  # fmt: skip

CODES = {function.NAME: code for code, function in enumerate(FUNCTIONS)}
LEAST, GREATEST = zip(*(function.RANGE for function in FUNCTIONS), strict=True)
IS_WHOLE = tuple(function.IS_WHOLE for function in FUNCTIONS)


def _switch(method: str) -> Any:
    """One flat chain of tests, written out: numba cannot index a list of functions."""
    cases = {f"case{code}": getattr(function, method) for code, function in enumerate(FUNCTIONS)}
    *others, last = cases
    lines = [f"def {method}(code, x, p):", "x = float64(x)"]  # in Python too, 1 / 0 is then inf
    lines += [f"if code == {code}: return {case}(x, p)" for code, case in enumerate(others)]
    lines += [f"return {last}(x, p)"]
    scope = {"__name__": __name__, "float64": np.float64, **cases}
    exec(compile("\n    ".join(lines), __file__, "exec"), scope)
    return subkernel(scope[method])


derivatives: Callable[[int, float, float], Derivatives] = _switch("derivatives")
piece: Callable[[int, float, float], Piece] = _switch("piece")
