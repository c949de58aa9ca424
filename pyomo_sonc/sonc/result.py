"""What the conic and geometric programs return."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.sonc.circuits import Circuits
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.sonc.repair import Proof


@dataclass(frozen=True, eq=False)
class SoncBound:
    """A lower bound: −inf if there is none, +inf if the problem is proved infeasible.

    `finished` is false if a time or size limit may have weakened it. A finite value has a `proof`.
    """

    value: float
    finished: bool
    box: Box
    proof: Proof | None = None
    circuits: Circuits | None = None
    log_point: Floats | None = None
    """The program's guess at log |x| at an optimum; NaN where it has none."""

    def cuts(self, limit: float = math.inf) -> tuple[CircuitCut, ...]:
        """Up to `limit` circuits that hold on all of `box`, which is the problem's own."""
        return () if self.circuits is None else self.circuits.cuts(self.box, limit)
