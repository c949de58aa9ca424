"""A sufficient test for convexity, by the usual rules of composition."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_fixed, polynomial_degree

from pyomo_sonc.plugins.decomposition.convexity import shapes
from pyomo_sonc.plugins.decomposition.convexity.perspectives import NoPerspective, Ratios
from pyomo_sonc.plugins.decomposition.convexity.quadratics import is_semidefinite
from pyomo_sonc.plugins.decomposition.convexity.shapes import Shape

Term = tuple[float, Any]
"""A weight and an expression."""


def convex_parts(
    expression: Any, sign: float = 1.0, *, is_assumed: bool = False
) -> tuple[Any, list[tuple[Any, float]]] | None:
    """`sign` times the expression as an affine part and convex parts, each with a lower bound.

    None unless they are proved convex within the variables' bounds, or the whole `is_assumed` so.
    """
    try:
        offset, terms = _terms(expression, sign)
        affine = offset + _sum([term for term in terms if polynomial_degree(term[1]) == 1])
        curved = [term for term in terms if polynomial_degree(term[1]) != 1]
        parts = _Prover().parts(curved)
    except (ArithmeticError, RecursionError, ValueError):  # the last where a constant has no value
        return (0.0, [(sign * expression, -math.inf)]) if is_assumed else None
    if all(shape.is_convex for _, shape in parts):
        return affine, [(_sum(group), shape.low) for group, shape in parts]
    return (affine, [(_sum(curved), -math.inf)]) if is_assumed else None


class _Prover:
    """Finds each node's shape once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Shape]] = {}  # holding a node keeps its id its own

    def shape(self, node: Any) -> Shape:
        offset, terms = _terms(node, 1.0)
        shape = shapes.total([shapes.constant(offset), *(part for _, part in self.parts(terms))])
        may_gain = shape.is_convex and shape.convex_power > 0.5 and polynomial_degree(node) == 2
        if may_gain and is_semidefinite(node, with_affine_part=True):  # the square of a norm
            return replace(shape, low=max(shape.low, 0.0), convex_power=0.5).completed()
        return shape

    def parts(self, terms: list[Term]) -> list[tuple[list[Term], Shape]]:
        """Each term by itself, but x * y has a curvature only beside x**2 and y**2."""
        squares: list[tuple[list[Term], Shape]] = []
        others: list[tuple[list[Term], Shape]] = []
        for weight, node in terms:
            if id(node) not in self._known:
                self._known[id(node)] = node, self._term(node)
            part = [(weight, node)], self._known[id(node)][1].scaled(weight)
            (squares if polynomial_degree(node) == 2 else others).append(part)
        joint = shapes.total([shape for _, shape in squares])
        if joint.is_convex or joint.is_concave:
            return squares + others
        group = [term for (term,), _ in squares]
        form = _sum(group)
        joint = replace(joint, is_convex=is_semidefinite(form), is_concave=is_semidefinite(-form))
        return [(group, joint.completed()), *others]

    def _term(self, node: Any) -> Shape:
        if node.is_variable_type():
            low, high = node.bounds
            return shapes.affine(
                -math.inf if low is None else float(low), math.inf if high is None else float(high)
            )
        if isinstance(node, numeric.ProductExpression):
            return self._product(*node.args)
        if isinstance(node, numeric.DivisionExpression):
            top, bottom = node.args
            if is_fixed(top):
                return shapes.power(self.shape(bottom), -1.0).scaled(float(pyo.value(top)))
            return self._product(top, 1 / bottom)
        if isinstance(node, numeric.PowExpression):
            return self._power(*node.args)
        if isinstance(node, numeric.MaxExpression | numeric.MinExpression):
            sign = 1.0 if isinstance(node, numeric.MaxExpression) else -1.0
            return shapes.maximum([self.shape(a).scaled(sign) for a in node.args]).scaled(sign)
        if isinstance(node, numeric.UnaryFunctionExpression):
            return _function(node.getname(), self.shape(node.args[0]))
        return Shape()

    def _power(self, base: Any, exponent: Any) -> Shape:
        if is_fixed(exponent):
            return shapes.power(self.shape(base), float(pyo.value(exponent)))
        own = self.shape(base)
        if own.low < 0 or (own.low == 0 and base is not exponent):  # 0**y jumps at y = 0
            return Shape()
        return shapes.function("exp", self.shape(exponent * pyo.log(base)))

    def _product(self, left: Any, right: Any) -> Shape:
        shape = shapes.product(self.shape(left), self.shape(right))
        for scale, other in ((left, right), (right, left)):
            may_be_perspective = polynomial_degree(scale) == 1 and polynomial_degree(other) != 1
            if may_be_perspective and not (shape.is_convex or shape.is_concave):
                with suppress(NoPerspective):
                    inner = self._perspective(scale, other)
                    shape = replace(shape, is_convex=inner.is_convex, is_concave=inner.is_concave)
        return shape.completed()

    def _perspective(self, scale: Any, other: Any) -> Shape:
        """A shape with the curvature of their product."""
        own = self.shape(scale)
        if own.low < 0 < own.high or own.low == own.high:
            raise NoPerspective
        sign = 1.0 if own.low >= 0 else -1.0
        return self.shape(Ratios(sign * scale, self.shape).rewritten(other)).scaled(sign)


def _function(name: str, argument: Shape) -> Shape:
    from pyomo_sonc.algebra.functions.registry import CODES

    if name == "abs":
        return shapes.magnitude(argument)
    if name == "sqrt":
        return shapes.power(argument, 0.5)
    if name == "log10":
        return shapes.function("log", argument).scaled(1 / math.log(10))
    return shapes.function(name, argument) if name in CODES else Shape()


def _terms(expression: Any, factor: float) -> tuple[float, list[Term]]:
    """The expression as a constant and a weighted sum."""
    offset, terms, pending = 0.0, [], [(factor, expression)]
    while pending:
        weight, node = pending.pop()
        if weight == 0:
            continue
        if isinstance(node, numeric.SumExpression):
            pending += [(weight, argument) for argument in reversed(node.args)]
        elif isinstance(node, numeric.NegationExpression):
            pending.append((-weight, node.args[0]))
        elif isinstance(node, numeric.ProductExpression) and any(map(is_fixed, node.args)):
            constant, other = node.args if is_fixed(node.args[0]) else node.args[::-1]
            pending.append((weight * pyo.value(constant), other))
        elif isinstance(node, numeric.DivisionExpression) and is_fixed(node.args[1]):
            pending.append((weight / pyo.value(node.args[1]), node.args[0]))
        elif is_fixed(node):
            offset += weight * pyo.value(node)
        elif node.is_named_expression_type():
            pending.append((weight, node.expr))
        else:
            terms.append((weight, node))
    return offset, terms


def _sum(terms: list[Term]) -> Any:
    return pyo.quicksum(weight * node for weight, node in terms)
