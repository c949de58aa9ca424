"""The LP of one box, shifted and scaled, which grows by cuts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.lp.highs import new_solver
from pyomo_sonc.proof.prover.columns import Cut, FloatRanges, Matrix
from pyomo_sonc.support.deadline import Deadline, OutOfTime

_Status = highspy.HighsModelStatus
_BASIC = highspy.HighsBasisStatus.kBasic
_NOISE = 1e-14  # of a row's terms: a miss this small is rounding
_FAR = 1e3  # scaled: how far an unbounded LP's point may go, to be cut off there
_INFINITE = 1e15  # scaled: a larger bound only costs accuracy


class Start(NamedTuple):
    """What a smaller box inherits: the binding cuts, and a basis."""

    cuts: list[Cut]
    columns: list[Any]
    rows: dict[tuple[Any, ...], Any]
    """The statuses of the model's rows, by their facts."""
    of_cuts: list[Any]


class NodeSolution(NamedTuple):
    """`value` is -inf if there is no point, and the multipliers are then a ray."""

    value: float
    point: Floats | None = None
    multipliers: Floats | None = None


def new_highs() -> Any:
    return new_solver(
        presolve="off",
        solver="simplex",
        simplex_scale_strategy=0,  # it arrives scaled
        simplex_dual_edge_weight_strategy=1,  # Devex, whose weights cost nothing to start
        small_matrix_value=1e-12,
        primal_feasibility_tolerance=1e-9,
        dual_feasibility_tolerance=1e-9,
    )


class NodeLP:
    """Maximises a form in the columns. Its multipliers are in the cuts' own units."""

    def __init__(
        self,
        highs: Any,
        box: FloatRanges,
        centre: Floats,
        rows: list[Cut],
        start: Start | None,
        deadline: Deadline,
    ) -> None:
        self._highs, self.box, self._deadline = highs, box, deadline
        self._shift = np.clip(centre, *box)
        self.scale = np.minimum(box.upper - box.lower, np.maximum(1.0, np.abs(self._shift)))
        self.scale[~(self.scale > _NOISE * np.abs(self._shift))] = 0.0
        ends = [np.where(self.scale > 0, (end - self._shift) / self.scale, 0.0) for end in box]
        self._lower, self._upper = (np.where(abs(e) < _INFINITE, e, e * np.inf) for e in ends)
        self._all = np.arange(len(centre), dtype=np.int32)
        self.cuts: list[Cut] = []
        self._norms = np.empty(0)
        self._permanent = len(rows)
        highs.clearModel()
        highs.addVars(len(centre), self._lower, self._upper)
        if start is None:
            self.add(rows)
            return
        renewed = [cut.renewed(box) if cut.renewed else cut for cut in start.cuts]
        # A cut that cannot be renewed leaves an empty row, so that the basis keeps its shape.
        self.add(rows + [cut or Cut((), (), ()) for cut in renewed])
        basis = highspy.HighsBasis()
        basis.col_status = start.columns
        basis.row_status = [start.rows.get(row.fact, _BASIC) for row in rows] + start.of_cuts
        basis.valid, basis.alien = True, False
        highs.setBasis(basis)

    def add(self, cuts: Sequence[Cut]) -> None:
        matrix = Matrix(cuts)
        at_shift = matrix.value * self._shift[matrix.column]
        value = matrix.value * self.scale[matrix.column]
        side, noise = -matrix.sums(at_shift), _NOISE * matrix.sums(np.abs(at_shift))
        norms = np.maximum(1e4 * noise, 1e-300)
        np.maximum.at(norms, matrix.row, np.abs(value))
        is_usable = np.isfinite(norms + side)
        norms[~is_usable] = np.inf
        is_equation = np.fromiter((cut.is_equation for cut in cuts), bool, len(cuts))
        lower = np.where(is_usable, np.minimum((side - noise) / norms, _INFINITE), -np.inf)
        upper = np.where(is_usable & is_equation, (side + noise) / norms, np.inf)
        value = np.nan_to_num(value / norms[matrix.row])
        start, column = matrix.start[:-1].astype(np.int32), matrix.column.astype(np.int32)
        upper = np.maximum(upper, -_INFINITE)
        self._highs.addRows(len(cuts), lower, upper, len(value), start, column, value)
        self.cuts += cuts
        self._norms = np.concatenate((self._norms, norms))

    def aim(self, form: Floats) -> None:
        cost = form * self.scale
        self._size = float(np.abs(cost).max()) or 1.0
        self._offset = float(form @ self._shift)
        self._highs.changeColsCost(len(cost), self._all, np.nan_to_num(-cost / self._size))

    def solve(self) -> NodeSolution:
        highs, status = self._highs, self._run()
        if status not in (_Status.kOptimal, _Status.kInfeasible, _Status.kUnbounded):
            highs.clearSolver()
            status = self._run()
        if status == _Status.kInfeasible:
            _, has_ray, ray = highs.getDualRay()
            return NodeSolution(-math.inf, None, np.asarray(ray) / self._norms if has_ray else None)
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            self._limit(np.maximum(self._lower, -_FAR), np.minimum(self._upper, _FAR))
            point = self._point(highs.getSolution()) if self._run() == _Status.kOptimal else None
            self._limit(self._lower, self._upper)
            return NodeSolution(math.inf, point)
        solution = highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            return NodeSolution(math.inf)
        multipliers = np.array(solution.row_dual) * self._size / self._norms
        return NodeSolution(self._value(), self._point(solution), multipliers)

    def value_with(self, column: int, low: float, high: float, pivots: int) -> float:
        """An estimate of the value if the column had this range."""
        highs, ends = self._highs, (np.array((low, high)) - self._shift[column])
        highs.changeColBounds(column, *(ends / self.scale[column]))
        status = self._run(pivots)
        value = -math.inf if status == _Status.kInfeasible else self._value()
        highs.changeColBounds(column, self._lower[column], self._upper[column])
        return value

    def start(self) -> Start | None:
        basis, count = self._highs.getBasis(), self._permanent
        if not basis.valid:
            return None
        statuses = basis.row_status
        kept = [k for k in range(count, len(statuses)) if statuses[k] != _BASIC]
        return Start(
            [self.cuts[k] for k in kept],
            basis.col_status,
            {row.fact: status for row, status in zip(self.cuts[:count], statuses, strict=False)},
            [statuses[k] for k in kept],
        )

    def _run(self, pivots: int | None = None) -> Any:
        highs = self._highs
        if self._deadline.expired():
            raise OutOfTime
        most = pivots or 1000 + 5 * (len(self._all) + len(self.cuts))
        highs.setOptionValue("simplex_iteration_limit", most)
        # The limit is on the time that this object has spent in all its runs.
        highs.setOptionValue("time_limit", highs.getRunTime() + self._deadline.remaining())
        with suppress(RuntimeError):  # from C++; the status then shows that nothing was solved
            highs.run()
        return highs.getModelStatus()

    def _limit(self, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(lower), self._all, lower, upper)

    def _value(self) -> float:
        return self._offset - self._size * float(self._highs.getObjectiveValue())

    def _point(self, solution: Any) -> Floats:
        return np.clip(self._shift + self.scale * np.array(solution.col_value), *self.box)
