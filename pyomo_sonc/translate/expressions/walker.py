"""Pyomo expressions as polynomials that keep their brackets."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.boolean_value import BooleanValue

from pyomo_sonc.errors import ModelError, UnsupportedError
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.expressions.algebraic import AlgebraicTerms, as_fraction
from pyomo_sonc.translate.expressions.folding import Fold, applied, described
from pyomo_sonc.translate.expressions.logic import Logic
from pyomo_sonc.translate.expressions.terms import (
    Value,
    difference,
    finite,
    scaled,
    simplified,
    total,
)
from pyomo_sonc.translate.variables import Variables


class Walker(Fold[Value]):
    """Translates the expressions that apply where the 0-1 valued `guard` is 1."""

    def __init__(
        self, builder: ProblemBuilder, variables: Variables, guard: Value, deadline: Deadline | None
    ) -> None:
        super().__init__(deadline)
        self.guard = guard
        self._builder = builder
        self._variables = variables
        self._algebraic = AlgebraicTerms(builder, guard)
        self._has_text = False

    def leaf(self, node: Any) -> Value:
        if node.__class__ not in native_types and is_variable(node):
            return self._variables.value_of(node)
        value = constant_of(node)
        if isinstance(value, float):
            return finite(value)
        self._has_text = True
        return value

    def combine(self, node: Any, arguments: list[Value]) -> Value:
        if self._has_text:
            _check_text(node, arguments)
        return _rule(node.__class__)(self, node, arguments)

    def holds(self, node: Any, condition: Value) -> bool:
        if not isinstance(condition, float):
            raise UnsupportedError(f"the condition of {described(node)} is not fixed")
        return bool(condition)

    def reuse(self, result: Value) -> Value:
        return simplified(result)

    def _sum(self, node: Any, arguments: list[Value]) -> Value:
        return total(arguments)

    def _negation(self, node: Any, arguments: list[Value]) -> Value:
        return scaled(arguments[0], -1.0)

    def _product(self, node: Any, arguments: list[Value]) -> Value:
        return self._builder.product(*arguments)

    def _division(self, node: Any, arguments: list[Value]) -> Value:
        top, bottom = arguments
        if isinstance(bottom, float) and bottom and not isinstance(top, float):
            return scaled(top, 1 / bottom)
        return self._algebraic.quotient(top, bottom)

    def _power(self, node: Any, arguments: list[Value]) -> Value:
        base, exponent = map(simplified, arguments)
        if not isinstance(exponent, float):
            raise UnsupportedError(f"{described(node)} has a variable in its exponent")
        if isinstance(base, float):
            return _evaluated(node, [base, exponent])
        if exponent in (0, 1):
            return base if exponent else 1.0
        if exponent > 0 and exponent.is_integer():
            return self._builder.as_term(base).power(int(exponent))
        fraction = as_fraction(exponent)
        if fraction is None:
            raise UnsupportedError(
                f"the exponent of {described(node)} is not a simple fraction; use 6 decimals"
            )
        return self._algebraic.power(base, fraction)

    def _function(self, node: Any, arguments: list[Value]) -> Value:
        arguments = [simplified(argument) for argument in arguments]
        first = arguments[0] if arguments else 0.0
        if all(isinstance(argument, float | str) for argument in arguments):
            return _evaluated(node, arguments)
        if isinstance(node, BooleanValue):
            truth = Logic(self._builder).truth(node, arguments)
            if truth is None:
                raise UnsupportedError(f"{described(node)} compares values that are not integers")
            return truth
        if isinstance(node, numeric.MaxExpression | numeric.MinExpression):
            return self._extreme(
                arguments, 1.0 if isinstance(node, numeric.MaxExpression) else -1.0
            )
        if isinstance(node, numeric.UnaryFunctionExpression) and not isinstance(first, float):
            if node.getname() == "abs":
                return self._algebraic.magnitude(first)
            if node.getname() == "sqrt":
                return self._algebraic.power(first, Fraction(1, 2))
        raise UnsupportedError(f"{described(node)} is not a polynomial or algebraic expression")

    def _extreme(self, arguments: list[Value], sign: float) -> Value:
        best = arguments[0]
        for other in arguments[1:]:
            distance = self._algebraic.magnitude(difference(best, other))
            best = simplified(scaled(total((best, other, scaled(distance, sign))), 0.5))
        return best


@cache
def _rule(kind: type) -> Callable[[Walker, Any, list[Value]], Value]:
    rules = (
        (numeric.SumExpression | logical.CountIfExpression, Walker._sum),
        (numeric.ProductExpression, Walker._product),
        (numeric.PowExpression, Walker._power),
        (numeric.NegationExpression, Walker._negation),
        (numeric.DivisionExpression, Walker._division),
    )
    return next((rule for base, rule in rules if issubclass(kind, base)), Walker._function)


def _check_text(node: Any, arguments: list[Any]) -> None:
    """Text may go to an external function, or be compared with other text."""
    is_text = [isinstance(argument, str) for argument in arguments]
    is_comparison = isinstance(node, BooleanValue) and all(is_text)
    if any(is_text) and not (is_comparison or isinstance(node, numeric.ExternalFunctionExpression)):
        raise ModelError(f"{described(node)} holds text in place of a number")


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


def _evaluated(node: Any, arguments: list[Any]) -> float:
    try:
        value = float(applied(node, arguments))
    except OverflowError:
        raise ModelError(f"{described(node)} leaves the range of floating point") from None
    except (ArithmeticError, TypeError, ValueError):
        call = f"{node.getname()}({', '.join(map(str, arguments))})"
        raise ModelError(f"{described(node)} has no real value: it is always {call}") from None
    return finite(value)
