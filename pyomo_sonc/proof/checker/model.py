"""A polynomial program with rational coefficients and named variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction

from pyomo_sonc.errors import CertificateError

Powers = tuple[tuple[str, int], ...]
"""A monomial: (variable, power) pairs, sorted by name."""

ExactPolynomial = dict[Powers, Fraction]
Sides = tuple[Fraction | None, Fraction | None]
"""A lower and an upper limit; None is no limit."""

_LONGEST_NUMBER_BITS = 200_000


@dataclass(frozen=True)
class ExactConstraint:
    body: ExactPolynomial
    sides: Sides


@dataclass(frozen=True)
class ExactModel:
    """`objective` is to be minimised: it is the model's own, negated if that is maximised."""

    objective: ExactPolynomial
    maximize: bool
    bounds: dict[str, Sides]
    constraints: dict[str, ExactConstraint]
    unusable: dict[str, str] = field(default_factory=dict)

    def constraint(self, name: str) -> ExactConstraint:
        if name in self.unusable:
            raise CertificateError(f"constraint {name!r} cannot be used: {self.unusable[name]}")
        if name not in self.constraints:
            raise CertificateError(f"the model has no active constraint {name!r}")
        return self.constraints[name]

    def substituted(self, steps: Iterable[tuple[str, str]]) -> ExactModel:
        """A relaxation in which each (variable, constraint) step has solved for the variable."""
        constraints = {
            name: ExactConstraint(dict(c.body), c.sides) for name, c in self.constraints.items()
        }
        model = ExactModel(
            dict(self.objective), self.maximize, self.bounds, constraints, self.unusable
        )
        used: set[str] = set()
        for variable, name in steps:
            if name in used:
                raise CertificateError(f"constraint {name!r} defines two variables")
            used.add(name)
            model._substitute(variable, name)
        return model

    def _substitute(self, variable: str, name: str) -> None:
        linear: Powers = ((variable, 1),)
        constraint, cost = self.constraint(name), self.objective.get(linear, 0)
        slope, (lower, upper) = constraint.body.get(linear), constraint.sides
        side = lower if slope and slope * cost > 0 else upper
        if not slope or side is None or not (cost or lower == upper):
            raise CertificateError(f"constraint {name!r} does not define variable {variable!r}")
        value = {m: -c / slope for m, c in constraint.body.items() if m != linear}
        add_multiple(value, 1 / slope, {(): side})
        low, high = self.bounds[variable]
        holders = [self.objective]
        if lower == upper:
            holders += [c.body for c in self.constraints.values() if c is not constraint]
        else:
            # All that is known is cost · variable >= cost · value.
            low, high = (None, high) if cost > 0 else (low, None)
        for polynomial in holders:
            if linear in polynomial:
                add_multiple(polynomial, polynomial.pop(linear), value)
        self.constraints[name] = ExactConstraint(value, (low, high))


def add_multiple(total: ExactPolynomial, factor: Fraction | int, part: ExactPolynomial) -> None:
    """total += factor · part."""
    for powers, coefficient in part.items():
        if value := bounded(total.get(powers, 0) + factor * coefficient):
            total[powers] = value
        else:
            total.pop(powers, None)


def bounded(number: Fraction) -> Fraction:
    """The number, unless sums of fractions have made it too long to go on with."""
    if bit_length(number) > _LONGEST_NUMBER_BITS:
        raise CertificateError(f"a number grows past the limit of {_LONGEST_NUMBER_BITS} bits")
    return number


def bit_length(number: Fraction) -> int:
    return number.numerator.bit_length() + number.denominator.bit_length()


def powers_text(powers: Powers) -> str:
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers) or "1"
