"""The many ways in which users write one number, one row or one rule in Pyomo."""

from __future__ import annotations

import math
import random
from fractions import Fraction
from typing import Any

import pyomo.environ as pyo
from pyomo import gdp

from differential.cases import Case, Row, Rule, Sum

HABITS = (
    "parameters", "mutable parameters", "constants as fixed variables", "sides that Python summed",
    "Expr_if on parameters", "named expressions", "deactivated parts",
)  # fmt: skip


class Spelling:
    """Writes the parts of a case with the habits that are among its traits."""

    def __init__(self, case: Case, model: Any) -> None:
        self._case, self._model, self._rng = case, model, random.Random(case.spelling)

    def has(self, habit: str, chance: float = 0.5) -> bool:
        return habit in self._case.traits and self._rng.random() < chance

    def datum(self, value: float | Fraction) -> Any:
        """A number that may be a bound. None stands for infinity."""
        if math.isinf(value):
            return None
        if self.has("mutable parameters"):
            return self._added(pyo.Param(initialize=float(value), mutable=True))
        if self.has("parameters"):
            return self._added(pyo.Param(initialize=float(value)))
        return float(value)

    def number(self, value: float | Fraction) -> Any:
        if value and self.has("constants as fixed variables", 0.3):
            variable = self._added(pyo.Var())
            variable.fix(float(value))
            return variable
        return self.datum(value) if value else 0.0

    def expression(self, part: Sum) -> Any:
        x = self._model.x
        written = part.at(x, self.number)
        if self.has("Expr_if on parameters"):
            value = self._rng.choice([0, 2])
            p = self._added(pyo.Param(initialize=value, mutable=True))
            branches = (written, x[0] / 3) if value else (x[0] / p, written)
            written = pyo.Expr_if(p > 0, *branches)
        if self.has("named expressions"):
            written = self._added(pyo.Expression(expr=written))
        return written

    def row(self, row: Row) -> Any:
        body, (lower, upper) = self.expression(row.body), (row.lower, row.upper)
        if self.has("sides that Python summed", 0.8):
            on_paper = row.body.at(self._case.planted, Fraction)
            summed = row.body.at([float(x) for x in self._case.planted])
            lower, upper = (summed if side == on_paper else side for side in (lower, upper))
        if lower == upper:
            return body == self.number(lower)
        return self.datum(lower), body, self.datum(upper)

    def rule(self, rule: Rule, disjuncts: dict[str, Any]) -> Any:
        indicators = [disjuncts[name].indicator_var for name, _ in rule.literals]
        values = tuple(value for _, value in rule.literals)
        literals = [y if value else ~y for y, value in zip(indicators, values, strict=True)]
        if (rule.least, rule.most, values) == (1, 2, (False, True)):
            return pyo.implies(*indicators)
        if (rule.least, rule.most, values) == (1, 1, (False, True)):
            return pyo.equivalent(*indicators)
        if rule.least == len(literals):
            return pyo.land(*literals)
        if rule.least == rule.most:
            return pyo.exactly(rule.least, *literals)
        return pyo.lor(*literals) if rule.least else pyo.atmost(rule.most, *literals)

    def add_deactivated_part(self, block: Any) -> None:
        """If it counted, the block would be infeasible or the model refused."""
        x = self._model.x[0]
        never = x**2 <= -1
        kind = self._rng.choice(["member", "container", "block", "blocks", "logic", "objective"])
        if kind == "member":
            block.rows.add(never).deactivate()
        elif kind == "container":  # a member that comes later is active in itself
            rows = self._added(pyo.ConstraintList(), block)
            rows.deactivate()
            rows.add(never)
        elif kind == "block":
            inner = self._added(pyo.Block(), block)
            inner.row, inner.choice = pyo.Constraint(expr=never), gdp.Disjunction(expr=[[never]])
            inner.deactivate()
        elif kind == "blocks":
            blocks = self._added(pyo.Block(pyo.Any), block)
            blocks.deactivate()
            blocks[1].row = pyo.Constraint(expr=never)
        elif kind == "logic":
            y = self._added(pyo.BooleanVar(), block)
            rules = self._added(pyo.LogicalConstraintList(), block)
            rules.deactivate()
            rules.add(pyo.land(y, ~y))
        else:
            self._added(pyo.Objective(expr=x)).deactivate()

    def _added(self, component: Any, block: Any = None) -> Any:
        block = self._model if block is None else block
        block.add_component(f"part{len(block.component_map())}", component)
        return component
