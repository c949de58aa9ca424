"""The separators, in the order in which they are called."""

from __future__ import annotations

from pyomo_sonc.relax.separators.circuits import CircuitSeparator
from pyomo_sonc.relax.separators.cones import Cones
from pyomo_sonc.relax.separators.convex_terms import ConvexTerms
from pyomo_sonc.relax.separators.disjunctions import Disjunctions
from pyomo_sonc.relax.separators.envelopes import Envelopes
from pyomo_sonc.relax.separators.estimators import Estimators
from pyomo_sonc.relax.separators.hyperbolas import Hyperbolas
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.relax.separators.odd_cycles import OddCycles
from pyomo_sonc.relax.separators.ratios import Ratios
from pyomo_sonc.relax.separators.rlt import RLT
from pyomo_sonc.relax.separators.triangles import Triangles

SEPARATORS: list[type[Separator]] = [
    Envelopes,
    Estimators,
    ConvexTerms,
    Ratios,
    Cones,
    Hyperbolas,
    Disjunctions,
    RLT,
    Triangles,
    OddCycles,
    CircuitSeparator,
]
