"""The conic program at the root of a signomial problem: ranges, a bound, cuts and a point."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.circuits import append_circuit_cuts
from pyomo_sonc.sonc.signomials.coordinates import Coordinates
from pyomo_sonc.sonc.signomials.form import SignomialForm
from pyomo_sonc.sonc.signomials.posynomial import standard_form
from pyomo_sonc.support.deadline import Deadline

_MOST_CONES = 6000  # about a second's work
_CONES_FOR_RANGES = 1500  # ranges need only the order of magnitude
_WIDE = 1e4  # over a wider range of a term, separation needs many rounds
_HELD_BACK = 0.25  # a smaller share gives wider ranges, and a larger one a much weaker bound
_ROUNDING = 1e-9  # far above that of the few operations behind a limit


def conic_start(
    lifted: LiftedProblem, box: NodeState, cutoff: float, deadline: Deadline
) -> Floats | None:
    """Raise the box's bound and add cuts. Returns a guess at the optimal variables, or None."""
    if lifted.centred or not _is_worthwhile(lifted, box):
        return None
    from pyomo_sonc.sonc.signomials.bound import starting_bound

    problem = lifted.problem
    if cutoff < math.inf and _is_wide(problem, box):
        _limit_positive_terms(lifted, box, cutoff, deadline)
        if not lifted.propagate(box.lower, box.upper, cutoff, passes=50):
            box.bound = math.inf
            return None
    form = SignomialForm.of(problem, box.lower, box.upper)
    found = starting_bound(form, deadline, _MOST_CONES)
    box.bound = max(box.bound, found.value)
    cuts = filter(None, map(form.cut_in_source, found.cuts()))
    append_circuit_cuts(lifted, cuts, box.lower, box.upper, lifted.rows)
    if found.log_point is None:
        return None
    point = form.point(found.log_point)[: problem.size]
    return np.where(np.isnan(point), np.clip(0.0, box.lower, box.upper)[: problem.size], point)


def _is_worthwhile(lifted: LiftedProblem, box: NodeState) -> bool:
    """For a pure signomial or posynomial program, and wherever real powers have wide ranges."""
    problem = lifted.problem
    coordinates = Coordinates(problem)
    if coordinates.is_polynomial:
        standard = None if problem.definitions else standard_form(problem, _box(problem, box), ())
        return standard is not None and not standard.is_unchanged
    rows = (problem.objective, *(constraint.body for constraint in problem.constraints))
    used = {k for row in rows for m in row.terms for k, _ in coordinates.exponents(m)}
    is_pure = all(k < problem.size or k >= coordinates.symbols for k in used)
    is_pure &= all(symbol < problem.size for symbol in coordinates.linear)
    return (is_pure and not problem.integer.any()) or _is_wide(problem, box)


def _is_wide(problem: Problem, box: NodeState) -> bool:
    return bool(np.any((box.upper - box.lower)[problem.size :] > _WIDE))


def _box(problem: Problem, box: NodeState) -> Box:
    return Box(box.lower[: problem.size], box.upper[: problem.size])


def _limit_positive_terms(
    lifted: LiftedProblem, box: NodeState, cutoff: float, deadline: Deadline
) -> None:
    """Bound the objective less a share of its positive terms, which the cutoff then limits.

    This is what gives a free variable under exponentials a finite range.
    """
    from pyomo_sonc.sonc.conic.bound import quick_bound

    problem, index = lifted.problem, lifted.columns.index
    positive = {m: c for m, c in problem.objective.items() if m and c > 0}
    positive = {m: c for m, c in positive.items() if box.lower[index[m]] >= 0}
    if not positive:
        return
    rest = problem.objective - Polynomial(positive) * _HELD_BACK
    form = SignomialForm.of(replace(problem, objective=rest), box.lower, box.upper)
    bound = quick_bound(form.problem, deadline, _CONES_FOR_RANGES).value
    room = max(cutoff - bound, 0.0) + _ROUNDING * (abs(cutoff) + abs(bound))
    for monomial, coefficient in positive.items():
        column = index[monomial]
        limit = room / (coefficient * _HELD_BACK) * (1 + _ROUNDING)
        box.upper[column] = max(min(box.upper[column], limit), box.lower[column])
