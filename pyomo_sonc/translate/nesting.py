"""Where each disjunct applies: where it and every disjunct around it are selected.

That is what `gdp.bigm` and `gdp.hull` make of a nest. Under a parent that is not selected, a
child's indicator is free, and the child binds nothing.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc.translate.builder import Column, ProblemBuilder
from pyomo_sonc.translate.expressions.terms import Term, Value, difference, total
from pyomo_sonc.translate.variables import Variables


class Scope(NamedTuple):
    """`guard` is 1 where all the `indicators` are true, and 0 elsewhere."""

    indicators: tuple[Any, ...]
    guard: Value

    @property
    def switch(self) -> tuple[Any, ...] | None:
        return self.indicators or None


EVERYWHERE = Scope((), 1.0)


def nested_members(disjuncts: list[Any]) -> set[int]:
    """The ids of the disjuncts in the active disjunctions within these, at any depth."""
    nests = (pyo.Block, Disjunct)
    return {
        id(member)
        for disjunct in disjuncts
        for disjunction in disjunct.component_data_objects(Disjunction, True, descend_into=nests)
        for member in disjunction.disjuncts
    }


class Nesting:
    """Gives a nested disjunct a binary that is 1 where it applies."""

    def __init__(self, builder: ProblemBuilder, variables: Variables) -> None:
        self._builder, self._variables = builder, variables
        self._scopes: dict[tuple[int, int], Scope] = {}
        self._idle: list[Any] = []
        self._nested: list[tuple[Any, Column, Term, Value]] = []

    def scope(self, disjunct: Any, parent: Scope) -> Scope | None:
        """None for a disjunct that is never selected."""
        key = id(disjunct), id(parent)
        if key not in self._scopes:
            binary = disjunct.binary_indicator_var
            if disjunct.indicator_var.fixed or binary.fixed:
                return parent if self._variables.value_of(disjunct.indicator_var) else None
            guard = self._guard(disjunct, parent)
            self._scopes[key] = Scope((*parent.indicators, binary), guard)
        return self._scopes[key]

    def switch_off(self, disjunct: Any) -> None:
        """Its indicator, and those within it, are false unless something else reads them."""
        self._idle += [] if disjunct.indicator_var.fixed else [disjunct.binary_indicator_var]
        self.switch_off_below(disjunct)

    def switch_off_below(self, disjunct: Any) -> None:
        """Note the indicators within a disjunct that is never selected."""
        below = disjunct.component_data_objects(Disjunct, descend_into=(pyo.Block, Disjunct))
        self._idle += [d.binary_indicator_var for d in below if not d.indicator_var.fixed]

    def link(self) -> list[Any]:
        """Tie those binaries to the indicators, and return the indicators that they stand for.

        An indicator that nothing else reads may as well be false under an unselected parent. It is
        then the binary itself, which keeps the relaxation tight.
        """
        builder, replaced = self._builder, []
        uses = Counter(id(binary) for binary, *_ in self._nested)
        for binary, column, applies, parent in self._nested:
            is_read = self._variables.is_known(binary) or binary.bounds != (0, 1)
            if uses[id(binary)] == 1 and not is_read:
                column.name, column.source = binary.name, binary
                replaced.append(binary)
                continue
            selected = self._variables.value_of(binary)
            builder.require(difference(selected, applies), 0.0, math.inf)
            builder.require(difference(total((selected, parent)), applies), -math.inf, 1.0)
        for binary in self._idle:
            if not (uses[id(binary)] or self._variables.is_known(binary)):
                uses[id(binary)] = 1
                builder.add_column(Column(binary.name, (0.0, 0.0), True, 0.0, binary))
                replaced.append(binary)
        return replaced

    def _guard(self, disjunct: Any, parent: Scope) -> Value:
        builder, binary = self._builder, disjunct.binary_indicator_var
        if parent is EVERYWHERE:
            return self._variables.value_of(binary)
        start = math.nan if binary.value is None else binary.value * builder.start_of(parent.guard)
        column = Column(f"({disjunct.name} applies)", (0.0, 1.0), True, start)
        applies = builder.add_column(column)
        builder.require(difference(parent.guard, applies), 0.0, math.inf)
        self._nested.append((binary, column, applies, parent.guard))
        return applies
