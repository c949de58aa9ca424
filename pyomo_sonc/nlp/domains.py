"""Keep a local solve where each function is smooth: in its domain, off its poles, on one step."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.evaluation import CODE, PARAMETER, Tape, record_rows, row_value, terms_of
from pyomo_sonc.algebra.functions.exponential.logmean import HOLE
from pyomo_sonc.algebra.functions.ranges import image
from pyomo_sonc.algebra.functions.registry import CODES, IS_WHOLE, derivatives, piece
from pyomo_sonc.algebra.intervals import power_range, product_range
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.support.compiled import kernel, subkernel

MARGIN = 1e-9
"""How far inside an argument stays: more than a solver's residual, less than a point may miss."""

_RESTART = 1e-2  # how far off an edge or a bound a solve starts, as in Ipopt
_AT_A_JUMP = 1e-5  # more than a relaxation's point misses a row by
_OFF_AN_OPEN_END = 1e-12  # a row that pins x to 0 is still met, and x log x has a value
_LOG_MEAN = CODES["logmean"]
_HEADS_FOR_HOLE = 0.05  # from a start further off, a solve is free to cross to the other side


class Domains:
    """Bounds, and starting points, over the variables followed by the definitions."""

    def __init__(self, problem: Problem) -> None:
        self._given = problem.size
        rows = [list(terms_of(definition)) for definition in problem.definitions]
        self._tape = record_rows(rows, problem.size, len(rows))
        self.staircases = [number for number, call in problem.calls().items() if call.is_whole]
        self._open_ends = ends = _everywhere(problem.size + len(rows))
        for call in problem.calls().values():
            (first, last), x = call.domain(), call.argument
            if math.isnan(call.value({x: first})):
                ends[0, x] = max(ends[0, x], first + _OFF_AN_OPEN_END)
            if math.isnan(call.value({x: last})):
                ends[1, x] = min(ends[1, x], last - _OFF_AN_OPEN_END)

    def around(self, start: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds within which every call is as smooth as at the start, and the calls' edges.

        `lower` and `upper` are the variables'. Each result has a row for either side.
        """
        _, ranges, edges = self._settle(start, lower, upper)
        bounds, given = _everywhere(len(start)), self._given
        bounds[:, :given] = np.clip(self._open_ends[:, :given], lower, upper)
        bounds[:, self.staircases] = ranges[:, self.staircases]
        # An edge that a definition cannot pass would only be one more row.
        is_needed = np.array([ranges[0] < edges[0], ranges[1] > edges[1]])
        is_needed |= [ranges[0] < self._open_ends[0], ranges[1] > self._open_ends[1]]
        is_needed[:, :given] = True
        edges = np.where(is_needed, edges, _everywhere(len(start)))
        return np.array([np.maximum(bounds[0], edges[0]), np.minimum(bounds[1], edges[1])]), edges

    def start(self, point: Floats, lower: Floats, upper: Floats, is_pushed: bool) -> Floats:
        """The point within the bounds, and off them if it `is_pushed`, with its definitions."""
        point, given = np.clip(point, lower, upper), self._given
        if is_pushed:
            point[:given] = _pushed_inside(point[:given], lower[:given], upper[:given])
        point = self._settle(point, lower[:given], upper[:given])[0]
        return np.clip(np.where(np.isfinite(point), point, 0.0), lower, upper)

    def _settle(self, start: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        given, start = self._given, start.copy()
        start[:given] = np.clip(start[:given], lower, upper)
        for attempt in range(3):
            point, ranges, edges = start.copy(), _everywhere(len(start)), _everywhere(len(start))
            ranges[:, :given] = lower, upper
            if not settle(self._tape, point, ranges[0], ranges[1], edges):
                break
            start[:given] = (
                point[:given] if attempt else _pushed_inside(start[:given], lower, upper)
            )
        return point, ranges, edges


def inside(lower: Floats, upper: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """The bounds, a margin off the edges as far as their ranges allow."""
    margin = np.minimum(MARGIN * np.clip(np.abs(edges), 1.0, 1e6), 0.25 * (upper - lower))
    return np.maximum(lower, edges[0] + margin[0]), np.minimum(upper, edges[1] - margin[1])


def _everywhere(size: int) -> Floats:
    return np.repeat([[-math.inf], [math.inf]], size, axis=1)


def _pushed_inside(point: Floats, lower: Floats, upper: Floats) -> Floats:
    """Off the bounds and off 0, each by a different amount, so that x - y is not 0 either."""
    push = _RESTART * np.minimum(np.maximum(1.0, np.abs(point)), upper - lower)
    push *= np.random.default_rng(0).uniform(1.0, 2.0, len(point))
    return np.clip(np.where(point == 0.0, push, point), lower + push, upper - push)


@subkernel
def _edge(code: int, x: float, side: float, p: float) -> float:
    """The next pole on that side of x, which is within two pieces, or else the domain's end."""
    for _ in range(2):
        start, end, _, _, pole = piece(code, x, p)
        x = end if side > 0.0 else start
        if pole * side > 0.0 or IS_WHOLE[code]:
            return x
        x = math.nextafter(x, side * math.inf)
    start, end, _, _, _ = piece(code, side * math.inf, p)
    return end if side > 0.0 else start


@subkernel
def _step_to_hold(code: int, x: float, low: float, high: float, value: float, p: float) -> float:
    """A point of the step with that value if x is next to it, and otherwise x."""
    for side in (0.0, -1.0, 1.0):
        near = min(max(x + side * _AT_A_JUMP * max(1.0, abs(x)), low), high)
        if abs(derivatives(code, near, p)[0] - value) < 0.5:
            return near
    return x


@subkernel
def _sum_range(tape: Tape, row: int, lower: Floats, upper: Floats) -> tuple[float, float]:
    start, variable, power = tape.factors
    least, greatest = 0.0, 0.0
    for term in range(tape.term_start[row], tape.term_start[row + 1]):
        low = high = tape.coefficient[term]
        for k in range(start[term], start[term + 1]):
            first, second = power_range(lower[variable[k]], upper[variable[k]], power[k])
            low, high = product_range(low, high, first, second)
        least, greatest = least + low, greatest + high
    return least, greatest


@kernel
def settle(tape: Tape, point: Floats, lower: Floats, upper: Floats, edges: Floats) -> bool:
    """Write the definitions into the point, with each argument moved to where its call is smooth.

    That range goes into the two rows of `edges`, and the definitions' ranges into `lower` and
    `upper`. A staircase is held on one step. True if an argument moved.
    """
    has_moved = False
    for row in range(tape.definitions):
        term, number = tape.term_start[row], tape.variables + row
        if term == tape.term_start[row + 1] or tape.call[term] < 0:
            lower[number], upper[number] = _sum_range(tape, row, lower, upper)
            point[number] = row_value(tape, row, point)
            continue
        code, p = int(tape.calls[tape.call[term], CODE]), tape.calls[tape.call[term], PARAMETER]
        argument = tape.factors.variable[tape.factors.start[term]]
        x, least, greatest = point[argument], lower[argument], upper[argument]
        if IS_WHOLE[code]:
            x = _step_to_hold(code, x, least, greatest, point[number], p)
        elif x == 0.0 and greatest <= 0.0:
            x = -MARGIN
        elif code == _LOG_MEAN and abs(x - 1.0) < _HEADS_FOR_HOLE:
            if (x >= 1.0 and greatest > 1.0 + HOLE) or least > 1.0 - HOLE:
                edges[0, argument] = max(edges[0, argument], 1.0 + HOLE)
            else:
                edges[1, argument] = min(edges[1, argument], 1.0 - HOLE)
        edges[0, argument] = low = max(_edge(code, x, -1.0, p), edges[0, argument])
        edges[1, argument] = high = min(_edge(code, x, 1.0, p), edges[1, argument])
        if IS_WHOLE[code]:
            point[number] = lower[number] = upper[number] = derivatives(code, x, p)[0]
            continue
        lower[number], upper[number] = image(code, max(least, low), min(greatest, high), p)
        x, push = point[argument], _RESTART * min(1.0, greatest - least)
        near = 2.0 * MARGIN * max(1.0, abs(x))
        if not low + near <= x <= high - near:
            x = min(max(high - push if x > high - near else low + push, least), greatest)
            has_moved = has_moved or x != point[argument]
        point[argument] = x
        point[number] = row_value(tape, row, point)
    return has_moved
