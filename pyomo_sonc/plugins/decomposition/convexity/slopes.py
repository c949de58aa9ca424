"""An expression's value and gradient. Pyomo's own lacks some functions, and fails at a kink."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.core.expr import numeric_expr as numeric

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.translate.expressions.evaluator import constant_of
from pyomo_sonc.translate.expressions.folding import Fold, applied

Sloped = tuple[float, dict[int, float]]
"""A value, and the slope along each column that it depends on."""


class Slopes(Fold[Sloped]):
    """At `point`, whose `columns` are by variable's id. At a kink it gives a subgradient.

    It raises ArithmeticError or ValueError outside the domain.
    """

    def __init__(self, columns: Mapping[int, int], point: Sequence[float]) -> None:
        super().__init__()
        self._columns, self._point = columns, point

    def leaf(self, node: Any) -> Sloped:
        column = self._columns.get(id(node))
        return (constant_of(node), {}) if column is None else (self._point[column], {column: 1.0})

    def holds(self, node: Any) -> bool:
        return bool(self(node.args[0])[0])

    def combine(self, node: Any, arguments: list[Sloped]) -> Sloped:
        values = [value for value, _ in arguments]
        value, slopes = applied(node, values), dict[int, float]()
        if isinstance(value, complex):
            raise ValueError("a fractional power of a negative number")
        for place, (_, inner) in enumerate(arguments):
            outer = _partial(node, values, value, place) if inner else 0.0
            for column, slope in inner.items():
                slopes[column] = slopes.get(column, 0.0) + outer * slope
        return value, slopes


def _partial(node: Any, arguments: list[float], value: float, place: int) -> float:
    first = arguments[0]
    if isinstance(node, numeric.SumExpression):
        return 1.0
    if isinstance(node, numeric.NegationExpression):
        return -1.0
    if isinstance(node, numeric.ProductExpression):
        return arguments[1 - place]
    if isinstance(node, numeric.DivisionExpression):
        return (-value if place else 1.0) / arguments[1]
    if isinstance(node, numeric.PowExpression):
        return value * math.log(first) if place else arguments[1] * first ** (arguments[1] - 1)
    if isinstance(node, numeric.MaxExpression | numeric.MinExpression):
        return float(place == arguments.index(value))
    if not isinstance(node, numeric.UnaryFunctionExpression):
        return 0.0  # a comparison
    name = node.getname()
    if name == "abs":
        return math.copysign(1.0, first) if first else 0.0
    if name == "sqrt":
        return 0.5 / value
    return 1 / (first * math.log(10)) if name == "log10" else Call(name, 0).slope(arguments)
