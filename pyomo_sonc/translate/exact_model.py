"""Expand a Pyomo model in rational arithmetic, independently of the walker that solvers use.

Every float is taken at its exact binary value. Variable bounds, constraint sides and irrational
functions of constants are the floats that Pyomo evaluates them to.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_sonc.errors import ModelError
from pyomo_sonc.proof.checker.model import (
    ExactConstraint,
    ExactModel,
    ExactPolynomial,
    Exponential,
    Powers,
    Sides,
    bit_length,
    product,
    raised,
)
from pyomo_sonc.support.deadline import Deadline, OutOfTime
from pyomo_sonc.translate.components import is_conditional, is_cut_block

_PAIR_LIMIT = 500_000  # a few seconds of products of fractions
_POWER_BITS_LIMIT = 200_000  # the longest number that the checker works with
_ONE = Fraction(1)


class ExactExpander(StreamBasedExpressionVisitor):
    """Expands expressions, and keeps the unfixed variables that it meets, by name.

    With `signomials`, it also takes any power of a single term, and exponentials of linear sums.
    """

    def __init__(self, deadline: Deadline | None = None, signomials: bool = False) -> None:
        super().__init__()
        self.variables: dict[str, Any] = {}
        self.exponentials: dict[str, Exponential] = {}
        self.poles: set[str] = set()
        self.nonnegative: set[str] = set()
        """The variables that a root's domain keeps so."""
        self._takes_signomials = signomials
        self._kind = "signomial" if signomials else "polynomial"
        self._deadline = deadline or Deadline()
        self._monomials: dict[int, Powers] = {}
        self._named: dict[int, ExactPolynomial] = {}

    def expand(self, expression: Any) -> ExactPolynomial:
        return self.walk_expression(expression)

    def initializeWalker(self, expression: Any) -> tuple[bool, ExactPolynomial | None]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _: Any, child: Any, __: int) -> tuple[bool, ExactPolynomial | None]:
        if type(child) is nodes.PowExpression and (powers := self._variable_power(*child.args)):
            return False, {powers: _ONE}
        if type(child) in native_types or isinstance(child, numbers.Number):
            return False, _constant(child)
        if isinstance(child, nodes.Expr_ifExpression):
            condition, if_true, if_false = child.args
            if not pyo.is_fixed(condition):
                raise ModelError(f"{child} is not a {self._kind}")
            return False, self.expand(if_true if _evaluated(condition) else if_false)
        if id(child) in self._named:
            return False, self._named[id(child)]
        if child.is_expression_type():
            return True, None
        if child.is_variable_type() and not child.fixed:
            return False, {self._monomial(child): _ONE}
        return False, _constant(_evaluated(child))

    def exitNode(self, node: Any, parts: list[ExactPolynomial]) -> ExactPolynomial:
        if node.is_named_expression_type():
            return self._named.setdefault(id(node), parts[0])
        if self._deadline.expired():
            raise OutOfTime
        if isinstance(node, nodes.SumExpression):
            return _sum(parts)
        if isinstance(node, nodes.NegationExpression):
            return {powers: -c for powers, c in parts[0].items()}
        if isinstance(node, nodes.ProductExpression):
            return self._product(*parts)
        if isinstance(node, nodes.DivisionExpression) and (divisor := _value(parts[1])):
            return self._product(parts[0], {(): 1 / divisor})
        if isinstance(node, nodes.PowExpression) and (power := self._power(*parts)) is not None:
            return power
        values = [_value(part) for part in parts]
        if None in values:
            if self._takes_signomials and (found := self._signomial(node, parts)) is not None:
                return found
            raise ModelError(f"{str(node)[:200]} is not a {self._kind}")
        try:
            return _constant(node._apply_operation([float(v or 0) for v in values]))
        except (ArithmeticError, ValueError, TypeError) as error:
            raise ModelError(f"{str(node)[:200]} has no value: {error}") from error

    def _signomial(self, node: Any, parts: list[ExactPolynomial]) -> ExactPolynomial | None:
        if isinstance(node, nodes.DivisionExpression):
            inverse = self._real_power(parts[1], Fraction(-1))
            return None if inverse is None else self._product(parts[0], inverse)
        if isinstance(node, nodes.PowExpression):
            base, exponent = map(_value, parts)
            if exponent is not None:
                return self._real_power(parts[0], exponent)
            return self._exponential(base, parts[1]) if base is not None and base > 0 else None
        function = node.getname() if type(node) is nodes.UnaryFunctionExpression else None
        if function == "sqrt":
            return self._real_power(parts[0], Fraction(1, 2))
        return self._exponential(None, parts[0]) if function == "exp" else None

    def _real_power(self, base: ExactPolynomial, exponent: Fraction) -> ExactPolynomial | None:
        """The power of a single term, unless a factor's sign stands in the way."""
        if len(base) != 1:
            return None
        ((powers, coefficient),) = base.items()
        names = [name for name, _ in powers if name not in self.exponentials]
        if exponent < 0:
            self.poles.update(names)
        if exponent.denominator == 1:
            inverse = {raised(powers, -1): 1 / coefficient}
            return self._power(inverse, {(): -exponent})
        if coefficient > 0 and len(powers) == 1 and powers[0][1] % 2:
            self.nonnegative.update(names)
        if coefficient < 0 or not all(map(self._is_nonnegative, names)):
            return None
        if coefficient != 1:
            powers = product(powers, ((self._named_as(Exponential(coefficient, None)), 1),))
        return {raised(powers, exponent): _ONE}

    def _is_nonnegative(self, name: str) -> bool:
        lower = _bounds(self.variables[name])[0]
        return name in self.nonnegative or (lower is not None and lower >= 0)

    def _exponential(
        self, base: Fraction | None, linear: ExactPolynomial
    ) -> ExactPolynomial | None:
        factors = []
        for powers, coefficient in linear.items():
            if powers and (
                len(powers) > 1 or powers[0][1] != 1 or powers[0][0] in self.exponentials
            ):
                return None
            exponential = Exponential(base, powers[0][0] if powers else None)
            factors.append((self._named_as(exponential), coefficient))
        return {() if base == 1 else tuple(sorted(factors)): _ONE}

    def _named_as(self, exponential: Exponential) -> str:
        name = exponential.name
        if self.exponentials.setdefault(name, exponential) != exponential or name in self.variables:
            raise ModelError(f"two different things are both named {name!r}")
        return name

    def _variable_power(self, base: Any, exponent: Any) -> Powers:
        """A short cut for the commonest node; empty where it does not apply."""
        if type(exponent) is int and exponent > 0 and isinstance(base, VarData) and not base.fixed:
            return ((self._monomial(base)[0][0], exponent),)
        return ()

    def _monomial(self, variable: Any) -> Powers:
        if id(variable) not in self._monomials:
            name = variable.name
            if (
                name in self.exponentials
                or self.variables.setdefault(name, variable) is not variable
            ):
                raise ModelError(f"two variables are both named {name!r}")
            self._monomials[id(variable)] = ((name, 1),)
        return self._monomials[id(variable)]

    def _product(self, left: ExactPolynomial, right: ExactPolynomial) -> ExactPolynomial:
        if len(left) == len(right) == 1:
            return _term_times(*next(iter(left.items())), right)
        if len(left) * len(right) > _PAIR_LIMIT:
            raise ModelError(f"an exact product passes the limit of {_PAIR_LIMIT} pairs of terms")
        left, right = sorted((left, right), key=len)
        total: ExactPolynomial = {}
        for powers, coefficient in left.items():
            if self._deadline.expired():
                raise OutOfTime
            _add(total, _term_times(powers, coefficient, right))
        return total

    def _power(self, base: ExactPolynomial, power: ExactPolynomial) -> ExactPolynomial | None:
        value, constant = _value(power), _value(base)
        if value is None or value.denominator != 1 or (value < 0 and not constant):
            return None
        exponent = value.numerator
        if exponent == 0:
            return {(): _ONE}
        growth = max((bit_length(c) - 2 for c in base.values()), default=0) + len(base) - 1
        if abs(exponent) * growth > _POWER_BITS_LIMIT:
            raise ModelError(f"an exact power passes the limit of {_POWER_BITS_LIMIT} bits")
        if len(base) <= 1:
            return {raised(m, exponent): c**exponent for m, c in base.items()}
        result = base
        for bit in bin(exponent)[3:]:
            result = self._product(result, result)
            if bit == "1":
                result = self._product(result, base)
        return result


def _term_times(powers: Powers, coefficient: Fraction, other: ExactPolynomial) -> ExactPolynomial:
    return {product(powers, m): _times(coefficient, c) for m, c in other.items()}


def _times(left: Fraction, right: Fraction) -> Fraction:
    return right if left is _ONE else left if right is _ONE else left * right


def _sum(parts: list[ExactPolynomial]) -> ExactPolynomial:
    total: ExactPolynomial = {}
    for part in parts:
        _add(total, part)
    return total


def _add(total: ExactPolynomial, part: ExactPolynomial) -> None:
    for powers, coefficient in part.items():
        if powers not in total:
            total[powers] = coefficient
        elif value := total[powers] + coefficient:
            total[powers] = value
        else:
            del total[powers]


def _value(polynomial: ExactPolynomial) -> Fraction | None:
    """The polynomial's value if it is a constant."""
    return None if any(polynomial) else polynomial.get((), Fraction(0))


def _evaluated(constant: Any) -> Any:
    try:
        value = pyo.value(constant, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        value = None
    if value is None:
        raise ModelError(f"{constant} has no value")
    return value


def _rational(number: Any) -> Fraction:
    try:
        if type(number) is not float and isinstance(number, numbers.Rational):
            return Fraction(int(number.numerator), int(number.denominator))
        return Fraction(float(number))
    except (ArithmeticError, ValueError, TypeError):
        raise ModelError(f"{number!r} is not a finite number") from None


def _constant(number: Any) -> ExactPolynomial:
    value = _ONE if number == 1 else _rational(number)
    return {(): value} if value else {}


def _sides(lower: Any, upper: Any) -> Sides:
    low, high = (None if side is None else _evaluated(side) for side in (lower, upper))
    return (
        None if low in (None, -math.inf) else _rational(low),
        None if high in (None, math.inf) else _rational(high),
    )


def _bounds(variable: Any) -> Sides:
    try:
        lower, upper = _sides(*variable.bounds)
    except ValueError as error:
        raise ModelError(f"the bounds of {variable.name}: {error}") from error
    if not variable.is_integer():
        return lower, upper
    return (lower and Fraction(math.ceil(lower)), upper and Fraction(math.floor(upper)))


def exact_model(
    model: Any, deadline: Deadline | None = None, only: Collection[str] | None = None
) -> ExactModel:
    """The objective, the bounds and the signomial constraints, or `only` those so named.

    Whatever else the model holds can only shrink its feasible set, so a bound survives it.
    """
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise ModelError(f"expected a ConcreteModel or a Block, not {type(model).__name__}")
    if not model.active:  # Pyomo finds nothing on it, which would pass for an objective of 0
        raise ModelError(f"block '{model.name}' is deactivated; call activate() first")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise ModelError(f"two objectives are active: {objectives[0]} and {objectives[1]}")
    expander = ExactExpander(deadline, signomials=True)
    maximize = any(objective.sense == pyo.maximize for objective in objectives)
    try:
        objective = expander.expand(objectives[0].expr if objectives else 0)
    except ModelError as error:
        raise ModelError(f"objective {objectives[0].name}: {error}") from error
    if maximize:
        objective = {powers: -c for powers, c in objective.items()}
    constraints, unusable = {}, {}
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        name = constraint.name
        if (only is not None and name not in only) or is_cut_block(constraint.parent_block()):
            continue
        if is_conditional(constraint, model):
            continue
        try:
            lower, body, upper = constraint.to_bounded_expression()
            constraints[name] = ExactConstraint(expander.expand(body), _sides(lower, upper))
        except ValueError as error:
            unusable[name] = str(error)
    bounds = {name: _bounds(variable) for name, variable in expander.variables.items()}
    for name in expander.nonnegative:
        bounds[name] = max(bounds[name][0] or Fraction(0), Fraction(0)), bounds[name][1]
    return ExactModel(
        objective,
        maximize,
        bounds,
        constraints,
        unusable,
        expander.exponentials,
        frozenset(expander.poles),
    )
