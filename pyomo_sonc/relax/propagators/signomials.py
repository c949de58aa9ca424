"""The conic program at the root of a signomial problem, and what its proof says of each box."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.propagators.interface import Occasion, Propagator, Timing
from pyomo_sonc.relax.separators.circuits import append_circuit_cuts
from pyomo_sonc.sonc.signomials.coordinates import Coordinates
from pyomo_sonc.sonc.signomials.form import SignomialForm
from pyomo_sonc.sonc.signomials.posynomial import standard_form

if TYPE_CHECKING:
    from pyomo_sonc.relax.propagators.ellipsoids import Ellipsoids

_MOST_CONES = 9000  # about two seconds' work, for a problem that the program may settle
_MOST_CONES_AMONG_OTHERS = 3000  # beside integers or other functions it gives only first cuts
_MOST_COLUMNS_AMONG_OTHERS = 150  # with more it takes up to seconds, and the LP proves as much
_CONES_FOR_RANGES = 1500  # ranges need only the order of magnitude
_WIDE = 1e4  # over a wider range of a term, separation needs many rounds
_HELD_BACK = 0.25  # a smaller share gives wider ranges, and a larger one a much weaker bound
_ROUNDING = 1e-9  # far above that of the few operations behind a limit


class Signomials(Propagator):
    """Gives the root ranges, a bound, cuts and a guess, and later boxes second-order bounds."""

    name = "signomials"
    timings = (Timing.START, Timing.EVERY_NODE, Timing.BUDGETED)

    def __init__(self, cut_loop: CutLoop, is_pure: bool) -> None:
        self._cut_loop, self._lifted, self._is_pure = cut_loop, cut_loop.lifted, is_pure
        self._ellipsoids: Ellipsoids | None = None

    @classmethod
    def detect(cls, cut_loop: CutLoop) -> Signomials | None:
        """For real powers and exponentials, and for a posynomial program with whole powers."""
        lifted, problem = cut_loop.lifted, cut_loop.lifted.problem
        if not cut_loop.allows_sonc or lifted.centred or lifted.is_linear:
            return None
        coordinates = Coordinates(problem)
        if coordinates.is_polynomial:
            standard = None if problem.definitions else standard_form(problem, problem.box, ())
            return None if standard is None or standard.is_unchanged else cls(cut_loop, True)
        rows = (problem.objective, *(constraint.body for constraint in problem.constraints))
        used = {k for row in rows for m in row.terms for k, _ in coordinates.exponents(m)}
        symbols = {k for k in used if k < coordinates.symbols}
        is_pure = symbols.isdisjoint(coordinates.linear) and not problem.integer.any()
        is_pure = is_pure and max([*symbols, *coordinates.linear, 0]) < problem.size
        is_small = len(lifted.columns) <= _MOST_COLUMNS_AMONG_OTHERS
        return cls(cut_loop, is_pure) if is_pure or is_small else None

    def propagate(self, box: NodeState, occasion: Occasion) -> float:
        if occasion.timing is Timing.START and (self._is_pure or self._is_wide(box)):
            if occasion.cutoff < math.inf and self._is_wide(box):
                self._limit_positive_terms(box, occasion)
            if box.bound < occasion.cutoff:
                self._solve(box, occasion)
        if self._ellipsoids is None or not box.bound < occasion.cutoff < math.inf:
            return 0.0
        return self._ellipsoids.narrow(box, occasion)

    def _is_wide(self, box: NodeState) -> bool:
        return bool(np.any((box.upper - box.lower)[self._lifted.problem.size :] > _WIDE))

    def _solve(self, box: NodeState, occasion: Occasion) -> None:
        from pyomo_sonc.relax.propagators.ellipsoids import Ellipsoids
        from pyomo_sonc.sonc.signomials.bound import starting_bound

        lifted, size = self._lifted, self._lifted.problem.size
        form = SignomialForm.of(lifted.problem, box.lower, box.upper)
        cones = _MOST_CONES if self._is_pure else _MOST_CONES_AMONG_OTHERS
        found = starting_bound(form, occasion.deadline, cones)
        box.bound = max(box.bound, found.value)
        cuts = filter(None, map(form.cut_in_source, found.cuts()))
        append_circuit_cuts(lifted, cuts, box.lower, box.upper, lifted.rows)
        if self._is_pure and found.log_point is not None:
            point = form.point(found.log_point)[:size]
            box.guess = np.where(np.isnan(point), np.clip(0.0, box.lower, box.upper)[:size], point)
        if self._is_pure and found.proof is not None:
            self._ellipsoids = Ellipsoids.of(self._cut_loop, form, found.proof, box)

    def _limit_positive_terms(self, box: NodeState, occasion: Occasion) -> None:
        """Bound the objective less a share of its positive terms, which the cutoff then limits.

        This is what gives a free variable under exponentials a finite range.
        """
        from pyomo_sonc.sonc.conic.bound import quick_bound

        problem, index, cutoff = self._lifted.problem, self._lifted.columns.index, occasion.cutoff
        positive = {m: c for m, c in problem.objective.items() if m and c > 0}
        positive = {m: c for m, c in positive.items() if box.lower[index[m]] >= 0}
        if all(box.upper[index[monomial]] < _WIDE for monomial in positive):
            return
        rest = problem.objective - Polynomial(positive) * _HELD_BACK
        form = SignomialForm.of(replace(problem, objective=rest), box.lower, box.upper)
        bound = quick_bound(form.problem, occasion.deadline, _CONES_FOR_RANGES).value
        room = max(cutoff - bound, 0.0) + _ROUNDING * (abs(cutoff) + abs(bound))
        for monomial, coefficient in positive.items():
            column = index[monomial]
            limit = room / (coefficient * _HELD_BACK) * (1 + _ROUNDING)
            limit = np.floor(limit) if self._lifted.integer[column] else limit
            box.upper[column] = max(min(box.upper[column], limit), box.lower[column])
        if not self._lifted.propagate(box.lower, box.upper, cutoff, passes=50):
            box.bound = math.inf
