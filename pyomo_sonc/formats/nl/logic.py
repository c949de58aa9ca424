"""A logical constraint as Pyomo components.

A comparison within a `LogicalConstraint` must hold exactly, which `0.3 x + y = 1` seldom can.
So where it has to hold, it becomes a constraint, which has a tolerance.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.logical_expr import AndExpression, OrExpression
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression
from pyomo.gdp import Disjunction

from pyomo_sonc.formats import assembly
from pyomo_sonc.formats.nl.operators import as_truth


def logical_components(value: Any) -> list[Any]:
    """One for each part of a conjunction."""
    truth = as_truth(value)
    if isinstance(truth, bool):
        return [assembly.constraint(1.0, float(truth), 1.0)]
    return [_component(part) for part in _operands(truth, AndExpression)]


def _component(truth: Any) -> Any:
    if _is_row(truth):
        return pyo.Constraint(expr=truth)
    cases = [_operands(case, AndExpression) for case in _operands(truth, OrExpression)]
    if not any(_is_row(part) for case in cases for part in case):
        return pyo.LogicalConstraint(expr=truth)
    # Pyomo would take any bare comparison for a row, even a strict one.
    cases = [[part if _is_row(part) else AndExpression([part]) for part in case] for case in cases]
    return Disjunction(expr=cases, xor=False)


def _is_row(truth: Any) -> bool:
    is_weak = isinstance(truth, InequalityExpression) and not truth.strict
    return is_weak or isinstance(truth, EqualityExpression)


def _operands(truth: Any, kind: Any) -> list[Any]:
    """Those of a nest of one connective, in order."""
    found, pending = [], [truth]
    while pending:
        node = pending.pop()
        if isinstance(node, kind):
            pending += reversed(node.args)
        else:
            found.append(node)
    return found
