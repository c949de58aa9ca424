"""Prove a problem unbounded by following a ray from a feasible point, in exact arithmetic."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.intervals import HUGE
from pyomo_sonc.algebra.partition import connected_groups
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

_MOST_OPERATIONS = 50_000  # on fractions, which is a fraction of a second
_MOST_AXES = 200  # each costs an evaluation of the whole problem
_CANCELLED = Fraction(1, 10**13)  # some hundred roundings of the terms that cancel
# A fall that depends on the point's doubt vanishes at nearly every nearby point, so a few do.
_NEARBY_POINTS, _DOUBT_MARGIN = 3, 10.0

Curve = dict[int, Fraction]
"""A polynomial in the ray's parameter: the nonzero coefficient of each power."""


class _UndecidedError(Exception):
    """The test would cost too much, or rounded coefficients would decide it."""


class RayFinder:
    """Looks for a feasible ray along which the objective falls for ever."""

    def __init__(self, sub_nlp: SubNLP) -> None:
        self._sub_nlp, self._incumbent = sub_nlp, sub_nlp.incumbent
        self._problem = self._incumbent.presolved.problem
        self._arguments = [call.argument for call in self._problem.calls().values()]
        self._next_try = 0

    def is_unbounded(
        self, deadline: Deadline, root: NodeState | None = None, nodes: int = 0
    ) -> bool:
        """Try the likely rays, less and less often as the tree grows."""
        point, problem = self._incumbent.point, self._problem
        if point is None or nodes < self._next_try or problem.box.is_finite():
            return False
        self._next_try = 4 * nodes + 1
        point = np.clip(point, problem.box.lower, problem.box.upper)
        arguments = self._incumbent.extended(point)[0][self._arguments]
        hints = [point, self._sub_nlp.runaway]
        if root is not None and root.solution is not None:
            hints.append(root.solution.point)
        for direction in self._directions([h[: problem.size] for h in hints if h is not None]):
            if deadline.expired():
                break
            is_likely = self._looks_unbounded(point, arguments, direction)
            if is_likely and falls_forever(problem, point, direction):
                return True
        return False

    def _directions(self, hints: list[Floats]) -> Iterator[Floats]:
        box, integer = self._problem.box, self._problem.integer
        up, down = np.isinf(box.upper), np.isinf(box.lower)
        for hint in hints:
            allowed = np.where(np.where(hint > 0, up, down), hint, 0.0)
            largest = np.abs(allowed).max(initial=0.0)
            if 0 < largest < math.inf:
                for steps in (1.0, 12.0, 2520.0):
                    yield np.rint(allowed / largest * steps)
                yield np.where(integer, np.rint(allowed), allowed)
        for v in np.flatnonzero(up | down)[:_MOST_AXES].tolist():
            for sign, is_open in ((1.0, up[v]), (-1.0, down[v])):
                if is_open:
                    yield sign * (np.arange(len(up)) == v)

    def _looks_unbounded(self, point: Floats, arguments: Floats, direction: Floats) -> bool:
        """A cheap filter before the exact test. `arguments` are the functions', at the point."""
        if not direction.any():
            return False
        reach = 1e3 * max(1.0, np.abs(point).max())
        far, values = self._incumbent.extended(point + reach / np.abs(direction).max() * direction)
        if (np.abs(far[self._arguments] - arguments) > 0.1 * reach).any():
            return False  # the exact test gives up on a ray that moves a function's argument
        low, high, size = self._linear_rows
        is_left = np.maximum(low - values[1:], values[1:] - high) > 1e-6 * reach * size
        return not (values[0] >= self._incumbent.value or is_left.any())

    @cached_property
    def _linear_rows(self) -> Floats:
        """Each row's sides and size. A ray that leaves a linear one never comes back."""
        problem = self._problem
        rows = np.tile([-math.inf, math.inf, 1.0], (len(problem.constraints), 1))
        for k, row in enumerate(problem.constraints):
            if row.body.degree() == 1 and max(row.body.variables()) < problem.size:
                rows[k] = row.lower, row.upper, max(1.0, *map(abs, row.body.terms.values()))
        return rows.T


def falls_forever(problem: Problem, point: Floats, direction: Floats) -> bool:
    """Whether point + t * direction is feasible for large t, with an objective that goes to -inf.

    The point is feasible, and the direction is whole on integers and stays within the box.
    """
    try:
        ends = _ends(problem, point, direction)
        if _trend(objective := next(ends)) >= 0:
            return False
        rows = []
        for constraint, row in zip(problem.constraints, ends, strict=True):
            if not _ends_feasible(constraint, row):
                return False
            rows.append(row)
        return all(
            all(map(_is_alike, [objective, *rows], _ends(problem, nearby, direction)))
            for nearby in _points_as_good(problem, point, rows)
        )
    except _UndecidedError:
        return False


def _ends(problem: Problem, point: Floats, direction: Floats) -> Iterator[Curve]:
    """The objective far along the ray, and then each constraint's body."""
    curves: list[Curve] = [
        {power: Fraction(value) for power, value in enumerate(pair) if value}
        for pair in zip(point.tolist(), direction.tolist(), strict=True)
    ]
    budget = [_MOST_OPERATIONS]
    for definition in problem.definitions:
        if isinstance(definition, Call):
            curves.append(_constant_along(definition, curves[definition.argument]))
        else:
            curves.append(_along(definition, curves, budget))
    for polynomial in (problem.objective, *(c.body for c in problem.constraints)):
        yield _far_along(polynomial, curves, budget)


def _constant_along(call: Call, argument: Curve) -> Curve:
    """A ray is followed only if it leaves every function's argument where it is."""
    if _trend(argument) or not -HUGE < argument.get(0, 0) < HUGE:
        raise _UndecidedError
    value = call.at_constant(float(argument.get(0, 0)))
    if not math.isfinite(value):
        raise _UndecidedError
    return {0: Fraction(value)} if value else {}


def _points_as_good(problem: Problem, point: Floats, rows: list[Curve]) -> Iterator[Floats]:
    """Points as far from this one as an exactly feasible one may be; none if it is one itself.

    With y**2 <= 0 met by y = 1e-9, x * y falls for ever, though at no feasible point. A row of
    degree d that is missed by e leaves its variables, and those tied to them, e**(1/d) in doubt.
    """
    pairs = zip(problem.constraints, rows, strict=True)
    level = [(c, _miss(c, row.get(0, 0))) for c, row in pairs if not _trend(row)]
    if not any(miss for _, miss in level):
        return
    degrees = [1] * problem.size

    def degree_of(polynomial: Polynomial) -> int:
        return max((sum(degrees[v] * power for v, power in m) for m in polynomial.terms), default=0)

    for definition in problem.definitions:
        # A function may be as flat as a square, as cos is at 0.
        if isinstance(definition, Call):
            degrees.append(2 * degrees[definition.argument])
        else:
            degrees.append(degree_of(definition))
    firm = set(np.flatnonzero(problem.integer | (problem.box.lower == problem.box.upper)).tolist())
    links = [c.body.variables() for c, _ in level]
    links += [{k, *d.variables()} for k, d in enumerate(problem.definitions, problem.size)]
    misses, highest, reach = np.zeros((3, len(degrees)))
    for constraint, miss in level:
        own = list(constraint.body.variables())
        misses[own] = np.maximum(misses[own], miss)
        highest[own] = np.maximum(highest[own], degree_of(constraint.body))
    for group in connected_groups(link - firm for link in links):
        reach[group] = _DOUBT_MARGIN * misses[group].max() ** (1 / highest[group].max(initial=2))
    reach = reach[: problem.size]
    reach = np.maximum(reach, 1e-12 * np.abs(point) * (reach > 0))  # or rounding would undo it
    for steps in np.random.default_rng(0).uniform(-1.0, 1.0, (_NEARBY_POINTS, problem.size)):
        yield point + reach * steps


def _miss(constraint: Constraint, value: Fraction | int) -> float:
    """By how much the value is outside the sides, for a row with a coefficient of 1 or more."""
    nearest = min(max(value, constraint.lower), constraint.upper)
    largest = max(map(abs, constraint.body.terms.values()), default=1.0)
    return float(abs(value - Fraction(nearest))) / min(1.0, largest)


def _is_alike(one: Curve, other: Curve) -> bool:
    """Whether both are constant, or their leading terms agree within a factor of 2."""
    degree = max(one, default=0)
    if degree != max(other, default=0):
        return False
    return degree == 0 or 0.5 < other[degree] / one[degree] < 2


def _trend(curve: Curve) -> int:
    degree = max(curve, default=0)
    return 0 if degree == 0 else 1 if curve[degree] > 0 else -1


def _ends_feasible(constraint: Constraint, curve: Curve) -> bool:
    if trend := _trend(curve):
        return math.isinf(constraint.upper if trend > 0 else constraint.lower)
    slack = 0.01 * FEASIBILITY_TOLERANCE
    return constraint.lower - slack <= curve.get(0, 0) <= constraint.upper + slack


def _far_along(polynomial: Polynomial, curves: list[Curve], budget: list[int]) -> Curve:
    """The curve's leading term alone, which is far cheaper, unless the highest powers cancel."""
    leads: dict[int, list[Fraction]] = defaultdict(list)
    for monomial, coefficient in polynomial.items():
        if all(curves[variable] for variable, _ in monomial):
            tops = [(max(curves[v]), curves[v][max(curves[v])], power) for v, power in monomial]
            _spend(budget, sum(power * _digits(lead) for _, lead, power in tops) // 50)
            degree = sum(top * power for top, _, power in tops)
            value = Fraction(coefficient) * math.prod(lead**power for _, lead, power in tops)
            leads[degree].append(value)
    top = max(leads, default=0)
    return _summed({top: leads[top]}) or _along(polynomial, curves, budget)


def _summed(parts: dict[int, list[Fraction]]) -> Curve:
    """Coefficients are rounded, so a trend that is left only by rounding proves nothing."""
    curve = {degree: total for degree, own in parts.items() if (total := sum(own, Fraction(0)))}
    top = max(curve, default=0)
    if top and abs(curve[top]) < _CANCELLED * max(map(abs, parts[top])):
        raise _UndecidedError
    return curve


def _digits(number: Fraction) -> int:
    return number.numerator.bit_length() + number.denominator.bit_length()


def _spend(budget: list[int], operations: int) -> None:
    budget[0] -= operations
    if budget[0] < 0:
        raise _UndecidedError


def _along(polynomial: Polynomial, curves: list[Curve], budget: list[int]) -> Curve:
    parts: dict[int, list[Fraction]] = defaultdict(list)
    for monomial, coefficient in polynomial.items():
        term = {0: Fraction(coefficient)}
        for variable, power in monomial:
            for _ in range(power):
                term = _times(term, curves[variable], budget)
        for degree, value in term.items():
            parts[degree].append(value)
    return _summed(parts)


def _times(left: Curve, right: Curve, budget: list[int]) -> Curve:
    length = max(map(_digits, left.values()), default=0) // 500
    _spend(budget, (1 + len(left) * len(right)) * (1 + length))
    product: Curve = {}
    for i, a in left.items():
        for j, b in right.items():
            product[i + j] = product.get(i + j, 0) + a * b
    return product
