"""Small models as plain data, which any arithmetic can evaluate."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from differential.calls import JUMPS, apply, apply_to_the_edge

_EDGE = Fraction(1, 10**15)
"""An argument may leave its domain by this share of its terms, as rounding can bring it back."""


class Term(NamedTuple):
    coefficient: float | Fraction
    factors: tuple[tuple[int | Sum | Call, int | Fraction], ...] = ()
    """(base, exponent) pairs. A base is a variable's number, a bracket or a call."""


@dataclass(frozen=True)
class Sum:
    terms: tuple[Term, ...]
    is_absolute: bool = False

    def at(self, x: Sequence[Any], number: Callable[[Any], Any] = float) -> Any:
        """The value at x, which may hold fractions, arrays or a solver's variables."""
        total = number(0)
        for coefficient, factors in self.terms:
            product = number(coefficient)
            for base, exponent in factors:
                value = x[base] if isinstance(base, int) else base.at(x, number)
                if isinstance(exponent, Fraction):
                    if number is Fraction and 0 < -value <= _EDGE * base.size_at(x):
                        value = -value
                    value = value ** float(exponent)
                    value = number(value) if isinstance(value, float | complex) else value
                elif abs(exponent) != 1:
                    value = value ** abs(exponent)
                product = product / value if exponent == -1 else product * value
            total = total + product
        return abs(total) if self.is_absolute else total

    def size_at(self, x: Sequence[Fraction]) -> Fraction:
        """The magnitude to which the error of evaluating it in floating point is proportional."""
        total = Fraction(0)
        for term in self.terms:
            brackets = [(base.size_at(x), base.at(x, Fraction), power)
                        for base, power in term.factors if not isinstance(base, int)]  # fmt: skip
            growth = sum(abs(power * size / value) for size, value, power in brackets if value)
            total += abs(Sum((term,)).at(x, Fraction)) * max(1, growth)
        return total


@dataclass(frozen=True)
class Call:
    """One of the functions of `calls`."""

    name: str
    arguments: tuple[Sum, ...]

    def at(self, x: Sequence[Any], number: Callable[[Any], Any] = float) -> Any:
        values = [argument.at(x, number) for argument in self.arguments]
        return apply_to_the_edge(self.name, values, lambda: _EDGE * self.arguments[0].size_at(x))

    def size_at(self, x: Sequence[Fraction]) -> Fraction:
        """Its own magnitude, and what it makes of the error in each argument."""
        value, sizes = self.at(x, Fraction), [a.size_at(x) for a in self.arguments]
        if self.name in JUMPS:
            return abs(value) + sum(sizes[1:])
        values, changes = [a.at(x, Fraction) for a in self.arguments], [Fraction(0)]
        for k, sign in itertools.product(range(len(values)), (-1, 1)):
            moved = [*values[:k], values[k] + sign * _EDGE * sizes[k], *values[k + 1 :]]
            with contextlib.suppress(ArithmeticError):
                changes.append(abs(apply(self.name, moved) - value))
        return abs(value) + max(changes) / _EDGE


class Variable(NamedTuple):
    lower: float
    upper: float
    is_integer: bool = False


class Row(NamedTuple):
    lower: float
    body: Sum
    upper: float

    def complements(self) -> tuple[Sum, ...]:
        """a and b, if the row is min(a, b) = 0. No other row calls `min`."""
        bases = (base for base, _ in self.body.terms[0].factors if isinstance(base, Call))
        return next((call.arguments for call in bases if call.name == "min"), ())


class Rule(NamedTuple):
    """So many of these disjuncts' indicators have the value that stands beside their name."""

    least: int
    literals: tuple[tuple[str, bool], ...]
    most: int

    def holds(self, selection: Selection) -> bool:
        count = sum((name in selection) == value for name, value in self.literals)
        return self.least <= count <= self.most


class Disjunct(NamedTuple):
    name: str
    rows: tuple[Row, ...]
    disjunctions: tuple[tuple[Disjunct, ...], ...] = ()


Point = tuple[Fraction, ...]
Selection = frozenset[str]
"""The disjuncts whose indicator is true."""


@dataclass(frozen=True)
class Case:
    variables: tuple[Variable, ...]
    objective: Sum
    sign: int
    """1 to minimise, and -1 to maximise."""
    rows: tuple[Row, ...] = ()
    disjunctions: tuple[tuple[Disjunct, ...], ...] = ()
    rules: tuple[Rule, ...] = ()
    traits: frozenset[str] = frozenset()
    planted: tuple[float | Fraction, ...] = ()
    """The point around which the rows' sides were chosen."""
    spelling: int = 0
    """Seeds the choice among the ways to write it in Pyomo."""

    @cached_property
    def parents(self) -> dict[str, str | None]:
        return dict(_parents(self.disjunctions, None))

    def binding(self, selection: Selection) -> Selection:
        """As under gdp.bigm, a disjunct below an unselected one may be true, and binds nothing."""

        def binds(name: str | None) -> bool:
            return name is None or (name in selection and binds(self.parents[name]))

        return frozenset(filter(binds, selection))

    @cached_property
    def scenarios(self) -> dict[Selection, tuple[Row, ...]]:
        """Each set of rows that can apply, under one selection that allows it."""
        named = {name for rule in self.rules for name, _ in rule.literals}
        options = [((), (name,)) for name in sorted(named) if self.parents[name]]
        found = {}
        for chosen in _selections(self.disjunctions):
            names = frozenset(disjunct.name for disjunct in chosen)
            for selection in (names.union(*more) for more in itertools.product(*options)):
                if self.binding(selection) == names and all(r.holds(selection) for r in self.rules):
                    found[selection] = self.rows + tuple(row for d in chosen for row in d.rows)
                    break
        return found

    def rows_under(self, selection: Selection) -> tuple[Row, ...] | None:
        """None if the selection is not allowed."""
        if not all(rule.holds(selection) for rule in self.rules):
            return None
        rows = {self.binding(own): rows for own, rows in self.scenarios.items()}
        return rows.get(self.binding(selection))

    def read(self, value: float) -> Fraction:
        """The number that a float stands for: on paper, 0.1 is a tenth."""
        return Fraction(repr(float(value)) if "on paper" in self.traits else value)

    def cost(self, point: Point) -> Fraction:
        """The objective in the minimising sense."""
        return self.sign * self.objective.at(point, Fraction)


UNDEFINED = (ArithmeticError, TypeError)
"""What exact evaluation raises at a pole, outside a domain, or past the range of floats."""


def _parents(
    disjunctions: Sequence[Sequence[Disjunct]], parent: str | None
) -> Iterator[tuple[str, str | None]]:
    for disjunct in itertools.chain(*disjunctions):
        yield disjunct.name, parent
        yield from _parents(disjunct.disjunctions, disjunct.name)


def _selections(disjunctions: Sequence[Sequence[Disjunct]]) -> Iterator[tuple[Disjunct, ...]]:
    options = [
        [(d, *below) for d in disjunction for below in _selections(d.disjunctions)]
        for disjunction in disjunctions
    ]
    return (sum(parts, ()) for parts in itertools.product(*options))
