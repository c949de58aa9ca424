"""The master problem as a Pyomo model, in a copy of the user's own variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.gdp import Disjunct

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.lp.safe_rows import LinearRow
from pyomo_sonc.plugins.decomposition.copies import columns_of
from pyomo_sonc.support.deadline import Deadline, OutOfTime

Ranges = Mapping[int, tuple[float, float]]


class Master:
    """A MILP with one variable for each column. Its last column is the objective's."""

    def __init__(
        self, twin: Any, integer: Bools, ranges: list[tuple[float, float]], deadline: Deadline
    ) -> None:
        self.model, self._deadline = twin, deadline
        _switch_off_components(twin)
        self._block = block = pyo.Block(concrete=True)
        twin.add_component(unique_component_name(twin, "sonc_master"), block)
        block.lifted = pyo.VarList()
        block.beyond = pyo.VarList(domain=pyo.Binary)
        block.cuts = pyo.ConstraintList()
        block.no_goods = pyo.ConstraintList()
        self._sources = columns_of(twin)
        self._columns: list[Any] = []
        for column in range(len(ranges)):
            source = self._sources[column] if column < len(self._sources) else None
            is_own = source is not None and source.is_numeric_type()
            variable: Any = source if is_own else block.lifted.add()
            if not variable.is_binary():
                variable.domain = pyo.Integers if integer[column] else pyo.Reals
            self._columns.append(variable)
        block.objective = pyo.Objective(expr=self._columns[-1])
        self._ranges = ranges
        self._rows: set[LinearRow] = set()
        self._beyond: dict[tuple[int, int, float], Any] = {}

    def set_relaxation(self, rows: list[LinearRow], ranges: list[tuple[float, float]]) -> None:
        """Replace the rows given here before, and the columns' ranges. The cuts stay."""
        self._ranges = ranges
        for variable, (low, high) in zip(self._columns, ranges, strict=True):
            variable.bounds = (_or_none(low), _or_none(high))
        self._block.del_component("relaxation")
        self._block.relaxation = pyo.ConstraintList()
        for row in rows:
            if self._deadline.expired():
                raise OutOfTime
            self._block.relaxation.add(self._constraint(row))

    def add_cuts(self, rows: Iterable[LinearRow]) -> None:
        for row in rows:
            if row not in self._rows:
                self._rows.add(row)
                self._block.cuts.add(self._constraint(row))

    def exclude(self, box: Ranges) -> bool:
        """Cut off a box of integer assignments. False if it holds all that were left."""
        escapes = []
        for column, (low, high) in box.items():
            least, most = self._ranges[column]
            if low > most or high < least:
                return True
            if low > least:
                escapes.append(self._is_beyond(column, -1, low - 1))
            if high < most:
                escapes.append(self._is_beyond(column, 1, high + 1))
        if escapes:
            self._block.no_goods.add(sum(escapes) >= 1)
        return bool(escapes)

    def aim_at(self, weights: Mapping[int, float] | None) -> None:
        """Minimise this sum of columns in place of the objective; with None, the objective."""
        terms = {len(self._columns) - 1: 1.0} if weights is None else weights
        self._block.objective.expr = self._sum(terms.items())

    def values(self) -> Floats:
        """The last solution. A column that is in no row may be anywhere in its range."""
        values = [0.0 if v.value is None else v.value for v in self._columns]
        lower, upper = np.array(self._ranges).T
        point = np.clip(np.array(values, dtype=float), lower, upper)
        for source, value in zip(self._sources, point.tolist(), strict=False):
            if source is not None and not source.fixed:
                is_whole = not source.is_numeric_type() or source.is_integer()
                own = round(value) if is_whole else value
                source.stale = True  # or Pyomo would mark all the others stale
                source.set_value(own if source.is_numeric_type() else bool(own), True)
        return point

    def _is_beyond(self, column: int, direction: int, threshold: float) -> Any:
        """A 0-1 expression that can be 1 only if the column is at or past the threshold."""
        variable, (least, most) = self._columns[column], self._ranges[column]
        start = least if direction > 0 else most
        if most - least == 1:
            return direction * (variable - start)
        key = (column, direction, threshold)
        if key not in self._beyond:
            self._beyond[key] = binary = self._block.beyond.add()
            distance = abs(threshold - start)
            self._block.no_goods.add(direction * (variable - start) >= distance * binary)
        return self._beyond[key]

    def _constraint(self, row: LinearRow) -> Any:
        body = self._sum(row.entries)
        if row.lower == row.upper:
            return body == row.lower
        return _or_none(row.lower), body, _or_none(row.upper)

    def _sum(self, entries: Iterable[tuple[int, float]]) -> Any:
        terms = [MonomialTermExpression((float(a), self._columns[j])) for j, a in entries]
        return LinearExpression(terms)


def _switch_off_components(twin: Any) -> None:
    """Leave only variables: deactivating a disjunct would fix its indicator."""
    components = list(twin.component_objects(descend_into=(pyo.Block, Disjunct), active=True))
    for component in components:
        if component.ctype is Disjunct:
            component.parent_block().reclassify_component_type(component, pyo.Block)
        elif isinstance(component, ActiveComponent) and component.ctype is not pyo.Block:
            component.deactivate()


def _or_none(side: float) -> float | None:
    return side if math.isfinite(side) else None
