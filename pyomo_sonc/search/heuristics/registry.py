"""The primal heuristics, in the order in which they are called."""

from __future__ import annotations

from pyomo_sonc.search.heuristics.fix_and_propagate import FixAndPropagate
from pyomo_sonc.search.heuristics.interface import Heuristic
from pyomo_sonc.search.heuristics.multistart import Multistart
from pyomo_sonc.search.heuristics.start import LocalStart
from pyomo_sonc.search.heuristics.sub_mip import SubMIP
from pyomo_sonc.search.heuristics.tabu import TabuSearch

HEURISTICS: list[type[Heuristic]] = [
    LocalStart,
    TabuSearch,
    FixAndPropagate,
    Multistart,
    SubMIP,
]
