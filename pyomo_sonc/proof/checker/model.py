"""A signomial program with rational coefficients and exponents, and named variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

Powers = tuple[tuple[str, int | Fraction], ...]
"""A monomial: (name, power) pairs, sorted by name. A fractional power is one of the magnitude."""

ExactPolynomial = dict[Powers, Fraction]
Sides = tuple[Fraction | None, Fraction | None]
"""A lower and an upper limit; None is no limit."""

_LONGEST_NUMBER_BITS = 200_000  # a sum of two such fractions takes about 0.1 s


class Refusal(ValueError):
    """The certificate is malformed, or proves no finite bound for the model."""


class Exponential(NamedTuple):
    """base ** variable, where a base of None is e. With no variable, it is the base itself."""

    base: Fraction | None
    variable: str | None

    @property
    def name(self) -> str:
        if self.base is None:
            return f"exp({self.variable or 1})"
        return f"({self.base})" if self.variable is None else f"pow({self.base}, {self.variable})"


@dataclass(frozen=True)
class ExactConstraint:
    """The body lies between the sides."""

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
    exponentials: dict[str, Exponential] = field(default_factory=dict)
    """The names in monomials that are not variables."""
    poles: frozenset[str] = frozenset()
    """The variables that the model divides by, so that no feasible point has them at 0."""

    def constraint(self, name: str) -> ExactConstraint:
        if name in self.unusable:
            raise Refusal(f"constraint {name!r} cannot be used: {self.unusable[name]}")
        if name not in self.constraints:
            raise Refusal(f"the model has no active constraint {name!r}")
        return self.constraints[name]

    def split(self, powers: Powers) -> tuple[Powers, Powers]:
        """The factors that vary, and the constant ones, such as exp(1)."""
        known = self.exponentials
        constant = tuple(f for f in powers if f[0] in known and known[f[0]].variable is None)
        return tuple(f for f in powers if f not in constant) if constant else powers, constant

    def substituted(self, steps: Iterable[tuple[str, str]]) -> ExactModel:
        """A relaxation in which each (variable, constraint) step has solved for the variable."""
        constraints = {
            name: ExactConstraint(dict(c.body), c.sides) for name, c in self.constraints.items()
        }
        model = replace(self, objective=dict(self.objective), constraints=constraints)
        used: set[str] = set()
        for variable, name in steps:
            if name in used:
                raise Refusal(f"constraint {name!r} defines two variables")
            used.add(name)
            model._substitute(variable, name)
        return model

    def _substitute(self, variable: str, name: str) -> None:
        linear: Powers = ((variable, 1),)
        constraint, cost = self.constraint(name), self.objective.get(linear, 0)
        slope, (lower, upper) = constraint.body.get(linear), constraint.sides
        side = lower if slope and slope * cost > 0 else upper
        if not slope or side is None or not (cost or lower == upper):
            raise Refusal(f"constraint {name!r} does not define variable {variable!r}")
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


def product(left: Powers, right: Powers) -> Powers:
    if not left or not right:
        return left or right
    powers = dict(left)
    for name, power in right:
        powers[name] = powers.get(name, 0) + power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def raised(powers: Powers, exponent: int | Fraction) -> Powers:
    return tuple((name, power * exponent) for name, power in powers)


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
        raise Refusal(f"a number grows past the limit of {_LONGEST_NUMBER_BITS} bits")
    return number


def bit_length(number: Fraction) -> int:
    return number.numerator.bit_length() + number.denominator.bit_length()


def powers_text(powers: Powers) -> str:
    parts = (name if power == 1 else f"{name}^{float(power):.10g}" for name, power in powers)
    return "*".join(parts) or "1"
