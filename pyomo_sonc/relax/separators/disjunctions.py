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


class Disjunctions(Separator):
    """Cuts from the hull of each disjunction's ranges."""

    name = "disjunctions"

    def __init__(self, lifted: LiftedProblem) -> None:
        self._lifted, self._prober = lifted, Prober(lifted)
        self._count = lifted.columns.variables
        self._box: tuple[Floats, Floats] | None = None
        """The variables' ranges within which the pool holds."""
        self._fill([])

    @classmethod
    def detect(cls, lifted: LiftedProblem) -> Disjunctions | None:
        return cls(lifted) if lifted.problem.binaries() and not lifted.integer.all() else None

    def probe(
        self, lower: Floats, upper: Floats, deadline: Deadline
    ) -> tuple[Floats, Floats] | None:
        """Fill the pool for these ranges of the variables, and narrow them. None if they are empty.

        The other columns' ranges are left out, as they may rest on a cutoff.
        """
        prober, count = self._prober, self._count
        self._box = lower[:count].copy(), upper[:count].copy()
        lower, upper = self._lifted.ranges(*self._box)
        pool: list[HullCut] = []
        self._fill(pool)
        if not self._lifted.propagate(lower, upper, math.inf, passes=50):
            return None
        work = 0.0
        for choices in prober.disjunctions():
            work += prober.work_of_choice * len(choices)
            if work + _WORK_OF_CUT * len(pool) > _PROBING_WORK or deadline.expired():
                break
            if (cuts := prober.probe(choices, lower, upper)) is None:
                return None
            pool += cuts
        self._fill(pool)
        return lower, upper

    def separate(
        self, lower: Floats, upper: Floats, point: Floats, tolerance: Floats, rows: Rows
    ) -> None:
        self._cover(lower, upper)
        if self._pool:
            _append_violated(self._rows, self._reach, point, np.empty(len(self._reach)), rows)

    def add_facets(self, lower: Floats, upper: Floats, rows: Rows) -> None:
        """A MIP solver finds implied bounds by itself."""
        self._cover(lower, upper)
        for cut in self._pool:
            if cut.is_big_m:
                room = _ROOM * max(map(abs, cut.entries.values()))
                append_row(rows, cut.entries, -math.inf, cut.side + room)

    def _cover(self, lower: Floats, upper: Floats) -> None:
        """Make the pool hold on this box, as on a worker, which has not seen the root."""
        box, count = self._box, self._count
        if box is None or (lower[:count] < box[0]).any() or (upper[:count] > box[1]).any():
            whole = self._lifted.flat.box
            low, high = (
                np.minimum(whole.lower, lower[:count]),
                np.maximum(whole.upper, upper[:count]),
            )
            self.probe(low, high, Deadline())

    def _fill(self, pool: list[HullCut]) -> None:
        self._pool, self._reach = list(pool), np.array([cut.reach for cut in pool], float)
        self._rows = empty_rows(len(pool), sum(len(cut.entries) for cut in pool))
        for cut in pool:
            append_row(self._rows, cut.entries, -math.inf, cut.side)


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
