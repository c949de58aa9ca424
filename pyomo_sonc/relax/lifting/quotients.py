"""What follows from r * b = 1, where r is the reciprocal of b.

A quotient is a product a * r. Its envelope alone is weak where b comes near 0, or where the model
bounds the quotient more tightly than its factors do. Multiplying by b again mends that.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pyomo_sonc.algebra.near_miss import LARGEST_FACTOR, near_miss
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.lifting.calls import is_reciprocal

_LONGEST_SUM = 60  # as for the links: a longer row costs the LP more than it gains
_MOST_NEW_PRODUCTS = 2  # with more, their envelopes lose what the row gains


def divided(monomial: Monomial, variable: int) -> Monomial:
    """With one factor of the variable taken out."""
    return tuple((v, p - (v == variable)) for v, p in monomial if v != variable or p > 1)


class Quotients:
    """The reciprocals of a problem, and the products that hold them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, calls = problem, problem.calls()
        self.denominator = {r: call.argument for r, call in calls.items() if is_reciprocal(call)}
        self._sums = {k: own for k, own in problem.sums().items() if len(own) <= _LONGEST_SUM}
        polynomials = problem.polynomials() if self.denominator else ()
        self._monomials = dict.fromkeys(m for p in polynomials for m in p.terms)

    def cancelled(self, polynomial: Polynomial) -> Polynomial:
        return Polynomial.from_terms((self._cancelled(m), c) for m, c in polynomial.items())

    def identities(self) -> list[Polynomial]:
        """Polynomials that are 0 at every feasible point."""
        found = [*self._cancellations(), *self._expanded_denominators()]
        return [identity for identity in dict.fromkeys(found) if identity]

    def cleared_rows(self) -> Iterator[tuple[Polynomial, float]]:
        """Each equality such as y = (a + c) / b times its denominator, with its margin."""
        if not self.denominator:
            return
        problem = self._problem
        rows = [(c.body - c.lower, near_miss(c)) for c in problem.constraints if c.lower == c.upper]
        rows += [(own - Polynomial.variable(k), 0.0) for k, own in self._sums.items()]
        for row, margin in rows:
            for r in sorted(row.variables() & self.denominator.keys()):
                shares = sum((r, 1) in monomial for monomial in row.terms)
                if shares > 1 and len(row) - shares <= _MOST_NEW_PRODUCTS:
                    b, box = self.denominator[r], problem.box
                    size = max(-box.lower[b], box.upper[b]) if b < problem.size else LARGEST_FACTOR
                    cleared = self.cancelled(row * Polynomial.variable(b))
                    yield cleared, margin * min(size, LARGEST_FACTOR)

    def relations(self, monomials: Iterable[Monomial]) -> list[tuple[Monomial, Monomial, int]]:
        """Triples (a, a * r, b), of which the first is the product of the other two."""
        return [
            (divided(monomial, r), monomial, self.denominator[r])
            for monomial in (dict.fromkeys(monomials) if self.denominator else ())
            if len(monomial) > 1 and self._cancelled(monomial) == monomial
            for r, _ in monomial
            if r in self.denominator
        ]

    def _cancelled(self, monomial: Monomial) -> Monomial:
        for r, _ in monomial:
            while r in self.denominator and {r, self.denominator[r]} <= dict(monomial).keys():
                monomial = divided(divided(monomial, r), self.denominator[r])
        return monomial

    def _cancellations(self) -> Iterator[Polynomial]:
        """For a product in which b meets r, perhaps within a bracket."""
        for monomial in self._monomials:
            own = Polynomial({monomial: 1.0})
            yield own - self.cancelled(own)
            for v, power in monomial if len(monomial) > 1 else ():
                if power == 1 and v in self._sums:
                    opened = Polynomial({divided(monomial, v): 1.0}) * self._sums[v]
                    if (shorter := self.cancelled(opened)) != opened:
                        yield own - shorter

    def _expanded_denominators(self) -> Iterator[Polynomial]:
        """Shares x / (x + y) and y / (x + y) add up to 1, and likewise times a common factor."""
        for monomial in self._monomials:
            for r, _ in monomial:
                if (bracket := self._sums.get(self.denominator.get(r, -1))) is None:
                    continue
                stems = {divided(monomial, v) for v in bracket.variables() if v != r} | {monomial}
                for stem in sorted(stems):
                    product = Polynomial({stem: 1.0}) * bracket
                    products = [m for m in product.terms if monomial_degree(m) > 1]
                    known = sum(m in self._monomials for m in products)
                    if known >= max(1, len(products) - 1):
                        yield product - Polynomial({divided(stem, r): 1.0})
