"""Local solves. No solver is believed: whoever asks for a point checks it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.evaluation import record_rows, terms_of
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.nlp import interior_point, sqp
from pyomo_sonc.nlp.condensed import CondensedProgram
from pyomo_sonc.nlp.domains import Domains, inside
from pyomo_sonc.nlp.newton.solve import MINIMUM, Aim, solve_by_newton
from pyomo_sonc.nlp.program import NonlinearProgram, Program, violations
from pyomo_sonc.nlp.subproblem import Subproblem
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.tolerances import FEASIBILITY_TOLERANCE

GUESS_ITERATIONS = 25
"""For a solve that seldom leads to a point. It gets no second method, which can take seconds."""

THOROUGH_ITERATIONS = 200
"""For a solve from the user's own start. It gets every method, until one converges."""

_RESCUE_SHARE = 0.3  # of the first methods' work, for rescues that fail
_MORE_ITERATIONS = 3  # an interior-point method takes more steps, and cheaper ones
_MET = 0.1 * FEASIBILITY_TOLERANCE  # rows of large terms come no closer, whatever the method
_NEARLY = 1e-3  # a point that misses its rows by less is a better start than the first
_OFF_THE_TIP = 1e-6  # where a square's slope is still well above the solvers' tolerances


class _Method(Enum):
    SQP = auto()
    NEWTON = auto()
    INTERIOR_POINT = auto()


class _Attempt(NamedTuple):
    """A method, and the form of the subproblem that it is given."""

    method: _Method
    program: Program
    columns: Ints


class _End(NamedTuple):
    """Where an attempt ended. `miss` is infinite if it could not start."""

    point: Floats
    miss: float = math.inf
    value: float = math.inf
    is_unfinished: bool = False

    def rank(self) -> tuple[float, float]:
        return max(self.miss, _MET), self.value


class LocalSolver:
    """Works on the variables followed by the definitions, which are equalities here.

    The rows are those of `problem.flattened()`, and then `call - its variable = 0` for each call.
    """

    def __init__(self, problem: Problem) -> None:
        self.work = 0.0
        self._given, size = problem.size, problem.size + len(problem.definitions)
        self._domains = Domains(problem)
        terms = [terms_of(definition) for definition in problem.definitions]
        order = [*problem.sums(), *problem.calls()]
        bodies = problem.objective, *(c.body for c in problem.constraints)
        rows = [list(terms_of(body)) for body in bodies]
        rows += [[*terms[number - problem.size], (((number, 1),), -1.0)] for number in order]
        self._defined = np.array([-1] * len(problem.constraints) + order, dtype=np.int64)
        self.row_lower = np.append([c.lower for c in problem.constraints], np.zeros(len(terms)))
        self.row_upper = np.append([c.upper for c in problem.constraints], np.zeros(len(terms)))
        is_held = np.isin(self._defined, self._domains.staircases)  # by bounds, so it needs no row
        self._whole = NonlinearProgram(
            record_rows(rows, size, 0),
            np.where(is_held, -math.inf, self.row_lower),
            np.where(is_held, math.inf, self.row_upper),
        )
        self._last: tuple[bytes, Subproblem, CondensedProgram | None] | None = None
        self._misses, self._rescue_work = 0, 0.0

    def derivatives(self, point: Floats) -> tuple[Floats, Floats, tuple[Ints, Ints, Floats]]:
        """The rows' values, the objective's gradient and the Jacobian's entries, by rows."""
        whole, (rows, columns, _) = self._whole, self._whole.jacobian
        jacobian = rows, columns, whole.jacobian_entries(point)
        return whole.constraints(point), whole.gradient(point), jacobian

    def solve(
        self,
        start: Floats,
        lower: Floats,
        upper: Floats,
        deadline: Deadline,
        iterations: int = 60,
        aim: Aim = MINIMUM,
    ) -> Floats | None:
        """The variables at a point near a local minimum, between `lower` and `upper`.

        `start` has the definitions too, but only those with whole values are read.
        """
        if deadline.expired() or not len(lower) or not np.isfinite(start[: self._given]).all():
            return None
        with np.errstate(all="ignore"):
            bounds, edges = self._domains.around(start, lower, upper)
            part, condensed = self._subproblem(bounds, edges)
            if part.program is None:
                return None
            best = _End(np.clip(start, part.lower, part.upper))
            for attempt in _attempts(part, condensed, aim.descends) if len(part.columns) else ():
                is_rescue = best.miss < math.inf
                if is_rescue and not (aim.descends and self._is_worth(attempt, iterations)):
                    continue
                origin, before = best.point if best.miss < _NEARLY else start, self.work
                end = self._run(attempt, origin, part, deadline, iterations, aim)
                if is_rescue and not (end.miss <= _MET and end.rank() < best.rank()):
                    self._rescue_work += self.work - before
                best = min(best, end, key=_End.rank)
                if (end.miss <= _MET and not end.is_unfinished) or deadline.expired():
                    break
        self._misses = 0 if best.miss <= _MET else self._misses + 1
        found = best.point[: self._given]
        return found if np.isfinite(found).all() else None

    def _is_worth(self, rescue: _Attempt, iterations: int) -> bool:
        """Most subproblems of an integer program have no point, so few get a second try."""
        if iterations <= GUESS_ITERATIONS:
            return False
        if iterations >= THOROUGH_ITERATIONS:
            return True
        if rescue.method is _Method.NEWTON:
            count = self._misses + 1
            return count.bit_count() == 1
        price = iterations * interior_point.work_per_step(rescue.program)
        return self._rescue_work + price <= _RESCUE_SHARE * (self.work - self._rescue_work)

    def _subproblem(
        self, bounds: Floats, edges: Floats
    ) -> tuple[Subproblem, CondensedProgram | None]:
        key = bounds.tobytes() + edges.tobytes()
        if self._last is None or self._last[0] != key:
            part, condensed = Subproblem(self._whole, bounds[0], bounds[1], self._defined), None
            part.lower, part.upper = inside(part.lower, part.upper, edges)
            if part.program is not None and (part.defined >= 0).any():
                own = part.lower[part.columns], part.upper[part.columns]
                condensed = CondensedProgram(part.program, part.defined, *own)
                self.work += 8e-4 + 1e-6 * len(part.program.tape.coefficient)
            self._last = key, part, condensed
            self.work += (1 + part.rounds) * (1e-4 + 6e-8 * len(self._whole.tape.factors.power))
        return self._last[1:]

    def _run(
        self,
        attempt: _Attempt,
        start: Floats,
        part: Subproblem,
        deadline: Deadline,
        iterations: int,
        aim: Aim,
    ) -> _End:
        method, program, columns = attempt
        point = self._domains.start(start, part.lower, part.upper, method is not _Method.SQP)
        own = point[columns], part.lower[columns], part.upper[columns]
        if _miss(program, own[0]) == math.inf:
            return _End(point)
        has_converged, more = True, _MORE_ITERATIONS * iterations
        if method is _Method.SQP:
            found, work = _sqp_off_the_tips(program, *own, deadline, iterations)
        elif method is _Method.NEWTON:
            aim = aim._replace(cutoff=aim.cutoff - part.offset)
            found, has_converged, work = solve_by_newton(program, *own, deadline, more, aim)
        else:
            found, work = interior_point.solve_by_interior_point(program, *own, deadline, more)
        self.work += work
        point[columns] = found
        return _End(point, _miss(program, found), program.objective(found), not has_converged)


def _attempts(
    part: Subproblem, condensed: CondensedProgram | None, descends: bool
) -> Iterator[_Attempt]:
    """The likeliest first. With its definitions as equalities, a program can start anywhere."""
    assert part.program is not None
    forms: list[tuple[Program, Ints]] = [(part.program, part.columns)]
    if condensed is not None:
        forms.insert(0, (condensed, part.columns[condensed.columns]))
    if descends and sqp.suits(forms[0][0]):
        yield _Attempt(_Method.SQP, *forms[0])
    yield from (_Attempt(_Method.NEWTON, *form) for form in forms)
    if descends:
        yield from (_Attempt(_Method.INTERIOR_POINT, *form) for form in forms)


def _miss(program: Program, point: Floats) -> float:
    worst = violations(program, point).max(initial=0.0)
    return float(worst) if math.isfinite(worst + program.objective(point)) else math.inf


def _sqp_off_the_tips(
    program: Program,
    start: Floats,
    lower: Floats,
    upper: Floats,
    deadline: Deadline,
    iterations: int,
) -> tuple[Floats, float]:
    point, work = sqp.solve_by_sqp(program, start, lower, upper, deadline, iterations)
    rows, columns, _ = program.hessian
    at_tip = np.zeros(program.size, dtype=bool)
    at_tip[rows[rows == columns]] = True
    at_tip &= (upper - lower > 1e3 * _OFF_THE_TIP) & ((lower == 0) | (upper == 0))
    if deadline.expired() or not _is_stuck(program, point, at_tip):
        return point, work
    lower = np.where(at_tip & (lower == 0), _OFF_THE_TIP, lower)
    upper = np.where(at_tip & (upper == 0), -_OFF_THE_TIP, upper)
    start = np.clip(point, lower, upper)
    point, more = sqp.solve_by_sqp(program, start, lower, upper, deadline, iterations)
    return point, work + more


def _is_stuck(program: Program, point: Floats, suspects: Bools) -> bool:
    """Whether a violated row has lost its slope, as x**2 <= t**2 does at t = 0."""
    suspects = suspects & (np.abs(point) < _OFF_THE_TIP**2)
    if not suspects.any():
        return False
    (rows, columns, _), entries = program.jacobian, program.jacobian_entries(point)
    is_violated = violations(program, point) > FEASIBILITY_TOLERANCE
    return bool((is_violated[rows] & suspects[columns] & (np.abs(entries) < 1e-9)).any())
