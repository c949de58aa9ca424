"""Version 1's columns, definitions and rows, and their digest."""

from __future__ import annotations

import hashlib
import math
from typing import Any

from pyomo.core.base.boolean_var import BooleanVarData

from pyomo_sonc.translate.version1.arithmetic import (
    Ends,
    Part,
    Several,
    Single,
    Terms,
    difference,
    merged,
    scaled,
    simplified,
    terms_of,
    terms_range,
    total,
)


class Table:
    """Columns and definitions are numbered together, as they come."""

    def __init__(self) -> None:
        self.ranges: list[Ends] = []
        self.columns: dict[int, tuple[Any, bool]] = {}
        """By number, the model's variable or None, and whether it is an integer."""
        self.root_bases: list[Terms] = []
        self.uses: set[tuple[Part, Part]] = set()
        """Each variable that a row or the objective reads, with the guard under which it does."""
        self._definitions: dict[int, Terms] = {}
        self._similar: dict[Any, list[int]] = {}
        self._rows: list[tuple[float, Terms, float]] = []
        self._variables: dict[int, Part] = {}

    def column(self, bounds: Ends = (0.0, 1.0), integer: bool = True, source: Any = None) -> Single:
        self.columns[len(self.ranges)] = source, integer
        self.ranges.append(bounds)
        return Single(1.0, ((len(self.ranges) - 1, 1),))

    def range_of(self, value: Part) -> Ends:
        return terms_range(terms_of(value), self.ranges)

    def product(self, left: Part, right: Part) -> Part:
        if not isinstance(left, float) and not isinstance(right, float):
            left, right = simplified(left), simplified(right)
        if isinstance(left, float):
            return scaled(right, left)
        if isinstance(right, float):
            return scaled(left, right)
        left, right = self.single(left), self.single(right)
        powers = dict(left.powers)
        powers |= {v: powers.get(v, 0) + power for v, power in right.powers}
        return Single(left.coefficient * right.coefficient, tuple(sorted(powers.items())))

    def single(self, value: Part) -> Single:
        if isinstance(value, Single):
            return value
        terms = sorted(terms_of(value).items())
        pivot, lead = terms[0]
        similar = self._similar.setdefault(tuple((m, c / lead) for m, c in terms), [])
        for number in similar:
            known = self._definitions[number]
            factor = lead / known[pivot]
            if all(factor * known[m] == c for m, c in terms):
                return Single(factor, ((number, 1),))
        similar.append(len(self.ranges))
        self._definitions[similar[-1]] = terms_of(value)
        self.ranges.append(self.range_of(value))
        return Single(1.0, ((similar[-1], 1),))

    def require(self, body: Part, lower: float, upper: float, guard: Part = 1.0) -> None:
        guard = simplified(guard)
        if guard == 1.0:
            self._add_row(terms_of(body), lower, upper)
        if guard in (0.0, 1.0):
            return
        low, high = self.range_of(body)
        for sign, side, worst in ((-1.0, lower, low), (1.0, upper, high)):
            excess = sign * (worst - side)
            if math.isinf(side) or excess <= 0:
                continue
            if excess <= 1e6:
                big_m = math.ceil(excess * 1024) / 1024
                parts = (body, sign), (guard, big_m)
                row = merged((m, c * k) for part, k in parts for m, c in terms_of(part).items())
                self._add_row(row, -math.inf, sign * side + big_m)
                continue
            row = terms_of(self.product(guard, Several((body, -side), sign)))
            self._add_row(row, 0.0 if lower == upper else -math.inf, 0.0)
            if lower == upper:
                return

    def _add_row(self, body: Terms, lower: float, upper: float) -> None:
        shift = body.get((), 0.0)
        sides = [(side - shift, -side, shift) for side in (lower, upper) if math.isfinite(side)]
        if all(math.isfinite(parts[0]) and not math.fsum(parts) for parts in sides):
            body, lower, upper = {m: c for m, c in body.items() if m}, lower - shift, upper - shift
        self._rows.append((lower, body, upper))

    def value_of(self, variable: Any) -> Part:
        if id(variable) not in self._variables:
            read = self._boolean if isinstance(variable, BooleanVarData) else self._numeric
            self._variables[id(variable)] = read(variable)
        return self._variables[id(variable)]

    def _boolean(self, variable: Any) -> Part:
        link = variable._associated_binary
        is_linked = link is not None and not hasattr(link, "_boolvar")
        binary = variable.get_associated_binary() if is_linked else None
        if not variable.fixed:
            return self.column(source=variable) if binary is None else self.value_of(binary)
        value = float(variable.value)
        if binary is not None and not binary.fixed:
            self.uses.add((self.value_of(binary), 1.0))
            self.require(self.value_of(binary), value, value)
        return value

    def _numeric(self, variable: Any) -> Part:
        if variable.fixed:
            return float(variable.value)
        low, high = ends_of(*variable.bounds)
        if 0 < low - high <= 1e-12 * max(1.0, abs(low)):
            low, high = high, low
        if variable.is_integer():
            return self.column(_on_grid(low, high), True, variable)
        if variable.is_continuous():
            return self.column((low, high), False, variable)
        pieces = []
        for part in variable.domain.ranges():
            step, start, end = float(abs(part.step)), float(part.start), float(part.end)
            ends = max(min(start, end), low), min(max(start, end), high)
            ends = _on_grid(*ends, start, step) if step else ends
            pieces += [(*ends, step)] if ends[0] <= ends[1] else []
        hull = min((p[0] for p in pieces), default=1.0), max((p[1] for p in pieces), default=0.0)
        column = self.column(hull, False, variable)
        self._restrict(column, pieces)
        return column

    def _restrict(self, column: Single, pieces: list[tuple[float, float, float]]) -> None:
        choices: list[Part] = [1.0]
        if len(pieces) != 1:
            choices = [self.column() for _ in pieces]
            self.require(total(*choices), 1.0, 1.0)
            if all(low == high for low, high, _ in pieces):
                chosen = total(*map(scaled, choices, [low for low, _, _ in pieces]))
                self.require(difference(column, chosen), 0.0, 0.0)
                return
        for choice, (low, high, step) in zip(choices, pieces, strict=True):
            if not step or low == high:
                self.require(column, low, high, choice)
                continue
            origin = next(filter(math.isfinite, (low, high, 0.0)))
            count = self.column(_on_grid((low - origin) / step, (high - origin) / step))
            self.require(difference(column, scaled(count, step)), origin, origin, choice)

    def digest(self, objective: Terms) -> str:
        users = [objective, *(body for _, body, _ in self._rows), *self.root_bases]
        used = {v for terms in users for powers in terms for v, _ in powers}
        for number, terms in reversed(self._definitions.items()):
            if number in used:
                used.update(v for powers in terms for v, _ in powers)
        kept = [number for number in self._definitions if number in used]
        numbers = {old: new for new, old in enumerate([*self.columns, *kept])}

        def text(terms: Terms) -> str:
            listed = sorted((sorted((numbers[v], p) for v, p in m), c) for m, c in terms.items())
            return " ".join(_hex(c) + "".join(f"*{v}^{p}" for v, p in m) for m, c in listed)

        lines = (
            "".join("I" if integer else "C" for _, integer in self.columns.values()),
            text(objective),
            *(text(self._definitions[number]) for number in kept),
            *sorted(f"{_hex(low)}<{text(body)}<{_hex(high)}" for low, body, high in self._rows),
        )
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def ends_of(lower: Any, upper: Any) -> Ends:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _hex(value: float) -> str:
    return float(value + 0.0).hex()


def _on_grid(low: float, high: float, origin: float = 0.0, step: float = 1.0) -> Ends:
    slack = 1e-6 / max(step, 1.0)
    if math.isfinite(low):
        low = origin + step * math.ceil((low - origin) / step - slack)
    if math.isfinite(high):
        high = origin + step * math.floor((high - origin) / step + slack)
    return low, high
