"""Version 1's pass over a model's components."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_sonc.translate.version1.arithmetic import Ends, Part, difference, scaled, terms_of, total
from pyomo_sonc.translate.version1.expressions import GuardedReader
from pyomo_sonc.translate.version1.table import Table, ends_of

_ROWS = (pyo.Constraint, pyo.LogicalConstraint, pyo.SOSConstraint)

_Found = dict[Any, list[Any]]
"""A block's components by type, with all of `_ROWS` under the first."""


class Version1Model(NamedTuple):
    """What a version 1 file of the model holds in its header, and what its columns are."""

    fingerprint: str
    variables: list[Any]
    """None for an auxiliary."""
    bounds: list[Ends]
    is_misread: bool
    """Whether version 1 searched something other than what the model means."""


def read_as_version_1(model: Any) -> Version1Model | None:
    """None for a model that version 1 could not read, and so wrote no file of."""
    try:
        return _Pass().read(model)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None


class _Pass:
    """A guard is 1.0, or the column of the indicator under which a component applies."""

    def __init__(self) -> None:
        self._table = Table()
        self._readers: dict[Part, GuardedReader] = {}
        self._seen: set[Any] = set()
        self._parents: dict[Part, Part] = {}
        """For each nested indicator, the guard without which version 1 held it at 0."""
        self._is_misread = False

    def read(self, model: Any) -> Version1Model:
        table, top = self._table, self._components(model)
        goals = {id(objective): objective for objective in top[pyo.Objective]}.values()
        (cost,) = [terms_of(scaled(self._read(g.expr), float(g.sense))) for g in goals] or [{}]
        pending: list[tuple[_Found, Part]] = [(top, 1.0)]
        declared: list[tuple[Any, Part]] = []
        while pending:
            found, guard = pending.pop()
            for row in found[pyo.Constraint]:
                if self._is_new((id(row), guard)):
                    self._add_row(row, guard)
            for disjunction in found[Disjunction]:
                if self._is_new(id(disjunction)):
                    self._add_disjunction(disjunction, guard)
            declared += [(disjunct, guard) for disjunct in found[Disjunct]]
            for disjunction in found[Disjunction]:
                for disjunct in disjunction.disjuncts:
                    pending += self._entered(disjunct, guard)
            while declared and not pending:
                pending += self._entered(*declared.pop())
        return Version1Model(
            table.digest(cost),
            [source for source, _ in table.columns.values()],
            [table.ranges[number] for number in table.columns],
            self._is_misread or any(self._can_tell(*use) for use in table.uses),
        )

    def _can_tell(self, column: Part, guard: Part) -> bool:
        """Whether it is a nested indicator, read where its parent may not apply."""
        parent = self._parents.get(column, 1.0)
        while guard not in (parent, 1.0):
            guard = self._parents.get(guard, 1.0)
        return guard != parent

    def _is_new(self, key: Any) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _read(self, expression: Any, guard: Part = 1.0) -> Part:
        if guard not in self._readers:
            self._readers[guard] = GuardedReader(self._table, guard)
        return self._readers[guard](expression)

    def _components(self, block: Any) -> _Found:
        found: _Found = defaultdict(list)
        blocks, seen = [block], {id(block)}
        for current in blocks:
            for component in current.component_objects(descend_into=False):
                kind = component.ctype
                if kind not in (*_ROWS, pyo.Objective, pyo.Block, Disjunct, Disjunction):
                    continue
                members = list(component.values())
                if component.is_reference():
                    members = [data for data in members if not _is_in_disjunct(data, block)]
                active = [data for data in members if data.active]
                self._is_misread |= bool(active) and not component.active
                if kind is pyo.Block:
                    inner = [b for b in active if type(b).__name__ != "CutBlock"]
                    blocks += [b for b in inner if id(b) not in seen]
                    seen.update(map(id, inner))
                found[_ROWS[0] if kind in _ROWS else kind] += (
                    members if kind is Disjunct else active
                )
        return found

    def _add_row(self, row: Any, guard: Part) -> None:
        table = self._table
        if row.ctype is pyo.Constraint:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            table.require(self._read(body, guard), *ends_of(lower, upper), guard)
        elif row.ctype is pyo.LogicalConstraint:
            table.require(self._read(row.expr, guard), 1.0, math.inf, guard)
        else:
            items = sorted(row.get_items(), key=lambda item: item[1])
            members = [self._read(member, guard) for member, _ in items]
            if len(members) <= row.level:
                return
            runs = [table.column() for _ in range(len(members) - row.level + 1)]
            table.require(difference(total(*runs), guard), 0.0, 0.0)
            for place, member in enumerate(members):
                is_inside = total(*runs[max(0, place - row.level + 1) : place + 1])
                table.require(member, 0.0, 0.0, difference(guard, is_inside))

    def _add_disjunction(self, disjunction: Any, guard: Part) -> None:
        values = [self._read(disjunct.indicator_var, guard) for disjunct in disjunction.disjuncts]
        chosen = total(*(guard if value == 1.0 else value for value in values))
        self._table.require(difference(chosen, guard), 0.0, 0.0 if disjunction.xor else math.inf)

    def _entered(self, disjunct: Any, guard: Part) -> list[tuple[_Found, Part]]:
        table = self._table
        if not self._is_new(id(disjunct)) or not (disjunct.active or disjunct.indicator_var.fixed):
            return []
        value = table.value_of(disjunct.indicator_var)
        if value == 0.0 and disjunct.transformation_block is None:
            below = disjunct.component_data_objects(Disjunct, descend_into=(pyo.Block, Disjunct))
            for inner in below:
                if not inner.indicator_var.fixed:
                    self._hold_under(0.0, table.value_of(inner.indicator_var))
                    table.require(table.value_of(inner.indicator_var), 0.0, 0.0)
        if value == 0.0 or not disjunct.active:
            return []
        if value != 1.0 and guard != 1.0:
            self._hold_under(guard, value)
            table.require(difference(guard, value), 0.0, math.inf)
        return [(self._components(disjunct), guard if value == 1.0 else value)]

    def _hold_under(self, guard: Part, indicator: Part) -> None:
        self._parents[indicator] = guard
        self._is_misread |= self._table.range_of(indicator)[0] > 0  # a bound can tell, too


def _is_in_disjunct(data: Any, block: Any) -> bool:
    owner, is_inside = data.parent_block(), False
    while owner is not None and owner is not block:
        is_inside |= owner.ctype is Disjunct
        owner = owner.parent_block()
    return is_inside and owner is block
