"""Posynomial programs, in the form in which one circuit gives their optimum.

Each side of a constraint must say that a sum of positive terms is at most one term m. Divided by
m, it leaves the constant as the Lagrangian's only negative term, and the circuit that covers the
constant is the program's dual. To maximise a term, the rows are multiplied by that term as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.sonc.signomials.coordinates import real_monomial


class Side(NamedTuple):
    """A side of constraint `row`, with `sign` 1 for the upper, and its one negative term."""

    row: int
    sign: float
    negative: Monomial


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Row k says that sign · (body − side) · `maximised` / negative <= 0, for `sides[k]`."""

    problem: Problem
    sides: tuple[Side, ...]
    maximised: Monomial

    @property
    def is_unchanged(self) -> bool:
        return all(side.negative == self.maximised for side in self.sides)


def standard_form(problem: Problem, box: Box, positive: Iterable[int]) -> StandardForm | None:
    """None unless it is a posynomial program on the box. The `positive` variables are never 0."""
    if any(box.lower[v] < 0 for v in problem.used_variables()):
        return None
    costs = {m: c for m, c in problem.objective.items() if m}
    maximised = [m for m, c in costs.items() if c < 0]
    if maximised and len(costs) > 1:
        return None
    rows: dict[Side, Polynomial] = {}
    for row, constraint in enumerate(problem.constraints):
        for sign, side in ((1.0, constraint.upper), (-1.0, constraint.lower)):
            body = (constraint.body - side) * sign if math.isfinite(side) else Polynomial()
            negative = [m for m, c in body.items() if c < 0]
            if len(negative) == len(body):
                continue  # it always holds
            if len(negative) != 1:
                return None
            rows[Side(row, sign, negative[0])] = body
    never_zero = _never_zero(problem, box, set(positive), rows)
    if any(v not in never_zero for side in rows for v, _ in side.negative):
        return None
    top = maximised[0] if maximised else ONE
    constraints = tuple(
        Constraint(_times(body, top, side.negative), -math.inf, 0.0) for side, body in rows.items()
    )
    return StandardForm(replace(problem, constraints=constraints, box=box), tuple(rows), top)


def _never_zero(
    problem: Problem, box: Box, found: set[int], rows: dict[Side, Polynomial]
) -> set[int]:
    """By a bound, by a pole, or as a factor of a term that must outweigh a positive one."""
    found |= {v for v in range(problem.size) if box.lower[v] > 0}
    found |= {v for p in problem.polynomials() for m in p.terms for v, power in m if power < 0}
    while more := {
        v
        for side, body in rows.items()
        for v, _ in side.negative
        if v not in found and any(c > 0 and found.issuperset(dict(m)) for m, c in body.items())
    }:
        found |= more
    return found


def _times(body: Polynomial, top: Monomial, bottom: Monomial) -> Polynomial:
    def product(monomial: Monomial) -> Monomial:
        parts = [dict(monomial), dict(top), {v: -power for v, power in bottom}]
        variables = {v for part in parts for v in part}
        return real_monomial((v, math.fsum(part.get(v, 0) for part in parts)) for v in variables)

    return Polynomial.from_terms((product(m), c) for m, c in body.items())
