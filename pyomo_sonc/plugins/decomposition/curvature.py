"""A sufficient test for convexity, by the usual rules of composition."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr.numvalue import is_fixed
from pyomo.repn import generate_standard_repn

_ROUNDING = 1e-14  # of an eigenvalue, as a share of the largest
_MOST_COUPLED = 1500  # variables in products; their eigenvalues take cubic time


def is_convex_constraint(constraint: Any) -> bool:
    """Whether the tangents to its body are proved to cut off no feasible point."""
    sides = ((1.0, constraint.has_ub()), (-1.0, constraint.has_lb()))
    return all(is_convex(constraint.body, sign) for sign, is_there in sides if is_there)


def is_convex(expression: Any, sign: float = 1.0) -> bool:
    """Whether `sign` times the expression is proved convex within its variables' bounds."""
    try:
        return _is_convex(expression, sign)
    except (ArithmeticError, RecursionError):  # Pyomo's interval arithmetic can overflow
        return False


def _is_convex(expression: Any, sign: float) -> bool:
    terms = _terms(expression, sign)
    # A square is convex by itself, but x * y only beside x**2 and y**2.
    quadratic = [(factor, term) for factor, term in terms if term.polynomial_degree() == 2]
    others = [(factor, term) for factor, term in terms if term.polynomial_degree() not in (1, 2)]
    return _is_convex_quadratic(sum(factor * term for factor, term in quadratic)) and all(
        _is_convex_term(term, math.copysign(1.0, factor)) for factor, term in others
    )


def _terms(node: Any, factor: float) -> list[tuple[float, Any]]:
    """The expression as a weighted sum, without its constants."""
    if is_fixed(node) or factor == 0:
        return []
    if node.is_named_expression_type():
        return _terms(node.expr, factor)
    if isinstance(node, numeric.SumExpression):
        return [term for argument in node.args for term in _terms(argument, factor)]
    if isinstance(node, numeric.NegationExpression):
        return _terms(node.args[0], -factor)
    if isinstance(node, numeric.ProductExpression):
        for constant, other in (node.args, node.args[::-1]):
            if is_fixed(constant):
                return _terms(other, factor * pyo.value(constant))
    if isinstance(node, numeric.DivisionExpression) and is_fixed(node.args[1]):
        return _terms(node.args[0], factor / pyo.value(node.args[1]))
    return [(factor, node)]


def _is_convex_quadratic(expression: Any) -> bool:
    form = generate_standard_repn(expression, quadratic=True)
    if form.nonlinear_expr is not None:
        return False
    coupled = {id(v): None for a, b in form.quadratic_vars if a is not b for v in (a, b)}
    if len(coupled) > _MOST_COUPLED:
        return False
    places = {key: place for place, key in enumerate(coupled)}
    matrix = np.zeros((len(places), len(places)))
    for (a, b), coefficient in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        if id(a) in places:
            matrix[places[id(a)], places[id(b)]] += coefficient
        elif coefficient < 0:
            return False
    matrix += matrix.T
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    # On a unit diagonal, a small variable's negative curvature cannot hide behind a large one.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues = np.linalg.eigvalsh(matrix * scale * scale[:, None])
    return bool(eigenvalues.min(initial=0.0) >= -_ROUNDING * eigenvalues.max(initial=0.0))


def _is_convex_term(node: Any, sign: float) -> bool:
    if isinstance(node, numeric.PowExpression) and is_fixed(node.args[1]):
        return _is_convex_power(node.args[0], pyo.value(node.args[1]), sign)
    if isinstance(node, numeric.DivisionExpression) and is_fixed(node.args[0]):
        return _is_convex_power(node.args[1], -1.0, sign * pyo.value(node.args[0]))
    if isinstance(node, numeric.UnaryFunctionExpression):
        argument = node.args[0]
        if node.getname() == "sqrt":
            return _is_convex_power(argument, 0.5, sign)
        return node.getname() == "abs" and sign > 0 and argument.polynomial_degree() == 1
    return False


def _is_convex_power(base: Any, exponent: float, sign: float) -> bool:
    if exponent in (0, 1) or sign == 0:
        return exponent != 1 or _is_convex(base, sign)
    bend = -1.0 if 0 < exponent < 1 else 1.0
    if bend * sign < 0:
        return False
    if exponent > 0 and exponent % 2 == 0 and base.polynomial_degree() == 1:
        return True
    low, _ = compute_bounds_on_expr(base)
    # On a base that is not negative, the power rises if its exponent is positive.
    return low is not None and low >= 0 and _is_convex(base, math.copysign(1.0, exponent * sign))
