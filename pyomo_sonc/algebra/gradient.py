"""A polynomial's gradient, through a problem's definitions."""

from __future__ import annotations

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Polynomial, monomial_value
from pyomo_sonc.algebra.problem import Problem


def gradient(problem: Problem, polynomial: Polynomial, point: Floats) -> list[float]:
    values = problem.extended(point)
    slopes = [0.0] * len(values)

    def spread(source: Polynomial, weight: float) -> None:
        for monomial, coefficient in source.items():
            for number, power in monomial:
                lowered = tuple((v, p - (v == number)) for v, p in monomial)
                slopes[number] += weight * coefficient * power * monomial_value(lowered, values)

    spread(polynomial, 1.0)
    for number in reversed(range(problem.size, len(values))):
        definition, weight = problem.definitions[number - problem.size], slopes[number]
        if weight and isinstance(definition, Call):
            slopes[definition.argument] += weight * definition.slope(values)
        elif weight and isinstance(definition, Polynomial):
            spread(definition, weight)
    return slopes[: problem.size]
