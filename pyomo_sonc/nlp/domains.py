"""Keep a local solve where each function is smooth: in its domain, off its poles, on one step."""

from __future__ import annotations

import math

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.evaluation import CODE, PARAMETER, Tape, row_value
from pyomo_sonc.algebra.functions.registry import IS_WHOLE, derivatives, piece
from pyomo_sonc.support.compiled import kernel, subkernel

MARGIN = 1e-9
"""How far inside an argument stays: more than a solver's residual, less than a point may miss."""

_RESTART = 1e-2  # how far inside an argument that was at an edge starts; Ipopt's push off a bound
_AT_A_JUMP = 1e-5  # more than a relaxation's point misses a row by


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


@kernel
def settle(tape: Tape, point: Floats, lower: Floats, upper: Floats, edges: Floats) -> bool:
    """Write the definitions into the point, with each argument moved to where its call is smooth.

    That range goes into the two rows of `edges`. A staircase is fixed in `lower` and `upper`, at
    the value that the point has for it if its argument is at that jump. True if an argument moved.
    """
    has_moved = False
    for row in range(tape.definitions):
        term, number = tape.term_start[row], tape.variables + row
        if term < tape.term_start[row + 1] and tape.call[term] >= 0:
            code, p = int(tape.calls[tape.call[term], CODE]), tape.calls[tape.call[term], PARAMETER]
            argument = tape.factors.variable[tape.factors.start[term]]
            x = point[argument]
            if IS_WHOLE[code]:
                for side in (-1.0, 1.0, 0.0):
                    near = point[argument] + side * _AT_A_JUMP * max(1.0, abs(x))
                    near = min(max(near, lower[argument]), upper[argument])
                    if abs(derivatives(code, near, p)[0] - point[number]) < 0.5:
                        x = near
            elif x == 0.0 and upper[argument] <= 0.0:
                x = -MARGIN
            low, high = _edge(code, x, -1.0, p), _edge(code, x, 1.0, p)
            edges[0, argument] = low = max(low, edges[0, argument])
            edges[1, argument] = high = min(high, edges[1, argument])
            if IS_WHOLE[code]:
                point[number] = lower[number] = upper[number] = derivatives(code, x, p)[0]
                continue
            push = _RESTART * min(1.0, upper[argument] - lower[argument])
            x = point[argument]
            x = (
                low + push
                if x < low + 0.5 * MARGIN
                else high - push
                if x > high - 0.5 * MARGIN
                else x
            )
            x = min(max(x, lower[argument]), upper[argument])
            has_moved = has_moved or x != point[argument]
            point[argument] = x
        point[number] = row_value(tape, row, point)
    return has_moved
