"""Logical expressions as 0-1 valued linear expressions in binaries."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational

from pyomo_sonc.translate.builder import ProblemBuilder
from pyomo_sonc.translate.expressions.terms import Value, difference, total


class Logic:
    """Every connective is built from one primitive: an integer expression is not negative."""

    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder = builder

    def truth(self, node: Any, arguments: list[Value]) -> Value | None:
        """1 where the node is true and 0 elsewhere; None if it has no such form."""
        if not all(map(self._builder.is_integral, arguments)):
            return None
        first, rest = arguments[0], arguments[1:]
        match node:
            case logical.NotExpression():
                return _negated(first)
            case logical.AndExpression():
                return self._all(arguments)
            case logical.OrExpression():
                return self._at_most(1.0, total(arguments))
            case logical.ImplicationExpression():
                return self._at_most(first, rest[0])
            case logical.EquivalenceExpression() | relational.EqualityExpression():
                return self._equal(first, rest[0])
            case logical.XorExpression() | relational.NotEqualExpression():
                return _negated(self._equal(first, rest[0]))
            case logical.ExactlyExpression():
                return self._equal(first, total(rest))
            case logical.AtMostExpression():
                return self._at_most(total(rest), first)
            case logical.AtLeastExpression():
                return self._at_most(first, total(rest))
            case logical.AllDifferentExpression():
                return self._all([_negated(self._equal(*p)) for p in combinations(arguments, 2)])
            case relational.InequalityExpression():
                return self._at_most(first, rest[0], node.strict)
            case relational.RangedExpression():
                steps = zip(arguments, rest, node.strict, strict=False)
                return self._all([self._at_most(*step) for step in steps])
        return None

    def _all(self, truths: list[Value]) -> Value:
        return self._at_most(float(len(truths)), total(truths))

    def _equal(self, left: Value, right: Value) -> Value:
        # At least one of the two holds, so their sum less 1 is 0 or 1.
        return total((self._at_most(left, right), self._at_most(right, left), -1.0))

    def _at_most(self, left: Value, right: Value, strictly: bool = False) -> Value:
        builder = self._builder
        slack = total((difference(right, left), -float(strictly)))
        low, high = builder.range_of(slack)
        if low >= 0 or high < 0:
            return float(low >= 0)
        start = builder.start_of(slack)
        truth = builder.binary("truth", start if math.isnan(start) else float(start >= 0))
        builder.require(slack, 0.0, math.inf, truth)
        builder.require(slack, -math.inf, -1.0, _negated(truth))
        return truth


def _negated(truth: Value) -> Value:
    return difference(1.0, truth)
