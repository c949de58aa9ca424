"""Finds the function that keeps a model out of a PIP file."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr import identify_variables
from pyomo.core.expr import numeric_expr as numeric

from pyomo_sonc.errors import ModelError
from pyomo_sonc.translate.expressions.evaluator import Evaluator, is_variable
from pyomo_sonc.translate.expressions.folding import Fold, described
from pyomo_sonc.translate.translation import Translation

_WRITTEN = ("abs", "sqrt")


def check_has_only_powers(translation: Translation) -> None:
    """Raise a ModelError that names a component and its function, as the user wrote it."""
    calls = translation.problem.calls().values()
    needed = [call.function for call in calls if call.function != "power"]
    if not needed:
        return
    finder, place, function = _Finder(), "the model", needed[0]
    for component in (translation.objective, *(own for own, _ in translation.requirements)):
        finder(getattr(component, "expr", 0))
        if finder.found:
            place = f"{component.ctype.__name__} '{component.name}'"
            function = described(finder.found[0])
            break
    raise ModelError(f"{place}: a PIP file cannot hold {function}, only sums, products and powers")


class _Finder(Fold[bool]):
    """Whether each node varies. `found` gathers the functions of those that do."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[Any] = []

    def leaf(self, node: Any) -> bool:
        return is_variable(node) and not node.fixed

    def holds(self, node: Any) -> bool | None:
        return None if self(node.args[0]) else bool(Evaluator({})(node.args[0])[0])

    def combine(self, node: Any, arguments: list[bool]) -> bool:
        if isinstance(node, numeric.Expr_ifExpression):
            arguments = [self(argument) for argument in node.args]
            is_function = any(not v.is_integer() for v in identify_variables(node.args[0], False))
        elif isinstance(node, numeric.UnaryFunctionExpression):
            is_function = arguments[0] and node.getname() not in _WRITTEN
        else:
            is_function = isinstance(node, numeric.PowExpression) and arguments[1]
        if is_function:
            self.found.append(node)
        return any(arguments)
