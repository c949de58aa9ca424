"""One row for all the big-M rows in which a disjunction's choices limit the same linear form.

If choice k holds the form to u_k, then form <= sum(u_k * z_k). That is the hull of those rows, so
the LP is both smaller and tighter, and no cut has to find it again at each node.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from pyomo_sonc.algebra.near_miss import near_miss
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.algebra.unrounded import as_written, doubt_of
from pyomo_sonc.presolve.choices import disjunctions_of
from pyomo_sonc.support.deadline import watched

_LARGEST = 1e6  # the rounding of a larger M would pass its row's margin

_Form = frozenset[tuple[Monomial, float]]


class _Limit(NamedTuple):
    """Constraint number `row` says that form + factor * binary <= side."""

    row: int
    binary: int
    factor: float
    side: float


def with_limits_joined(problem: Problem) -> tuple[Problem, list[float]]:
    """With each row's margin for near misses. A joined row has the largest of its parts'."""
    rows = {place: (row, near_miss(row)) for place, row in enumerate(problem.constraints)}
    for choices, form, limits in _groups(problem):
        margin = max(rows.pop(limit.row)[1] for limit in limits)
        rows[limits[0].row] = _joined(form, _least_limits(choices, limits), margin), margin
    kept = [rows[place] for place in sorted(rows)]
    if len(kept) < len(problem.constraints):
        problem = replace(problem, constraints=tuple(row for row, _ in kept))
    return problem, [margin for _, margin in kept]


def _groups(problem: Problem) -> Iterator[tuple[list[int], _Form, list[_Limit]]]:
    """Each disjunction and form that has several rows, with those rows."""
    disjunctions = disjunctions_of(problem)
    number_of = {((z, 1),): number for number, own in enumerate(disjunctions) for z in own}
    groups: dict[tuple[int, _Form], list[_Limit]] = defaultdict(list)
    for place, row in enumerate(watched(problem.constraints) if disjunctions else ()):
        terms, sign = row.body.terms, 1.0 if row.lower == -math.inf else -1.0
        switches = [monomial for monomial in terms if monomial in number_of]
        is_one_sided = math.isinf(row.lower) != math.isinf(row.upper)
        if not (is_one_sided and len(switches) == 1 < len(terms)) or ONE in terms:
            continue
        switch, side = switches[0], row.upper if sign > 0.0 else -row.lower
        if max(abs(side), abs(terms[switch])) <= _LARGEST and row.body.degree() == 1:
            form = frozenset((m, sign * a) for m, a in terms.items() if m != switch)
            limit = _Limit(place, switch[0][0], sign * terms[switch], side)
            groups[number_of[switch], form].append(limit)
    for (number, form), limits in watched(groups.items()):
        if len(limits) > 1:
            yield disjunctions[number], form, limits


def _least_limits(choices: list[int], limits: list[_Limit]) -> dict[int, Fraction]:
    """For each choice, the least of the rows' limits on the form."""
    when_off: dict[int, Fraction] = {}
    when_on: dict[int, list[Fraction]] = defaultdict(list)
    for limit in limits:
        side = _at_most(limit.side)
        when_off[limit.binary] = min(side, when_off.get(limit.binary, side))
        when_on[limit.binary].append(side + _at_most(-limit.factor))
    tightest = heapq.nsmallest(2, when_off, key=when_off.__getitem__)
    return {z: min(when_on[z] + [when_off[y] for y in tightest if y != z]) for z in choices}


def _at_most(number: float) -> Fraction:
    """The most that it may stand for. A margin would not do, as the M may cancel."""
    return as_written(number) + Fraction(doubt_of(number))


def _joined(form: _Form, limits: dict[int, Fraction], margin: float) -> Constraint:
    """From the loosest limit down, so that propagation can still rule out each choice."""
    loosest = max(limits.values())
    drops = {((z, 1),): _rounded_down(loosest - limit) for z, limit in limits.items()}
    terms = dict(sorted(form)) | {z: drop for z, drop in drops.items() if drop > 1e-3 * margin}
    return Constraint(Polynomial(terms), -math.inf, -_rounded_down(-loosest))


def _rounded_down(number: Fraction) -> float:
    nearest = float(number)
    return nearest if nearest <= number else math.nextafter(nearest, -math.inf)
