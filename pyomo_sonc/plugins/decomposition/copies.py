"""Working copies of the user's model, which is itself only read."""

from __future__ import annotations

import copy
import math
import sys
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.numvalue import is_fixed
from pyomo.gdp import Disjunct

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.translate.components import remove_cut_blocks
from pyomo_sonc.translate.expressions.folding import is_operator
from pyomo_sonc.translate.translation import Translation

_FRAMES_PER_LEVEL = 10  # copying takes seven, and the callers need some
_MOST_REPEATS = 10**6  # each of Pyomo's passes over so many operations takes about a second
_WITH_EXPRESSIONS = (pyo.Objective, pyo.Constraint, pyo.LogicalConstraint, pyo.Expression)
_BELOW = (pyo.Block, Disjunct)


def repetition(model: Any) -> float:
    """How many times Pyomo reads an operation of the model, on average; inf if it cannot.

    It copies by recursion and retries at each level after a RecursionError, and it reads a shared
    subexpression once for each path to it. Either takes exponential time, deaf to Ctrl-C.
    """
    deepest, measured, total = sys.getrecursionlimit() // _FRAMES_PER_LEVEL, dict[int, Any](), 0
    for component in model.model().component_data_objects(_WITH_EXPRESSIONS, descend_into=_BELOW):
        depth, size = _depth_and_size(component.expr, measured)
        total += 0 if component.ctype is pyo.Expression else size
        if depth > deepest or total > len(measured) + _MOST_REPEATS:
            return math.inf
    return max(1.0, total / max(1, len(measured)))


def _depth_and_size(expression: Any, measured: dict[int, Any]) -> tuple[int, int]:
    """A named expression is copied by itself, so the depth below it does not count."""
    if not is_operator(expression):
        return 0, 0
    pending = [expression]
    while pending:
        node = pending[-1]
        inner = [argument for argument in node.args if is_operator(argument)]
        if unknown := [argument for argument in inner if id(argument) not in measured]:
            pending += unknown
            continue
        depth = 1 + max((measured[id(argument)][0] for argument in inner), default=0)
        size = 1 + sum(measured[id(argument)][1] for argument in inner)
        # Holding the node keeps its id from being reused.
        measured[id(pending.pop())] = (0 if node.is_named_expression_type() else depth, size, node)
    return measured[id(expression)][:2]


def working_copy(model: Any, translation: Translation) -> Any:
    """A copy that shares no variable with the model, and has an objective.

    Its `columns_of` are the copies of the translation's variables, in its own clones too.
    """
    # Unlike `clone`, this also copies what a block uses from outside itself.
    twin, columns, _ = everything = copy.deepcopy((model, translation.variables, model.model()))
    twin._sonc_columns = list(columns)
    twin._sonc_owner = _Uncopied(everything[-1])  # a block refers to its parent only weakly
    remove_cut_blocks(twin)  # MindtPy would take stale cuts for constraints
    _drop_untaken_branches(twin)
    if not hasattr(twin, "solutions"):
        twin.solutions = ModelSolutions(twin)
    if translation.objective is None:
        twin._sonc_objective = pyo.Objective(expr=0.0)
    return twin


def _drop_untaken_branches(twin: Any) -> None:
    """Pyomo evaluates both branches of an `Expr_if`, though the other may divide by zero."""
    for component in twin.component_data_objects(_WITH_EXPRESSIONS, descend_into=_BELOW):
        # A component that does not apply may hold a condition that has no value.
        with suppress(ArithmeticError, TypeError, ValueError):
            written = component.expr
            if (taken := _taken(written)) is not written:
                component.set_value(taken)


def _taken(node: Any) -> Any:
    if not is_operator(node) or node.is_named_expression_type():
        return node
    if isinstance(node, Expr_ifExpression) and is_fixed(node.args[0]):
        return _taken(node.args[1 if pyo.value(node.args[0]) else 2])
    arguments = tuple(map(_taken, node.args))
    is_same = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if is_same else node.create_node_with_local_data(arguments)


def columns_of(twin: Any) -> list[Any]:
    """The copy's variable for each of the problem's; None for an auxiliary."""
    return twin._sonc_columns


def point_of(twin: Any, translation: Translation) -> Floats:
    """The copy's values. A variable that has none gets the value nearest to 0."""
    values = [0.0 if v is None or v.value is None else v.value for v in columns_of(twin)]
    box = translation.problem.box
    return np.clip(np.array(values, dtype=float), box.lower, box.upper)


class _Uncopied:
    def __init__(self, held: Any) -> None:
        self.held = held

    def __deepcopy__(self, memo: Any) -> _Uncopied:
        return self
