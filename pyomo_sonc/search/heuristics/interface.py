"""What the scheduler asks of a primal heuristic."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.search.heuristics.borrowed_tree import BorrowedTree
from pyomo_sonc.search.heuristics.integers.trials import Trials
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.outlook import Outlook
from pyomo_sonc.support.deadline import Deadline


@dataclass
class HeuristicContext:
    """All that a heuristic knows of the search."""

    incumbent: Incumbent
    tree: BorrowedTree
    sub_nlp: SubNLP
    seed: int
    root_box: Box
    """The variables' ranges. They are replaced by narrower ones once the root is solved."""
    is_given: Bools | bool = False
    """For each variable, whether the start's value is the user's."""
    outlook: Outlook = field(default_factory=Outlook)

    @cached_property
    def trials(self) -> Trials:
        cut_loop = self.tree.cut_loop
        return Trials(cut_loop.lifted, cut_loop.separators, self.sub_nlp, self.seed)

    @property
    def relaxation(self) -> Relaxation:
        return self.tree.cut_loop.relaxation

    @property
    def problem(self) -> Problem:
        return self.incumbent.presolved.problem


class Heuristic(Protocol):
    """Offers points to the incumbent, and returns its work: seconds, estimated from counts."""

    name: ClassVar[str]
    share: float = 0.15
    """Of the tree's work, before successes and failures move it. At 0, `run` is never called."""
    needs_node: ClassVar[bool] = True
    """If not, it is of the portfolio, where `share` is its weight and `open` is not called."""

    @classmethod
    def detect(cls, context: HeuristicContext) -> Heuristic | None:
        """None if it does not suit the problem."""

    def is_ready(self) -> bool:
        """Whether it has anything to work on now. Only one that needs no node is asked."""
        return True

    def least_work(self) -> float:
        """What a call is expected to cost. Cheaper heuristics get as much before its first."""
        return 0.0

    def run(self, box: NodeState, deadline: Deadline) -> float:
        """Search from a node that has been bounded. Its ranges are not to be changed."""

    def open(self, start: Floats, budget: float, deadline: Deadline) -> float:
        """Search before the root. `budget` is the work that earlier heuristics have left."""
        return 0.0
