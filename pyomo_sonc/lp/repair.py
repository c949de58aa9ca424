"""Turn a solver's multipliers into a proof where columns lack bounds.

Rounding leaves a basic column a reduced cost that is not exactly 0, and with no bound on that side
the safe bound is -inf. A repair proves that multipliers without this flaw exist nearby, and charges
the distance to the bound.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.enclosure import enclose
from pyomo_sonc.lp.exact_multipliers import ExactMultipliers
from pyomo_sonc.lp.safe_bound import DualBound, safe_bound

_ROUNDS = 4  # each gives up rows or takes in columns; more than two are rare
_IDLE_FREEDOM = 1e-6  # an idle equality moves only where the others cannot do without it
_TIGHT = 1e-9  # a radius above this share of its multiplier has been blown up by substitution


class Repair:
    """The repairs for one LP."""

    def __init__(self, rows: Rows, cost: Floats, lower: Floats, upper: Floats) -> None:
        self._lp = rows, cost, lower, upper
        self.work = 0.0
        """An estimate of the seconds spent."""

    def by_enclosure(self, start: DualBound, budget: float) -> DualBound:
        """The quick repair, for doubtful columns that are independent of each other."""
        rows, cost = self._lp[:2]
        best, wanted, substitutes = start, start.doubtful, True
        for _ in range(_ROUNDS):
            if start.value > -math.inf:
                return start
            freedom, is_two_sided = self._freedom(start.multipliers), self._two_sided()
            radius, work = enclose(rows, cost, start, wanted, freedom, substitutes, budget)
            self.work += work
            if radius is None and not substitutes:
                break
            if radius is not None:
                found = safe_bound(*self._lp, start.multipliers, radius, wanted)
                best = found if found.value > best.value else best
                is_lost = (radius > np.abs(start.multipliers)) & ~is_two_sided
                if found.value > -math.inf:
                    if not substitutes or radius.max() <= _TIGHT * freedom.max():
                        break
                elif is_lost.any() and (not substitutes or _are_minor(is_lost, freedom)):
                    start = safe_bound(*self._lp, np.where(is_lost, 0.0, start.multipliers))
                    wanted = start.doubtful
                    continue
                elif not is_lost.any() and (found.doubtful & ~wanted).any():
                    wanted = wanted | found.doubtful
                    continue
            elif wanted.sum() > np.count_nonzero(freedom):
                break
            substitutes = False
        return best

    def exactly(self, start: DualBound, decimal_rows: int | None, budget: float) -> DualBound:
        """The slow repair, which needs no independence.

        Columns may cancel only on paper, so the costs and some first rows can be read as decimals.
        """
        rows, cost, lower, upper = self._lp
        system = ExactMultipliers(rows, cost, self._freedom(start.multipliers), decimal_rows)
        exact = system.find(lower, upper, start.multipliers, start.doubtful, budget)
        self.work += system.work
        if exact is None:
            return start
        radius = np.where(exact == 0.0, 0.0, np.spacing(np.abs(exact)))
        return safe_bound(*self._lp, exact, radius, np.isinf(lower) | np.isinf(upper))

    def _two_sided(self) -> np.ndarray:
        rows = self._lp[0]
        return np.isfinite(rows.lower[: rows.size[0]]) & np.isfinite(rows.upper[: rows.size[0]])

    def _freedom(self, multipliers: Floats) -> Floats:
        sizes = np.abs(multipliers)
        return np.maximum(sizes, _IDLE_FREEDOM * sizes.max(initial=0.0) * self._two_sided())


def _are_minor(chosen: np.ndarray, freedom: Floats) -> bool:
    return bool(freedom[chosen].max() <= _IDLE_FREEDOM * freedom.max())
