"""Reads Pyomo's algebraic and logical expressions as polynomials in symbols."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import logical_expr as logic
from pyomo.core.expr import numeric_expr as numeric

from pyomo_sonc.proof.checker.tree.statement import Guard, Uncertain
from pyomo_sonc.translate.exact.arithmetic import (
    NoRule,
    as_constant,
    constant,
    difference,
    log_of_constant,
    negated,
    read_number,
    total,
)
from pyomo_sonc.translate.exact.symbols import Symbols

_TRUE = constant(1)
_COUNTS = (logic.ExactlyExpression, logic.AtLeastExpression, logic.AtMostExpression)


class ExactReader:
    """Reads the expressions that apply under one guard. A truth value is 0 or 1."""

    def __init__(self, symbols: Symbols, guard: Guard, watch: Callable[[], None]) -> None:
        self._symbols, self._guard, self._watch = symbols, guard, watch
        # Holding the node keeps its id from being reused.
        self._done: dict[int, tuple[Any, Uncertain]] = {}

    def __call__(self, expression: Any) -> Uncertain:
        """Each node is entered once, and without recursion."""
        pending = [expression] if _is_operator(expression) else []
        while pending:
            node = pending[-1]
            if id(node) not in self._done:
                self._watch()
                arguments = self._arguments(node)
                if unread := [a for a in arguments if _is_operator(a) and id(a) not in self._done]:
                    pending += reversed(unread)
                    continue
                self._done[id(node)] = node, self._combined(node, list(map(self._read, arguments)))
            pending.pop()
        return self._read(expression)

    def conditions(self, expression: Any) -> Iterator[tuple[Uncertain, bool]]:
        """For a statement that is true: polynomials that are >= 0, or = 0 if so marked."""
        pending, opened = [expression], set()
        while pending:
            node = pending.pop()
            if isinstance(node, logic.AndExpression):
                pending += () if id(node) in opened else reversed(node.args)
                opened.add(id(node))
            elif isinstance(node, logic.OrExpression):
                yield difference(total(map(self, node.args)), _TRUE), False
            elif isinstance(node, logic.ImplicationExpression | logic.EquivalenceExpression):
                given, then = map(self, node.args)
                yield difference(then, given), isinstance(node, logic.EquivalenceExpression)
            elif isinstance(node, _COUNTS):
                excess = difference(total(map(self, node.args[1:])), self(node.args[0]))
                is_most = isinstance(node, logic.AtMostExpression)
                yield negated(excess) if is_most else excess, isinstance(node, _COUNTS[0])
            else:
                yield difference(self(node), _TRUE), False

    def _arguments(self, node: Any) -> Sequence[Any]:
        if not isinstance(node, numeric.Expr_ifExpression):
            return node.args
        if not pyo.is_fixed(node.args[0]):
            raise NoRule("Expr_if")
        holds = read_number(_evaluated(node.args[0]))[0]
        return [node.args[1 if holds else 2]]

    def _read(self, node: Any) -> Uncertain:
        if _is_operator(node):
            return self._done[id(node)][1]
        if hasattr(node, "is_variable_type") and node.is_variable_type():
            return self._symbols.variable(node)
        return constant(*read_number(_evaluated(node)))

    def _combined(self, node: Any, parts: list[Uncertain]) -> Uncertain:
        symbols, guard = self._symbols, self._guard
        if node.is_named_expression_type() or isinstance(node, numeric.Expr_ifExpression):
            return parts[0]
        if isinstance(node, numeric.SumExpression | logic.CountIfExpression):
            return total(parts)
        if isinstance(node, numeric.NegationExpression):
            return negated(parts[0])
        if isinstance(node, numeric.ProductExpression | logic.AndExpression):
            return reduce(self._product, parts)
        if isinstance(node, numeric.DivisionExpression):
            return self._product(parts[0], symbols.inverse(parts[1], guard))
        if isinstance(node, numeric.PowExpression) and _is_whole(parts[1]):
            return symbols.power(parts[0], parts[1], guard)
        if all(map(as_constant, parts)) and pyo.is_fixed(node):
            return _folded(node, parts)
        if isinstance(node, numeric.PowExpression):
            return symbols.power(parts[0], parts[1], guard)
        if isinstance(node, numeric.UnaryFunctionExpression):
            return self._function(node.getname(), parts[0])
        return self._connective(node, parts)

    def _function(self, name: str, argument: Uncertain) -> Uncertain:
        symbols, guard = self._symbols, self._guard
        if name in ("exp", "log", "abs"):
            return symbols.call(name, argument, guard)
        if name == "sqrt":
            return symbols.power(argument, constant(Fraction(1, 2)), guard)
        if name == "log10":
            scale = symbols.inverse(log_of_constant(Fraction(10), Fraction(0)), guard)
            return self._product(scale, symbols.call("log", argument, guard))
        raise NoRule(name)

    def _connective(self, node: Any, parts: list[Uncertain]) -> Uncertain:
        if isinstance(node, logic.NotExpression):
            return _not(parts[0])
        if isinstance(node, logic.OrExpression):
            return _not(reduce(self._product, map(_not, parts)))
        if isinstance(node, logic.ImplicationExpression):
            return _not(self._product(parts[0], _not(parts[1])))
        if isinstance(node, logic.XorExpression | logic.EquivalenceExpression):
            both = self._product(*parts)
            one = difference(total(parts), total((both, both)))
            return one if isinstance(node, logic.XorExpression) else _not(one)
        if isinstance(node, _COUNTS) and (wanted := as_constant(parts[0])) and not wanted[1]:
            return self._count(node, wanted[0], parts[1:])
        raise NoRule(node.getname())

    def _count(self, node: Any, wanted: Fraction, truths: list[Uncertain]) -> Uncertain:
        exact = [_TRUE]  # whether 0, 1, 2 ... of the truths so far hold
        for truth in truths:
            self._watch()
            stay = [self._product(count, _not(truth)) for count in exact]
            rise = [self._product(count, truth) for count in exact]
            exact = [stay[0], *map(total, zip(stay[1:], rise, strict=False)), rise[-1]]
        below, above = (not isinstance(node, (_COUNTS[0], kind)) for kind in _COUNTS[1:])
        return total(
            count
            for k, count in enumerate(exact)
            if k == wanted or (below if k < wanted else above)
        )

    def _product(self, left: Uncertain, right: Uncertain) -> Uncertain:
        return self._symbols.product(left, right, self._guard)


def _folded(node: Any, arguments: list[Uncertain]) -> Uncertain:
    """Pyomo's value, with a doubt that covers its arguments' doubt and rounding: cos(π/2) is 0."""
    value, doubt = read_number(_evaluated(node))
    is_function = isinstance(node, numeric.PowExpression | numeric.UnaryFunctionExpression)
    if is_function and node.getname() not in ("floor", "ceil"):  # these round as Pyomo does
        with suppress(OverflowError):
            for corner in product(*map(_floats_around, arguments)):
                with suppress(NoRule):  # past the edge of the domain
                    other, _ = read_number(_evaluated(node.create_node_with_local_data(corner)))
                    doubt = max(doubt, abs(other - value))
    return constant(value, doubt)


def _floats_around(number: Uncertain) -> Iterator[float]:
    value, doubt = (part.get((), Fraction(0)) for part in number)
    yield float(value)
    for end in value - doubt, value + doubt:
        near = float(end)
        yield near if near == end else math.nextafter(near, math.inf if end > near else -math.inf)
        yield near


def _not(truth: Uncertain) -> Uncertain:
    return difference(_TRUE, truth)


def _is_whole(exponent: Uncertain) -> bool:
    known = as_constant(exponent)
    return known is not None and not known[1] and known[0].denominator == 1


def _is_operator(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _evaluated(node: Any) -> Any:
    try:
        return pyo.value(node, exception=False) if hasattr(node, "is_fixed") else node
    except (ArithmeticError, ValueError, TypeError):
        raise NoRule("a constant that has no value") from None
