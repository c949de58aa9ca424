"""A model as it was read, with names and fractions. It is the one input that is trusted."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from pyomo_sonc.proof.checker.model import Sides

Factors = tuple[tuple[str, int], ...]
"""A monomial: (name, power) pairs, sorted by name."""

Guard = tuple[str, ...]
"""Binary variables. What they guard applies where all of them are 1."""


class Uncertain(NamedTuple):
    """A polynomial whose coefficients are within `doubts` of `terms`."""

    terms: dict[Factors, Fraction]
    doubts: dict[Factors, Fraction]


class Unknown(NamedTuple):
    bounds: Sides
    is_integer: bool


class Applied(NamedTuple):
    """A function of a symbol. Where that has no value, this stands for 0."""

    function: str
    argument: str
    exponent: tuple[Fraction, Fraction]
    """Of a power: its value and its doubt."""
    guards: set[Guard]
    """Where one of these applies, a feasible point has the argument in the domain."""


class Requirement(NamedTuple):
    """body >= 0, or body = 0."""

    body: Uncertain
    is_equation: bool
    guard: Guard


@dataclass
class Statement:
    """`objective` is to be minimised: it is the model's own, negated if that is maximised."""

    objective: Uncertain
    maximize: bool = False
    symbols: dict[str, Unknown | Uncertain | Applied] = field(default_factory=dict)
    """Variables, brackets and calls, each after those that it is made of."""
    requirements: dict[str, Requirement] = field(default_factory=dict)
    without_rule: list[str] = field(default_factory=list)
    """What was left out, and why. Leaving it out can only add feasible points."""
