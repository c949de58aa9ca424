"""How much of the LP's error each variable is to blame for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.factors import Factors
from pyomo_sonc.algebra.functions.dispatch import IS_WHOLE, curvature, derivatives
from pyomo_sonc.algebra.intervals import whole_power
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.relax.lifting.calls import CallTable
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import MENDED, Errors, Separator
from pyomo_sonc.support.compiled import kernel

_UNPRICED = 1e-2  # of the gap: small, so that the LP's prices decide where there are any
_MOST_SOURCES = 12  # splitting more variables than this shrinks a definition too slowly


class ViolationScores:
    """Weighs the columns' errors by the LP's prices, and traces them to the variables."""

    def __init__(
        self, lifted: LiftedProblem, is_nonlinear: Bools, separators: Sequence[Separator]
    ) -> None:
        self._lifted, self._separators = lifted, separators
        self.sources = _few_sources(lifted.problem, is_nonlinear)
        self._work = np.zeros((2, len(lifted.columns)))

    def shares(self, box: NodeState, width: Floats, cutoff: float) -> Floats:
        """Each variable's share of the error at the box's LP point, in the objective's units."""
        lifted, blame, solution = self._lifted, np.zeros(len(width)), box.solution
        if solution is None or solution.point is None or solution.multipliers is None:
            return blame
        unpriced = _UNPRICED * (cutoff - box.bound if cutoff < math.inf else 1.0 + abs(box.bound))
        prices = solution.multipliers[: lifted.model_rows.stop]
        lifted.errors(solution.point, self._work[0])
        _weigh(lifted.rows, prices, solution.point, box.upper - box.lower, unpriced, self._work)
        if solution.weight is not None:  # it counts a price twice: where paid, and where earned
            errors = Errors(self._work[0], self._work[1], 0.5 * solution.weight, blame)
            for separator in self._separators:
                separator.explain(box.lower, box.upper, solution.point, errors)
        _blame_factors(lifted.factors, width, self._work, blame)
        if len(lifted.calls.defining):
            _blame_arguments(
                lifted.calls.defining, lifted.factors, solution.point, box.lower, box.upper,
                unpriced, width, self._work, blame,
            )  # fmt: skip
        for table in lifted.centred:
            own = np.abs(prices[table.first_row :][: len(table.slack)])
            blame[table.variable] += (0.25 if table.at_corner else 1.0) * own @ table.slack
        if self.sources is not None:
            _pass_to_sources(self.sources, width, blame)
        return blame


class Sources(NamedTuple):
    """Definitions, the variables that they depend on, and which depends on which."""

    definitions: Ints
    variables: Ints
    depends: Bools


def _few_sources(problem: Problem, is_nonlinear: Bools) -> Sources | None:
    """None unless many definitions follow from few variables, which are then the ones to split."""
    sources: dict[int, set[int]] = {}
    for number, definition in enumerate(problem.definitions, problem.size):
        sources[number] = set().union(*(sources.get(v, {v}) for v in definition.variables()))
        if len(sources[number]) > _MOST_SOURCES:
            return None
    stairs = {number for number, call in problem.calls().items() if call.is_whole}
    definitions = [number for number in sources if is_nonlinear[number] and number not in stairs]
    variables = sorted(set().union(*(sources[number] for number in definitions)))
    if not 0 < len(variables) <= min(_MOST_SOURCES, len(definitions) / 2):
        return None
    depends = [[v in sources[number] for v in variables] for number in definitions]
    return Sources(np.array(definitions), np.array(variables), np.array(depends))


def _pass_to_sources(sources: Sources, width: Floats, blame: Floats) -> None:
    widths = width[sources.variables]
    if 0.0 < widths.max() <= 1.0:  # splitting a definition can still make an infinite range finite
        shares = sources.depends * widths
        totals = np.maximum(shares.sum(axis=1), 1e-300)
        blame[sources.variables] += (blame[sources.definitions] / totals) @ shares
        blame[sources.definitions] = 0.0


@kernel
def _weigh(
    rows: Rows,
    multipliers: Floats,
    point: Floats,
    column_width: Floats,
    unpriced: float,
    work: Floats,
) -> None:
    """Fill `work[1]` with each column's weight, by the first rows' multipliers.

    `work[0]` holds the columns' errors. A violated row costs `unpriced` more over its whole range.
    """
    for j in range(len(point)):
        work[1, j] = 0.0
    for row in range(len(multipliers)):
        activity, change, largest = 0.0, 0.0, 1e-100
        for k in range(rows.start[row], rows.start[row + 1]):
            activity += rows.value[k] * point[rows.column[k]]
            change += rows.value[k] * work[0, rows.column[k]]
            reach = min(column_width[rows.column[k]], 1e3 * (1.0 + abs(point[rows.column[k]])))
            largest = max(largest, abs(rows.value[k]) * reach)
        is_violated = not rows.lower[row] <= activity + change <= rows.upper[row]
        weight = (
            abs(multipliers[row]) + (unpriced / largest if is_violated else 0.0) if row else 1.0
        )
        for k in range(rows.start[row], rows.start[row + 1]):
            work[1, rows.column[k]] += weight * abs(rows.value[k])


@kernel
def _blame_factors(factors: Factors, width: Floats, work: Floats, blame: Floats) -> None:
    """Share each product's weighted error among its variables, by their relative widths."""
    for j in range(len(blame), work.shape[1]):
        error, first = abs(work[0, j]) * work[1, j], factors.start[j]
        if factors.start[j + 1] == first + 1 and work[0, j] > 0.0 and factors.power[first] & 1 == 0:
            error *= MENDED
        total = 0.0
        for turn in range(2):
            for k in range(first, factors.start[j + 1]):
                v = factors.variable[k]
                share = width[v] * math.sqrt(factors.power[k])
                if turn == 0:
                    total += share
                elif error > 0.0 and share > 0.0:
                    blame[v] += error * share / total


@kernel
def _blame_arguments(
    calls: CallTable,
    factors: Factors,
    point: Floats,
    lower: Floats,
    upper: Floats,
    unpriced: float,
    width: Floats,
    work: Floats,
    blame: Floats,
) -> None:
    """Add the calls' errors, and pass each call's blame on to its argument where that is better.

    `work` is as `_weigh` leaves it: the columns' errors, and their weights in the rows.
    A call also weighs as much as it moves the products and the calls that hold it.
    """
    error, weight = work[0], work[1]
    for j in range(len(blame), len(point)):
        for k in range(factors.start[j], factors.start[j + 1] if weight[j] > 0.0 else 0):
            slope = 1.0 * factors.power[k]
            for i in range(factors.start[j], factors.start[j + 1]):
                slope *= whole_power(abs(point[factors.variable[i]]), factors.power[i] - (i == k))
            weight[factors.variable[k]] += weight[j] * slope if slope < 1e100 else 0.0
    for k in range(len(calls) - 1, -1, -1):
        call = calls[k]
        result, base, code, p = call["result"], call["base"], call["code"], call["parameter"]
        slope = abs(derivatives(code, point[base], p)[1])
        weight[base] += weight[result] * slope if slope < 1e100 else 0.0
        reach = min(upper[result] - lower[result], 1e3 * (1.0 + abs(point[result])))
        own = abs(error[result]) * (weight[result] + unpriced / max(reach, 1e-100))
        if curvature(code, lower[base], upper[base], p) * error[result] > 0.0:
            own *= MENDED
        own = own if own > 0.0 and width[result] > 0.0 else 0.0
        # A split of the value is exact for a staircase. It is also the quicker way to a finite
        # range, unless it is the argument that lacks one.
        keeps = IS_WHOLE[code] or width[base] == 0.0 or (width[result] > 1.0) != (width[base] > 1.0)
        blame[result if IS_WHOLE[code] or width[base] == 0.0 else base] += own
        if not keeps:
            blame[base] += blame[result]
            blame[result] = 0.0
