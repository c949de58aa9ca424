"""Turn a solver's multipliers into a proof where columns lack bounds.

Rounding leaves a basic column a reduced cost that is not exactly 0, and with no bound on that side
the safe bound is -inf. A repair proves that multipliers without this flaw exist nearby, and charges
the distance to the bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.enclosure import Enclosure
from pyomo_sonc.lp.exact_multipliers import ExactMultipliers
from pyomo_sonc.lp.safe_bound import SafeBound, safe_bound
from pyomo_sonc.support.deadline import Deadline

Resolve = Callable[[Floats], Floats | None]
"""The multipliers of the LP once its costs are a little lower along the given signs."""

_ROUNDS = 4  # each gives up rows or takes in columns; more than two are rare
_IDLE_FREEDOM = 1e-6  # an idle equality moves only where the others cannot do without it
_TIGHT = 1e-9  # a radius above this share of the multipliers may have been blown up by substitution


class Repair:
    """The repairs for one LP."""

    def __init__(
        self, rows: Rows, model_rows: int, cost: Floats, lower: Floats, upper: Floats
    ) -> None:
        """The first `model_rows` rows are the model's own, and the others are computed."""
        self._lp, self._model_rows = (rows, cost, lower, upper), model_rows
        self._enclosure = Enclosure(rows, cost, model_rows)
        self._exact_work = 0.0

    @property
    def work(self) -> float:
        """An estimate of the seconds spent."""
        return self._enclosure.work + self._exact_work

    def best(
        self,
        start: SafeBound,
        goal: float,
        resolve: Resolve | None,
        budget: float,
        deadline: Deadline,
    ) -> SafeBound:
        """The best proof from ever dearer repairs, until one passes the goal.

        `budget` is the work that rational elimination may take.
        """
        best = start
        with np.errstate(all="ignore"):
            for proof in self._proofs(start, resolve, budget, deadline):
                best = proof if proof.value > best.value else best
                if best.value > goal or deadline.expired():
                    break
        return best

    def _proofs(
        self, start: SafeBound, resolve: Resolve | None, budget: float, deadline: Deadline
    ) -> Iterator[SafeBound]:
        yield safe_bound(*self._lp, np.zeros(len(start.multipliers)))  # by the ranges alone
        yield self.by_enclosure(start, deadline.remaining())
        # A half-bounded column that is made a little cheaper towards its missing bound gets a
        # reduced cost of the right sign, with room to spare.
        lower, upper = self._lp[2:]
        side = start.doubtful * (np.isinf(upper) * 1.0 - np.isinf(lower))
        if resolve is not None and side.any() and (multipliers := resolve(side)) is not None:
            yield self.by_enclosure(safe_bound(*self._lp, multipliers), deadline.remaining())
        yield self.exactly(start, min(budget, deadline.remaining()))

    def by_enclosure(self, start: SafeBound, budget: float) -> SafeBound:
        """The quick repair, by a verified solve."""
        best, wanted, substitutes = start, start.doubtful, True
        for _ in range(_ROUNDS):
            if start.value > -math.inf:
                return start
            freedom = self._freedom(start.multipliers)
            radius = self._enclosure.radii(start, wanted, freedom, substitutes, budget)
            if radius is None:
                break
            found = safe_bound(*self._lp, start.multipliers, radius, wanted)
            best = found if found.value > best.value else best
            is_lost = (radius > np.abs(start.multipliers)) & ~self._two_sided()
            has_exploded = substitutes and radius.max() > _TIGHT * freedom.max()
            if has_exploded:
                substitutes = False
            elif found.value > -math.inf:
                break
            elif is_lost.any():  # such a multiplier may have to change sign, so its row must go
                start = safe_bound(*self._lp, np.where(is_lost, 0.0, start.multipliers))
                wanted = start.doubtful
            else:
                wanted = wanted | found.doubtful
        return best

    def exactly(self, start: SafeBound, budget: float) -> SafeBound:
        """The slow repair, for any columns that cancel exactly."""
        rows, cost, lower, upper = self._lp
        system = ExactMultipliers(rows, cost, self._freedom(start.multipliers), self._model_rows)
        exact = system.find(lower, upper, start.multipliers, start.doubtful, budget)
        self._exact_work += system.work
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
