"""Compiled values and derivatives of a problem's polynomials."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import Factors, offsets, pack_monomials
from pyomo_sonc.algebra.intervals import whole_power
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.support.compiled import kernel, subkernel


class Tape(NamedTuple):
    """The polynomials in the order: definitions, objective, constraints."""

    term_start: Ints
    coefficient: Floats
    factors: Factors
    variables: int
    definitions: int
    work: Floats


def record(problem: Problem) -> Tape:
    polynomials = [*problem.definitions, problem.objective, *(c.body for c in problem.constraints)]
    monomials = [monomial for polynomial in polynomials for monomial in polynomial.terms]
    return Tape(
        offsets(map(len, polynomials)),
        np.array([c for polynomial in polynomials for _, c in polynomial.items()], dtype=float),
        pack_monomials(monomials),
        problem.size,
        len(problem.definitions),
        np.zeros(max(map(len, monomials), default=0) + 1),
    )


@kernel
def evaluate(tape: Tape, point: Floats, values: Floats, define: bool) -> None:
    """Write each polynomial's value. With `define`, also write the definitions into `point`."""
    start, variable, power = tape.factors
    for row in range(len(tape.term_start) - 1):
        total = 0.0
        for term in range(tape.term_start[row], tape.term_start[row + 1]):
            value = tape.coefficient[term]
            for k in range(start[term], start[term + 1]):
                value *= whole_power(point[variable[k]], power[k])
            total += value
        values[row] = total
        if define and row < tape.definitions:
            point[tape.variables + row] = total


@subkernel
def add_gradient(
    tape: Tape, row: int, weight: float, point: Floats, slot: Ints, out: Floats
) -> None:
    """Add weight times the row's derivative by factor k to out[slot[k]], for every factor."""
    start, variable, power = tape.factors
    for term in range(tape.term_start[row], tape.term_start[row + 1]):
        before = weight * tape.coefficient[term]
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
    """Add the weighted rows' second derivatives; `slot` has an entry for each of `factor_pairs`."""
    start, variable, power = tape.factors
    pair = 0
    for row in range(len(weights)):
        for term in range(tape.term_start[row], tape.term_start[row + 1]):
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
