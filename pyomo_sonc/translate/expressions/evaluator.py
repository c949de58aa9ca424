"""Values of Pyomo expressions in Pyomo's own floating point, without touching the variables."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_sonc.errors import ModelError
from pyomo_sonc.translate.expressions.folding import Fold, applied
from pyomo_sonc.translate.variables import associated_binary

ROUNDING = 1e-13
"""What rounding may have cost, as a share of the magnitudes that went into a value."""

_LAST_PLACES = 1e-15  # of a short sum; no more, as a point may have to lie just inside a domain
_LARGEST_ANGLE = 1e6  # the rounding of a larger one must not excuse a row

Sized = tuple[Any, float]
"""A value, and the magnitude to which its rounding error is proportional."""


class Evaluator(Fold[Sized]):
    """Evaluates as Pyomo does, at `values` (by id) and the fixed variables' own."""

    def __init__(self, values: dict[int, float]) -> None:
        super().__init__()
        self._values = values
        self.least_divisor = math.inf
        """Less its rounding, and so negative where even a divisor's sign is in doubt."""

    def leaf(self, node: Any) -> Sized:
        value = self._values.get(id(node))
        if value is not None:
            return value, abs(value)
        if node.__class__ is float or node.__class__ is int:
            return float(node), abs(float(node))
        if node.__class__ not in native_types and is_variable(node):
            if isinstance(node, BooleanVarData) and not node.fixed:
                return self.leaf(associated_binary(node))
            return float(node.value), abs(node.value)
        constant = constant_of(node)
        return constant, 0.0 if isinstance(constant, str) else abs(constant)

    def combine(self, node: Any, arguments: list[Sized]) -> Sized:
        if isinstance(node, numeric.ProductExpression):
            (left, left_size), (right, right_size) = arguments
            return left * right, max(left_size * abs(right), right_size * abs(left))
        value = applied(node, [value for value, _ in arguments])
        if isinstance(value, complex):
            raise ValueError("a fractional power of a negative number")
        if isinstance(node, (numeric.SumExpression, numeric.NegationExpression)):
            return value, sum(size for _, size in arguments)
        if isinstance(node, numeric.PowExpression):
            (base, base_size), (exponent, _) = arguments
            if exponent >= 1:
                return value, base_size * abs(base) ** (exponent - 1)
            if exponent < 0:
                self._note_divisor(node.args[0], base, base_size)
        if isinstance(node, numeric.UnaryFunctionExpression):
            ((argument, size),), name = arguments, node.getname()
            if name in ("sin", "cos"):  # near a zero, the value is mostly the argument's rounding
                return value, max(abs(value), min(size, _LARGEST_ANGLE))
            is_noise = name.startswith("log") and argument <= _LAST_PLACES * size
            if is_noise and is_potentially_variable(node):
                raise ValueError("the logarithm of what may be only rounding")
        if isinstance(node, numeric.DivisionExpression):
            self._note_divisor(node.args[1], *arguments[1])
        return value, abs(value)

    def _note_divisor(self, node: Any, value: float, size: float) -> None:
        surely = abs(value) - ROUNDING * size
        if surely < self.least_divisor and is_potentially_variable(node):
            self.least_divisor = surely

    def holds(self, node: Any) -> bool:
        return bool(self(node.args[0])[0])


def is_variable(leaf: Any) -> bool:
    return hasattr(leaf, "is_variable_type") and leaf.is_variable_type()


def constant_of(leaf: Any) -> Any:
    """A number, parameter or unit as a float. An external function's text stays as it is."""
    try:
        value = leaf() if callable(leaf) else leaf
        return value if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        name = "an expression" if leaf is None else f"'{getattr(leaf, 'name', leaf)}'"
        raise ModelError(f"{name} has no numeric value") from None
