"""Writes s * e as a perspective s * g(a / s, b / s, ...), which has the curvature of g."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_fixed, polynomial_degree
from pyomo.repn import generate_standard_repn

from pyomo_sonc.plugins.decomposition.convexity import shapes

_ROUNDING = 1e-15  # of a coefficient, after it is scaled
_ONE = 0  # the constant's key, which is no variable's id


class NoPerspective(Exception):
    """A variable occurs in some other way than in a ratio to the scale."""


class Ratios:
    """A new variable for each ratio of an affine expression to `scale`, which is not negative.

    The scale itself is 1 / (1 / s), so x * log(x) and x * log(x / y) are perspectives too.
    """

    def __init__(self, scale: Any, shape_of: Callable[[Any], shapes.Shape]) -> None:
        self._scale, self._shape_of = _coefficients(scale), shape_of
        self._reciprocal = shapes.power(shape_of(scale), -1.0)
        self._variables: dict[frozenset[tuple[int, float]], Any] = {}

    def rewritten(self, node: Any) -> Any:
        """The expression in the new variables alone."""
        if is_fixed(node):
            return pyo.value(node)
        if node.is_named_expression_type():
            return self.rewritten(node.expr)
        if polynomial_degree(node) == 1:
            factor, rest = self._split(node)
            if not factor:
                raise NoPerspective
            return factor / self._ratio(1.0) + rest
        if isinstance(node, numeric.DivisionExpression) and all(map(_is_affine, node.args)):
            top, bottom = node.args
            for own, other, exponent in ((bottom, top, 1), (top, bottom, -1)):
                factor, rest = self._split(own)
                if factor and not rest:
                    return (self._ratio(other) / factor) ** exponent
        if isinstance(node, numeric.SumExpression):  # its affine terms may partly cancel
            curved = [self.rewritten(term) for term in node.args if not _is_affine(term)]
            return sum(curved) + self.rewritten(sum(filter(_is_affine, node.args)))
        return node.create_node_with_local_data(tuple(map(self.rewritten, node.args)))

    def _split(self, affine: Any) -> tuple[float, float]:
        """k and c where it is k * scale + c; k is 0 where it is not."""
        own, scale = _coefficients(affine), self._scale
        factors = [own[key] / scale[key] for key in own if key != _ONE and key in scale]
        if own.keys() != scale.keys() or not factors:
            return 0.0, 0.0
        if not all(math.isclose(factor, factors[0], rel_tol=_ROUNDING) for factor in factors):
            return 0.0, 0.0
        shift = factors[0] * scale[_ONE]
        is_multiple = math.isclose(own[_ONE], shift, rel_tol=_ROUNDING)
        return factors[0], 0.0 if is_multiple else own[_ONE] - shift

    def _ratio(self, affine: Any) -> Any:
        key = frozenset(_coefficients(affine).items())
        if key not in self._variables:
            shape = shapes.product(self._shape_of(affine), self._reciprocal)
            ends = tuple(end if math.isfinite(end) else None for end in (shape.low, shape.high))
            self._variables[key] = variable = pyo.Var(bounds=ends)
            variable.construct()
        return self._variables[key]


def _is_affine(node: Any) -> bool:
    return polynomial_degree(node) in (0, 1)


def _coefficients(affine: Any) -> dict[int, float]:
    form = generate_standard_repn(affine)
    if not form.is_linear():
        raise NoPerspective
    pairs = zip(form.linear_vars, form.linear_coefs, strict=True)
    return {_ONE: form.constant} | {id(v): coefficient for v, coefficient in pairs if coefficient}
