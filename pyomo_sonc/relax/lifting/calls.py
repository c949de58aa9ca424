"""The functions that tie columns together, as a table for kernels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.functions.dispatch import curvature, derivatives
from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.lifting.columns import Columns
from pyomo_sonc.support.compiled import kernel

NO_SCALE = -1

CallTable = NDArray[np.void]
"""A record for each y[result] = f(y[base]), where f is given by `code` and `parameter`.

With a `scale` t it says y[result] = t * f(y[base]) instead, and y[argument] is t * y[base].
Without one, `argument` is `base`. `first` and `last` are the ends of the domain.
"""

_FIELDS = np.dtype(
    [(name, np.int64) for name in ("result", "argument", "base", "scale", "code")]
    + [(name, np.float64) for name in ("parameter", "first", "last")]
)


class Perspective(NamedTuple):
    """result = scale * f(base) and argument = scale * base; the call's own argument is unused."""

    call: Call
    result: Monomial
    argument: Monomial
    base: Monomial
    scale: int


class Calls(NamedTuple):
    """Three tables, each of which starts with the one before."""

    defining: CallTable
    """The problem's own calls, in their order."""
    plain: CallTable
    """Also those that are implied: x * log(x) is a product, and a convex function of x too."""
    every: CallTable
    """Also the perspectives."""


def call_tables(problem: Problem, columns: Columns, perspectives: Iterable[Perspective]) -> Calls:
    calls, index = problem.calls(), columns.index
    plain = [*calls.items(), *_implied_calls(calls, columns)]
    rows = [(j, call.argument, call.argument, NO_SCALE, call) for j, call in plain]
    rows += [
        (index[p.result], index[p.argument], index[p.base], p.scale, p.call) for p in perspectives
    ]
    domains = {(c.function, c.parameter): c for *_, c in rows}
    ends = {key: call.domain() for key, call in domains.items()}
    table = np.array(
        [(*own, c.code, c.parameter, *ends[c.function, c.parameter]) for *own, c in rows], _FIELDS
    )
    return Calls(table[: len(calls)], table[: len(plain)], table)


def _implied_calls(calls: dict[int, Call], columns: Columns) -> Iterator[tuple[int, Call]]:
    for column in range(columns.variables, len(columns)) if calls else ():
        *rest, (last, power) = columns.monomials[column]
        if (call := calls.get(last)) is None:
            continue
        if call.function == "log" and power == 1 and rest == [(call.argument, 1)]:
            yield column, replace(call, function="xlogx")
        elif is_reciprocal(call) and not rest:
            yield column, replace(call, parameter=-float(power))


def is_reciprocal(call: Call) -> bool:
    return call.function == "power" and call.parameter == -1.0


@kernel
def call_errors(calls: CallTable, point: Floats, error: Floats) -> None:
    """Each call's true value, given its argument, less its value at the point."""
    for call in calls:
        x = min(max(point[call["base"]], call["first"]), call["last"])
        miss = derivatives(call["code"], x, call["parameter"])[0] - point[call["result"]]
        error[call["result"]] = min(max(miss, -1e100), 1e100) if miss == miss else 0.0


@kernel
def call_curvatures(calls: CallTable, lower: Floats, upper: Floats, bend: Floats) -> None:
    """For each call, 1 if it is convex on the box, -1 if concave, and else 0."""
    for k in range(len(calls)):
        base = calls[k]["base"]
        bend[k] = curvature(calls[k]["code"], lower[base], upper[base], calls[k]["parameter"])
