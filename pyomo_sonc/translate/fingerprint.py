"""What a version 2 checkpoint knows a model by. Frozen: stored files depend on every step.

It reads the model itself, so that the translation is free to change. An expression is hashed by
evaluating it modulo a prime, with a hash for each variable and each function's value. So the
way in which a release of Pyomo groups a sum or a product makes no difference.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.expr import numeric_expr as numeric
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc.support.deadline import count_steps
from pyomo_sonc.translate.components import is_cut_block

# The order of Curve25519's group. Near a power of 2, some pairs of doubles would collide.
_PRIME = 2**252 + 27742317777372353535851937790883648493
_KINDS = (
    *(pyo.Objective, pyo.Constraint, pyo.LogicalConstraint, pyo.SOSConstraint),
    *(pyo.Block, Disjunct, Disjunction),
)

_Hashes = tuple[int, int]
"""Of an expression, and the sum over the functions in it: one that cancels still has a domain."""


class Fingerprint(NamedTuple):
    """A digest of all but names, starting values and bounds, and the variables that it covers."""

    digest: str
    variables: list[Any]
    """Those that are not fixed, as they are first met. An indicator is its binary."""
    bounds: list[tuple[float, float]]


def fingerprint(model: Any) -> Fingerprint:
    hasher = _Hasher()
    digest = hasher.model(model)
    return Fingerprint(f"{digest:064x}", hasher.variables, [*map(_bounds, hasher.variables)])


class _Hasher:
    """One pass over a model."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._blocks: list[Any] = []
        self._places: dict[int, int] = {}
        self._done: dict[int, tuple[Any, _Hashes]] = {}  # holding a node keeps its id its own
        self._numbers: dict[Any, int] = {}

    def model(self, model: Any) -> int:
        self._place(model)
        hashes = []
        for block in self._blocks:  # which grows
            own = sorted(self._component(data) for data in _active(block))
            hashes.append(_hash("block", *own))
        return _hash("model", *hashes)

    def _place(self, block: Any) -> int:
        if id(block) not in self._places:
            self._places[id(block)] = len(self._blocks)
            self._blocks.append(block)
        return self._places[id(block)]

    def _component(self, data: Any) -> int:
        kind = data.ctype
        if kind is pyo.Constraint:
            lower, body, upper = data.to_bounded_expression(evaluate_bounds=True)
            return _hash("row", *map(self._number, _ends(lower, upper)), *self._expression(body))
        if kind is pyo.Objective:
            return _hash("objective", int(data.sense), *self._expression(data.expr))
        if kind is pyo.LogicalConstraint:
            return _hash("logic", *self._expression(data.expr))
        if kind is pyo.SOSConstraint:
            items = sorted(data.get_items(), key=lambda item: item[1])
            return _hash("sos", int(data.level), *(self._expression(v)[0] for v, _ in items))
        if kind is Disjunction:
            return _hash("xor" if data.xor else "or", *map(self._disjunct, data.disjuncts))
        return self._disjunct(data) if kind is Disjunct else _hash("block", self._place(data))

    def _disjunct(self, disjunct: Any) -> int:
        is_active = disjunct.active and disjunct.parent_component().active
        place = self._place(disjunct) if is_active else -1
        return _hash("disjunct", place, self._expression(disjunct.indicator_var)[0])

    def _expression(self, expression: Any) -> _Hashes:
        done = self._done
        stack: list[tuple[Any, Iterator[Any], list[_Hashes]]] = [(None, iter((expression,)), [])]
        while True:
            node, pending, results = stack[-1]
            for child in pending:
                count_steps(1)
                if child.__class__ in native_types:
                    results.append((self._number(child), 0))
                elif id(child) in done:
                    results.append(done[id(child)][1])
                elif hasattr(child, "is_expression_type") and child.is_expression_type():
                    stack.append((child, iter(child.args), []))
                    break
                else:
                    done[id(child)] = child, (self._leaf(child), 0)
                    results.append(done[id(child)][1])
            else:
                stack.pop()
                if not stack:
                    return results[0]
                done[id(node)] = node, _combined(node, results)
                stack[-1][2].append(done[id(node)][1])

    def _leaf(self, leaf: Any) -> int:
        if not (hasattr(leaf, "is_variable_type") and leaf.is_variable_type()):
            return self._number(pyo.value(leaf, exception=False))
        link = leaf._associated_binary if isinstance(leaf, BooleanVarData) else None
        if link is not None and not hasattr(link, "_boolvar"):  # that kind would add a variable
            binary = leaf.get_associated_binary()
            if not leaf.fixed:
                return self._expression(binary)[0]
            if not binary.fixed:
                return _hash("fixes", self._number(leaf.value), self._expression(binary)[0])
        if leaf.fixed:
            return self._number(leaf.value)
        self.variables.append(leaf)
        return _hash("variable", len(self.variables), *map(self._number, _domain(leaf)))

    def _number(self, number: Any) -> int:
        if number not in self._numbers:
            if number is None or isinstance(number, str) or not math.isfinite(number):
                self._numbers[number] = _hash(f"text {number}")
            else:
                top, bottom = float(number).as_integer_ratio()
                self._numbers[number] = top * pow(bottom, -1, _PRIME) % _PRIME
        return self._numbers[number]


def _combined(node: Any, arguments: list[_Hashes]) -> _Hashes:
    values, functions = [value for value, _ in arguments], sum(inner for _, inner in arguments)
    if isinstance(node, numeric.SumExpression) or node.is_named_expression_type():
        value = sum(values)
    elif isinstance(node, numeric.ProductExpression):
        value = values[0] * values[1]
    elif isinstance(node, numeric.NegationExpression):
        value = -values[0]
    else:
        value = _hash(_operation(node), *values)
        functions += value
    return value % _PRIME, functions % _PRIME


def _operation(node: Any) -> str:
    """A function's name, or the node's public class and a comparison's strictness."""
    if isinstance(node, numeric.UnaryFunctionExpression):
        return str(node.getname())
    if isinstance(node, numeric.ExternalFunctionExpression):  # its code cannot be hashed
        return f"external {pyo.value(node, exception=False) if node.is_fixed() else ''}"
    name = type(node).__name__.removeprefix("NPV_").removesuffix("Expression")
    strict = getattr(node, "strict", ())
    return name + "".join(
        "<" if s else "=" for s in (strict if type(strict) is tuple else [strict])
    )


def _active(block: Any) -> Iterable[Any]:
    for component in block.component_objects(descend_into=False):
        if component.ctype in _KINDS and component.active:
            yield from (d for d in component.values() if d.active and not is_cut_block(d))


def _domain(variable: Any) -> list[Any]:
    if isinstance(variable, BooleanVarData) or variable.is_integer():
        return ["integer"]
    if variable.is_continuous():
        return ["real"]
    parts = sorted((part.start, part.end, part.step) for part in variable.domain.ranges())
    return [number for part in parts for number in part]


def _bounds(variable: Any) -> tuple[float, float]:
    return (0.0, 1.0) if isinstance(variable, BooleanVarData) else _ends(*variable.bounds)


def _ends(lower: Any, upper: Any) -> tuple[float, float]:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _hash(label: str, *numbers: int) -> int:
    text = " ".join((label, *map(hex, numbers)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest(), "big") % _PRIME
