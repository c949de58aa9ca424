"""Reads a model's active components, with the meaning that docs/models.md gives them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import combinations
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity

from pyomo_sonc.errors import ModelError
from pyomo_sonc.proof.checker.tree.program import CUTOFF
from pyomo_sonc.proof.checker.tree.statement import Guard, Requirement, Statement, Uncertain
from pyomo_sonc.translate.components import CutBlock
from pyomo_sonc.translate.exact.arithmetic import (
    NoRule,
    as_constant,
    constant,
    difference,
    negated,
    read_number,
    total,
)
from pyomo_sonc.translate.exact.expressions import ExactReader
from pyomo_sonc.translate.exact.symbols import Symbols

# The room that docs/guarantees.md gives to a constraint. It is part of the format, so these
# numbers do not follow the solver's tolerances.
_WITHOUT_VARIABLES = Fraction("1e-6")
_NEAR_MISS, _LARGEST_NEAR_MISS = Fraction("1e-9"), Fraction("2e-7")
_COMPUTED, _COMPUTED_SHARE, _MOST_COMPUTED = Fraction("2e-8"), Fraction("1e-11"), Fraction("4e-7")
_MOST_SOS_MEMBERS = 100  # each pair of them is a row
_NESTS = (pyo.Block, Disjunct)

_Conditions = Iterator[tuple[str, Uncertain, bool]]
"""For each part of a component: a suffix for its name, its body, and whether it is an equation."""


class ModelReading:
    """The `statement` of a model, and its `variables` by name.

    `with_margins` widens each constraint for near misses, as a proof of infeasibility must.
    `watch` is called often, and may raise.
    """

    def __init__(
        self, model: Any, with_margins: bool, watch: Callable[[], None] = lambda: None
    ) -> None:
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise ModelError(f"expected a ConcreteModel or a Block, not {type(model).__name__}")
        if not model.active:  # Pyomo finds nothing on it, which would pass for an objective of 0
            raise ModelError(f"block '{model.name}' is deactivated; call activate() first")
        self.statement = Statement(constant(0))
        self._symbols, self._watch = Symbols(self.statement), watch
        self.variables = self._symbols.variables
        self._readers: dict[Guard, ExactReader] = {}
        self._algebraic: list[str] = []
        self._read_objective(model, is_needed=not with_margins)
        self._read_blocks(model)
        for name in self._algebraic:
            self._give_room(name, with_margins)

    def _reader(self, guard: Guard) -> ExactReader:
        if guard not in self._readers:
            self._readers[guard] = ExactReader(self._symbols, guard, self._watch)
        return self._readers[guard]

    def _read_objective(self, model: Any, is_needed: bool) -> None:
        objectives = list(_active(model, pyo.Objective))
        if len(objectives) > 1:
            raise ModelError(f"two objectives are active: {objectives[0]} and {objectives[1]}")
        for objective in objectives:
            self.statement.maximize = objective.sense == pyo.maximize
            try:
                value = self._reader(())(objective.expr)
                self.statement.objective = negated(value) if self.statement.maximize else value
            except NoRule as reason:
                text = f"Objective '{objective.name}': {reason}"
                if is_needed:
                    raise ModelError(f"there is no rule for {text}") from None
                self.statement.without_rule.append(text)

    def _read_blocks(self, model: Any) -> None:
        """A disjunct applies where its disjunction does; one in none, where it is declared."""
        pending: list[tuple[Any, Guard]] = [(model, ())]
        declared: list[tuple[Any, Guard]] = []
        parents: dict[int, Guard] = {}
        # Also those of a parent that is never selected, wherever they are declared.
        everywhere = model.component_data_objects(Disjunction, True, descend_into=_NESTS)
        members = {id(disjunct) for choice in everywhere for disjunct in choice.disjuncts}

        def enter(disjunct: Any, parent: Guard) -> None:
            parents[id(disjunct)] = parent
            selected = self._symbols.variable(disjunct.indicator_var)
            if disjunct.active and selected.terms:
                own = () if as_constant(selected) else (self._symbols.name_of(selected),)
                if not self._symbols.binaries.issuperset(own):
                    raise ModelError(f"the indicator of disjunct '{disjunct.name}' is not binary")
                for objective in _active(disjunct, pyo.Objective):
                    raise ModelError(f"objective '{objective.name}' is inside a disjunct")
                pending.append((disjunct, parent + own))

        while pending or declared:
            if not pending:
                disjunct, guard = declared.pop()
                if id(disjunct) not in parents and id(disjunct) not in members:
                    enter(disjunct, guard)
                continue
            block, guard = pending.pop()
            for kind, conditions in self._kinds().items():
                for component in _active(block, kind):
                    self._add(component, conditions(component, self._reader(guard)), guard)
            for condition in _active(block, Complementarity):
                self.statement.without_rule.append(f"Complementarity '{condition.name}'")
            declared += [(disjunct, guard) for disjunct in _active(block, Disjunct)]
            for disjunction in _active(block, Disjunction):
                for disjunct in disjunction.disjuncts:
                    if id(disjunct) not in parents:
                        enter(disjunct, guard)
                    elif parents[id(disjunct)] != guard:
                        raise ModelError(f"disjunct '{disjunct.name}' has two different parents")

    def _kinds(self) -> dict[Any, Callable[[Any, ExactReader], _Conditions]]:
        return {
            pyo.Constraint: _sides,
            pyo.LogicalConstraint: _logical,
            pyo.SOSConstraint: _special_ordered_set,
            Disjunction: _choice,
        }

    def _add(self, component: Any, conditions: _Conditions, guard: Guard) -> None:
        self._watch()
        statement, name = self.statement, component.name
        try:
            parts = list(conditions)
        except NoRule as reason:
            statement.without_rule.append(f"{component.ctype.__name__} '{name}': {reason}")
            return
        for suffix, body, is_equation in parts:
            # Through a Reference, one constraint can apply in several disjuncts.
            key = name + suffix + (f" if {guard[-1]}" if guard else "")
            if key in statement.requirements or key == CUTOFF:
                continue
            statement.requirements[key] = Requirement(body, is_equation, guard)
            if component.ctype is pyo.Constraint:
                self._algebraic.append(key)

    def _give_room(self, name: str, with_margins: bool) -> None:
        requirement = self.statement.requirements[name]
        terms, room = requirement.body.terms, Fraction(0)
        if not any(terms):
            room = _WITHOUT_VARIABLES
        elif with_margins or self._symbols.has_computed_values:
            side = abs(terms.get((), Fraction(0)))
            unit = min(Fraction(1), max(abs(c) for m, c in terms.items() if m))
            if with_margins:
                room += min(_NEAR_MISS * max(side, unit), _LARGEST_NEAR_MISS)
            if self._symbols.has_computed_values:
                room += min(_COMPUTED * unit + _COMPUTED_SHARE * side, _MOST_COMPUTED)
        if room:
            body = total((requirement.body, constant(0, room)))
            self.statement.requirements[name] = requirement._replace(body=body)


def _active(block: Any, kind: Any) -> Iterator[Any]:
    """The block's own: none of our cuts, and none that a Reference takes from a disjunct."""
    for component in block.component_data_objects(kind, active=True, descend_into=pyo.Block):
        owners = [component.parent_block()]
        while owners[-1] is not None and owners[-1] is not block:
            owners.append(owners[-1].parent_block())
        is_conditional = owners[-1] is block and any(b.ctype is Disjunct for b in owners[:-1])
        if not is_conditional and not any(isinstance(b, CutBlock) for b in owners[:-1]):
            yield component


def _sides(constraint: Any, read: ExactReader) -> _Conditions:
    try:
        lower, body, upper = constraint.to_bounded_expression()
        least, _, most = constraint.to_bounded_expression(evaluate_bounds=True)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise NoRule(str(error)) from None
    value = read(body)
    low = None if least in (None, -math.inf) else _side(read(lower), least)
    high = None if most in (None, math.inf) else _side(read(upper), most)
    if low is not None and low == high:
        yield "", difference(value, low), True
        return
    if low is not None:
        yield " (lower)", difference(value, low), False
    if high is not None:
        yield " (upper)", difference(high, value), False


def _side(exact: Uncertain, rounded: float) -> Uncertain:
    """Where Pyomo's own value of a side differs enough to matter, either may be meant."""
    error = abs(exact.terms.get((), Fraction(0)) - read_number(rounded)[0])
    return total((exact, constant(0, error))) if error > _NEAR_MISS else exact


def _logical(constraint: Any, read: ExactReader) -> _Conditions:
    for number, (body, is_equation) in enumerate(read.conditions(constraint.expr)):
        yield f" ({number})", body, is_equation


def _choice(disjunction: Any, read: ExactReader) -> _Conditions:
    selected = total(read(disjunct.indicator_var) for disjunct in disjunction.disjuncts)
    yield "", difference(selected, constant(1)), bool(disjunction.xor)


def _special_ordered_set(sos: Any, read: ExactReader) -> _Conditions:
    """Of two members that are too far apart, one is 0."""
    members = [member for member, _ in sorted(sos.get_items(), key=lambda item: item[1])]
    if len(members) > _MOST_SOS_MEMBERS:
        raise NoRule(f"more than {_MOST_SOS_MEMBERS} members")
    for (i, first), (j, second) in combinations(enumerate(members), 2):
        if j - i >= sos.level:
            yield f" ({i}, {j})", read(first * second), True
