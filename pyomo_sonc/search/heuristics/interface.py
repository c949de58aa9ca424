"""What the scheduler asks of a primal heuristic."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline


@dataclass
class HeuristicContext:
    """All that a heuristic knows of the search."""

    incumbent: Incumbent
    relaxation: Relaxation
    sub_nlp: SubNLP
    seed: int
    root_box: Box
    """The variables' ranges. They are replaced by narrower ones once the root is solved."""

    @property
    def problem(self) -> Problem:
        return self.incumbent.presolved.problem


class Heuristic(Protocol):
    """Offers points to the incumbent, and returns its work: seconds, estimated from counts."""

    name: ClassVar[str]
    share: float = 0.15
    """Of the tree's work, before successes and failures move it. At 0, `run` is never called."""
    delay: float = 0.0
    """The tree's work before the first call of `run`."""

    @classmethod
    def detect(cls, context: HeuristicContext) -> Heuristic | None:
        """None if it does not suit the problem."""

    def run(self, box: NodeState, deadline: Deadline) -> float:
        """Search from a node that has been bounded. Its ranges are not to be changed."""

    def open(self, start: Floats, budget: float, deadline: Deadline) -> float:
        """Search before the root. `budget` is the work that earlier heuristics have left."""
        return 0.0
