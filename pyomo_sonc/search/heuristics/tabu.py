"""Tabu search by unit steps, for integer quadratic programs with linear constraints.

A step may break a row, at a price that rises while the row stays broken. So the walk passes from
one assignment to the next without knowing what kind of rows it has.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE, monomial_degree
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline

_MOST_VARIABLES = 1500  # the Hessian is dense
_MOST_STEPS = 400  # keeps a walk near the cost of a few nodes
_STEPS_PER_VARIABLE = 10  # a small problem's walk only repeats itself after that
_RISE, _FALL = 1.1, 0.7  # prices fall faster than they rise, so the walk keeps crossing rows
_LEAST_PRICE = 1e-3  # of the first, or a long feasible stretch would leave the rows no say
_SIGNS = np.array([[1.0], [-1.0]])


def suits_tabu_search(problem: Problem) -> bool:
    return (
        not problem.definitions
        and problem.size <= _MOST_VARIABLES
        and problem.objective.degree() == 2
        and all(constraint.body.degree() <= 1 for constraint in problem.constraints)
        and all(problem.integer[v] for v in problem.used_variables())
    )


class TabuSearch(Heuristic):
    """Walks from the LP point, or from the incumbent."""

    name = "tabu"

    def __init__(self, incumbent: Incumbent, seed: int) -> None:
        self._incumbent, self._random = incumbent, np.random.default_rng(seed)
        self._problem = problem = incumbent.presolved.problem
        used = list(problem.used_variables())
        self._steps = min(_MOST_STEPS, _STEPS_PER_VARIABLE * len(used))
        self._slope, self._hessian = np.zeros(problem.size), np.zeros((problem.size, problem.size))
        for monomial, coefficient in problem.objective.items():
            if monomial_degree(monomial) == 2:
                self._hessian[monomial[0][0], monomial[-1][0]] = coefficient
            elif monomial:
                self._slope[monomial[0][0]] = coefficient
        self._hessian += self._hessian.T
        self._largest_entry = np.abs(self._hessian).max()
        rows = problem.constraints
        entries = [(r, m[0][0], a) for r, c in enumerate(rows) for m, a in c.body.items() if m]
        row, variable, self._value = np.array(entries, dtype=float).reshape(-1, 3).T.copy()
        self._row, self._variable = row.astype(np.int64), variable.astype(np.int64)
        self._slots = np.concatenate((self._variable, self._variable + problem.size))
        self._lower = np.array([c.lower - c.body.coefficient(ONE) for c in rows], dtype=float)
        self._upper = np.array([c.upper - c.body.coefficient(ONE) for c in rows], dtype=float)
        self._unit = np.full(len(rows), 1e-300)
        np.maximum.at(self._unit, self._row, np.abs(self._value))
        self._is_unused = np.ones(problem.size, dtype=bool)
        self._is_unused[used] = False

    @classmethod
    def detect(cls, context: HeuristicContext) -> TabuSearch | None:
        return cls(context.incumbent, context.seed) if suits_tabu_search(context.problem) else None

    def open(self, start: Floats, budget: float, deadline: Deadline) -> float:
        return self.run(None, deadline)

    def run(self, box: NodeState | None, deadline: Deadline) -> float:
        whole, start = self._problem.box, self._incumbent.point
        if box is not None and box.solution is not None and box.solution.point is not None:
            start = box.solution.point[: self._problem.size]
        start = np.zeros(self._problem.size) if start is None else np.rint(start)
        if (best := self._walk(np.clip(start, whole.lower, whole.upper), deadline)) is not None:
            self._incumbent.offer(best)
        return self._steps * (3e-5 + 3e-8 * (len(self._value) + self._problem.size))

    def _walk(self, point: Floats, deadline: Deadline) -> Floats | None:
        """The best feasible point on the way."""
        size, row, box = self._problem.size, self._row, self._problem.box
        gradient, curvature = self._slope + self._hessian @ point, self._hessian.diagonal() / 2
        lower, upper, shifts = self._lower[row], self._upper[row], _SIGNS * self._value
        price = (np.abs(gradient).mean() + self._largest_entry) / self._unit
        least_price = _LEAST_PRICE * price
        banned_until = np.zeros((2, size))
        banned_until[:, self._is_unused] = math.inf
        limits = np.array([box.upper, -box.lower])
        value, least, best = 0.0, math.inf, None
        for step, tenure in enumerate(self._tenures()):
            terms = self._value * point[self._variable]
            activity = np.bincount(row, terms, len(self._unit)).astype(float, copy=False)
            miss = _miss(self._lower, activity, self._upper)
            is_broken = miss > 1e-9 * self._unit
            if is_broken.any():
                price[is_broken] *= _RISE
            else:
                price = np.maximum(_FALL * price, least_price)
                if value < least:
                    least, best = value, point.copy()
            moved = activity[row] + shifts
            penalty = (_miss(lower, moved, upper) - miss[row]) * price[row]
            change = _SIGNS * gradient + curvature
            score = change + np.bincount(self._slots, penalty.ravel(), 2 * size).reshape(2, size)
            score[(banned_until > step) | (_SIGNS * point + 1.0 > limits)] = math.inf
            side, v = divmod(int(score.argmin()), size)
            if not score[side, v] < math.inf or deadline.expired():
                break
            value += change[side, v]
            point[v] += _SIGNS[side, 0]
            gradient += _SIGNS[side, 0] * self._hessian[v]
            banned_until[1 - side, v] = step + tenure
        return best

    def _tenures(self) -> list[int]:
        """For how long each step may not be undone. Some models want short bans, some long."""
        longest = self._random.integers(7, 8 + self._problem.size // 7)
        return self._random.integers(2, longest, self._steps).tolist()


def _miss(lower: Floats, activity: Floats, upper: Floats) -> Floats:
    return np.maximum(np.maximum(lower - activity, activity - upper), 0.0)
