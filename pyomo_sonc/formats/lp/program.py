"""What an LP or PIP file says, before it is a model."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_sonc.formats.lp.tokens import Section

Product = tuple[float, list[tuple[str, float]]]
"""A coefficient and its (variable, exponent) pairs."""


@dataclass
class Variable:
    line: int
    lower: float = 0.0
    upper: float = math.inf
    section: Section | None = None
    """GENERALS or BINARIES, unless it is continuous."""
    may_be_zero: bool = False
    """Whatever its bounds: it is semi-continuous."""


@dataclass
class Row:
    name: str
    terms: list[Product]
    lower: float = -math.inf
    upper: float = math.inf
    condition: tuple[str, float] | None = None
    """A binary variable, and the value at which the row applies."""


class OrderedSet(NamedTuple):
    name: str
    line: int
    level: int
    weights: dict[str, float]


class Formula(NamedTuple):
    """One of Gurobi's general constraints, as it is written."""

    name: str
    line: int
    text: str


@dataclass
class Listing:
    objective: Row | None = None
    maximize: bool = False
    constraints: list[Row] = field(default_factory=list)
    variables: dict[str, Variable] = field(default_factory=dict)
    sets: list[OrderedSet] = field(default_factory=list)
    formulas: list[Formula] = field(default_factory=list)
