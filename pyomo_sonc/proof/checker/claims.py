"""What a certificate says. None of it is trusted."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from pyomo_sonc.proof.checker.model import Powers, Sides

FORMAT = "pyomo_sonc certificate"
VERSIONS = (1, 2)
STREAMED_VERSION = 3
"""A proof of a whole search, which the folder `tree` checks."""


@dataclass(frozen=True)
class CoverTerm:
    """A monomial of a cover, with its coefficient and its weight in the AM/GM inequality."""

    monomial: Powers
    coefficient: Fraction
    weight: Fraction


@dataclass(frozen=True)
class CertifiedCircuit:
    """coefficient · |target| <= the sum of coefficient · |monomial| over the cover, on the box."""

    target: Powers
    coefficient: Fraction
    cover: tuple[CoverTerm, ...]


@dataclass(frozen=True)
class RowProduct:
    """A constraint whose multiplier is a number times a nonnegative monomial."""

    constraint: str
    multiplier: Fraction
    factor: Powers


@dataclass(frozen=True, repr=False)
class Claims:
    """Multipliers, circuits and a box that are said to prove `bound`."""

    method: str
    maximize: bool
    bound: Fraction
    substitutions: tuple[tuple[str, str], ...]
    box: dict[str, Sides]
    multipliers: dict[str, Fraction]
    circuits: tuple[CertifiedCircuit, ...]
    products: tuple[RowProduct, ...] = ()
    version: int = 1
