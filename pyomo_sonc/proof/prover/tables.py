"""When a goal in binary variables can be enumerated, and in which order."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyomo_sonc.proof.checker.tree.enumeration import MAX_ENTRIES, MAX_WIDTH
from pyomo_sonc.proof.checker.tree.program import Terms
from pyomo_sonc.proof.checker.tree.region import NodeRanges

_MOST_ENTRIES = 2**29  # of all the leaves together: some minutes


def enumeration_plan(region: NodeRanges, goal: Terms) -> tuple[list[int], int] | None:
    """An order of the variables, and how many of the first are to be split on beforehand."""
    symbols = sorted({symbol for monomial in goal for symbol, _ in monomial})
    if not symbols or not region.program.binaries.issuperset(symbols):
        return None
    spot = {symbol: k for k, symbol in enumerate(symbols)}
    pairs = np.array(list({(spot[a], spot[b]) for m in goal for a, _ in m for b, _ in m})).T
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs))).tocsr()
    plans = []
    for order in np.arange(len(symbols)), reverse_cuthill_mckee(graph, symmetric_mode=True):
        place = np.argsort(order)
        last = np.arange(len(symbols))
        np.maximum.at(last, place[pairs[0]], place[pairs[1]])
        for splits in range(min(len(symbols), 12)):
            widths = np.maximum.accumulate(last[splits:]) - np.arange(splits, len(symbols))
            entries = np.exp2(np.minimum(widths, 99)).sum()
            if widths.max() <= MAX_WIDTH and entries <= MAX_ENTRIES:
                plans.append((entries * 2**splits, [symbols[k] for k in order], splits))
                break
    return min(plans)[1:] if plans and min(plans)[0] <= _MOST_ENTRIES else None
