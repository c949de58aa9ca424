"""Optimisation-based bound tightening: minimise and maximise columns over the LP."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import monomial_degree
from pyomo_sonc.algebra.problem import Constraint
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.lifting.calls import call_curvatures
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.propagators.interface import Occasion, Propagator, Timing
from pyomo_sonc.tolerances import INTEGRALITY_TOLERANCE

_NEAR_BOUND = 0.02  # of the range: an LP could gain no more than that
_WIDE = 1e6  # even tangents need a range that the LP can be scaled to
_LEAST_PROMISE = 0.003  # of the range; what a node asks of a cut, as a share of the gap


class OBBT(Propagator):
    """Two LPs for each variable of a nonlinear term, as far as the budget goes."""

    name = "obbt"
    timings = (Timing.BUDGETED,)

    def __init__(self, cut_loop: CutLoop) -> None:
        self._cut_loop = cut_loop
        columns = cut_loop.lifted.columns
        nonlinear = {v for m in columns.monomials[columns.variables :] for v, _ in m}
        self._calls = calls = cut_loop.lifted.calls.defining
        self._in_products = set(nonlinear)
        nonlinear.update(calls["base"].tolist())
        self._pressed = _pressed_calls(cut_loop.lifted, self._in_products)
        self.variables = np.array(sorted(nonlinear), np.int64)
        self._convex_sums = _convex_sums(cut_loop.lifted)
        powers = columns.highest_even_powers()
        self._highest_even = {v: j for v, j in powers.items() if columns.monomials[j][0][1] > 2}

    @classmethod
    def detect(cls, cut_loop: CutLoop) -> OBBT | None:
        obbt = cls(cut_loop)
        return obbt if len(obbt.variables) else None

    def propagate(self, box: NodeState, occasion: Occasion) -> float:
        cutoff, deadline = occasion.cutoff, occasion.deadline
        cut_loop, relaxation = self._cut_loop, self._cut_loop.relaxation
        lower, upper = box.lower, box.upper
        before = upper[self.variables] - lower[self.variables]
        saved_point = box.solution.point if box.solution else None
        stop = relaxation.work + occasion.budget
        pending = self._directions(lower, upper)
        while pending and relaxation.work < stop and not deadline.expired():
            if saved_point is not None:
                pending = [d for d in pending if _has_room(*d, saved_point, lower, upper)]
                if not pending:
                    break
            column, sign = pending.pop(0)
            cost = np.zeros(len(lower))
            cost[column] = sign
            solution = relaxation.minimise_below(cutoff, cost, lower, upper, deadline)
            saved_point = solution.point
            if not self._apply(box, column, sign, solution.bound, cutoff):
                box.bound = math.inf
                return 1.0
            if saved_point is not None:
                relaxation.drop_stale_cuts(3)
                size = min(upper[column] - lower[column], abs(saved_point[column]) + 1.0)
                negligible = cut_loop.negligible(solution, _LEAST_PROMISE * size)
                cut_loop.separate(lower, upper, saved_point, 100.0, negligible)
        after = upper[self.variables] - lower[self.variables]
        changed = after < before
        return float(np.sum(1.0 - after[changed] / before[changed])) / max(1, len(before))

    def _directions(self, lower: Floats, upper: Floats) -> list[tuple[int, float]]:
        """A high even power's maximum bounds a wide variable better than the variable's own."""
        powers, plain, bend = [], [], np.zeros(len(self._calls))
        call_curvatures(self._calls, lower, upper, bend)
        needs_chords = set(self._calls["base"][bend * self._pressed <= 0.0].tolist())
        for v in self.variables.tolist():
            if upper[v] - lower[v] <= 1e-6 * max(abs(lower[v]), 1e-3):
                continue
            if self._cut_loop.lifted.integer[v] and upper[v] - lower[v] <= 1.0:
                continue
            is_convex = v in self._convex_sums or v not in self._in_products
            if is_convex and v not in needs_chords and upper[v] - lower[v] < _WIDE:
                continue
            if v in self._highest_even and upper[self._highest_even[v]] > 10.0:
                powers.append((self._highest_even[v], -1.0))
            else:
                plain += [(v, -1.0), (v, 1.0)]
        return powers + sorted(
            plain, key=lambda d: (math.isfinite(upper[d[0]] - lower[d[0]]), d[1])
        )

    def _apply(self, box: NodeState, column: int, sign: float, bound: float, cutoff: float) -> bool:
        """Record sign * column >= bound. False if that leaves nothing."""
        lifted, lower, upper = self._cut_loop.lifted, box.lower, box.upper
        if bound == math.inf:
            return False
        if not bound > (lower[column] if sign > 0 else -upper[column]):
            return True
        if lifted.integer[column]:
            bound = float(math.ceil(bound - INTEGRALITY_TOLERANCE))
        if bound > (upper[column] if sign > 0 else -lower[column]):
            return False
        (lower if sign > 0 else upper)[column] = sign * bound
        return lifted.propagate(lower, upper, cutoff)


def _convex_sums(lifted: LiftedProblem) -> set[int]:
    """The definitions that only tangents bound, and those are the same for any range."""
    flat = lifted.flat
    sums = set(range(lifted.problem.size, flat.size))
    for row in (Constraint(flat.objective, -math.inf, 0.0), *flat.constraints) if sums else ():
        for monomial, coefficient in row.body.items():
            is_pressed_down = math.isinf(row.lower if coefficient > 0.0 else row.upper)
            is_convex = is_pressed_down and len(monomial) == 1 and monomial[0][1] % 2 == 0
            if monomial_degree(monomial) > 1 and not is_convex:
                sums.difference_update(v for v, _ in monomial)
    return sums


def _pressed_calls(lifted: LiftedProblem, in_products: set[int]) -> Floats:
    """For each call, 1 if the model only presses its value down, -1 if only up, and else 0."""
    calls, flat = lifted.calls.defining, lifted.flat
    signs: dict[int, set[float]] = {j: set() for j in calls["result"].tolist()}
    for row in (Constraint(flat.objective, -math.inf, 0.0), *flat.constraints) if signs else ():
        for monomial, coefficient in row.body.items():
            if monomial and monomial[0][0] in signs:
                sides = ((1.0, row.upper), (-1.0, row.lower))
                own = (
                    math.copysign(1.0, s * coefficient) for s, side in sides if math.isfinite(side)
                )
                signs[monomial[0][0]].update(own)
    inner = in_products.union(calls["base"].tolist())
    return np.array([0.0 if j in inner else sum(own) for j, own in signs.items()])


def _has_room(column: int, sign: float, point: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether a known LP point leaves a bound worth tightening."""
    distance = point[column] - lower[column] if sign > 0 else upper[column] - point[column]
    width = upper[column] - lower[column]
    return bool(distance > (_NEAR_BOUND * width if width < math.inf else 0.0))
