"""What the brancher asks of a branching rule."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.branching.splits import Split, Splitter


class Candidates(NamedTuple):
    """A rule's splits, the best first."""

    splits: list[Split]
    is_reliable: bool
    """If not, strong branching chooses among them."""


class BranchingRule(Protocol):
    """Proposes ways to split a box."""

    name: ClassVar[str]

    @classmethod
    def detect(cls, splitter: Splitter) -> BranchingRule | None:
        """None if the problem has nothing for it."""

    def candidates(
        self, box: NodeState, point: Floats | None, width: Floats, cutoff: float
    ) -> Candidates | None:
        """None leaves the box to the next rule.

        `point` is the LP's, in the variables, and `width` is `Splitter.relative_width`.
        """
