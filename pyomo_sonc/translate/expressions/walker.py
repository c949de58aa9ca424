"""Pyomo expressions as polynomials in variables, bracketed sums and functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.boolean_value import BooleanValue

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.call import without_residue
from pyomo_sonc.errors import ModelError, UnsupportedError
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.expressions.evaluator import Evaluator, constant_of, is_variable
from pyomo_sonc.translate.expressions.folding import Fold, applied, described, is_operator
from pyomo_sonc.translate.expressions.functions import Functions
from pyomo_sonc.translate.expressions.log_means import with_log_mean
from pyomo_sonc.translate.expressions.logic import Logic
from pyomo_sonc.translate.expressions.products import merged_product
from pyomo_sonc.translate.expressions.terms import (
    Term,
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
        self._functions = Functions(builder, guard)
        self._logic = Logic(builder)
        self._evaluator = Evaluator({})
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

    def holds(self, node: Any) -> bool | None:
        condition = simplified(self(node.args[0]))
        return bool(self.as_pyomo(node.args[0], condition)) if _is_constant(condition) else None

    def reuse(self, result: Value) -> Value:
        return simplified(result)

    def as_pyomo(self, node: Any, constant: Any) -> Any:
        """A constant as Pyomo rounds it, where the last place decides: floor(0.3 / 0.1) is 2."""
        if not (is_operator(node) and isinstance(constant, float)):
            return constant
        try:
            value = float(self._evaluator(node)[0])
        except (ArithmeticError, AttributeError, TypeError, ValueError):  # x - x, with no value
            return constant
        return value if math.isclose(value, constant, rel_tol=1e-6, abs_tol=1e-6) else constant

    def _sum(self, node: Any, arguments: list[Value]) -> Value:
        return total(arguments)

    def _negation(self, node: Any, arguments: list[Value]) -> Value:
        return scaled(arguments[0], -1.0)

    def _product(self, node: Any, arguments: list[Value]) -> Value:
        left, right = arguments
        if isinstance(left, Term) and isinstance(right, Term) and not self._builder.has_calls:
            return left.times(right)
        return merged_product(self._builder, left, right)

    def _division(self, node: Any, arguments: list[Value]) -> Value:
        top, bottom = arguments
        if simplified(bottom) == 0.0:
            bottom = self.as_pyomo(node.args[1], 0.0)
            if bottom == 0.0 and self._is_an_error(node.args[1]):
                raise ModelError("it divides by zero")
        elif self._builder.has_calls:
            mean = with_log_mean(node, self, self._builder, self._functions)
            if mean is not None:
                return mean
        return self._functions.quotient(top, bottom)

    def _power(self, node: Any, arguments: list[Value]) -> Value:
        base, exponent = arguments
        if isinstance(base, Term) and type(whole := node.args[1]) is int and whole > 1:
            return base.power(whole)  # by far the commonest case
        base, exponent = simplified(base), simplified(exponent)
        if not isinstance(exponent, float):
            return self._functions.variable_power(base, exponent)
        exponent = float(self.as_pyomo(node.args[1], exponent))
        if isinstance(base, float) and base and exponent.is_integer():
            return _in_range(node, unrounded.whole_power(base, int(exponent)))
        if isinstance(base, float):
            return self._constant(node, [base, exponent])
        if exponent in (0, 1):
            return base if exponent else 1.0
        return self._functions.power(base, exponent)

    def _choice(self, node: Any, arguments: list[Value]) -> Value:
        """Each branch's functions restrict the model only where that branch is taken."""
        builder, parts = self._builder, []
        holds = self._logic.is_nonzero(self(node.args[0]))
        for branch, is_taken in zip(node.args[1:], (holds, difference(1.0, holds)), strict=True):
            guard = simplified(builder.product(self.guard, is_taken))
            if guard != 0.0:
                value = Walker(builder, self._variables, guard, self._deadline)(branch)
                parts.append(builder.product(is_taken, value))
        return total(parts)

    def _function(self, node: Any, arguments: list[Value]) -> Value:
        arguments = [simplified(argument) for argument in arguments]
        if all(map(_is_constant, arguments)):
            return self._constant(node, arguments)
        if (
            isinstance(node, BooleanValue)
            and (truth := self._logic.truth(node, arguments)) is not None
        ):
            return truth
        if isinstance(node, numeric.MaxExpression | numeric.MinExpression):
            return self._extreme(
                arguments, 1.0 if isinstance(node, numeric.MaxExpression) else -1.0
            )
        is_unary = isinstance(node, numeric.UnaryFunctionExpression)
        if is_unary and (value := self._unary(node.getname(), arguments[0])) is not None:
            return value
        raise UnsupportedError(f"{described(node)} is a function whose formula is not known")

    def _unary(self, name: str, argument: Value) -> Value | None:
        from pyomo_sonc.algebra.functions.registry import CODES  # brings numba with it

        functions = self._functions
        match name:
            case "abs":
                return functions.magnitude(argument)
            case "sqrt":
                return functions.power(argument, 0.5)
            case "exp":
                return functions.exp(argument)
            case "log" | "log10":
                return scaled(functions.log(argument), 1.0 if name == "log" else 1 / math.log(10))
            case "floor" | "ceil":
                return functions.rounded(name, argument)
        return functions.call(name, argument) if name in CODES else None

    def _extreme(self, arguments: list[Value], sign: float) -> Value:
        best = arguments[0]
        for other in arguments[1:]:
            distance = self._functions.magnitude(difference(best, other))
            best = simplified(scaled(total((best, other, scaled(distance, sign))), 0.5))
        return best

    def _constant(self, node: Any, arguments: list[Any]) -> Value:
        arguments = list(map(self.as_pyomo, node.args, arguments))
        try:
            value = _in_range(node, float(applied(node, arguments)))
            is_unary = isinstance(node, numeric.UnaryFunctionExpression)
            return without_residue(node.getname(), arguments[0], value) if is_unary else value
        except OverflowError:
            return _in_range(node, math.inf)
        except ModelError:
            raise
        except (ArithmeticError, TypeError, ValueError):
            if not self._is_an_error(node):
                return self._functions.impossible()
            call = f"{node.getname()}({', '.join(map(str, arguments))})"
            raise ModelError(f"{described(node)} has no real value: it is always {call}") from None

    def _is_an_error(self, node: Any) -> bool:
        """Having no value under a guard, or by variables' bounds, only rules out what holds it."""
        if self.guard != 1.0:
            return False
        nodes, seen = [node], {id(node)}
        for own in nodes:
            inner = [a for a in own.args if id(a) not in seen] if is_operator(own) else []
            seen.update(map(id, inner))
            nodes += inner
        return all(own.fixed for own in nodes if is_variable(own))


@cache
def _rule(kind: type) -> Callable[[Walker, Any, list[Value]], Value]:
    rules = (
        (numeric.SumExpression | logical.CountIfExpression, Walker._sum),
        (numeric.ProductExpression, Walker._product),
        (numeric.PowExpression, Walker._power),
        (numeric.NegationExpression, Walker._negation),
        (numeric.DivisionExpression, Walker._division),
        (numeric.Expr_ifExpression, Walker._choice),
    )
    return next((rule for base, rule in rules if issubclass(kind, base)), Walker._function)


def _check_text(node: Any, arguments: list[Any]) -> None:
    """Text may go to an external function, or be compared with other text."""
    is_text = [isinstance(argument, str) for argument in arguments]
    is_comparison = isinstance(node, BooleanValue) and all(is_text)
    if any(is_text) and not (is_comparison or isinstance(node, numeric.ExternalFunctionExpression)):
        raise ModelError(f"{described(node)} holds text in place of a number")


def _is_constant(value: Any) -> bool:
    return isinstance(value, float | str)


def _in_range(node: Any, value: float) -> float:
    if math.isinf(value):
        raise ModelError(f"{described(node)} leaves the range of floating point")
    return finite(value)
