"""Finite ranges for free variables whose own powers outgrow every other term of a row.

Let t be the largest of those powers, c * x**d, so that each |x| <= (t / c)**(1 / d). For t >= 1
any other term is at most A * t**growth in size. If no growth passes 1, the row fails from some t
on. The ranges are wide, but they need no LP, which can fail where the powers are huge.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.algebra.problem import Problem

_MARGIN = 1e-6
_LARGEST_LOG = 600.0
_FREE_FAILURES = 20
_NODES_PER_FAILURE = 20

Size = tuple[float, Fraction]
"""(log A, growth). A is infinite where nothing bounds the value."""


class Dominance:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        sides = [(c.body, c.upper) for c in problem.constraints if c.upper < math.inf]
        sides += [(-c.body, -c.lower) for c in problem.constraints if c.lower > -math.inf]
        self._rows = [row for row in sides if any(map(_is_power, row[0].terms))]
        self._failures = 0

    def narrow(self, lower: Floats, upper: Floats, cutoff: float, nodes: int) -> bool:
        """Narrow the ranges in place, and return whether any became finite."""
        count = self._problem.size + len(self._problem.definitions)
        is_due = self._failures <= _FREE_FAILURES + nodes // _NODES_PER_FAILURE
        if not is_due or np.isfinite(upper[:count] - lower[:count]).all():
            return False
        found = False
        for body, side in [(self._problem.objective, cutoff), *self._rows]:
            for variable, radius in self._radii(body, side, lower, upper).items():
                is_integer = variable < self._problem.size and self._problem.integer[variable]
                radius = float(math.floor(radius)) if is_integer else radius
                lower[variable] = min(max(lower[variable], -radius), upper[variable])
                upper[variable] = max(min(upper[variable], radius), lower[variable])
                found = True
        self._failures += not found
        return found

    def _radii(
        self, body: Polynomial, side: float, lower: Floats, upper: Floats
    ) -> dict[int, float]:
        """How large the unbounded variables can be where body <= side."""
        powers: dict[int, tuple[int, float]] = {}
        harmful = []
        for monomial, coefficient in body.items():
            if not _is_nonnegative(monomial, coefficient, lower, upper):
                harmful.append((monomial, coefficient))
            elif _is_power(monomial) and upper[v := monomial[0][0]] - lower[v] == math.inf:
                powers[v] = max(powers.get(v, (0, 0.0)), (monomial[0][1], abs(coefficient)))
        if not powers or side == math.inf:
            return {}
        sizes = self._sizes(powers, lower, upper)
        terms = [_term_size(*term, sizes) for term in [*harmful, ((), max(side, 1e-300))]]
        if any(log == math.inf or growth > 1 for log, growth in terms):
            return {}
        log_t = _crossing(*np.array(terms, dtype=float).T)
        if log_t > _LARGEST_LOG:
            return {}
        return {v: math.exp(sizes[v][0] + log_t / d + _MARGIN) for v, (d, _) in powers.items()}

    def _sizes(
        self, powers: dict[int, tuple[int, float]], lower: Floats, upper: Floats
    ) -> list[Size]:
        problem, sizes = self._problem, list[Size]()
        for v in range(problem.size + len(problem.definitions)):
            largest = max(-lower[v], upper[v], 1e-300)
            if v in powers:
                degree, coefficient = powers[v]
                sizes.append((-math.log(coefficient) / degree, Fraction(1, degree)))
            elif largest < math.inf or v < problem.size:
                sizes.append((math.log(largest), Fraction(0)))
            else:
                parts = [
                    _term_size(*t, sizes) for t in problem.definitions[v - problem.size].items()
                ]
                logs, growths = zip(*parts or [(0.0, Fraction(0))], strict=True)
                sizes.append((float(np.logaddexp.reduce(logs)), max(growths)))
        return sizes


def _is_power(monomial: Monomial) -> bool:
    return len(monomial) == 1 and monomial[0][1] > 1


def _is_nonnegative(monomial: Monomial, coefficient: float, lower: Floats, upper: Floats) -> bool:
    odd = [v for v, power in monomial if power % 2]
    signs = [1 if lower[v] >= 0 else -1 if upper[v] <= 0 else 0 for v in odd]
    return coefficient * math.prod(signs) > 0


def _term_size(monomial: Monomial, coefficient: float, sizes: list[Size]) -> Size:
    log = math.log(abs(coefficient)) + sum(power * sizes[v][0] for v, power in monomial)
    return log, sum((power * sizes[v][1] for v, power in monomial), Fraction(0))


def _crossing(logs: Floats, growths: Floats) -> float:
    """A log t from which on t is above the sum of the terms; past the limit if there is none."""
    low, high = 0.0, 2 * _LARGEST_LOG
    for _ in range(16):
        middle = (low + high) / 2
        if np.logaddexp.reduce(logs + (growths - 1) * middle) < -_MARGIN:
            high = middle
        else:
            low = middle
    return high
