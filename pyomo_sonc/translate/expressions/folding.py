"""Bottom-up passes over Pyomo expressions that survive deep and shared trees."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from pyomo.common.numeric_types import native_types
from pyomo.core.expr.logical_expr import XorExpression
from pyomo.core.expr.numeric_expr import Expr_ifExpression

from pyomo_sonc.errors import ModelError
from pyomo_sonc.support.deadline import Deadline, OutOfTime, count_steps
from pyomo_sonc.translate.limits import MAX_NESTING

T = TypeVar("T")

_STEPS_PER_CLOCK_READING = 2048  # a few milliseconds
_DESCRIBED_NODES = 60  # about two lines of a message


class Fold(ABC, Generic[T]):
    """Gives each node a result from its arguments' results.

    Pyomo's own visitors enter a shared subtree once for each path to it, which is exponential
    in a recurrence such as e = e * (1 - e). Here each node is entered once.
    """

    def __init__(self, deadline: Deadline | None = None) -> None:
        self._deadline = deadline
        self._steps = 0
        # Holding the node keeps its id from being reused.
        self._done: dict[int, tuple[Any, T]] = {}

    @abstractmethod
    def leaf(self, node: Any) -> T: ...

    @abstractmethod
    def combine(self, node: Any, arguments: list[T]) -> T: ...

    @abstractmethod
    def holds(self, node: Any) -> bool | None:
        """Whether the condition of the `Expr_if` node is true.

        If that is open, the node goes to `combine` with no arguments.
        """

    def reuse(self, result: T) -> T:
        """The result of a node that is met again."""
        return result

    def __call__(self, expression: Any) -> T:
        stack: list[tuple[Any, Iterator[Any], list[T]]] = []
        node, pending, results = None, iter((expression,)), list[T]()
        while True:
            for child in pending:
                self._steps += 1
                if not self._steps % _STEPS_PER_CLOCK_READING:
                    self._watch_clock()
                if child.__class__ in native_types or not is_operator(child):
                    results.append(self.leaf(child))
                elif id(child) in self._done:
                    results.append(self.reuse(self._done[id(child)][1]))
                elif len(stack) >= MAX_NESTING:
                    raise ModelError(f"it is nested more than {MAX_NESTING} deep")
                else:
                    stack.append((node, pending, results))
                    node, pending, results = child, iter(self._arguments(child)), []
                    break
            else:
                if not stack:
                    return results[0]
                passes_through = results and _passes_through(node)
                result = results[0] if passes_through else self.combine(node, results)
                self._done[id(node)] = (node, result)
                node, pending, results = stack.pop()
                results.append(result)

    def _arguments(self, node: Any) -> Sequence[Any]:
        if isinstance(node, Expr_ifExpression):
            holds = self.holds(node)
            return () if holds is None else (node.args[1 if holds else 2],)
        return node.args

    def _watch_clock(self) -> None:
        count_steps(_STEPS_PER_CLOCK_READING)
        if self._deadline is not None and self._deadline.expired():
            raise OutOfTime


def is_operator(node: Any) -> bool:
    try:
        return node.is_expression_type()
    except AttributeError:  # a number of a type that Pyomo has not registered yet
        return False


def _passes_through(node: Any) -> bool:
    return node.is_named_expression_type() or isinstance(node, Expr_ifExpression)


def applied(node: Any, arguments: list[Any]) -> Any:
    """The node's own operation on numbers."""
    if isinstance(node, XorExpression):  # the one connective that refuses 0.0 and 1.0
        arguments = [bool(argument) for argument in arguments]
    return node._apply_operation(arguments)


def described(expression: Any) -> str:
    """The expression as text, or only its outermost operation where it is long."""
    pending, count = [expression], 0
    while pending:
        node = pending.pop()
        count += 1
        if count > _DESCRIBED_NODES:
            return f"{expression.getname()}(...)"
        if is_operator(node):
            pending.extend(node.args)
    return str(expression)
