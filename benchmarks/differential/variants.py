"""Exact rewritings of a case, none of which may change its answer."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeVar

from differential.cases import Case, Disjunct, Point, Row, Sum, Term, Variable

KINDS = ("scaled", "shifted", "permuted", "negated")
T = TypeVar("T")


@dataclass(frozen=True)
class Variant:
    """Its variable y stands for the source's x = scale * y + shift."""

    case: Case
    maps: tuple[tuple[float, float], ...]

    def source_point(self, point: Point) -> Point:
        pairs = zip(point, self.maps, strict=True)
        return tuple(Fraction(scale) * y + Fraction(shift) for y, (scale, shift) in pairs)


def variant_of(case: Case, kind: str, rng: random.Random) -> Variant:
    maps = tuple(_map(variable, kind, rng) for variable in case.variables)

    def ordered(items: list[T]) -> tuple[T, ...]:
        # The solver numbers the variables as it meets them, so this permutes them too.
        return tuple(rng.sample(items, len(items)) if kind == "permuted" else items)

    def base(old: int | Sum) -> int | Sum:
        if isinstance(old, Sum):
            return expression(old)
        scale, shift = maps[old]
        return old if maps[old] == (1, 0) else Sum((Term(scale, ((old, 1),)), Term(shift)))

    def expression(old: Sum, sign: int = 1) -> Sum:
        terms = [Term(sign * c, ordered([(base(b), p) for b, p in own])) for c, own in old.terms]
        return Sum(ordered(terms), old.is_absolute)

    def rows(old: tuple[Row, ...]) -> tuple[Row, ...]:
        return ordered([row._replace(body=expression(row.body)) for row in old])

    def disjunctions(old: tuple[tuple[Disjunct, ...], ...]) -> tuple[tuple[Disjunct, ...], ...]:
        return ordered(
            [
                ordered([Disjunct(d.name, rows(d.rows), disjunctions(d.disjunctions)) for d in own])
                for own in old
            ]
        )

    sign = -1 if kind == "negated" else 1
    variables = tuple(
        Variable(*sorted(((v.lower - shift) / scale, (v.upper - shift) / scale)), v.is_integer)
        for v, (scale, shift) in zip(case.variables, maps, strict=True)
    )
    changed = replace(
        case,
        variables=variables,
        objective=expression(case.objective, sign),
        sign=sign * case.sign,
        rows=rows(case.rows),
        disjunctions=disjunctions(case.disjunctions),
    )
    return Variant(changed, maps)


def _map(variable: Variable, kind: str, rng: random.Random) -> tuple[float, float]:
    """Scales are powers of two, and a shift is dropped unless the bounds move exactly."""
    if kind == "scaled":
        return rng.choice([-1.0, 1.0]) * 2 ** (0 if variable.is_integer else rng.randint(-4, 4)), 0
    if kind == "shifted":
        shift = rng.choice([-100.0, -3.0, -1.0, 1.0, 2.0, 10.0])
        ends = [end for end in variable[:2] if math.isfinite(end)]
        if all(Fraction(end - shift) == Fraction(end) - Fraction(shift) for end in ends):
            return 1, shift
    return 1, 0
