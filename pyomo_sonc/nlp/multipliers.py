"""Lagrange multipliers at a local minimum."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import offsets
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.lp.backend import LinearProgram, LPStatus
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.support.deadline import Deadline

_ACTIVE = 1e-5  # a side or a bound counts as reached if this share of a step leads to it
_SECONDS = 5.0  # the solve's own time limit has run out or no longer applies
_LARGEST_COSTS = 1e3, 1e12
"""The largest cost is moved into this range: the others must stay above the solver's tolerance."""


def multipliers(problem: Problem, point: Floats) -> Floats | None:
    """d(objective)/d(side) for each constraint, with the integers held fixed; None on failure.

    They are the duals of the problem linearised at the point, over its active constraints and
    a step of the point's own size. Those minimise a weighted 1-norm of what is left of the
    gradient of the Lagrangian.
    """
    flat, full = problem.flattened(), np.array(problem.extended(point), dtype=float)
    count = len(problem.constraints)
    if count == 0 or flat.size == 0:
        return np.zeros(count)
    solver = LocalSolver(problem)
    values, gradient, (rows, columns, entries) = solver.derivatives(full)
    step = np.maximum(1.0, np.abs(full))
    lower = np.where(flat.integer | (full - flat.box.lower <= _ACTIVE * step), 0.0, -1.0)
    upper = np.where(flat.integer | (flat.box.upper - full <= _ACTIVE * step), 0.0, 1.0)
    step[lower == upper] = 0.0
    with np.errstate(all="ignore"):
        entries, scale = entries * step[columns], np.zeros(len(values))
        np.maximum.at(scale, rows, np.abs(entries))
        sides = solver.row_lower, solver.row_upper
        at_lower, at_upper = np.array([values - sides[0], sides[1] - values]) <= _ACTIVE * scale
        at_lower |= sides[0] == sides[1]
        at_upper |= sides[0] == sides[1]
        kept = (at_lower | at_upper)[rows] & (entries != 0.0)
        rows, columns, entries = rows[kept], columns[kept], entries[kept] / scale[rows[kept]]
        cost = np.zeros(flat.size)  # a column in no active row must not set the costs' scale
        cost[columns] = (gradient * step)[columns]
    if not (np.isfinite(entries).all() and np.isfinite(cost).all()):
        return None
    if not cost.any():
        return np.zeros(count)
    lp = LinearProgram(
        cost,
        lower,
        upper,
        offsets(np.bincount(rows, minlength=len(values)).tolist()).astype(np.int32),
        columns.astype(np.int32),
        entries,
        np.where(at_lower, 0.0, -math.inf),
        np.where(at_upper, 0.0, math.inf),
    )
    duals = _duals(lp)
    if duals is None:
        return None
    with np.errstate(all="ignore"):
        duals = np.where(scale > 0.0, duals / scale, 0.0)[:count] + 0.0
    return duals if np.isfinite(duals).all() else None


def _duals(lp: LinearProgram) -> Floats | None:
    """Very large costs can make the solver fail, so a second try has moderate ones."""
    largest, deadline = float(np.abs(lp.cost).max()), Deadline(_SECONDS)
    least, most = _LARGEST_COSTS
    for size in dict.fromkeys((min(max(largest, least), most), least)):
        result = HighsBackend().solve(lp._replace(cost=lp.cost / largest * size), None, deadline)
        if result.claim is LPStatus.SOLVED and result.multipliers is not None:
            return result.multipliers / size * largest
    return None
