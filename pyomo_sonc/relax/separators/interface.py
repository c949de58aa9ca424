"""What the cut loop asks of a separator."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.support.deadline import Deadline

MENDED = 1e-7  # of an error that a cut mends without branching; it only breaks ties


class Errors(NamedTuple):
    """What branching goes by. A column's miss, times its weight, is blamed on its factors."""

    miss: Floats
    """Each column's true value less the LP's."""
    weight: Floats
    """By the prices of the model's rows."""
    price: Floats
    """By those of all rows, cuts too."""
    blame: Floats
    """For each variable."""


class Separator(Protocol):
    """Appends rows that hold at every feasible point between the columns' `lower` and `upper`.

    A subclass writes `detect` and `separate`. The other methods do nothing unless it has them too.
    """

    name: ClassVar[str]
    is_sonc: ClassVar[bool] = False
    """Whether the option `sonc=False` turns it off."""

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Separator | None:
        """None if the problem has nothing for it."""

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        """Append cuts that the LP point violates by more than their column's tolerance."""

    def start(self, lower: Floats, upper: Floats, rows: Rows, deadline: Deadline) -> None:
        """Append cuts before the root's first LP."""
        return

    def add_tangents(self, lower: Floats, upper: Floats, point: Floats, rows: Rows) -> None:
        """Append cuts that are tight at a feasible point, which is given in all columns."""
        return

    def add_facets(self, lower: Floats, upper: Floats, rows: Rows) -> None:
        """Append the few rows that stand for it in a solver that cannot ask for more."""
        return

    def explain(self, lower: Floats, upper: Floats, point: Floats, errors: Errors) -> None:
        """Take over the errors of its columns, if its cuts need other splits than envelopes do."""
        return
