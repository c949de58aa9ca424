"""A compiled local descent for multistart: projected L-BFGS on an augmented Lagrangian.

It is rough but some ten times cheaper than an SQP solve, which polishes what it finds.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.evaluation import HIGH, LOW, Tape, add_gradient, evaluate, record
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Constraint, Problem
from pyomo_sonc.support.compiled import kernel, subkernel

_MEMORY = 6  # pairs of L-BFGS; more gain little on descents this short
_INSIDE = 1e-6  # how far from a domain's end a call is cut off, which keeps its slope moderate


class Descent(NamedTuple):
    """The constraints' sides, their penalties and multipliers, and work space."""

    row_lower: Floats
    row_upper: Floats
    penalty: Floats
    multiplier: Floats
    values: Floats
    gradient: Floats
    previous: Floats
    """The last point, its gradient, the direction, and 1 where a variable may move."""
    steps: Floats
    changes: Floats
    scalars: Floats


def guarded(problem: Problem) -> tuple[Problem, Tape]:
    """With each domain as a further constraint, and a tape on which calls are flat outside it."""
    calls = problem.calls().values()
    domains = np.reshape([call.domain() for call in calls], (-1, 2))
    rows = dict.fromkeys(
        (call.argument, low, high)
        for call, (low, high) in zip(calls, domains.tolist(), strict=True)
        if math.isfinite(low) or math.isfinite(high)
    )
    guards = tuple(Constraint(Polynomial.variable(v), low, high) for v, low, high in rows)
    problem = replace(problem, constraints=problem.constraints + guards)
    tape = record(problem)
    tape.calls[:, [LOW, HIGH]] = domains + np.array([_INSIDE, -_INSIDE])
    return problem, tape


def descent_space(problem: Problem) -> Descent:
    count, extra = len(problem.constraints), len(problem.definitions)
    return Descent(
        np.array([c.lower for c in problem.constraints], dtype=float),
        np.array([c.upper for c in problem.constraints], dtype=float),
        np.ones(count),
        np.zeros(count),
        np.zeros(extra + 1 + count),
        np.zeros(problem.size + extra),
        np.zeros((4, problem.size)),
        np.zeros((_MEMORY, problem.size)),
        np.zeros((_MEMORY, problem.size)),
        np.zeros((2, _MEMORY)),
    )


@subkernel
def _merit(tape: Tape, space: Descent, point: Floats) -> float:
    """The augmented Lagrangian; `values` is left holding each constraint's weight in it."""
    evaluate(tape, point, space.values, True)
    merit = space.values[tape.definitions]
    for c in range(len(space.penalty)):
        shifted = space.values[tape.definitions + 1 + c] + space.multiplier[c] / space.penalty[c]
        excess = shifted - min(max(shifted, space.row_lower[c]), space.row_upper[c])
        merit += 0.5 * space.penalty[c] * excess * excess
        space.values[tape.definitions + 1 + c] = space.penalty[c] * excess
    return merit


@subkernel
def _direction(space: Descent, pairs: int) -> None:
    """The two-loop recursion, over the variables that may move."""
    previous, scale = space.previous, 0.0
    size = previous.shape[1]
    for i in range(size):
        previous[2, i] = -space.gradient[i] * previous[3, i]
        scale = max(scale, abs(previous[2, i]))
    scale = 0.2 / scale
    kept = min(pairs, _MEMORY)
    for turn in range(2 * kept + 1):
        slot = (pairs - kept + abs(turn - kept) - 1) % _MEMORY
        first, second = (
            (space.steps, space.changes) if turn < kept else (space.changes, space.steps)
        )
        if turn == kept:
            for i in range(size):
                previous[2, i] *= scale
            continue
        inner, curvature, norm = 0.0, 0.0, 0.0
        for i in range(size):
            inner += first[slot, i] * previous[2, i]
            curvature += first[slot, i] * second[slot, i] * previous[3, i]
            norm += second[slot, i] * second[slot, i] * previous[3, i]
        weight = inner / curvature if curvature > 0.0 else 0.0
        if turn == 0 and curvature > 0.0:
            scale = curvature / norm
        if turn < kept:
            space.scalars[0, slot] = weight
        else:
            weight -= space.scalars[0, slot]
        for i in range(size):
            previous[2, i] -= weight * second[slot, i] * previous[3, i]


@kernel
def descend(
    tape: Tape, space: Descent, point: Floats, lower: Floats, upper: Floats, iterations: int
) -> int:
    """Move `point` downhill, then update the multipliers. Return the number of evaluations."""
    previous, gradient = space.previous, space.gradient
    merit, evaluations, pairs, stalls = _merit(tape, space, point), 1, 0, 0
    for iteration in range(iterations):
        for i in range(len(gradient)):
            gradient[i] = 0.0
        for row in range(len(space.values) - 1, -1, -1):
            weight = gradient[tape.variables + row] if row < tape.definitions else space.values[row]
            weight = 1.0 if row == tape.definitions else weight
            if weight != 0.0:
                add_gradient(tape, row, weight, point, tape.factors.variable, gradient)
        for i in range(tape.variables):
            space.steps[pairs % _MEMORY, i] = point[i] - previous[0, i]
            space.changes[pairs % _MEMORY, i] = gradient[i] - previous[1, i]
            previous[0, i], previous[1, i] = point[i], gradient[i]
            previous[3, i] = point[i] > lower[i] if gradient[i] > 0.0 else point[i] < upper[i]
        pairs = pairs + 1 if iteration and not stalls else 0
        _direction(space, pairs)
        step, trial = 1.0, math.inf
        for _ in range(12):
            for i in range(tape.variables):
                point[i] = min(max(previous[0, i] + step * previous[2, i], lower[i]), upper[i])
            trial = _merit(tape, space, point)
            evaluations += 1
            if trial < merit:
                break
            step *= 0.25
        stalls = 0 if trial < merit - 1e-8 * abs(merit) else stalls + 1
        if not trial < merit:
            for i in range(tape.variables):
                point[i] = previous[0, i]
            trial = _merit(tape, space, point)
        merit, evaluations = trial, evaluations + 2
        if stalls == 2:
            break
    for c in range(len(space.penalty)):
        space.multiplier[c] = space.values[tape.definitions + 1 + c]
    return evaluations
