"""Compiled values and derivatives of a problem's polynomials and functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.factors import Factors, offsets, pack_monomials
from pyomo_sonc.algebra.functions.dispatch import derivatives
from pyomo_sonc.algebra.intervals import whole_power
from pyomo_sonc.algebra.polynomial import Monomial, Polynomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.support.compiled import kernel, subkernel

Term = tuple[Monomial | Call, float]
CODE, PARAMETER, LOW, HIGH = range(4)
_CUSP = 1e3  # a root's curvature passes this within about 0.003 of 0
_NEARBY = 1e-9  # as close as a local solve takes a variable to the end of a domain


class Tape(NamedTuple):
    """Sums of terms, in the order: definitions, objective, constraints."""

    term_start: Ints
    coefficient: Floats
    factors: Factors
    """A call has those of its argument's square, whose derivatives have the same pattern."""
    call: Ints
    """Each term's row of `calls`, or -1 for a monomial."""
    calls: Floats
    """The columns are CODE, PARAMETER, and the range LOW to HIGH that the argument is cut to."""
    variables: int
    definitions: int
    work: Floats


def terms_of(part: Polynomial | Call) -> Iterable[Term]:
    return [(part, 1.0)] if isinstance(part, Call) else part.items()


def record(problem: Problem) -> Tape:
    parts = [*problem.definitions, problem.objective, *(c.body for c in problem.constraints)]
    return record_rows([list(terms_of(p)) for p in parts], problem.size, len(problem.definitions))


def record_rows(rows: Sequence[Sequence[Term]], variables: int, definitions: int) -> Tape:
    terms = [term for row in rows for term, _ in row]
    monomials = [((t.argument, 2),) if isinstance(t, Call) else t for t in terms]
    calls = {k: term for k, term in enumerate(terms) if isinstance(term, Call)}
    call = np.full(len(terms), -1, np.int64)
    call[list(calls)] = np.arange(len(calls))
    return Tape(
        offsets(map(len, rows)),
        np.array([c for row in rows for _, c in row], dtype=float),
        pack_monomials(monomials),
        call,
        np.reshape([(c.code, c.parameter, -math.inf, math.inf) for c in calls.values()], (-1, 4)),
        variables,
        definitions,
        np.zeros(max(map(len, monomials), default=0) + 1),
    )


@subkernel
def call_derivatives(calls: Floats, call: int, x: float) -> tuple[float, float, float]:
    """At a vertical tangent, the slope is that of a point nearby."""
    code, p = int(calls[call, CODE]), calls[call, PARAMETER]
    inner = min(max(x, calls[call, LOW]), calls[call, HIGH])
    f, slope, bend = derivatives(code, inner, p)
    if inner != x:
        return (f if x == x else x), 0.0, 0.0
    if abs(f) < math.inf and not abs(bend) < math.inf:
        bend = 0.0
        for step in (_NEARBY, -_NEARBY):
            if not abs(slope) < math.inf:
                slope = derivatives(code, x + step, p)[1]
    return f, slope, bend


@subkernel
def row_value(tape: Tape, row: int, point: Floats) -> float:
    start, variable, power = tape.factors
    total = 0.0
    for term in range(tape.term_start[row], tape.term_start[row + 1]):
        value = tape.coefficient[term]
        if tape.call[term] >= 0:
            x = point[variable[start[term]]]
            f = call_derivatives(tape.calls, tape.call[term], x)[0]
            value *= f if abs(f) < math.inf and abs(x) < math.inf else math.nan
        else:
            for k in range(start[term], start[term + 1]):
                value *= whole_power(point[variable[k]], power[k])
        total += value
    return total


@kernel
def evaluate(tape: Tape, point: Floats, values: Floats, define: bool) -> None:
    """Write each row's value, NaN if it has none. With `define`, write definitions into `point`."""
    for row in range(len(tape.term_start) - 1):
        values[row] = row_value(tape, row, point)
        if define and row < tape.definitions:
            point[tape.variables + row] = values[row]


@subkernel
def add_gradient(
    tape: Tape, row: int, weight: float, point: Floats, slot: Ints, out: Floats
) -> None:
    """Add weight times the row's derivative by factor k to out[slot[k]], for every factor."""
    start, variable, power = tape.factors
    for term in range(tape.term_start[row], tape.term_start[row + 1]):
        before = weight * tape.coefficient[term]
        if tape.call[term] >= 0:
            x = point[variable[start[term]]]
            out[slot[start[term]]] += before * call_derivatives(tape.calls, tape.call[term], x)[1]
            continue
        for k in range(start[term], start[term + 1]):
            before *= whole_power(point[variable[k]], power[k] - 1)
            tape.work[k - start[term]] = before
            before *= point[variable[k]]
        after = 1.0
        for k in range(start[term + 1] - 1, start[term] - 1, -1):
            out[slot[k]] += power[k] * tape.work[k - start[term]] * after
            after *= whole_power(point[variable[k]], power[k])


@kernel
def add_gradients(tape: Tape, first: int, end: int, point: Floats, slot: Ints, out: Floats) -> None:
    for row in range(first, end):
        add_gradient(tape, row, 1.0, point, slot, out)


@kernel
def add_hessian(tape: Tape, weights: Floats, point: Floats, slot: Ints, out: Floats) -> None:
    """Add the weighted rows' second derivatives; `slot` has an entry for each of `factor_pairs`.

    A concave cost next to its vertical tangent counts as linear. A solver would offset its
    unbounded curvature in every variable, and so stall.
    """
    start, variable, power = tape.factors
    pair = 0
    for row in range(len(weights)):
        for term in range(tape.term_start[row], tape.term_start[row + 1]):
            if tape.call[term] >= 0:
                x, weight = point[variable[start[term]]], weights[row] * tape.coefficient[term]
                _, slope, bend = call_derivatives(tape.calls, tape.call[term], x)
                is_cusp = abs(bend) > _CUSP and slope * slope < 0.1 * abs(bend)
                out[slot[pair]] += 0.0 if is_cusp and weight * bend < 0.0 else weight * bend
                pair += 1
                continue
            for i in range(start[term], start[term + 1]):
                for j in range(start[term], i + 1 if power[i] > 1 else i):
                    value = weights[row] * tape.coefficient[term] * power[i] * (power[j] - (i == j))
                    for k in range(start[term], start[term + 1]):
                        value *= whole_power(point[variable[k]], power[k] - (k == i) - (k == j))
                    out[slot[pair]] += value
                    pair += 1


def factor_pairs(tape: Tape) -> tuple[Ints, Ints]:
    """The two variables of each second derivative of each term, the larger first."""
    start, variable, power = tape.factors
    first_of_term = np.repeat(start[:-1], np.diff(start))
    partners = np.arange(len(variable)) - first_of_term + (power > 1)
    within = np.arange(partners.sum()) - np.repeat(np.cumsum(partners) - partners, partners)
    return np.repeat(variable, partners), variable[np.repeat(first_of_term, partners) + within]
