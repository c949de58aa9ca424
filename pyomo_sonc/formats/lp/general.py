"""Gurobi's general and nonlinear constraints, such as `y = MAX ( x , 3 )`."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo

from pyomo_sonc.formats import formulas

Lookup = Callable[[str], Any]
"""The variable that has a name."""

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_NODE = re.compile(r"\( (\w+) , (\S+) , (-?\d{1,9}) \) ?")
_CALL = re.compile(r"(\S+) = (\w[\w.+-]*) \( (.*?) \)(?: \( (.*) \)| : (.*))?")
_UNARY: dict[str, Callable[[Any], Any]] = {
    "ABS": abs,
    "EXP": pyo.exp,
    "LOG": pyo.log,
    "LOG2": lambda x: pyo.log(x) / math.log(2),
    "LOG10": pyo.log10,
    "LOGISTIC": formulas.logistic,
    "SIN": pyo.sin,
    "COS": pyo.cos,
    "TAN": pyo.tan,
    "TANH": pyo.tanh,
    "SQRT": pyo.sqrt,
    "SQUARE": lambda x: x**2,
    "UMINUS": operator.neg,
}
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "MINUS": operator.sub,
    "DIVIDE": operator.truediv,
    "POW": formulas.power,
    "SIGNPOW": formulas.signed_power,
}
_LISTS: dict[str, Callable[..., Any]] = {
    "PLUS": formulas.total,
    "MULTIPLY": lambda *factors: math.prod(factors),
    "MAX": formulas.largest,
    "MIN": formulas.least,
    "AND": lambda *binaries: math.prod(binaries),
    "OR": lambda *binaries: 1 - math.prod(1 - binary for binary in binaries),
}


def general_row(text: str, variable: Lookup) -> tuple[float, Any, float]:
    """The lower side, body and upper side. Raises ValueError with the cause."""
    text = " ".join(text.split())
    if found := re.fullmatch(r"(\(.*\)) ([<>]?)= (\S+)", text):
        body, sense, side = _tree(found[1], variable), found[2], _number(found[3])
        return -math.inf if sense == "<" else side, body, math.inf if sense == ">" else side
    if found := re.fullmatch(r"(\S+) = NL : (.*)", text, re.IGNORECASE):
        return 0.0, variable(found[1]) - _tree(found[2], variable), 0.0
    if found := _CALL.fullmatch(text):
        value = _call(found[2].upper(), found[3], found[4] or found[5], variable)
        return 0.0, variable(found[1]) - value, 0.0
    raise ValueError("expected a form such as `y = MAX ( x , 3 )`, with its spaces")


def _call(name: str, inside: str, rest: str | None, variable: Lookup) -> Any:
    def operands(text: str, separator: str = " , ") -> list[Any]:
        words = text.split(separator)
        return [_number(word) if _NUMBER.fullmatch(word) else variable(word) for word in words]

    if (rest is None) == (name in ("NORM", "PWL")):
        raise ValueError(f"{name} has the wrong number of parts")
    if rest is not None:
        return _norm(inside, operands(rest)) if name == "NORM" else _through(variable(inside), rest)
    if name in ("POW", "EXPA"):
        return _applied("POW", operands(inside, " ^ "))
    if name == "POLY":
        return _polynomial(inside, variable)
    if name.startswith("LOG_"):
        return formulas.applied(
            operator.truediv, (_applied("LOG", operands(inside)), math.log(_number(name[4:])))
        )
    arguments = operands(inside)
    if name in ("AND", "OR") and any(formulas.is_number(a) or not a.is_binary() for a in arguments):
        raise ValueError(f"{name} takes binary variables")
    return _applied(name, arguments)


def _applied(name: str, arguments: list[Any]) -> Any:
    if name not in _UNARY | _BINARY | _LISTS:
        raise ValueError(f"the function {name} is not known")
    by_count = {1: _UNARY.get(name), 2: _BINARY.get(name)}
    function = by_count.get(len(arguments)) or _LISTS.get(name)
    if function is None or not arguments:
        raise ValueError(f"{name} cannot have {len(arguments)} arguments")
    return formulas.applied(function, arguments)


def _tree(text: str, variable: Lookup) -> Any:
    """Each node is `( operation , datum , parent )`, and comes after its parent."""
    nodes = _NODE.findall(text)
    if not nodes or _NODE.sub("", text):
        raise ValueError("expected nodes such as `( PLUS , -1 , 0 )`")
    children: list[list[Any]] = [[] for _ in nodes]
    for number in reversed(range(len(nodes))):
        name, datum, parent = nodes[number][0].upper(), nodes[number][1], int(nodes[number][2])
        if name in ("VARIABLE", "CONSTANT") and not children[number]:
            value = variable(datum) if name == "VARIABLE" else _number(datum)
        else:
            value = _applied(name, children[number][::-1])
        if number and not 0 <= parent < number:
            raise ValueError(f"node {number} has the parent {parent}")
        if number:
            children[parent].append(value)
    return value


def _norm(order: str, values: list[Any]) -> Any:
    match order.lower():
        case "0":
            return formulas.total(*(formulas.choice(value == 0, 0.0, 1.0) for value in values))
        case "1":
            return formulas.total(*map(abs, values))
        case "2":
            return pyo.sqrt(formulas.total(*(value**2 for value in values)))
        case "inf" | "infinity":
            return formulas.largest(*map(abs, values))
    raise ValueError(f"there is no norm of order {order}")


def _through(x: Any, text: str) -> Any:
    """The broken line through the points, continued beyond the first and the last."""
    numbers = [_number(word) for word in re.findall(r"[^\s(),]+", text)]
    points = list(zip(numbers[::2], numbers[1::2], strict=False))
    if len(numbers) % 2 or len(points) < 2 or any(a[0] >= b[0] for a, b in pairwise(points)):
        raise ValueError("PWL needs two or more points from left to right, with no jump")
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(points)]
    breaks = [place for place, _ in points[1:-1]]
    return points[0][1] + formulas.piecewise(x, slopes, breaks, points[0][0])


def _polynomial(text: str, variable: Lookup) -> Any:
    terms = []
    for term in re.split(r" (?=[-+] )", text):
        found = re.fullmatch(r"(?:([-+]) )?(?:([-+\d.]\S*) ?)?(?:(\S+)(?: \^ (\d{1,5}))?)?", term)
        if found is None or not (found[2] or found[3]):
            raise ValueError(f"{term[:40]!r} is not a term such as `2 x ^ 3`")
        power = variable(found[3]) ** int(found[4] or 1) if found[3] else 1.0
        terms.append((-1.0 if found[1] == "-" else 1.0) * _number(found[2] or "1") * power)
    return formulas.total(*terms)


def _number(word: str) -> float:
    if not (_NUMBER.fullmatch(word) and math.isfinite(float(word))):
        raise ValueError(f"{word[:40]!r} is not a finite number")
    return float(word)
