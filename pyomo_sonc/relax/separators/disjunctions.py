"""Implied bounds and tighter big-M rows, from a pool that probing fills."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import NO_RECIPE, Rows, append_row, close_cut, empty_rows, has_room
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.probing import HullCut, Prober
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.support.compiled import kernel
from pyomo_sonc.support.deadline import Deadline

_PROBING_WORK = 0.1  # a fifth of what the root may spend on tightening by LP
_WORK_OF_CUT = 1e-5
_LEAST_VIOLATION = 0.01  # of a cut's reach
_ROOM = 1e-5  # of a row's largest entry; a MIP solver errs where rows leave a thinner slab
_MOST_CUTS = 100  # in one round; many say the same of columns that move together


class _Pool:
    """Cuts, and the variables' ranges within which they hold."""

    def __init__(self, cuts: list[HullCut], lower: Floats, upper: Floats) -> None:
        self.cuts, self.reach = cuts, np.array([cut.reach for cut in cuts], float)
        self._lower, self._upper = lower, upper
        self.rows = empty_rows(len(cuts), sum(len(cut.entries) for cut in cuts))
        for cut in cuts:
            append_row(self.rows, cut.entries, -math.inf, cut.side)

    def holds_on(self, lower: Floats, upper: Floats) -> bool:
        count = len(self._lower)
        return not ((lower[:count] < self._lower).any() or (upper[:count] > self._upper).any())


class Disjunctions(Separator):
    """Cuts from the hull of each disjunction's ranges."""

    name = "disjunctions"

    def __init__(self, lifted: LiftedProblem) -> None:
        self._lifted, self._prober = lifted, Prober(lifted)
        self._count = lifted.columns.variables
        self._of_root: _Pool | None = None
        self._of_model: _Pool | None = None
        """Weaker: for a worker, which has not seen the root, and a heuristic that leaves it."""

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Disjunctions | None:
        return cls(lifted) if lifted.problem.binaries() and not lifted.integer.all() else None

    def probe(
        self, lower: Floats, upper: Floats, deadline: Deadline
    ) -> tuple[Floats, Floats] | None:
        """Fill a pool for these ranges of the variables, and narrow them. None if they are empty.

        The other columns' ranges are left out, as they may rest on a cutoff.
        """
        self._of_root, ranges = self._probed(lower, upper, deadline)
        return ranges

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        pool = self._pool_for(lower, upper)
        if pool.cuts:
            _append_violated(pool.rows, pool.reach, point, np.empty(len(pool.cuts)), rows)

    def add_facets(self, lower: Floats, upper: Floats, rows: Rows) -> None:
        """A MIP solver finds implied bounds by itself."""
        for cut in self._pool_for(lower, upper).cuts:
            if cut.is_big_m:
                room = _ROOM * max(map(abs, cut.entries.values()))
                append_row(rows, cut.entries, -math.inf, cut.side + room)

    def _pool_for(self, lower: Floats, upper: Floats) -> _Pool:
        for pool in (self._of_root, self._of_model):
            if pool is not None and pool.holds_on(lower, upper):
                return pool
        whole, count = self._lifted.flat.box, self._count
        low, high = np.minimum(whole.lower, lower[:count]), np.maximum(whole.upper, upper[:count])
        self._of_model = self._probed(low, high, Deadline())[0]
        return self._of_model

    def _probed(
        self, lower: Floats, upper: Floats, deadline: Deadline
    ) -> tuple[_Pool, tuple[Floats, Floats] | None]:
        prober, box = self._prober, (lower[: self._count].copy(), upper[: self._count].copy())
        lower, upper = self._lifted.ranges(*box)
        if not self._lifted.propagate(lower, upper, math.inf, passes=50):
            return _Pool([], *box), None
        cuts: list[HullCut] = []
        work = 0.0
        for choices in prober.disjunctions():
            work += prober.work_of_choice * len(choices)
            if work + _WORK_OF_CUT * len(cuts) > _PROBING_WORK or deadline.expired():
                break
            if (found := prober.probe(choices, lower, upper)) is None:
                return _Pool([], *box), None
            cuts += found
        return _Pool(cuts, *box), (lower, upper)


@kernel
def _append_violated(
    pool: Rows, reach: Floats, point: Floats, violation: Floats, rows: Rows
) -> None:
    """The most violated first. `violation` is work space."""
    for cut in range(len(reach)):
        activity = 0.0
        for k in range(pool.start[cut], pool.start[cut + 1]):
            activity += pool.value[k] * point[pool.column[k]]
        violation[cut] = (activity - pool.upper[cut]) / reach[cut]
    for _ in range(_MOST_CUTS):
        chosen, most = -1, _LEAST_VIOLATION
        for cut in range(len(reach)):
            if violation[cut] > most:
                chosen, most = cut, violation[cut]
        if chosen < 0 or not has_room(rows, pool.start[chosen + 1] - pool.start[chosen]):
            return
        end, violation[chosen] = rows.start[rows.size[0]], 0.0
        for k in range(pool.start[chosen], pool.start[chosen + 1]):
            rows.column[end], rows.value[end] = pool.column[k], pool.value[k]
            end += 1
        close_cut(rows, end, pool.upper[chosen], NO_RECIPE, 0.0)
