"""Logical expressions and comparisons as 0-1 valued expressions."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import ONE
from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.expressions.terms import (
    Value,
    difference,
    polynomial,
    scaled,
    simplified,
    total,
    variable,
)


class Logic:
    """Every connective is built from one primitive: one value is at most another."""

    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder = builder

    def truth(self, node: Any, arguments: list[Value]) -> Value | None:
        """1 where the node is true and 0 elsewhere; None if it has no such form."""
        first, rest = arguments[0], arguments[1:]
        match node:
            case logical.NotExpression():
                return _negated(first)
            case logical.AndExpression():
                return self._all(arguments)
            case logical.OrExpression():
                return self.at_most(1.0, total(arguments))
            case logical.ImplicationExpression():
                return self.at_most(first, rest[0])
            case logical.EquivalenceExpression() | relational.EqualityExpression():
                return self._equal(first, rest[0])
            case logical.XorExpression() | relational.NotEqualExpression():
                return _negated(self._equal(first, rest[0]))
            case logical.ExactlyExpression():
                return self._equal(first, total(rest))
            case logical.AtMostExpression():
                return self.at_most(total(rest), first)
            case logical.AtLeastExpression():
                return self.at_most(first, total(rest))
            case logical.AllDifferentExpression():
                return self._all([_negated(self._equal(*p)) for p in combinations(arguments, 2)])
            case relational.InequalityExpression():
                return self.at_most(first, rest[0], node.strict)
            case relational.RangedExpression():
                steps = zip(arguments, rest, node.strict, strict=False)
                return self._all([self.at_most(*step) for step in steps])
        return None

    def is_nonzero(self, value: Value) -> Value:
        """The truth of a number, as Python takes it."""
        low, high = self._builder.range_of(value)
        if low >= 0 and high <= 1 and self._builder.is_integral(value):
            return value
        return _negated(self._equal(value, 0.0))

    def _all(self, truths: list[Value]) -> Value:
        return self.at_most(float(len(truths)), total(truths))

    def _equal(self, left: Value, right: Value) -> Value:
        # At least one of the two holds, so their sum less 1 is 0 or 1.
        return total((self.at_most(left, right), self.at_most(right, left), -1.0))

    def at_most(self, left: Value, right: Value, strictly: bool = False) -> Value:
        builder, slack = self._builder, simplified(difference(right, left))
        if not (denominator := builder.denominator_of(slack)):
            return self._step(slack, strictly)
        slack = difference(scaled(slack, float(denominator)), float(strictly))
        low, high = builder.range_of(slack)
        if low >= 0 or high < 0:
            return float(low >= 0)
        start = builder.start_of(slack)
        truth = builder.binary("truth", start if math.isnan(start) else float(start >= 0))
        builder.require(slack, 0.0, math.inf, truth)
        builder.require(slack, -math.inf, -1.0, _negated(truth))
        return truth

    def _step(self, slack: Value, strictly: bool) -> Value:
        """Whether a real value is at least 0, or above it.

        The constant is the step's threshold, so that x >= 2 is decided on x itself, unrounded.
        """
        constant = polynomial(slack).coefficient(ONE)
        body = simplified(difference(slack, constant))
        if isinstance(body, float):
            return float(constant > 0 if strictly else constant >= 0)
        if min(polynomial(body).items())[1] < 0:
            return _negated(self._step(scaled(slack, -1.0), not strictly))
        threshold = math.nextafter(-constant, math.inf) if strictly else -float(constant) + 0.0
        number = self._builder.number_of(body)
        low, high = self._builder.range_at(number)
        if low >= threshold or high < threshold:
            return float(low >= threshold)
        return variable(self._builder.defined(Call("step", number, threshold)))


def _negated(truth: Value) -> Value:
    return difference(1.0, truth)
