"""The best point so far, and the test that a point must pass to become it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.evaluation import evaluate, record
from pyomo_sonc.presolve.simplify import Presolved, objective_step
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE, SEARCH_TOLERANCE

PointCheck = Callable[[Floats], bool]

_GAP_SHARE = 0.9  # the rest leaves room for rounding, so that a finished tree closes the gap


class Incumbent:
    """Points are offered in the presolved problem's terms, and kept in the original's."""

    def __init__(
        self, presolved: Presolved, settings: Settings, check: PointCheck | None = None
    ) -> None:
        self.presolved = presolved
        self.point: Floats | None = None
        self.value = math.inf
        self.improvements = 0
        self.cutoff = settings.cutoff
        """Only points at or below it are still sought. It never rises."""
        self._settings, self._check = settings, check
        self._problem = problem = presolved.problem
        self._step = objective_step(problem)
        self.tape = record(problem)
        self._sizes_tape = self.tape._replace(coefficient=np.abs(self.tape.coefficient))
        self._lower = np.array([c.lower for c in problem.constraints], dtype=float)
        self._upper = np.array([c.upper for c in problem.constraints], dtype=float)
        # A row of tiny coefficients must not be met by its tolerance alone.
        largest = [max(map(abs, c.body.terms.values()), default=1.0) for c in problem.constraints]
        self._row_scale = np.minimum(1.0, np.array(largest, dtype=float))

    def floor(self) -> float:
        """A bound on everything that the cutoff has removed."""
        return self.value if self._rounds_up(self.cutoff) else self.cutoff

    def extended(self, point: Floats) -> tuple[Floats, Floats]:
        """The point with its definitions, and the objective and constraints there."""
        size, count = self._problem.size, len(self._problem.definitions)
        full, values = np.zeros(size + count), np.empty(count + 1 + len(self._lower))
        full[:size] = point[:size]
        evaluate(self.tape, full, values, True)
        return full, values[count:]

    def offer(self, point: Floats, tolerance: float = SEARCH_TOLERANCE) -> bool:
        """Round the point into the box, and keep it if it is feasible and better."""
        problem = self._problem
        point = point[: problem.size]
        point = np.where(problem.integer, np.rint(point), point)
        point = np.minimum(np.maximum(point, problem.box.lower), problem.box.upper) + 0.0
        full, values = self.extended(point)
        if not self._improves(values[0]) or np.isnan(full).any():  # NaN is outside a domain
            return False
        if not self._is_feasible(full, values[1:], tolerance):
            return False
        restored = self.presolved.restore(point)
        value = self.presolved.original.objective_value(restored)
        if not (self._improves(value) and np.isfinite(restored).all()):
            return False
        if self._check is not None and not self._check(restored):
            return False
        self.point, self.value = restored, value
        self.improvements += 1
        self.cutoff = min(self.cutoff, self._cutoff_for(value))
        return True

    def offer_loosely(self, point: Floats) -> bool:
        """Offer a point that could not be polished."""
        return self.offer(point, FEASIBILITY_TOLERANCE)

    def _cutoff_for(self, value: float) -> float:
        cutoff = value - _GAP_SHARE * self._settings.allowed_gap(value)
        return min(cutoff, value - 0.999 * self._step) if abs(value) < 1e9 * self._step else cutoff

    def _rounds_up(self, bound: float) -> bool:
        return abs(self.value) < 1e9 * self._step and bound > self.value - 0.9999 * self._step

    def _improves(self, value: float) -> bool:
        margin = 0.0 if self.point is None else 1e-4 * self._settings.allowed_gap(self.value)
        return math.isfinite(value) and value < self.value - margin

    def _is_feasible(self, full: Floats, bodies: Floats, tolerance: float) -> bool:
        if len(bodies) == 0:
            return True
        if not np.isfinite(bodies).all():
            return False
        violation = np.maximum(self._lower - bodies, bodies - self._upper)
        allowed = tolerance * self._row_scale
        if (violation <= allowed).all():
            return True
        sizes = np.empty(self.tape.definitions + 1 + len(bodies))
        evaluate(self._sizes_tape, np.abs(full), sizes, False)
        sizes = sizes[-len(bodies) :]
        rounding = np.maximum(np.minimum(1e-11 * sizes, 0.5 * FEASIBILITY_TOLERANCE), 1e-15 * sizes)
        return bool((violation <= np.maximum(allowed, rounding)).all())
