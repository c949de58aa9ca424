"""The root's relaxation as a MIP, in numbers that a MIP solver can be trusted with."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.lp.safe_rows import LinearRow
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.export import safe_rows
from pyomo_sonc.support.deadline import Deadline, watched

_LARGEST_BOUND = 1e7  # a larger one is left out, or presolve would build coefficients from it
_BOUND_MARGIN = 1e-5  # well above the solver's tolerance, so that it fixes no narrow range
_ROOM, _ROOM_IN_CHECK = 1e-8, 1e-7  # of a row's terms; far below the default gap
_LARGEST_ACTIVITY = 1e8  # the rounding of larger terms passes the solver's absolute tolerances
_LEAST_COST, _LARGEST_COST = 1e-5, 1e6  # the solver takes a reduced cost of 1e-7 for 0
_LEAST_GAP = 1e-3  # in scaled cost; the solver prunes to within 1e-6
_WIDE = 1e4  # times a column's value: shares of such a range lie nowhere near a solution
_SHARES = (0.3, 0.1, 0.03, 0.6, 0.2, 0.06, 0.015)  # of the way to a bound, by their worth
_FAN_ROWS = 600  # more tangents at once slow the MIP by more than the run that they save
_FIXED_ROUNDS = 15
_MOST_VISITS = 3  # of the same integers; cuts that let them come back so often have stalled


class MIPRelaxation:
    """Rows that hold at every point of the root's box that is feasible and below the cutoff.

    It borrows the tree's LP between two nodes.
    """

    def __init__(self, cut_loop: CutLoop, root: NodeState, gap: float) -> None:
        self._cut_loop, self._relaxation = cut_loop, cut_loop.relaxation
        self._lifted = lifted = cut_loop.lifted
        self._bound, self._root_cuts = root.bound, cut_loop.relaxation.save()
        self._lower, self._upper = root.lower.copy(), root.upper.copy()
        size = lifted.problem.size
        self._integers = np.flatnonzero(lifted.problem.integer & (root.lower < root.upper)[:size])
        self._rows: dict[LinearRow, None] = {}
        self._model_rows = 0
        point = None if root.solution is None else root.solution.point
        self._point = np.zeros(0) if point is None else point
        self._visits: Counter[bytes] = Counter()
        self.cost_scale = _cost_scale(lifted.cost, gap)

    def is_of_use(self) -> bool:
        """Whether there are integers to search, and numbers that the solver's tolerances suit."""
        if len(self._point) == 0 or not math.isfinite(self._bound):
            return False
        cost = np.abs(self._lifted.cost)
        is_lost = (cost > 0.0) & (cost < _LEAST_COST * self.cost_scale)
        is_huge = self._largest_term() > _LARGEST_ACTIVITY
        return len(self._integers) > 0 and not (is_huge or is_lost.any())

    def _largest_term(self) -> float:
        rows = self._lifted.rows
        span = slice(rows.start[1], rows.start[self._lifted.permanent_rows])
        return float(np.abs(rows.value[span] * self._point[rows.column[span]]).max(initial=0.0))

    def program(self, cutoff: float, is_check: bool) -> tuple[LinearProgram, Bools]:
        """The MIP and its integer columns. `objective` translates its values.

        Cuts get room, as the solver can miss a thin feasible set. In a check, every row gets more.
        """
        self._prepare()
        lifted, rows = self._lifted, list(self._rows)
        size, box = lifted.problem.size, lifted.problem.box
        lower, upper = self._widened(self._lower), -self._widened(-self._upper)
        for ends, own, inner in ((lower, box.lower, np.maximum), (upper, box.upper, np.minimum)):
            ends[:size] = np.where(abs(own) <= _LARGEST_BOUND, inner(ends[:size], own), ends[:size])
        integer = lifted.integer & (np.arange(len(lower)) < lifted.flat.size)
        entries = [entry for row in rows for entry in row.entries]
        lp = LinearProgram(
            lifted.cost / self.cost_scale,
            lower,
            upper,
            np.cumsum([0, *(len(row.entries) for row in rows)]).astype(np.int32),
            np.array([j for j, _ in entries], np.int32),
            np.array([value for _, value in entries], float),
            np.array([row.lower for row in rows], float),
            np.array([row.upper for row in rows], float),
            lifted.objective_limit(cutoff) / self.cost_scale,
        )
        terms = np.abs(lp.value * self._point[lp.column])
        room = np.add.reduceat(terms, lp.start[:-1]) * (_ROOM_IN_CHECK if is_check else _ROOM)
        room[: 0 if is_check else self._model_rows] = 0.0
        return lp._replace(row_lower=lp.row_lower - room, row_upper=lp.row_upper + room), integer

    def objective(self, value: float) -> float:
        return value * self.cost_scale + self._lifted.offset

    def refine_around(self, variables: Floats) -> None:
        """Add tangents at and near a point in the variables."""
        self._prepare()
        lifted = self._lifted
        self._fan(np.nan_to_num(lifted.lift(np.array(lifted.problem.extended(variables)))))

    def refine_at(self, point: Floats, cutoff: float, deadline: Deadline) -> tuple[float, Floats]:
        """Cut the point off, and then the LP's points with the same integers.

        Return that LP's last bound, which is -inf if the cuts have stalled, and its last point.
        """
        relaxation, cut_loop, rows = self._relaxation, self._cut_loop, self._lifted.rows
        point = np.clip(point, self._lower, self._upper)
        lower, upper = self._lower.copy(), self._upper.copy()
        whole = lower[self._integers] = upper[self._integers] = np.rint(point[self._integers]) + 0.0
        relaxation.restore(self._root_cuts)
        cut_loop.add_facets(self._lower, self._upper)
        found: list[LinearRow] = []
        bound = -math.inf
        for round_number in range(_FIXED_ROUNDS):
            first = rows.size[0]
            if not cut_loop.separate(self._lower, self._upper, point, 1e-2) and round_number:
                break
            cuts = self._exported(range(first, rows.size[0]))
            found += cuts
            self._add(() if round_number else cuts)
            solution = relaxation.minimise_objective(lower, upper, deadline)
            previous, bound = bound, solution.bound
            if solution.point is None:
                break
            point = solution.point
            if bound - previous < 1e-6 * abs(bound) or bound - cutoff > 10 * (bound - previous):
                break
            relaxation.drop_stale_cuts(2)
        self._add(found if bound == math.inf else _tightest(found, point))
        self._visits[whole.tobytes()] += 1
        return bound if self._visits[whole.tobytes()] <= _MOST_VISITS else -math.inf, point

    def _prepare(self) -> None:
        if self._rows:
            return
        lifted = self._lifted
        lifted.fit_rows(self._lower, self._upper)
        self._relaxation.restore(self._root_cuts)
        self._cut_loop.add_facets(self._lower, self._upper)
        self._add(self._exported(range(1, lifted.permanent_rows)))
        self._model_rows = len(self._rows)
        self._add(self._exported(range(lifted.permanent_rows, lifted.rows.size[0])))
        self._fan(self._point)

    def _fan(self, point: Floats) -> None:
        point = np.clip(point, self._lower, self._upper)
        size, most = np.maximum(np.abs(point), 1.0), len(self._rows) + _FAN_ROWS
        steps = [
            np.where(abs(end - point) < _WIDE * size, end - point, sign * 10.0 * size)
            for sign, end in ((-1.0, self._lower), (1.0, self._upper))
        ]
        self._add_tangents(point)
        for share in _SHARES:
            for step in steps if len(self._rows) < most else ():
                self._add_tangents(point + share * step)

    def _add_tangents(self, point: Floats) -> None:
        lifted = self._lifted
        self._relaxation.restore(None)
        for separator in self._cut_loop.separators:
            separator.add_tangents(self._lower, self._upper, point, lifted.rows)
        self._add(self._exported(range(lifted.permanent_rows, lifted.rows.size[0])))

    def _exported(self, rows: Iterable[int]) -> list[LinearRow]:
        """These rows of the lifted problem's buffer, weakened where they are badly scaled."""
        lifted, lower, upper = self._lifted, self._lower, self._upper
        return [own for row in watched(rows) for own in safe_rows(lifted, row, lower, upper)]

    def _add(self, rows: Iterable[LinearRow]) -> None:
        self._rows.update(dict.fromkeys(rows))

    def _widened(self, lower: Floats) -> Floats:
        is_exact = self._lifted.integer | (lower == 0.0)
        margin = np.where(is_exact, 0.0, _BOUND_MARGIN + 1e-9 * abs(lower))
        return np.where(lower < -_LARGEST_BOUND, -math.inf, lower - margin)


def _cost_scale(cost: Floats, gap: float) -> float:
    """A power of two that keeps the gap above the solver's tolerance, if the costs allow."""
    scale = max(min(1.0, gap / _LEAST_GAP), np.abs(cost).max(initial=0.0) / _LARGEST_COST, 1e-100)
    return 2.0 ** round(math.log2(scale))


def _tightest(cuts: list[LinearRow], point: Floats) -> list[LinearRow]:
    """Of the cuts on the same columns, the two that are nearest to the point."""
    groups: dict[tuple[int, ...], list[tuple[float, LinearRow]]] = {}
    for cut in cuts:
        slack = cut.upper - sum(a * point[j] for j, a in cut.entries)
        distance = slack / max(abs(a) for _, a in cut.entries)
        groups.setdefault(tuple(j for j, _ in cut.entries), []).append((distance, cut))
    return [cut for group in groups.values() for _, cut in sorted(group)[:2]]
