"""A case as a Pyomo model, and the way back."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo import gdp
from pyomo.common.numeric_types import native_types

from differential.cases import Case, Disjunct, Point, Row, Selection
from differential.witnesses import into_box


def model_of(case: Case) -> Any:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(case.variables)))
    for x, (lower, upper, is_integer) in zip(model.x.values(), case.variables, strict=True):
        x.bounds = _sides(lower, upper)
        if is_integer:
            x.domain = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers
    model.objective = pyo.Objective(expr=case.objective.at(model.x), sense=case.sign)
    _fill(model, case.rows, case.disjunctions)
    model.logic = pyo.LogicalConstraintList()
    for first, then in case.implications:
        indicators = [model.component(name).indicator_var for name in (first, then)]
        model.logic.add(pyo.implies(*indicators))
    return model


def _fill(
    block: Any, rows: tuple[Row, ...], disjunctions: tuple[tuple[Disjunct, ...], ...]
) -> None:
    block.rows = pyo.ConstraintList()
    for row in rows:
        body, (lower, upper) = row.body.at(block.model().x), _sides(row.lower, row.upper)
        block.rows.add(body == lower if lower == upper else (lower, body, upper))
    for number, disjunction in enumerate(disjunctions):
        for disjunct in disjunction:
            block.add_component(disjunct.name, gdp.Disjunct())
            _fill(block.component(disjunct.name), disjunct.rows, disjunct.disjunctions)
        members = [block.component(disjunct.name) for disjunct in disjunction]
        block.add_component(f"choice{number}", gdp.Disjunction(expr=members))


def _sides(lower: float, upper: float) -> tuple[float | None, float | None]:
    return (lower if lower > -math.inf else None), (upper if upper < math.inf else None)


def disjuncts_of(model: Any) -> list[Any]:
    return list(model.component_data_objects(gdp.Disjunct, descend_into=(pyo.Block, gdp.Disjunct)))


def solution_in(case: Case, model: Any) -> tuple[Point, Selection]:
    """A variable that occurs nowhere has no value, and is given one."""
    spare = into_box(case, [0.0] * len(case.variables))
    point = tuple(spare[k] if x.value is None else Fraction(x.value) for k, x in model.x.items())
    return point, frozenset(d.local_name for d in disjuncts_of(model) if d.indicator_var.value)


def exact_value(node: Any, values: dict[int, Fraction]) -> Fraction:
    """A Pyomo polynomial's value, where `values` has each variable's by its id."""
    if node.__class__ in native_types:
        return Fraction(node)
    if not node.is_expression_type():
        return values[id(node)]
    return node._apply_operation([exact_value(argument, values) for argument in node.args])
