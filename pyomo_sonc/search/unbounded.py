"""Prove a problem unbounded by following a ray from a feasible point, in exact arithmetic."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import FEASIBILITY_TOLERANCE, Constraint, Problem
from pyomo_sonc.deadline import Deadline
from pyomo_sonc.search.bounding import Bounded
from pyomo_sonc.search.polisher import Polisher

_MOST_OPERATIONS = 50_000
_MOST_AXES = 200
_CANCELLED = Fraction(1, 10**13)

Curve = dict[int, Fraction]
"""A polynomial in the ray's parameter: the nonzero coefficient of each power."""


class _UndecidedError(Exception):
    """The test would cost too much, or rounded coefficients would decide it."""


class RayFinder:
    def __init__(self, polisher: Polisher) -> None:
        self._polisher, self._incumbent = polisher, polisher.incumbent
        self._problem = self._incumbent.presolved.problem
        self._next_try = 0

    def is_unbounded(self, deadline: Deadline, root: Bounded | None = None, nodes: int = 0) -> bool:
        """Try the likely rays, less and less often as the tree grows."""
        point, problem = self._incumbent.point, self._problem
        if point is None or nodes < self._next_try or problem.box.is_finite():
            return False
        self._next_try = 4 * nodes + 1
        point = np.clip(point, problem.box.lower, problem.box.upper)
        hints = [point, self._polisher.runaway]
        if root is not None and root.solution is not None:
            hints.append(root.solution.point)
        for direction in self._directions([h[: problem.size] for h in hints if h is not None]):
            if deadline.expired():
                break
            if self._looks_unbounded(point, direction) and falls_forever(problem, point, direction):
                return True
        return False

    def _directions(self, hints: list[Floats]) -> Iterator[Floats]:
        box, integer = self._problem.box, self._problem.integer
        up, down = np.isinf(box.upper), np.isinf(box.lower)
        for hint in hints:
            allowed = np.where(np.where(hint > 0, up, down), hint, 0.0)
            largest = np.abs(allowed).max(initial=0.0)
            if largest > 0:
                for steps in (1.0, 12.0, 2520.0):
                    yield np.rint(allowed / largest * steps)
                yield np.where(integer, np.rint(allowed), allowed)
        for v in np.flatnonzero(up | down)[:_MOST_AXES].tolist():
            for sign, is_open in ((1.0, up[v]), (-1.0, down[v])):
                if is_open:
                    yield sign * (np.arange(len(up)) == v)

    def _looks_unbounded(self, point: Floats, direction: Floats) -> bool:
        """A cheap filter before the exact test."""
        if not direction.any():
            return False
        step = 1e3 * max(1.0, np.abs(point).max()) / np.abs(direction).max()
        values = self._incumbent.extended(point + step * direction)[1]
        return not values[0] >= self._incumbent.value


def falls_forever(problem: Problem, point: Floats, direction: Floats) -> bool:
    """Whether point + t * direction is feasible for large t, with an objective that goes to -inf.

    The point is feasible, and the direction is whole on integers and stays within the box.
    """
    curves: list[Curve] = [
        {power: Fraction(value) for power, value in enumerate(pair) if value}
        for pair in zip(point.tolist(), direction.tolist(), strict=True)
    ]
    budget = [_MOST_OPERATIONS]
    try:
        for definition in problem.definitions:
            curves.append(_along(definition, curves, budget))
        return _trend(_far_along(problem.objective, curves, budget)) < 0 and all(
            _ends_feasible(c, _far_along(c.body, curves, budget)) for c in problem.constraints
        )
    except _UndecidedError:
        return False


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
    """Presolve rounds coefficients, so a trend that is left only by rounding proves nothing."""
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
