"""A model's variables as columns: their bounds, domains and starting values."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.range import NumericRange
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.errors import ModelError
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE
from pyomo_sonc.translate.builder import Column, ProblemBuilder
from pyomo_sonc.translate.expressions.ranges import Range
from pyomo_sonc.translate.expressions.terms import Term, Value, difference, scaled, total

Piece = tuple[float, float, float]
"""Part of a domain: its least value, its greatest value and its step, which is 0 for reals."""

Bounds = Callable[[Any], Range]
"""Gives a variable a range, in place of its own bounds."""

# Bound tightening in other tools can cross a variable's bounds by this much, through rounding.
_CROSSED_BY_ROUNDING = 1e-12

_HAIR = 1e-7  # solvers stay this far inside a bound, at most


class Variables:
    """Gives each variable its column when it is first met, wherever it is declared."""

    def __init__(self, builder: ProblemBuilder, bounds: Bounds | None = None) -> None:
        self._builder, self._bounds = builder, bounds or bounds_of
        self._known: dict[int, Value] = {}
        self.domains: dict[int, list[Piece]] = {}
        """By id, the domains that are neither an interval nor the integers in one."""
        self.linked_booleans: list[tuple[Any, Any]] = []
        """Boolean variables that must be given their binary's value, each with that binary."""

    def value_of(self, variable: Any) -> Value:
        value = self._known.get(id(variable))
        if value is None:
            is_boolean = isinstance(variable, BooleanVarData)
            value = self._boolean(variable) if is_boolean else self._numeric(variable)
            self._known[id(variable)] = value
        return value

    def is_known(self, variable: Any) -> bool:
        return id(variable) in self._known

    def _boolean(self, variable: BooleanVarData) -> Value:
        binary = associated_binary(variable)
        if variable.fixed:
            value = _fixed_value(variable)
            if binary is not None and not binary.fixed:
                self._builder.require(self.value_of(binary), value, value, name=variable.name)
            return value
        if binary is not None:
            if not isinstance(binary, AutoLinkedBinaryVar):
                self.linked_booleans.append((variable, binary))
            return self.value_of(binary)
        return self._builder.add_column(
            Column(variable.name, (0.0, 1.0), True, _start(variable), variable)
        )

    def _numeric(self, variable: Any) -> Value:
        if variable.fixed:
            return self._noted(_fixed_value(variable))
        bounds, is_integer = self._bounds(variable), variable.is_integer()
        if bounds[0] == bounds[1] and not is_integer:
            self._noted(bounds[0])
        if is_integer:
            bounds = _grid_range(bounds, 0.0, 1.0)
        column = Column(variable.name, bounds, is_integer, _start(variable), variable)
        term = self._builder.add_column(column)
        if not is_integer and not variable.is_continuous():
            self.domains[id(variable)] = pieces = _pieces(variable, bounds)
            self._restrict(term, column, pieces)
        return term

    def _noted(self, value: float) -> float:
        """A solver's result is long or, like 1.5999999984, a hair from a round number."""
        if 0.0 < abs(value - round(value, 4)) <= _HAIR * max(1.0, abs(value)):
            value = unrounded.as_computed(value)
        if unrounded.doubt_of(value):
            self._builder.has_computed_values = True
        return value

    def _restrict(self, term: Term, column: Column, pieces: list[Piece]) -> None:
        builder = self._builder
        column.bounds = (
            min((low for low, _, _ in pieces), default=1.0),
            max((high for _, high, _ in pieces), default=0.0),
        )
        if len(pieces) == 1:
            self._keep_within(term, pieces[0], 1.0)
            return
        own = nearest_piece(pieces, column.start) if pieces else None
        choices = [
            builder.binary("choice", math.nan if math.isnan(column.start) else float(piece is own))
            for piece in pieces
        ]
        builder.require(total(choices), 1.0, 1.0)
        if all(low == high for low, high, _ in pieces):
            chosen = [scaled(choice, p[0]) for choice, p in zip(choices, pieces, strict=True)]
            builder.require(difference(term, total(chosen)), 0.0, 0.0)
            return
        for choice, piece in zip(choices, pieces, strict=True):
            self._keep_within(term, piece, choice)

    def _keep_within(self, term: Term, piece: Piece, guard: Value) -> None:
        builder = self._builder
        low, high, step = piece
        if not step or low == high:
            builder.require(term, low, high, guard)
            return
        origin = _origin(piece)
        counts = _grid_range(((low - origin) / step, (high - origin) / step), 0.0, 1.0)
        start = (builder.start_of(term) - origin) / step
        count = builder.auxiliary("steps", counts, round(start, 0), integer=True)
        builder.require(difference(term, scaled(count, step)), origin, origin, guard)


def associated_binary(variable: BooleanVarData) -> Any:
    # After a transformation, Pyomo's accessor would add a variable to the model for an unused one.
    link = variable._associated_binary
    return None if link is None or hasattr(link, "_boolvar") else variable.get_associated_binary()


def nearest_piece(pieces: list[Piece], value: float) -> Piece:
    return min(pieces, key=lambda piece: abs(nearest_member(piece, value) - value))


def nearest_member(piece: Piece, value: float) -> float:
    low, high, step = piece
    if step:
        value = _origin(piece) + step * round((value - _origin(piece)) / step, 0)
    return min(max(value, low), high)


def _origin(piece: Piece) -> float:
    low, high, _ = piece
    return low if math.isfinite(low) else high if math.isfinite(high) else 0.0


def _pieces(variable: Any, bounds: Range) -> list[Piece]:
    pieces = []
    for part in variable.domain.ranges():
        if not isinstance(part, NumericRange):
            raise ModelError(f"the domain of variable '{variable.name}' is not a set of numbers")
        step = float(abs(part.step))
        least, most = sorted((float(part.start), float(part.end)))
        low, high = max(least, bounds[0]), min(most, bounds[1])
        if step:
            low, high = _grid_range((low, high), float(part.start), step)
        if low <= high:
            pieces.append((low, high, step))
    return pieces


def _grid_range(bounds: Range, origin: float, step: float) -> Range:
    """The least and the greatest number origin + k * step within the bounds."""
    low, high = bounds
    slack = FEASIBILITY_TOLERANCE / max(step, 1.0)
    if math.isfinite(low):
        low = origin + step * math.ceil((low - origin) / step - slack)
    if math.isfinite(high):
        high = origin + step * math.floor((high - origin) / step + slack)
    return low, high


def bounds_of(variable: Any) -> Range:
    try:
        lower, upper = variable.bounds
        low = -math.inf if lower is None else float(lower)
        high = math.inf if upper is None else float(upper)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ModelError(f"variable '{variable.name}' has a bad bound: {error}") from None
    if not (low < math.inf and high > -math.inf):
        raise ModelError(f"variable '{variable.name}' has the bounds ({low}, {high})")
    if 0 < low - high <= _CROSSED_BY_ROUNDING * max(1.0, abs(low)):
        return high, low
    return low, high


def _fixed_value(variable: Any) -> float:
    if variable.value is None:
        raise ModelError(f"variable '{variable.name}' is fixed but has no value")
    if not math.isfinite(variable.value):
        raise ModelError(f"variable '{variable.name}' is fixed at {variable.value}")
    return float(variable.value)


def _start(variable: Any) -> float:
    value = variable.value
    return float(value) if value is not None and math.isfinite(value) else math.nan
