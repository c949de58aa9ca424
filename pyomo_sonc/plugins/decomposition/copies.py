"""Working copies of the user's model, which is itself only read."""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.gdp import Disjunct

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.errors import ModelError
from pyomo_sonc.translate.components import remove_cut_blocks
from pyomo_sonc.translate.expressions.folding import is_operator
from pyomo_sonc.translate.translation import Translation

_FRAMES_PER_LEVEL = 10  # copying takes seven, and the callers need some
_MOST_NODES = 10**7
_WITH_EXPRESSIONS = (pyo.Objective, pyo.Constraint, pyo.LogicalConstraint, pyo.Expression)


def check_can_be_copied(model: Any) -> None:
    """Refuse an expression on which Pyomo would take exponential time, deaf to Ctrl-C.

    It copies by recursion and retries at each level after a RecursionError, and it reads a shared
    subexpression once for each path to it.
    """
    deepest, measured = sys.getrecursionlimit() // _FRAMES_PER_LEVEL, dict[int, Any]()
    below = (pyo.Block, Disjunct)
    for component in model.model().component_data_objects(_WITH_EXPRESSIONS, descend_into=below):
        depth, nodes = _depth_and_size(component.expr, measured)
        if depth > deepest or nodes > _MOST_NODES:
            excess = f"{deepest} levels" if depth > deepest else f"{_MOST_NODES} operations"
            raise ModelError(
                f"{component.ctype.__name__} '{component.name}' has more than {excess} when "
                "written out, which GDPopt and MindtPy cannot take; use sonc_bb"
            )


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
    if not hasattr(twin, "solutions"):
        twin.solutions = ModelSolutions(twin)
    if translation.objective is None:
        twin._sonc_objective = pyo.Objective(expr=0.0)
    return twin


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
