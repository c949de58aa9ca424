"""What the search asks of a propagator."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, Protocol

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.support.deadline import Deadline


class Timing(Enum):
    """When a propagator is called."""

    START = auto()
    """Once, before the root's first LP."""
    EVERY_NODE = auto()
    """After the cut loop of each node below the root."""
    BUDGETED = auto()
    """After the cut loop, at the root and then as often as a share of the tree's work allows."""


@dataclass(frozen=True)
class Occasion:
    """The circumstances of one call."""

    timing: Timing
    cutoff: float
    deadline: Deadline
    budget: float = 0.0
    """The LP work that it may spend."""
    nodes: int = 0
    """How many the tree has searched."""
    incumbent: Floats | None = None


class Propagator(Protocol):
    """Narrows a box, and keeps every feasible point of it that is at or below the cutoff."""

    name: ClassVar[str]
    timings: ClassVar[tuple[Timing, ...]]

    @classmethod
    def detect(cls, cut_loop: CutLoop) -> Propagator | None:
        """None if the problem has nothing for it."""

    def propagate(self, box: NodeState, occasion: Occasion) -> float:
        """Narrow in place, and return roughly the share that the ranges lost.

        An empty box gets a bound of +inf. An integer's range keeps whole ends.
        """
