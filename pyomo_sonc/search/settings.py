"""What a search is asked to do."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The options that shape the search itself; picklable, so that workers share them."""

    rel_gap: float = 1e-4
    abs_gap: float = 1e-6
    node_limit: int | None = None
    seed: int = 0
    sonc: bool = True
    lp_solver: str = "highs"
    cutoff: float = math.inf
    """Points above it are not sought, and a problem with none below it counts as infeasible."""

    def allowed_gap(self, value: float) -> float:
        return max(self.abs_gap, self.rel_gap * abs(value))
