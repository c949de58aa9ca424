"""Products t * f(x) for which t * x is linear in the columns, or nearly so.

An estimator of f, multiplied by t, is then a linear cut. Where t * x is linear that gives the hull
of the perspective t * f(u / t), as `gdp.hull` writes it, and of x * log(x / y). Where t is x it
keeps x * exp(x) convex, and where t is a binary that switches x off it is the perspective cut.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_product
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.lifting.calls import Perspective, is_reciprocal
from pyomo_sonc.relax.lifting.quotients import Quotients

_LARGEST_VALUE = 1e6  # an identity holds it rounded, and a larger rounding would show


def _alone(variable: int) -> Monomial:
    return ((variable, 1),)


def _pair(first: int, second: int) -> Monomial:
    return monomial_product(_alone(first), _alone(second))


class Perspectives:
    """The perspectives of a problem, and the identities that tie their columns to its own."""

    def __init__(
        self,
        problem: Problem,
        quotients: Quotients,
        switches: dict[int, int],
        polynomials: Iterable[Polynomial],
    ) -> None:
        self.found: list[Perspective] = []
        self.identities: list[Polynomial] = []
        self._quotients, self._sums, calls = quotients, problem.sums(), problem.calls()
        self._known = dict.fromkeys(m for p in (polynomials if calls else ()) for m in p.terms)
        self._partners: dict[int, set[int]] = defaultdict(set)
        for monomial in self._known:
            if len(monomial) == 2:
                self._note_pair(monomial)
        for number, call in calls.items():
            if not call.is_whole:
                self._of_products(number, call)
                self._of_switch(number, call, switches)

    def monomials(self) -> list[Monomial]:
        return [m for p in self.found for m in (p.result, p.argument, p.base)]

    def _note_pair(self, monomial: Monomial) -> None:
        for (x, power), (r, own) in (monomial, monomial[::-1]):
            if power == own == 1:
                self._partners[x].add(r)
            elif (power, own) == (2, 1) and self._quotients.denominator.get(r, x) != x:
                scale = self._quotients.denominator[r]  # x**2 / t is t * (x / t)**2
                square = Call("power", 0, 2.0)
                self.found.append(Perspective(square, monomial, _alone(x), _pair(x, r), scale))

    def _bracket(self, variable: int) -> Polynomial:
        return self._sums.get(variable, Polynomial.variable(variable))

    def _of_products(self, number: int, call: Call) -> None:
        inner, partners = self._bracket(call.argument), self._partners[number]
        denominator = self._quotients.denominator
        denominators = {denominator[r] for r in inner.variables() if r in denominator}
        for t in sorted((partners | denominators) - {number}):
            bracket = self._bracket(t)
            if t not in partners and (bracket.degree() > 1 or not bracket.variables() <= partners):
                continue
            scaled = self._quotients.cancelled(inner * Polynomial.variable(t))
            is_old = (len(m) < 2 or m in self._known for m in scaled.terms)
            if not all(is_old) or (is_reciprocal(call) and t == call.argument):
                continue
            self._add(number, call, t, scaled)
            if t not in partners:
                product = Polynomial({_pair(number, t): 1.0})
                self.identities.append(product - bracket * Polynomial.variable(number))
        if call.function == "log" and len(inner) == 1 and len(denominators) == 1:
            self._of_entropy(number, call, denominators.pop())

    def _of_entropy(self, number: int, call: Call, t: int) -> None:
        """x * log(x / t) is t * xlogx(x / t)."""
        top = self._quotients.cancelled(self._bracket(call.argument) * Polynomial.variable(t))
        for x in self._partners[number]:
            if top == Polynomial.variable(x):
                entropy, base = replace(call, function="xlogx"), _alone(call.argument)
                self.found.append(Perspective(entropy, _pair(number, x), _alone(x), base, t))

    def _of_switch(self, number: int, call: Call, switches: dict[int, int]) -> None:
        """Where z is 0 the argument has a known value, and so z * y = y - value * (1 - z)."""
        inner = self._bracket(call.argument)
        terms = [{switches[v] for v, _ in m if v in switches} for m in inner.terms if m]
        if not terms or not (common := set.intersection(*terms)):
            return
        z, at = min(common), inner.coefficient(ONE)
        value = call.value({call.argument: at})
        if z in self._partners[number] or not math.hypot(at, value) < _LARGEST_VALUE:
            return
        if call.function == "power" and call.parameter < 1.0 and at == 0.0:
            return  # a cost with economies of scale: its chord passes through 0 already
        is_off = 1.0 - Polynomial.variable(z)
        self._add(number, call, z, Polynomial.variable(call.argument) - at * is_off)
        product = Polynomial({_pair(number, z): 1.0})
        self.identities.append(product - Polynomial.variable(number) + value * is_off)

    def _add(self, number: int, call: Call, t: int, scaled: Polynomial) -> None:
        """`scaled` equals t times the call's argument."""
        argument = _pair(call.argument, t)
        if list(scaled.terms.values()) == [1.0] and scaled.variables() - {t}:
            argument = next(iter(scaled.terms))
        elif identity := Polynomial({argument: 1.0}) - scaled:
            self.identities.append(identity)
        self.found.append(Perspective(call, _pair(number, t), argument, _alone(call.argument), t))
