"""Local solves. No solver is believed: whoever asks for a point checks it."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.evaluation import record_rows, terms_of
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.nlp import sqp
from pyomo_sonc.nlp.domains import MARGIN, settle
from pyomo_sonc.nlp.program import NonlinearProgram
from pyomo_sonc.nlp.subproblem import Subproblem
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

_MOST_VARIABLES_UNO, _MOST_VARIABLES_SLSQP = 1500, 300  # one iteration cannot be interrupted
_MOST_FREEDOM = 300  # an SQP step takes time cubic in the dimension that the constraints leave
_OFF_THE_TIP = 1e-6  # where a square's slope is still well above the solvers' tolerances
_OFF_AN_OPEN_END = 1e-12  # a row that pins x to 0 is still met, and x log x has a value
_PUSH = 1e-2  # off a bound, relative to its size or to the range if that is less; as in Ipopt


class LocalSolver:
    """Works on the variables followed by the definitions, which are equalities here.

    The rows are those of `problem.flattened()`, and then `call - its variable = 0` for each call.
    """

    def __init__(self, problem: Problem) -> None:
        self.work = 0.0
        self._given, size = problem.size, problem.size + len(problem.definitions)
        terms = [list(terms_of(definition)) for definition in problem.definitions]
        self._definitions = record_rows(terms, problem.size, len(terms))
        order = [*problem.sums(), *problem.calls()]
        bodies = problem.objective, *(c.body for c in problem.constraints)
        rows = [list(terms_of(body)) for body in bodies]
        rows += [[*terms[number - problem.size], (((number, 1),), -1.0)] for number in order]
        self._defined = np.array([-1] * len(problem.constraints) + order, dtype=np.int64)
        self.row_lower = np.append([c.lower for c in problem.constraints], np.zeros(len(terms)))
        self.row_upper = np.append([c.upper for c in problem.constraints], np.zeros(len(terms)))
        staircases = [number for number, call in problem.calls().items() if call.is_whole]
        is_held = np.isin(self._defined, staircases)  # by bounds, so it needs no row
        self._whole = NonlinearProgram(
            record_rows(rows, size, 0),
            np.where(is_held, -math.inf, self.row_lower),
            np.where(is_held, math.inf, self.row_upper),
        )
        self._open_ends = _open_ends(problem)
        self._last: tuple[bytes, Subproblem] | None = None

    def derivatives(self, point: Floats) -> tuple[Floats, Floats, tuple[Ints, Ints, Floats]]:
        """The rows' values, the objective's gradient and the Jacobian's entries, by rows."""
        whole, (rows, columns, _) = self._whole, self._whole.jacobian
        jacobian = rows, columns, whole.jacobian_entries(point)
        return whole.constraints(point), whole.gradient(point), jacobian

    def solve(
        self, start: Floats, lower: Floats, upper: Floats, deadline: Deadline, iterations: int = 60
    ) -> Floats | None:
        """The variables at a point near a local minimum, between `lower` and `upper`.

        `start` has the definitions too, but only those with whole values are read.
        """
        if deadline.expired() or not len(lower) or not np.isfinite(start[: self._given]).all():
            return None
        free = np.full(self._whole.size - len(lower), math.inf)
        lower, upper = np.append(lower, -free), np.append(upper, free)
        point, edges = self._settled(start, lower, upper)
        hull = np.maximum(edges[0], self._open_ends[0]), np.minimum(edges[1], self._open_ends[1])
        part = self._subproblem(np.maximum(lower, hull[0]), np.minimum(upper, hull[1]))
        if part.program is None:
            return None
        lower, upper = _inside(part.lower, part.upper, edges)
        point = self._settled(point, lower.copy(), upper.copy())[0]
        point = np.clip(np.where(np.isfinite(point), point, 0.0), lower, upper)
        columns = part.columns
        if len(columns):
            bounds = lower[columns], upper[columns]
            point[columns] = self._descend(
                part.program, point[columns], *bounds, deadline, iterations
            )
        return point[: self._given] if np.isfinite(point).all() else None

    def _settled(self, start: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The start with its definitions, and the range in which each argument's call is smooth."""
        point = np.clip(start, lower, upper)
        for attempt in range(3):
            edges = np.repeat([[-math.inf], [math.inf]], len(point), axis=1)
            moved = point.copy()
            if not settle(self._definitions, moved, lower, upper, edges):
                break
            point = moved if attempt else pushed_inside(point, lower, upper, self._given)
        return moved, edges

    def _subproblem(self, lower: Floats, upper: Floats) -> Subproblem:
        key = lower.tobytes() + upper.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, Subproblem(self._whole, lower, upper, self._defined)
            factors = len(self._whole.tape.factors.power)
            self.work += (1 + self._last[1].rounds) * (1e-4 + 6e-8 * factors)
        return self._last[1]

    def _descend(
        self,
        program: NonlinearProgram,
        start: Floats,
        lower: Floats,
        upper: Floats,
        deadline: Deadline,
        iterations: int,
    ) -> Floats:
        rows, columns, _ = program.hessian
        limit = _MOST_VARIABLES_SLSQP if sqp.unopy is None else _MOST_VARIABLES_UNO
        if program.size > limit or len(np.union1d(rows, columns)) - program.rows > _MOST_FREEDOM:
            return start
        point, work = sqp.solve_by_sqp(program, start, lower, upper, deadline, iterations)
        self.work += work
        at_tip = np.zeros(program.size, dtype=bool)
        at_tip[rows[rows == columns]] = True
        at_tip &= (upper - lower > 1e3 * _OFF_THE_TIP) & ((lower == 0) | (upper == 0))
        if deadline.expired() or not _is_stuck(program, point, at_tip):
            return point
        lower = np.where(at_tip & (lower == 0), _OFF_THE_TIP, lower)
        upper = np.where(at_tip & (upper == 0), -_OFF_THE_TIP, upper)
        start = np.clip(point, lower, upper)
        point, work = sqp.solve_by_sqp(program, start, lower, upper, deadline, iterations)
        self.work += work
        return point


def pushed_inside(point: Floats, lower: Floats, upper: Floats, count: int) -> Floats:
    """The first `count` entries moved off their bounds and off 0, each by a different amount."""
    push = _PUSH * np.minimum(np.maximum(1.0, np.abs(point)), upper - lower)[:count]
    push *= np.random.default_rng(0).uniform(1.0, 2.0, count)  # so that x - y is not 0 either
    moved = np.where(point[:count] == 0.0, push, point[:count])
    return np.append(np.clip(moved, lower[:count] + push, upper[:count] - push), point[count:])


def _open_ends(problem: Problem) -> Floats:
    """Bounds that keep the variables off the ends of a domain at which a call has no value."""
    ends = np.repeat([[-math.inf], [math.inf]], problem.size + len(problem.definitions), axis=1)
    for call in problem.calls().values():
        if call.argument < problem.size:
            (first, last), x = call.domain(), call.argument
            if math.isnan(call.value({x: first})):
                ends[0, x] = max(ends[0, x], first + _OFF_AN_OPEN_END)
            if math.isnan(call.value({x: last})):
                ends[1, x] = min(ends[1, x], last - _OFF_AN_OPEN_END)
    ends[:, : problem.size] = np.clip(ends[:, : problem.size], problem.box.lower, problem.box.upper)
    return ends


def _inside(lower: Floats, upper: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """The bounds, a margin off the edges as far as their ranges allow."""
    margin = MARGIN * np.clip(np.abs(edges), 1.0, 1e6)
    margin = np.minimum(margin, 0.25 * (upper - lower))
    return np.maximum(lower, edges[0] + margin[0]), np.minimum(upper, edges[1] - margin[1])


def _is_stuck(program: NonlinearProgram, point: Floats, suspects: Bools) -> bool:
    """Whether a violated row has lost its slope, as x**2 <= t**2 does at t = 0."""
    suspects = suspects & (np.abs(point) < _OFF_THE_TIP**2)
    if not suspects.any():
        return False
    (rows, columns, _), entries = program.jacobian, program.jacobian_entries(point)
    is_violated = program.violations(point) > FEASIBILITY_TOLERANCE
    return bool((is_violated[rows] & suspects[columns] & (np.abs(entries) < 1e-9)).any())
