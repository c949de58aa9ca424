"""Small models as plain data, which any arithmetic can evaluate."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

_EDGE = Fraction(1, 10**15)
"""A root's base may be negative by this share of its terms, as rounding can make it 0."""


class Term(NamedTuple):
    coefficient: float
    factors: tuple[tuple[int | Sum, int | Fraction], ...] = ()
    """(base, exponent) pairs. A base is a variable's number or a bracket."""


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
                        for base, power in term.factors if isinstance(base, Sum)]  # fmt: skip
            growth = sum(abs(power * size / value) for size, value, power in brackets if value)
            total += abs(Sum((term,)).at(x, Fraction)) * max(1, growth)
        return total


class Variable(NamedTuple):
    lower: float
    upper: float
    is_integer: bool = False


class Row(NamedTuple):
    lower: float
    body: Sum
    upper: float


class Disjunct(NamedTuple):
    name: str
    rows: tuple[Row, ...]
    disjunctions: tuple[tuple[Disjunct, ...], ...] = ()


Point = tuple[Fraction, ...]
Selection = frozenset[str]


@dataclass(frozen=True)
class Case:
    variables: tuple[Variable, ...]
    objective: Sum
    sign: int
    """1 to minimise, and -1 to maximise."""
    rows: tuple[Row, ...] = ()
    disjunctions: tuple[tuple[Disjunct, ...], ...] = ()
    implications: tuple[tuple[str, str], ...] = ()
    """Selecting the first disjunct requires the second."""
    traits: frozenset[str] = frozenset()
    planted: tuple[float, ...] = ()
    """The point around which the rows' sides were chosen."""

    @cached_property
    def scenarios(self) -> dict[Selection, tuple[Row, ...]]:
        """The rows that apply under each allowed selection of disjuncts."""
        return {
            frozenset(names): self.rows + tuple(row for d in chosen for row in d.rows)
            for chosen in _selections(self.disjunctions)
            for names in [{disjunct.name for disjunct in chosen}]
            if all(then in names for first, then in self.implications if first in names)
        }

    def cost(self, point: Point) -> Fraction:
        """The objective in the minimising sense."""
        return self.sign * self.objective.at(point, Fraction)


UNDEFINED = (ArithmeticError, TypeError)
"""What exact evaluation raises at a pole, or at a root of a negative number."""


def _selections(disjunctions: Sequence[Sequence[Disjunct]]) -> Iterator[tuple[Disjunct, ...]]:
    options = [
        [(d, *below) for d in disjunction for below in _selections(d.disjunctions)]
        for disjunction in disjunctions
    ]
    return (sum(parts, ()) for parts in itertools.product(*options))
