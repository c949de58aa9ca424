"""A case as a Pyomo model, and the way back."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo import gdp, mpec
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import PowExpression, UnaryFunctionExpression

from differential.calls import apply_to_the_edge
from differential.cases import Case, Disjunct, Point, Row, Selection
from differential.spelling import Spelling
from differential.witnesses import into_box

_EDGE = Fraction(1, 10**13)  # by how much rounding may take an argument out of its domain


def model_of(case: Case) -> Any:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(case.variables)))
    spelling = Spelling(case, model)
    for x, (lower, upper, is_integer) in zip(model.x.values(), case.variables, strict=True):
        if lower == upper and spelling.has("fixed variables", 0.8):
            x.fix(float(lower))
            continue
        x.bounds = spelling.datum(lower), spelling.datum(upper)
        if is_integer:
            x.domain = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers
    model.objective = pyo.Objective(expr=spelling.expression(case.objective), sense=case.sign)
    _fill(model, case.rows, case.disjunctions, spelling)
    model.logic = pyo.LogicalConstraintList()
    for rule in case.rules:
        model.logic.add(spelling.rule(rule, disjuncts_of(case, model)))
    return model


def _fill(
    block: Any,
    rows: tuple[Row, ...],
    disjunctions: tuple[tuple[Disjunct, ...], ...],
    spelling: Spelling,
) -> None:
    block.rows = pyo.ConstraintList()
    for number, row in enumerate(rows):
        if pair := row.complements():
            sides = mpec.complements(*(spelling.expression(part) >= 0 for part in pair))
            block.add_component(f"pair{number}", mpec.Complementarity(expr=sides))
        else:
            block.rows.add(spelling.row(row))
    if spelling.has("deactivated parts", 0.7):
        spelling.add_deactivated_part(block)
    for number, disjunction in enumerate(disjunctions):
        members = []
        for disjunct in disjunction:
            block.add_component(disjunct.name, member := gdp.Disjunct())
            _fill(member, disjunct.rows, disjunct.disjunctions, spelling)
            members.append(member)
        if spelling.has("deactivated parts"):  # it has no rows, so it would be the best choice
            block.add_component(f"unused{number}", member := gdp.Disjunct())
            member.deactivate()
            members.append(member)
        block.add_component(f"choice{number}", gdp.Disjunction(expr=members))


def disjuncts_of(case: Case, model: Any) -> dict[str, Any]:
    """The model's disjunct for each of the case's."""
    found = model.component_data_objects(gdp.Disjunct, descend_into=(pyo.Block, gdp.Disjunct))
    return {d.local_name: d for d in found if d.local_name in case.parents}


def solution_in(case: Case, model: Any) -> tuple[Point, Selection]:
    """A variable that occurs nowhere has no value, and is given one."""
    spare = into_box(case, [0.0] * len(case.variables))
    point = tuple(spare[k] if x.value is None else case.read(x.value) for k, x in model.x.items())
    disjuncts = disjuncts_of(case, model)
    return point, frozenset(name for name, d in disjuncts.items() if d.indicator_var.value)


def exact_value(node: Any, values: dict[int, Fraction]) -> Fraction:
    """A Pyomo expression's value, where `values` has each free variable's by its id."""
    if node.__class__ in native_types:
        return Fraction(node)
    if not node.is_expression_type():
        return Fraction(node.value) if node.is_fixed() else values[id(node)]
    arguments = [exact_value(argument, values) for argument in node.args]
    if isinstance(node, UnaryFunctionExpression) and node.getname() != "abs":
        return apply_to_the_edge(node.getname(), arguments, lambda: _EDGE)
    if isinstance(node, PowExpression) and arguments[1].denominator > 1:
        return apply_to_the_edge("power", arguments, lambda: _EDGE)
    return node._apply_operation(arguments)
