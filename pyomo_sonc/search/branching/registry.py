"""The branching rules. The first that has a split for a box decides."""

from __future__ import annotations

from pyomo_sonc.search.branching.fractional import Fractional
from pyomo_sonc.search.branching.interface import BranchingRule
from pyomo_sonc.search.branching.spatial import Spatial
from pyomo_sonc.search.branching.widest import Widest

BRANCHING_RULES: list[type[BranchingRule]] = [
    Fractional,
    Spatial,
    Widest,
]
