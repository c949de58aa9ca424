"""The primal heuristics, in the order in which they are called."""

from __future__ import annotations

from pyomo_sonc.search.heuristics.fix_and_propagate import FixAndPropagate
from pyomo_sonc.search.heuristics.integers.diving import Diving, LinearDiving
from pyomo_sonc.search.heuristics.integers.local_search import LocalSearch
from pyomo_sonc.search.heuristics.integers.pump import Pump
from pyomo_sonc.search.heuristics.integers.sub_mip import Linearisation, SubMIP, Undercover
from pyomo_sonc.search.heuristics.integers.sub_tree import SubTree
from pyomo_sonc.search.heuristics.interface import Heuristic
from pyomo_sonc.search.heuristics.multistart import Multistart
from pyomo_sonc.search.heuristics.restarts import Restarts
from pyomo_sonc.search.heuristics.start import LocalStart
from pyomo_sonc.search.heuristics.start_repair import StartRepair
from pyomo_sonc.search.heuristics.tabu import TabuSearch
from pyomo_sonc.search.heuristics.whole_nodes import WholeNodes

HEURISTICS: list[type[Heuristic]] = [
    LocalStart,
    StartRepair,
    TabuSearch,
    WholeNodes,
    FixAndPropagate,
    Multistart,
    Restarts,
    LinearDiving,
    Diving,
    SubTree,
    SubMIP,
    Pump,
    Linearisation,
    Undercover,
    LocalSearch,
]
