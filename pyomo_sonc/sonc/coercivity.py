"""Finite ranges from a polynomial inequality whose highest powers outgrow its other terms.

Let T be the sum of the leading terms a_i |x_i|**d_i. By the AM/GM inequality, a term x**b with
t = sum(b_i / d_i) <= 1 is at most T**t * prod((b_i / (d_i t a_i)) ** (b_i / d_i)). The inequality
then reads T <= side + sum(K * T**t). The right side is concave, so T stays below any value at
which it fails with room to spare.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial

_MARGIN = 1e-9  # far above the rounding of the logarithms below
_LARGEST_LOG = 600.0  # keeps exp well short of overflow, at 709

Leaders = dict[int, tuple[int, float]]
"""For a variable, the power and the size of the coefficient of its leading term."""

Size = tuple[float, Fraction]
"""(log K, t) such that a value is at most K * T**t in size. K is infinite where nothing is."""


def coercive_limits(
    polynomial: Polynomial,
    side: float,
    lower: Floats,
    upper: Floats,
    definitions: Mapping[int, Polynomial],
) -> dict[int, float]:
    """Limits on |x| for some variables, which hold wherever polynomial <= side within the box."""
    leaders = _leaders(polynomial, lower, upper)
    if not leaders or not math.isfinite(side):
        return {}
    harmful = [
        (m, c) for m, c in polynomial.items() if m and not _is_nonnegative(m, c, lower, upper)
    ]
    used = _with_parts({v for m, _ in harmful for v, _ in m}, definitions)
    reach = {v: float(max(-lower[v], upper[v], 1e-300)) for v in used}
    for monomial, _ in harmful:
        if _growth(monomial, leaders) > 1:  # where there are bounds, they must stand in
            for v in [v for v, _ in monomial if reach[v] < math.inf]:
                leaders.pop(v, None)
    sums: dict[int, Size] = {}
    for v in sorted(used):
        if v not in leaders and reach[v] == math.inf and (definition := definitions.get(v)):
            logs, growths = zip(
                *(_size(*t, leaders, reach, sums) for t in definition.items()), strict=True
            )
            sums[v] = float(np.logaddexp.reduce(logs)), max(growths)  # this holds for T >= 1
    sizes = [_size(*term, leaders, reach, sums) for term in harmful]
    if any(log == math.inf or growth > 1 for log, growth in sizes):
        return {}
    constant = polynomial.coefficient(ONE)
    room = side - constant + _MARGIN * (abs(side) + abs(constant))
    log_total = _largest_log_total(room, *np.array(sizes, dtype=float).reshape(-1, 2).T)
    log_total = max(log_total, 0.0) if sums else log_total
    return {
        v: math.exp((log_total - math.log(size)) / power + _MARGIN)
        for v, (power, size) in leaders.items()
        if log_total - math.log(size) < _LARGEST_LOG
    }


def _with_parts(variables: set[int], definitions: Mapping[int, Polynomial]) -> set[int]:
    """And all that their definitions hold. A row must not cost the size of the whole model."""
    found, new = set(variables), variables
    while new:
        new = {part for v in new if v in definitions for part in definitions[v].variables()} - found
        found |= new
    return found


def _leaders(polynomial: Polynomial, lower: Floats, upper: Floats) -> Leaders:
    powers = sorted(
        (*monomial[0], abs(coefficient))
        for monomial, coefficient in polynomial.items()
        if len(monomial) == 1 and _is_nonnegative(monomial, coefficient, lower, upper)
    )
    return {v: (power, size) for v, power, size in powers if power > 1}


def _is_nonnegative(monomial: Monomial, coefficient: float, lower: Floats, upper: Floats) -> bool:
    odd = [v for v, power in monomial if power % 2]
    if any(lower[v] < 0.0 < upper[v] for v in odd):
        return False
    return (coefficient > 0) == (sum(lower[v] < 0.0 for v in odd) % 2 == 0)


def _growth(monomial: Monomial, leaders: Leaders) -> Fraction:
    return sum((Fraction(p, leaders[v][0]) for v, p in monomial if v in leaders), Fraction(0))


def _size(
    monomial: Monomial,
    coefficient: float,
    leaders: Leaders,
    reach: dict[int, float],
    sums: dict[int, Size],
) -> Size:
    leading = growth = _growth(monomial, leaders)
    log = math.log(abs(coefficient))
    for v, power in monomial:
        if v in leaders:
            share = power / leaders[v][0]
            log += share * (math.log(share / leading) - math.log(leaders[v][1]))
        elif v in sums:
            log, growth = log + power * sums[v][0], growth + power * sums[v][1]
        else:
            log += power * math.log(reach[v])
    return log + _MARGIN * (1.0 + abs(log)), growth


def _largest_log_total(room: float, logs: Floats, growths: Floats) -> float:
    """The logarithm of a value above which T <= room + sum(K * T**t) fails; inf if none is found.

    A negative room is taken as 0, which makes the right side divided by T fall as T grows.
    """

    def fails(log_total: float) -> bool:
        with np.errstate(over="ignore"):
            shares = np.exp(logs + (growths - 1.0) * log_total)
        return bool(max(room, 0.0) * math.exp(-log_total) + shares.sum() < 1.0 - _MARGIN)

    low, high = -_LARGEST_LOG, _LARGEST_LOG
    if not fails(high):
        return math.inf
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (low, middle) if fails(middle) else (middle, high)
    return high
