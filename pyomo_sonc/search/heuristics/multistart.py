"""Iterated local search: descend from random points, and from the best one with a few changes."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.evaluation import evaluate
from pyomo_sonc.nlp.descent import descend, descent_space, guarded
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_ITERATIONS = 60  # enough to tell which basin it is in; a local solve does the rest
_PENALTY_ROUNDS = 4  # each multiplies the penalty by 4, and more would make the descent crawl
_OPENING_FAILURES = 8  # in a row; the rest of the opening then waits, if there is a point
_FIRST_SHARE = 0.25  # of the opening's work, after which the rest waits too
_EASY_WORK = 0.02  # many small models are solved by then, and need no more descents
_OPENING_STARTS = 60  # the tree's own calls go on from there


class Multistart(Heuristic):
    """Cheap descents on a penalty function; only the promising ends get a local solve."""

    name = "multistart"

    def __init__(self, context: HeuristicContext) -> None:
        self._context, self._sub_nlp, self._incumbent = context, context.sub_nlp, context.incumbent
        problem, self._tape = guarded(context.problem)
        self._problem = problem
        self.share = 0.05 if problem.integer.any() else 0.2  # descents know nothing of integers
        self._random = np.random.default_rng(context.seed)
        self._space = descent_space(problem)
        self._base: Floats | None = None
        self._base_value, self._failures = math.inf, 0
        self._put_off = 0, 0.0
        """The starts and the work that are left of the opening."""
        self._evaluation_work = 1e-7 + 6e-9 * len(self._tape.factors.power)
        self._evaluation_work += 5e-8 * len(self._tape.calls)
        self._row_size = np.array(
            [max(map(abs, c.body.terms.values()), default=1.0) for c in problem.constraints]
        )

    @classmethod
    def detect(cls, context: HeuristicContext) -> Multistart:
        return cls(context)

    def open(self, start: Floats, budget: float, deadline: Deadline) -> float:
        is_linear = self._context.relaxation.lifted.is_linear
        work, starts = 0.0, 0 if is_linear else min(_OPENING_STARTS, 4 * len(start))
        while starts and work <= budget and not deadline.expired():
            may_wait = work > _FIRST_SHARE * budget or self._failures >= _OPENING_FAILURES
            if may_wait and self._incumbent.point is not None:
                if not self._problem.integer.any():
                    self._put_off = starts, budget - work
                break
            work, starts = work + self._try_a_start(deadline), starts - 1
        return work

    def run(self, box: NodeState | None, deadline: Deadline) -> float:
        if self._context.relaxation.work > _EASY_WORK:
            (starts, budget), self._put_off = self._put_off, (0, 0.0)
            while starts and budget > 0.0 and not deadline.expired():
                budget, starts = budget - self._try_a_start(deadline), starts - 1
        return self._try_a_start(deadline)

    def _try_a_start(self, deadline: Deadline) -> float:
        point = self._next_start()
        work = self._descend(point, self._problem.box.lower, self._problem.box.upper, deadline)
        integer = self._problem.integer
        if integer.any():
            point = np.where(integer, np.rint(point), point)
            box_lower, box_upper = self._problem.box.lower, self._problem.box.upper
            fixed = np.where(integer, point, box_lower), np.where(integer, point, box_upper)
            work += self._descend(point, *fixed, deadline)
        value, violation = self._checker(point)
        if violation < 1e-2 and value < self._base_value - 1e-5 * abs(value):
            self._base, self._base_value, self._failures = point, value, 0
        else:
            self._failures += 1
        is_promising = value < self._incumbent.value - 1e-5 * abs(value)
        if self._incumbent.point is None or (is_promising and self._failures == 0):
            work += self._sub_nlp.polish(point, deadline)
        return work

    def _next_start(self) -> Floats:
        size = self._problem.size
        if self._failures > 10 + 3 * size:
            self._base, self._base_value, self._failures = None, math.inf, 0
        fresh = self._random_point()
        if self._base is None or self._random.random() < 0.15:
            return fresh
        changed = self._random.integers(size, size=self._random.integers(1, 3 + size // 6))
        point = self._base.copy()
        is_mirrored = self._random.random(len(changed)) < 0.4
        point[changed] = np.where(is_mirrored, -point[changed], fresh[changed])
        return np.clip(point, self._problem.box.lower, self._problem.box.upper)

    def _random_point(self) -> Floats:
        """Uniform in the box or, half of the time and on infinite ranges, near its least point."""
        lower, upper = self._context.root_box.lower, self._context.root_box.upper
        centre = np.clip(0.0, lower, upper)
        reach = np.maximum(np.abs(centre), 1.0) * self._random.choice((1.0, 1.0, 1.0, 10.0))
        is_near = np.isinf(upper - lower) | (self._random.random() < 0.5)
        low = np.where(is_near, np.maximum(lower, centre - reach), lower)
        high = np.where(is_near, np.minimum(upper, centre + reach), upper)
        return low + self._random.random(len(low)) * (high - low)

    def _descend(self, point: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> float:
        space, tape = self._space, self._tape
        full = np.append(point, np.zeros(tape.definitions))
        known = self._incumbent.value
        space.multiplier[:] = 0.0
        space.penalty[:] = 5.0 * max(1.0, abs(known) if known < math.inf else 1.0)
        space.penalty[:] /= np.clip(self._row_size, 1e-50, 1e50) ** 2
        evaluations = 0
        for _ in range(_PENALTY_ROUNDS):
            if deadline.expired():
                break
            evaluations += descend(tape, space, full, lower, upper, _ITERATIONS)
            if not space.multiplier.any() or not np.abs(space.multiplier).max() < 1e100:
                break
            space.penalty[:] *= 4.0
        point[:] = full[: len(point)]
        return 1e-4 + evaluations * self._evaluation_work

    def _checker(self, point: Floats) -> tuple[float, float]:
        """The objective, corrected to first order for what is still violated, and the violation."""
        space, count = self._space, self._tape.definitions
        evaluate(self._tape, np.append(point, np.zeros(count)), space.values, True)
        values = space.values[count:]
        if not np.isfinite(values).all():
            return math.inf, math.inf
        excess = np.maximum(
            np.maximum(space.row_lower - values[1:], values[1:] - space.row_upper), 0
        )
        size = np.maximum(self._row_size, np.abs(values[1:]))
        value = values[0] + float(np.abs(space.multiplier) @ excess)
        return float(value), float((excess / size).max(initial=0.0))
