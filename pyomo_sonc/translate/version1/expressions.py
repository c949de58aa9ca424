"""Version 1's reading of an expression, with the auxiliary columns that it made on the way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations
from typing import Any

from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational

from pyomo_sonc.translate.version1.arithmetic import (
    Part,
    Single,
    difference,
    magnitude_range,
    product_range,
    reciprocal_range,
    scaled,
    simplified,
    terms_of,
    total,
)
from pyomo_sonc.translate.version1.table import Table

_HIGHEST_INDEX = 10_000  # of a root; a longer decimal took two in turn


class GuardedReader:
    """Reads the expressions that apply where `guard` is 1. Others raise ValueError."""

    def __init__(self, table: Table, guard: Part) -> None:
        self._table, self._guard = table, guard
        self._done: dict[int, tuple[Any, Part]] = {}
        self._auxiliaries: dict[Any, Single] = {}

    def __call__(self, expression: Any) -> Part:
        stack: list[tuple[Any, Iterator[Any], list[Part]]] = [(None, iter((expression,)), [])]
        while True:
            node, pending, results = stack[-1]
            for child in pending:
                if not (hasattr(child, "is_expression_type") and child.is_expression_type()):
                    results.append(self._leaf(child))
                elif id(child) in self._done:
                    results.append(simplified(self._done[id(child)][1]))
                else:
                    arguments = child.args
                    if isinstance(child, numeric.Expr_ifExpression):
                        arguments = [arguments[1 if _number(self(arguments[0])) else 2]]
                    stack.append((child, iter(arguments), []))
                    break
            else:
                stack.pop()
                if not stack:
                    return results[0]
                self._done[id(node)] = node, self._combined(node, results)
                stack[-1][2].append(self._done[id(node)][1])

    def _leaf(self, node: Any) -> Any:
        if hasattr(node, "is_variable_type") and node.is_variable_type():
            self._table.uses.add((self._table.value_of(node), self._guard))
            return self._table.value_of(node)
        value = node() if callable(node) else node
        return value if isinstance(value, str) else float(value)

    def _combined(self, node: Any, arguments: list[Part]) -> Part:
        if node.is_named_expression_type() or isinstance(node, numeric.Expr_ifExpression):
            return arguments[0]
        match node:
            case numeric.SumExpression() | logical.CountIfExpression():
                return total(*arguments)
            case numeric.ProductExpression():
                return self._table.product(*arguments)
            case numeric.NegationExpression():
                return scaled(arguments[0], -1.0)
            case numeric.DivisionExpression():
                top, bottom = arguments
                if isinstance(bottom, float) and not isinstance(top, float):
                    return scaled(top, 1 / bottom)
                return self._quotient(top, bottom)
        return self._function(node, [simplified(argument) for argument in arguments])

    def _function(self, node: Any, arguments: list[Part]) -> Part:
        if all(isinstance(argument, float | str) for argument in arguments):
            is_xor = isinstance(node, logical.XorExpression)
            return float(node._apply_operation([*map(bool, arguments)] if is_xor else arguments))
        first, *rest = arguments
        match node:
            case numeric.PowExpression():
                if (exponent := _number(rest[0])) in (0, 1):
                    return first if exponent else 1.0
                return self._power(first, _fraction(exponent))
            case numeric.MaxExpression() | numeric.MinExpression():
                sign = 1.0 if isinstance(node, numeric.MaxExpression) else -1.0
                for other in rest:
                    distance = self._magnitude(difference(first, other))
                    first = simplified(scaled(total(first, other, scaled(distance, sign)), 0.5))
                return first
            case numeric.UnaryFunctionExpression() if node.getname() == "abs":
                return self._magnitude(first)
            case numeric.UnaryFunctionExpression() if node.getname() == "sqrt":
                return self._power(first, Fraction(1, 2))
        return self._truth(node, arguments)

    def _power(self, base: Part, exponent: Fraction) -> Part:
        table = self._table
        if exponent < 0:
            return self._quotient(1.0, self._power(base, -exponent))
        if exponent.denominator == 1:
            return table.single(base).raised(exponent.numerator)
        if exponent > 1 and exponent.numerator > _HIGHEST_INDEX:
            whole = table.single(base).raised(math.floor(exponent))
            return table.product(whole, self._power(base, exponent % 1))
        index = exponent.denominator if exponent.denominator <= _HIGHEST_INDEX else 1000
        root = self._root(base, index)
        steps, rest = divmod(exponent * index, 1)
        remainder = self._power(root, rest) if rest else 1.0
        return table.product(root.raised(steps), remainder) if steps else remainder

    def _root(self, base: Part, index: int) -> Single:
        table, key = self._table, ("root", _key(base), index)
        if key not in self._auxiliaries:
            low, high = (max(end, 0.0) ** (1 / index) for end in table.range_of(base))
            root = table.column((low * (1 - 1e-13), high * (1 + 1e-13)), False)
            table.require(difference(root.raised(index), base), 0.0, 0.0, self._guard)
            if table.range_of(base)[0] < 0:
                table.require(base, 0.0, math.inf, self._guard)
            table.root_bases.append(terms_of(base))
            self._auxiliaries[key] = root
        return self._auxiliaries[key]

    def _quotient(self, top: Part, bottom: Part) -> Part:
        top, bottom = simplified(top), simplified(bottom)
        if isinstance(bottom, float):
            return top / bottom if isinstance(top, float) else scaled(top, 1 / bottom)
        if isinstance(top, float) and top != 1:
            return scaled(self._quotient(1.0, bottom), top)
        table, key = self._table, ("ratio", _key(top), _key(bottom))
        if key not in self._auxiliaries:
            tops, bottoms = table.range_of(top), table.range_of(bottom)
            ratio = table.column(product_range(tops, reciprocal_range(bottoms)), False)
            table.require(difference(table.product(ratio, bottom), top), 0.0, 0.0, self._guard)
            if tops[0] <= 0 <= tops[1] and bottoms[0] <= 0 <= bottoms[1]:
                self._quotient(1.0, bottom)
            self._auxiliaries[key] = ratio
        return self._auxiliaries[key]

    def _magnitude(self, value: Part) -> Part:
        table, (low, high) = self._table, self._table.range_of(value)
        if low >= 0 or high <= 0:
            return value if low >= 0 else scaled(value, -1.0)
        key = frozenset((_key(value), _key(scaled(value, -1.0))))
        if key not in self._auxiliaries:
            size, is_positive = table.column(magnitude_range((low, high)), False), table.column()
            for sign, guard in ((1.0, is_positive), (-1.0, difference(1.0, is_positive))):
                excess = difference(size, scaled(value, sign))
                table.require(excess, 0.0, math.inf)
                table.require(excess, -math.inf, 0.0, guard)
            self._auxiliaries[key] = size
        return self._auxiliaries[key]

    def _truth(self, node: Any, arguments: list[Part]) -> Part:
        first, *rest = arguments
        match node:
            case logical.NotExpression():
                return difference(1.0, first)
            case logical.AndExpression():
                return self._all(arguments)
            case logical.OrExpression():
                return self._at_most(1.0, total(*arguments))
            case logical.ImplicationExpression():
                return self._at_most(first, rest[0])
            case logical.EquivalenceExpression() | relational.EqualityExpression():
                return self._equal(first, rest[0])
            case logical.XorExpression() | relational.NotEqualExpression():
                return difference(1.0, self._equal(first, rest[0]))
            case logical.ExactlyExpression():
                return self._equal(first, total(*rest))
            case logical.AtMostExpression():
                return self._at_most(total(*rest), first)
            case logical.AtLeastExpression():
                return self._at_most(first, total(*rest))
            case logical.AllDifferentExpression():
                pairs = combinations(arguments, 2)
                return self._all([difference(1.0, self._equal(*pair)) for pair in pairs])
            case relational.InequalityExpression():
                return self._at_most(first, rest[0], node.strict)
            case relational.RangedExpression():
                return self._all([*map(self._at_most, arguments, rest, node.strict)])
        raise ValueError(f"version 1 had no {node.getname()}")

    def _all(self, truths: list[Part]) -> Part:
        return self._at_most(float(len(truths)), total(*truths))

    def _equal(self, left: Part, right: Part) -> Part:
        return total(self._at_most(left, right), self._at_most(right, left), -1.0)

    def _at_most(self, left: Part, right: Part, strictly: bool = False) -> Part:
        slack = total(difference(right, left), -float(strictly))
        low, high = self._table.range_of(slack)
        if low >= 0 or high < 0:
            return float(low >= 0)
        truth = self._table.column()
        self._table.require(slack, 0.0, math.inf, truth)
        self._table.require(slack, -math.inf, -1.0, difference(1.0, truth))
        return truth


def _key(value: Part) -> Any:
    return frozenset(terms_of(value).items())


def _number(value: Part) -> float:
    if not isinstance(value, float):
        raise ValueError("version 1 needed a fixed exponent or condition")
    return value


def _fraction(exponent: float) -> Fraction:
    exact = Fraction(exponent)
    for fraction in (exact.limit_denominator(_HIGHEST_INDEX), round(exact, 6)):
        if fraction and abs(float(fraction) - exponent) <= 8 * math.ulp(exponent):
            return fraction
    raise ValueError("version 1 needed an exponent that is a simple fraction")
