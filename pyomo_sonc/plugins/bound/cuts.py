"""Inequalities p >= 0 in a form that another solver can take."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.translate.expressions.ranges import Range, polynomial_range

_MARGIN = 1e-6  # other solvers' feasibility tolerance
_COEFFICIENT_RANGE = 1e6  # beside a larger coefficient, a term is lost in that tolerance


def circuit_polynomials(cuts: Iterable[CircuitCut], box: Box) -> tuple[Polynomial, ...]:
    """The cuts without absolute values, each with a margin and a moderate coefficient range."""
    polynomials = []
    for cut in cuts:
        largest = max(1.0, *(coefficient for _, coefficient in cut.cover))
        if largest > _COEFFICIENT_RANGE:
            continue
        # Raising a coefficient of the cover only weakens the cut.
        least = largest / _COEFFICIENT_RANGE
        terms = [(m, _sign(m, box) * max(c * (1 + _MARGIN), least)) for m, c in cut.cover]
        cover = Polynomial.from_terms([*terms, (ONE, _MARGIN)])
        signs = [sign] if (sign := _sign(cut.target, box)) else [1.0, -1.0]
        polynomials += [cover - Polynomial({cut.target: sign}) for sign in signs]
    return tuple(polynomials)


def _sign(monomial: Monomial, box: Box) -> float:
    """The monomial's sign on the box; 0 if it has both."""
    return math.prod(
        1.0 if box.lower[v] >= 0 else -1.0 if box.upper[v] <= 0 else 0.0
        for v, power in monomial
        if power % 2
    )


def objective_cut(problem: Problem, bound: float) -> Polynomial:
    """The objective is at least its bound, less a margin."""
    return problem.objective - (bound - _MARGIN * max(1.0, abs(bound)))


def for_any_big_m(cuts: Iterable[Polynomial], problem: Problem) -> list[Polynomial]:
    """The cuts scaled to be at least -1 on the box, without those that cannot be.

    A disjunct's cuts go through the user's GDP transformation. One with an unbounded variable
    would stop it, and a big-M meant for the model's own constraints could be too small. The hull
    evaluates a cut between the box and the origin, so each of its functions needs a value there.
    """
    ranges, partial = symbol_ranges(problem), _partial_symbols(problem)
    kept = []
    for cut in (cut for cut in cuts if partial.isdisjoint(cut.variables())):
        violation = -polynomial_range(cut, ranges)[0]
        is_bounded = all(math.isfinite(ranges[v][1] - ranges[v][0]) for v in cut.variables())
        if is_bounded and 0 < violation <= _COEFFICIENT_RANGE:
            kept.append(cut * 2.0 ** -max(0, math.ceil(math.log2(violation))))
    return kept


def symbol_ranges(problem: Problem) -> list[Range]:
    """The range of each variable and definition. One is empty if a function has no value."""
    ranges = list(zip(problem.box.lower.tolist(), problem.box.upper.tolist(), strict=True))
    for definition in problem.definitions:
        if isinstance(definition, Call):
            ranges.append(definition.image(*ranges[definition.argument]))
        else:
            ranges.append(polynomial_range(definition, ranges))
        if ranges[-1][0] > ranges[-1][1]:
            ranges[-1] = (1.0, 0.0)  # finite, so that later sums stay numbers
    return ranges


def _partial_symbols(problem: Problem) -> set[int]:
    """The definitions that lack a value somewhere in the box, once that takes in the origin."""
    box = Box(np.minimum(problem.box.lower, 0.0), np.maximum(problem.box.upper, 0.0))
    ranges, partial = symbol_ranges(replace(problem, box=box)), set[int]()
    for number, own in enumerate(problem.definitions, problem.size):
        if not partial.isdisjoint(own.variables()) or (
            isinstance(own, Call) and not own.is_defined_on(*ranges[own.argument])
        ):
            partial.add(number)
    return partial
