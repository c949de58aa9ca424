"""Finds the logarithmic mean (a - b) / log(a / b) in a quotient, either way up.

Factor by factor it has a pole at a = b, and so no bound. As b * logmean(a / b) it is concave.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core.expr import numeric_expr as numeric

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.expressions.folding import is_operator
from pyomo_sonc.translate.expressions.functions import Functions
from pyomo_sonc.translate.expressions.products import merged_product
from pyomo_sonc.translate.expressions.terms import Value, difference, scaled, simplified

_MOST_FACTORS = 12  # a longer chain of quotients would be searched again at each link


def with_log_mean(
    node: Any, value_of: Callable[[Any], Value], builder: ProblemBuilder, functions: Functions
) -> Value | None:
    """The value of a division whose top and bottom hold such a pair of factors; else None."""
    top, bottom = (_factors(side) for side in node.args)
    for logs, gaps in ((bottom, top), (top, bottom)):
        for place, factor in enumerate(logs):
            if (ratio := _ratio_under_log(factor)) is None:
                continue
            a, b = (simplified(value_of(part)) for part in ratio)
            values = [simplified(value_of(gap)) for gap in gaps]
            scales = [_multiple(builder, value, simplified(difference(a, b))) for value in values]
            if not any(scales) or 0.0 in (a, b):
                continue
            other = next(k for k, scale in enumerate(scales) if scale)
            values[other] = scaled(functions.log_mean(a, b), scales[other])
            rest = [value_of(own) for k, own in enumerate(logs) if k != place]
            above, below = (values, rest) if logs is bottom else (rest, values)
            if 0.0 not in map(simplified, below):
                return functions.quotient(_product(builder, above), _product(builder, below))
    return None


def _unnamed(node: Any) -> Any:
    while is_operator(node) and node.is_named_expression_type():
        node = node.expr
    return node


def _factors(node: Any) -> list[Any]:
    factors, pending = list[Any](), [node]
    while pending:
        own = _unnamed(pending.pop())
        if isinstance(own, numeric.ProductExpression) and len(factors + pending) < _MOST_FACTORS:
            pending += own.args
        else:
            factors.append(own)
    return factors


def _logged(node: Any) -> Any:
    node = _unnamed(node)
    is_log = isinstance(node, numeric.UnaryFunctionExpression) and node.getname() == "log"
    return _unnamed(node.args[0]) if is_log else None


def _ratio_under_log(node: Any) -> tuple[Any, Any] | None:
    """a and b in log(a / b) or log(a) - log(b). In log(a), b is 1."""
    if (ratio := _logged(node)) is not None:
        return tuple(ratio.args) if isinstance(ratio, numeric.DivisionExpression) else (ratio, 1.0)
    if isinstance(node, numeric.SumExpression) and node.nargs() == 2:
        first, second = node.args
        if isinstance(second, numeric.NegationExpression):
            a, b = _logged(first), _logged(second.args[0])
            return None if a is None or b is None else (a, b)
    return None


def _multiple(builder: ProblemBuilder, value: Value, gap: Value) -> float:
    """The c for which the value is c times the gap; 0 if there is none, or the gap is constant."""
    if isinstance(value, float) or isinstance(gap, float):
        return 0.0
    own, unit = builder.as_term(value), builder.as_term(gap)
    is_multiple = own.monomial == unit.monomial
    return unrounded.quotient(own.coefficient, unit.coefficient) if is_multiple else 0.0


def _product(builder: ProblemBuilder, factors: list[Value]) -> Value:
    result: Value = 1.0
    for factor in factors:
        result = merged_product(builder, result, factor)
    return result
