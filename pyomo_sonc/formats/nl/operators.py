"""The operators of a .nl file, by their codes."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import logical_expr as logical
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.boolean_value import BooleanValue

from pyomo_sonc.formats import formulas
from pyomo_sonc.formats.formulas import choice, is_number, total

PIECEWISE = 64
REFUSED = {56: "precision", 61: "numberof on strings", 65: "if-then-else on strings"}


class Operator(NamedTuple):
    name: str
    takes: str
    """`n` for a number or `t` for a truth value, for each argument. With `*`, the file counts."""
    function: Callable[..., Any]

    def __call__(self, arguments: list[Any]) -> Any:
        """Raises ValueError with the reason."""
        kinds = self.takes[0] * len(arguments) if "*" in self.takes else self.takes
        pairs = zip(kinds, arguments, strict=True)
        return formulas.applied(
            self.function, [as_number(a) if kind == "n" else as_truth(a) for kind, a in pairs]
        )


def as_number(value: Any) -> Any:
    return choice(value, 1.0, 0.0) if isinstance(value, BooleanValue | bool) else value


def as_truth(value: Any) -> Any:
    return value if isinstance(value, BooleanValue | bool) else _unequal(value, 0.0)


def _unequal(left: Any, right: Any) -> Any:
    if is_number(left) and is_number(right):
        return left != right
    return relational.NotEqualExpression((left, right))


def _not(truth: Any) -> Any:
    return not truth if isinstance(truth, bool) else logical.NotExpression((truth,))


def _connective(kind: type, decisive: bool) -> Callable[..., Any]:
    def connect(*truths: Any) -> Any:
        if any(truth is decisive for truth in truths):
            return decisive
        rest = [truth for truth in truths if not isinstance(truth, bool)]
        return kind(rest) if len(rest) > 1 else rest[0] if rest else not decisive

    return connect


_all, _any = _connective(logical.AndExpression, False), _connective(logical.OrExpression, True)


def _implies(condition: Any, then: Any, otherwise: Any) -> Any:
    return _all(_any(_not(condition), then), _any(condition, otherwise))


def _all_different(*values: Any) -> Any:
    if sum(not is_number(value) for value in values) > 1:
        return logical.AllDifferentExpression(list(values))
    numbers = [value for value in values if is_number(value)]
    others = [_unequal(v, number) for v in values if not is_number(v) for number in numbers]
    return _all(len(set(numbers)) == len(numbers), *others)


def _nearest(x: Any) -> Any:
    """A tie goes to the even neighbour, as in AMPL's solver library."""
    return pyo.floor((x + 0.5) / 2) + pyo.ceil((x - 0.5) / 2)


def _to_places(whole: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    def rounded(x: Any, places: Any) -> Any:
        if not is_number(places):
            raise ValueError("its number of places must be a constant")
        scale = 10.0 ** int(places)
        return whole(x * scale) / scale

    return rounded


_FUNCTIONS = {
    13: "floor", 14: "ceil", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10",
    43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin",
    52: "acosh", 53: "acos",
}  # fmt: skip

OPERATORS = {code: Operator(name, "n", getattr(pyo, name)) for code, name in _FUNCTIONS.items()} | {
    0: Operator("+", "nn", operator.add),
    1: Operator("-", "nn", operator.sub),
    2: Operator("*", "nn", operator.mul),
    3: Operator("/", "nn", operator.truediv),
    4: Operator("mod", "nn", lambda a, b: a - b * formulas.truncated(a / b)),
    5: Operator("^", "nn", formulas.power),
    6: Operator("less", "nn", lambda a, b: formulas.largest(a - b, 0.0)),
    11: Operator("min", "n*", formulas.least),
    12: Operator("max", "n*", formulas.largest),
    15: Operator("abs", "n", abs),
    16: Operator("-", "n", operator.neg),
    20: Operator("or", "tt", _any),
    21: Operator("and", "tt", _all),
    22: Operator("<", "nn", operator.lt),
    23: Operator("<=", "nn", operator.le),
    24: Operator("=", "nn", operator.eq),
    28: Operator(">=", "nn", operator.ge),
    29: Operator(">", "nn", operator.gt),
    30: Operator("!=", "nn", _unequal),
    34: Operator("not", "t", _not),
    35: Operator("if", "tnn", choice),
    48: Operator("atan2", "nn", formulas.atan2),
    54: Operator("sum", "n*", total),
    55: Operator("div", "nn", lambda a, b: formulas.truncated(a / b)),
    57: Operator("round", "nn", _to_places(_nearest)),
    58: Operator("trunc", "nn", _to_places(formulas.truncated)),
    59: Operator("count", "t*", lambda *truths: total(*map(as_number, truths))),
    60: Operator("numberof", "n*", lambda a, *rest: total(*(as_number(a == b) for b in rest))),
    62: Operator("atleast", "nn", operator.le),
    63: Operator("atmost", "nn", operator.ge),
    66: Operator("exactly", "nn", operator.eq),
    67: Operator("!atleast", "nn", operator.gt),
    68: Operator("!atmost", "nn", operator.lt),
    69: Operator("!exactly", "nn", _unequal),
    70: Operator("forall", "t*", _all),
    71: Operator("exists", "t*", _any),
    72: Operator("==>", "ttt", _implies),
    73: Operator("<==>", "tt", lambda a, b: _implies(a, b, _not(b))),
    74: Operator("alldiff", "n*", _all_different),
    75: Operator("!alldiff", "n*", lambda *values: _not(_all_different(*values))),
    76: Operator("^", "nn", formulas.power),
    77: Operator("^2", "n", lambda x: x**2),
    78: Operator("^", "nn", formulas.power),
    79: Operator("logistic", "n", formulas.logistic),
    80: Operator("signpow", "nn", formulas.signed_power),
}


def _piecewise(*values: Any) -> Any:
    """Slopes with a breakpoint between each two, and then the argument."""
    if not all(map(is_number, values[:-1])):
        raise ValueError("its slopes and breakpoints must be constants")
    return formulas.piecewise(values[-1], values[:-1:2], values[1:-1:2])


OPERATORS[PIECEWISE] = Operator("a piecewise-linear term", "n*", _piecewise)
