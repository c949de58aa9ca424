"""Lagrange multipliers at a local minimum."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import offsets
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.lp.backend import LinearProgram
from pyomo_sonc.lp.highs import HighsBackend
from pyomo_sonc.nlp.local_solver import LocalSolver
from pyomo_sonc.support.deadline import Deadline

_ACTIVE = 1e-5
_SECONDS = 5.0


def multipliers(problem: Problem, point: Floats) -> Floats:
    """d(objective)/d(side) for each constraint, with the integers held fixed.

    They are the duals of the problem linearised at the point, over its active constraints and
    a unit step. Those minimise the 1-norm of what is left of the gradient of the Lagrangian.
    """
    flat, full = problem.flattened(), np.array(problem.extended(point), dtype=float)
    count = len(problem.constraints)
    if count == 0 or flat.size == 0:
        return np.zeros(count)
    values, gradient, (rows, columns, entries) = LocalSolver(problem).derivatives(full)
    row_lower, row_upper = np.array([(c.lower, c.upper) for c in flat.constraints], dtype=float).T
    lp = LinearProgram(
        gradient,
        np.where(flat.integer | _is_active(full - flat.box.lower, full), 0.0, -1.0),
        np.where(flat.integer | _is_active(flat.box.upper - full, full), 0.0, 1.0),
        offsets(np.bincount(rows, minlength=len(values)).tolist()).astype(np.int32),
        columns.astype(np.int32),
        entries,
        np.where(_is_active(values - row_lower, values), 0.0, -math.inf),
        np.where(_is_active(row_upper - values, values), 0.0, math.inf),
    )
    duals = HighsBackend().solve(lp, None, Deadline(_SECONDS)).multipliers
    return np.zeros(count) if duals is None else duals[:count] + 0.0


def _is_active(slack: Floats, value: Floats) -> np.ndarray:
    return slack <= _ACTIVE * np.maximum(1.0, np.abs(value))
