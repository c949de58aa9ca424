"""What the kinds of convex term have in common."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

MARGIN = 1e-11  # relative; covers the rounding of powers and logarithms up to the next limit
LARGEST_LOG = 100.0  # keeps every coefficient far from overflow


class Tangent(NamedTuple):
    """The entries, which are coefficients of columns, add up to at most the side."""

    entries: dict[int, float]
    side: float


class ConvexTerm(Protocol):
    """A column that is a convex or a concave function of others."""

    @property
    def column(self) -> int: ...

    def tangents(self, lower: list[float], point: list[float]) -> Iterator[Tangent]:
        """Rows that hold above `lower`, with 1 or -1 for the column; the milder ones first."""
