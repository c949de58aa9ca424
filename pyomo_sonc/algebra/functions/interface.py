"""What a function must say about itself. Ranges and estimators are derived from that."""

from __future__ import annotations

from typing import Protocol

Derivatives = tuple[float, float, float]

Piece = tuple[float, float, float, float, float]
"""(start, end, direction, curvature, pole): an interval on which a function keeps its shape.

The direction is 1 if it rises, -1 if it falls and 0 if unknown; the curvature is 1 if convex, -1 if
concave and 0 if unknown. The pole is -1 or 1 if one parts the start or the end from the next piece.
"""


class Function(Protocol):
    """A module that describes f(x), which may depend on a parameter p."""

    NAME: str
    RANGE: tuple[float, float]
    """Holds every value."""
    IS_WHOLE: bool
    """Whether it is a staircase: it has whole values, and rises by 1 at evenly spaced jumps.

    Its pieces are its steps. A step's strict side is the neighbouring float.
    """

    def value(self, x: float, p: float) -> float:
        """As Python evaluates it in a model: it raises where the model has no value."""

    def derivatives(self, x: float, p: float) -> Derivatives:
        """A subkernel for f, f' and f''; their limits at an end of the domain, NaN outside."""

    def piece(self, x: float, p: float) -> Piece:
        """A subkernel for the piece that holds x, or else the nearest. They cover the domain."""
