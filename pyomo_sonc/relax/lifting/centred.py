"""Centred forms: two quadratic rows that enclose a dense polynomial on the current box.

A column for each of thousands of terms makes the LP too slow to branch on. Such a polynomial is
instead expanded about the box's centre. With t scaled to [-1, 1], a term of degree 3 or more
obeys |t**a| <= sum(a_i * t_i**2) / |a|, so only quadratic columns are left.

Where most coefficients share a sign, a second expansion about the lower corner adds two rows.
There t is in [0, 1], so each term costs only one of the two.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.factors import Factors, integers, pack_monomials
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial, monomial_degree
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.support.compiled import kernel, subkernel

_HIGHEST_DEGREE = 12  # an expansion of higher degree is tight only on tiny boxes
_FEWEST_TERMS = 60  # with fewer, a column for each is cheap and stronger
_TERMS_PER_QUADRATIC = 1.5  # below this, the quadratic columns would save too few
_DIVISORS_PER_TERM = 3  # a sparse polynomial has many more, and its expansion fills in
_ONE_SIDED = 0.6  # four coefficients in five share a sign
_STILL_FITS = 0.95  # of each range: rows for a box that much wider are nearly as tight
_MARGIN = 1e-12  # thousands of roundings, as each coefficient of the expansion is a long sum


def with_dense_parts_defined(problem: Problem) -> tuple[Problem, int]:
    """Move the terms of degree 3 or more into new, last definitions, if they are dense."""
    is_bounded = np.isfinite(problem.box.upper - problem.box.lower) & ~problem.integer
    eligible = set(np.flatnonzero(is_bounded).tolist())
    top = replace(problem, definitions=())
    dense = {
        monomial
        for polynomial in top.polynomials()
        for monomial in polynomial.terms
        if 2 < monomial_degree(monomial) <= _HIGHEST_DEGREE
        and eligible.issuperset(v for v, _ in monomial)
    }
    count = len({v for monomial in dense for v, _ in monomial})
    if len(dense) < max(_FEWEST_TERMS, _TERMS_PER_QUADRATIC * count * (count + 1) / 2):
        return problem, 0
    if _divisors(dense, _DIVISORS_PER_TERM * len(dense)) is None:
        return problem, 0
    definitions = list(problem.definitions)

    def defined(polynomial: Polynomial) -> Polynomial:
        part = Polynomial({m: c for m, c in polynomial.items() if m in dense})
        if not part:
            return polynomial
        definitions.append(part)
        return polynomial - part + Polynomial.variable(problem.size + len(definitions) - 1)

    top = top.mapped(defined)
    return replace(top, definitions=tuple(definitions)), len(definitions) - len(problem.definitions)


def _lowered(monomial: Monomial, k: int) -> Monomial:
    variable, power = monomial[k]
    return monomial[:k] + (((variable, power - 1),) if power > 1 else ()) + monomial[k + 1 :]


def _divisors(monomials: Iterable[Monomial], limit: float = math.inf) -> set[Monomial] | None:
    found = set(monomials)
    pending = list(found)
    while pending and len(found) <= limit:
        monomial = pending.pop()
        new = {_lowered(monomial, k) for k in range(len(monomial))} - found
        found |= new
        pending += new
    return None if pending else found


class CentredForms(NamedTuple):
    """Monomials run: the constant, the variables, their squares, the products, the rest.

    Polynomial p has rows first_row + 2 * p and the next. Their entries are the monomials of
    degree 1 and 2, in that order, and then the polynomial's own column.
    """

    first_row: int
    at_corner: bool
    quadratics_end: int
    variable: Ints
    monomials: Factors
    """Over places in `variable`."""
    quotient: Ints
    """For each monomial, what is left without one factor of its first variable."""
    coefficient: Floats
    steps: NDArray[np.uint32]
    """Synthetic division: each step (a, b, v) adds centre[v] times coefficient a to b."""
    shifted: Floats
    box: Floats
    """The centre, the radius and the two ends that the rows were last written for."""
    sizes: Floats
    """For each monomial, its largest value on the box, and its value at the radius."""
    slack: Floats
    """For each row and variable, what the terms of higher degree take from it."""
    margin: Floats


def centred_forms(
    polynomials: Sequence[Polynomial], first_variable: int, first_row: int
) -> tuple[list[CentredForms], list[Polynomial]]:
    """The tables, and a pattern for each row. Polynomial p is variable first_variable + p."""
    variables = sorted({v for polynomial in polynomials for v in polynomial.variables()})
    places = {v: k for k, v in enumerate(variables)}
    local = [polynomial.renumbered(places) for polynomial in polynomials]
    first = [ONE, *(((k, power),) for power in (1, 2) for k in places.values())]
    rest = (_divisors(m for polynomial in local for m in polynomial.terms) or set()) - set(first)
    monomials = first + sorted(rest, key=lambda m: (monomial_degree(m), m))
    index = {monomial: k for k, monomial in enumerate(monomials)}
    coefficient = np.zeros((len(monomials), len(local)))
    for p, polynomial in enumerate(local):
        coefficient[[index[m] for m in polynomial.terms], p] = list(polynomial.terms.values())
    quadratics = [m for m in monomials[1:] if monomial_degree(m) <= 2]
    pattern = Polynomial(dict.fromkeys(quadratics, 1.0)).renumbered(variables)
    table = CentredForms(
        first_row,
        False,
        1 + len(quadratics),
        integers(variables),
        pack_monomials(monomials),
        integers(index[_lowered(m, 0)] if m else 0 for m in monomials),
        np.ascontiguousarray(coefficient.T),
        _division_steps(index),
        np.zeros((len(local), len(monomials))),
        np.full((4, len(variables)), math.nan),
        np.ones((len(monomials), 2)),
        np.zeros((2 * len(local), len(variables))),
        np.zeros(len(local)),
    )
    own = [Polynomial.variable(first_variable + p) for p in range(len(local))]
    patterns = [pattern + column * sign for column in own for sign in (-1.0, 1.0)]
    if abs(np.sign(coefficient).sum(axis=0)).sum() < _ONE_SIDED * np.count_nonzero(coefficient):
        return [table], patterns
    corner = table._replace(
        first_row=first_row + len(patterns),
        at_corner=True,
        box=table.box.copy(),
        slack=table.slack.copy(),
    )
    return [table, corner], 2 * patterns


def _division_steps(index: dict[Monomial, int]) -> NDArray[np.uint32]:
    steps = defaultdict(list)
    for monomial, source in index.items():
        for k, (v, power) in enumerate(monomial):
            step = source, index[_lowered(monomial, k)], v
            for sweep in range(power):
                steps[v, sweep, -power].append(step)
    ordered = [step for key in sorted(steps) for step in steps[key]]
    return np.array(ordered, np.uint32).reshape(-1, 3)


@kernel
def write_centred_rows(table: CentredForms, lower: Floats, upper: Floats, rows: Rows) -> None:
    box, fits = table.box, True
    for k in range(len(table.variable)):
        low, high = lower[table.variable[k]], upper[table.variable[k]]
        is_inside = (box[2, k] <= low) & (high <= box[3, k])
        fits &= is_inside & (high - low >= _STILL_FITS * (box[3, k] - box[2, k]))
    if fits:
        return
    for k in range(len(table.variable)):
        low, high = lower[table.variable[k]], upper[table.variable[k]]
        centre = low if table.at_corner else 0.5 * (low + high)
        box[0, k], box[1, k] = centre, max(high - centre, centre - low) * (1.0 + _MARGIN)
        box[2, k], box[3, k] = low, high
    sizes, (start, place, _) = table.sizes, table.monomials
    for m in range(1, len(sizes)):
        k, rest = place[start[m]], table.quotient[m]
        sizes[m, 0] = sizes[rest, 0] * (abs(box[0, k]) + box[1, k])
        sizes[m, 1] = sizes[rest, 1] * box[1, k]
    for r in range(len(table.slack)):
        if r & 1 == 0:
            _expand_about_centre(table, r >> 1)
        _write_row(table, r, rows)


@subkernel
def _expand_about_centre(table: CentredForms, p: int) -> None:
    shifted, below, above = table.shifted[p], table.slack[2 * p], table.slack[2 * p + 1]
    start, place, power = table.monomials
    margin, steps = 0.0, table.steps
    for m in range(len(shifted)):
        shifted[m] = table.coefficient[p, m]
        margin += (start[m + 1] + 1 - start[m]) * table.sizes[m, 0] * abs(shifted[m])
    table.margin[p] = 10.0 * _MARGIN * margin
    for s in range(len(steps)):
        shifted[steps[s, 1]] += table.box[0, steps[s, 2]] * shifted[steps[s, 0]]
    for k in range(len(below)):
        below[k] = above[k] = 0.0
    for m in range(table.quadratics_end, len(shifted)):
        first, end = np.uint64(start[m]), np.uint64(start[m + 1])
        degree, is_odd = 0, 0
        for k in range(first, end):
            degree, is_odd = degree + power[k], is_odd | (power[k] & 1)
        term = shifted[m] * table.sizes[m, 1] / degree
        down, up = max(-term, 0.0), max(term, 0.0)
        if is_odd and not table.at_corner:
            down = up = abs(term)
        for k in range(first, end):
            below[np.uint64(place[k])] += down * power[k]
            above[np.uint64(place[k])] += up * power[k]


@subkernel
def _write_row(table: CentredForms, r: int, rows: Rows) -> None:
    """Write sign * (quadratic part - own column) - slack * t**2 <= margin, in x."""
    start, place, _ = table.monomials
    count, sign = len(table.variable), -1.0 if r & 1 else 1.0
    before = rows.start[table.first_row + r] - 1
    constant, size = sign * table.shifted[r >> 1, 0], 0.0
    for m in range(1, table.quadratics_end):
        value = sign * table.shifted[r >> 1, m]
        first, second = place[start[m]], place[start[m + 1] - 1]
        if m <= count:
            constant -= value * table.box[0, first]
        else:
            if first == second:
                radius = table.box[1, first]
                if radius > 1e-3 * abs(table.box[0, first]) + 1e-100:
                    value -= table.slack[r, first] / (radius * radius)
                else:  # a square this narrow would drown in rounding
                    constant -= table.slack[r, first]
            rows.value[before + 1 + first] -= value * table.box[0, second]
            rows.value[before + 1 + second] -= value * table.box[0, first]
            constant += value * table.box[0, first] * table.box[0, second]
            reach = abs(table.box[0, first]) + table.box[1, first]
            size += abs(value) * reach * (abs(table.box[0, second]) + table.box[1, second])
        rows.value[before + m] = value
    side = table.margin[r >> 1] + _MARGIN * size - constant
    if not abs(side) < 1e200:
        side = math.inf
        for m in range(1, table.quadratics_end):
            rows.value[before + m] = 1.0
    rows.upper[table.first_row + r] = side
