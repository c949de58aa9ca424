"""Functions that files name and Pyomo lacks, written with those that it has."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import DivisionExpression, MaxExpression, MinExpression


def is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def applied(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Raises ValueError, with the reason, where constant arguments give no real number."""
    try:
        value = function(*arguments)
    except ZeroDivisionError:
        raise ValueError("it divides by zero") from None
    except OverflowError:
        value = math.inf
    if isinstance(value, complex) or (is_number(value) and not math.isfinite(value)):
        raise ValueError("its value is not a finite real number")
    return float(value) if is_number(value) and not isinstance(value, bool) else value


def total(*terms: Any) -> Any:
    return pyo.quicksum(terms)


def power(base: Any, exponent: Any) -> Any:
    is_whole = isinstance(exponent, float) and exponent.is_integer() and not is_number(base)
    return base ** (int(exponent) if is_whole else exponent)


def largest(*values: Any) -> Any:
    return max(values) if all(map(is_number, values)) else MaxExpression(values)


def least(*values: Any) -> Any:
    return min(values) if all(map(is_number, values)) else MinExpression(values)


def choice(condition: Any, then: Any, otherwise: Any) -> Any:
    return pyo.Expr_if(IF=condition, THEN=then, ELSE=otherwise)


def logistic(x: Any) -> Any:
    """Through tanh, which cannot overflow."""
    return 0.5 + 0.5 * pyo.tanh(0.5 * x)


def signed_power(x: Any, exponent: Any) -> Any:
    if is_number(exponent) and exponent >= 1:
        return x * power(abs(x), exponent - 1)
    return choice(x >= 0, 1.0, -1.0) * abs(x) ** exponent


def truncated(x: Any) -> Any:
    return choice(x >= 0, pyo.floor(x), pyo.ceil(x))


def atan2(y: Any, x: Any) -> Any:
    if is_number(x) and is_number(y):
        return math.atan2(y, x)
    # Built as nodes, since a constant 0 may be the divisor of a branch that is never taken.
    flat, steep = pyo.atan(DivisionExpression((y, x))), pyo.atan(DivisionExpression((x, y)))
    on_axis = choice(x < 0, math.pi, 0.0)
    left = choice(y > 0, math.pi / 2 - steep, choice(y < 0, -math.pi / 2 - steep, on_axis))
    return choice(x > 0, flat, left)


def piecewise(x: Any, slopes: Sequence[float], breaks: Sequence[float], root: float = 0.0) -> Any:
    """The continuous function with these slopes, between the breakpoints, that is 0 at `root`."""
    if any(left > right for left, right in pairwise(breaks)):
        raise ValueError("its breakpoints are out of order")
    kinks = (
        (after - before) * (largest(x - place, 0.0) - max(root - place, 0.0))
        for (before, after), place in zip(pairwise(slopes), breaks, strict=True)
    )
    return total(slopes[0] * (x - root), *kinks)
