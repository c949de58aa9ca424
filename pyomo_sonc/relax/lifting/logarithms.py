"""Write a signomial program in the logarithms of its variables.

Factor by factor, a term of four powers needs seven columns and relaxes badly. As the exponential
of a sum of logarithms it needs two, it is convex, and that sum can be branched on.
"""

from __future__ import annotations

from dataclasses import replace

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.algebra.problem import Definition, Problem
from pyomo_sonc.sonc.signomials.coordinates import Coordinates


def with_terms_in_logarithms(problem: Problem) -> Problem:
    """As it is, unless all its nonlinear terms are products of powers of positive variables."""
    calls = problem.calls().values()
    if not calls or len(calls) < len(problem.definitions):
        return problem
    if any(call.function != "power" or call.argument >= problem.size for call in calls):
        return problem
    coordinates = Coordinates(problem)
    found = {m: coordinates.exponents(m) for p in problem.polynomials() for m in p.terms}
    terms = {m: own for m, own in found.items() if own and own != ((own[0][0], 1),)}
    # A logarithm's domain then says all that the powers' domains said, and no more.
    variables = sorted({v for own in terms.values() for v, _ in own} | {c.argument for c in calls})
    poles = {call.argument for call in calls if call.parameter < 0}
    lower = problem.box.lower
    if not all(lower[v] > 0 or (lower[v] == 0 and v in poles) for v in variables):
        return problem
    if not any(len(own) > 1 and own != monomial for monomial, own in terms.items()):
        return problem
    numbers: dict[Definition, int] = {}

    def defined(definition: Definition) -> Monomial:
        return ((numbers.setdefault(definition, problem.size + len(numbers)), 1),)

    logs = {v: defined(Call("log", v)) for v in variables}
    for monomial, own in terms.items():
        exponent = defined(Polynomial({logs[v]: power for v, power in own}))
        found[monomial] = defined(Call("exp", exponent[0][0]))
    written = replace(problem, definitions=()).mapped(
        lambda polynomial: Polynomial.from_terms((found[m], c) for m, c in polynomial.items())
    )
    return replace(written, definitions=tuple(numbers))
