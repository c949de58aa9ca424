"""Pyomo's complementarity conditions, in one form."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_sonc.errors import ModelError


class Complementary(NamedTuple):
    """lower <= body <= upper. `force` is positive only at `lower`, and negative only at `upper`."""

    lower: float
    body: Any
    upper: float
    force: Any

    def violation(self, body: float, force: float) -> float:
        return abs(body - min(max(body - force, self.lower), self.upper))


def complementary(condition: Any) -> Complementary:
    pair = [_sides(condition._canonical_expression(argument)) for argument in condition._args]
    counts = [math.isfinite(lower) + math.isfinite(upper) for lower, _, upper in pair]
    for own, other in ((0, 1), (1, 0)):
        if pair[own][0] == pair[own][2]:  # Pyomo ignores whatever an equality is paired with
            return Complementary(*pair[own], 0.0)
        if (counts[own], counts[other]) == (2, 0):
            return Complementary(*pair[own], pair[other][1])
    if counts != [1, 1]:
        raise ModelError("it must have exactly two finite bounds")
    first, second = (body - low if low > -math.inf else high - body for low, body, high in pair)
    return Complementary(0.0, first, math.inf, second)


def _sides(parts: tuple[Any, ...]) -> tuple[float, Any, float]:
    lower, body, upper = (*parts, parts[0]) if len(parts) == 2 else parts
    try:
        low = -math.inf if lower is None else float(pyo.value(lower))
        return low, body, math.inf if upper is None else float(pyo.value(upper))
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ModelError(str(error)) from None
