"""Ranges from a row whose highest powers outgrow its other terms.

Let S be the sum of the leading terms in a term's variables. By the AM/GM inequality that term is at
most K · S^t, which is below its tangent at any level of S. Each such tangent is a circuit, and at
a high level they use up only a part of each leading term. The rest of it is then bounded.
"""

from __future__ import annotations

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pyomo_sonc.proof.checker.tree.program import Coordinates, Monomial, Terms
from pyomo_sonc.proof.checker.tree.region import NodeRanges, NoPoint
from pyomo_sonc.proof.checker.tree.steps import exact_arithmetic
from pyomo_sonc.proof.prover.journal import Combination, Fact, Journal, expansion, text_of

_LOG_LEVELS = np.concatenate((np.arange(-10, 20, 0.25), np.geomspace(20, 600, 60)))
_ROOM = 1e-9  # in the logarithm of each circuit's number

_Direction = tuple[Any, bool]
"""A coordinate, and whether its exponent is positive."""


class _Leader(NamedTuple):
    monomial: Monomial
    coefficient: Decimal
    exponent: Decimal


class _Harm(NamedTuple):
    """A term that is at most exp(log_size) · S^(the sum of the weights)."""

    monomial: Monomial
    coefficient: Decimal
    weights: dict[_Direction, Fraction]
    log_size: float
    greatest: float


def narrow_by_leading_terms(journal: Journal, region: NodeRanges, row: Fact) -> None:
    terms = expansion(region, [(1, row)]) or {}
    try:
        with exact_arithmetic():
            step = _step(region, row, terms)
    except (NoPoint, OverflowError):
        return
    if step:
        journal.take(region, "narrow", *step)


def _step(region: NodeRanges, row: Fact, terms: Terms) -> tuple[Combination, list[str]] | None:
    greatest = {m: c * region.range(m)[c > 0] for m, c in terms.items()}
    logarithms = {m: region.program.logarithm(m)[0] for m in terms}
    leaders: dict[_Direction, _Leader] = {}
    for monomial, coordinates in logarithms.items():
        if len(coordinates) == 1 and greatest[monomial] <= 0:
            ((key, exponent),) = coordinates.items()
            rival = leaders.get((key, exponent > 0))
            if exponent and (rival is None or abs(exponent) > abs(rival.exponent)):
                leaders[key, exponent > 0] = _Leader(monomial, terms[monomial], exponent)
    harms, room = [], 0.0
    for m in terms if leaders else ():
        harm = None
        if m and greatest[m] > 0:
            harm = _harm(region, m, terms[m], logarithms[m], leaders, float(greatest[m]))
        harms += [harm] if harm else []
        room += 0.0 if harm else float(greatest[m])
    if not harms or room == math.inf:
        return None
    growth = np.array([[float(sum(harm.weights.values()))] for harm in harms])
    sizes = np.exp(np.array([[harm.log_size] for harm in harms]) + growth * _LOG_LEVELS)
    slopes, constants = sizes * growth / np.exp(_LOG_LEVELS), sizes * (1 - growth)
    own = np.array([[harm.greatest] for harm in harms])
    is_used = constants < own
    holds = np.array([[direction in harm.weights for harm in harms] for direction in leaders])
    left = 1 - (holds @ np.where(is_used, slopes, 0.0)).max(axis=0)
    limits = (max(room, 0.0) + np.minimum(constants, own).sum(axis=0)) / left
    limits[~((left > 1e-6) & (limits < np.inf))] = np.inf
    level = int(np.argmin(limits))
    if limits[level] == np.inf:
        return None
    parts: Combination = [(1, row)]
    for k in np.flatnonzero(is_used[:, level]).tolist():
        circuit = _circuit(harms[k], leaders, float(slopes[k, level]), float(constants[k, level]))
        parts.append((abs(harms[k].coefficient), circuit))
    return parts, [text_of(leader.monomial) for leader in leaders.values()]


def _harm(
    region: NodeRanges,
    monomial: Monomial,
    coefficient: Decimal,
    coordinates: Coordinates,
    leaders: dict[_Direction, _Leader],
    greatest: float,
) -> _Harm | None:
    ends, weights = {}, {}
    for key, exponent in coordinates.items():
        is_logarithm, inner = key
        values = region.range(inner)
        end = float((values.magnitude() if is_logarithm else values)[exponent > 0])
        end = (math.log(end) if end else -math.inf) if is_logarithm else end
        ends[key, exponent > 0] = float(exponent) * end if exponent else 0.0
        if exponent and (leader := leaders.get((key, exponent > 0))):
            weights[key, exponent > 0] = Fraction(exponent) / Fraction(leader.exponent)
    if sum(weights.values()) > 1:  # where there are bounds, they must stand in
        weights = {d: weight for d, weight in weights.items() if ends[d] == math.inf}
    growth = sum(weights.values())
    log_size = _log(coefficient) + _ROOM + sum(end for d, end in ends.items() if d not in weights)
    for direction, weight in weights.items():
        log_size += weight * (math.log(weight / growth) - _log(leaders[direction].coefficient))
    if not (0 < growth <= 1 and math.isfinite(log_size)):
        return None
    return _Harm(monomial, coefficient, weights, log_size, greatest)


def _circuit(
    harm: _Harm, leaders: dict[_Direction, _Leader], slope: float, constant: float
) -> Fact:
    size = abs(float(harm.coefficient))
    whole = math.lcm(*(weight.denominator for weight in harm.weights.values()))
    cover = [
        (
            text_of(leaders[d].monomial),
            -float(leaders[d].coefficient) * slope / size,
            int(w * whole),
        )
        for d, w in harm.weights.items()
    ]
    if rest := whole - sum(weight for _, _, weight in cover):
        cover.append(("", constant / size, rest))
    return "circuit", text_of(harm.monomial), 1 if harm.coefficient > 0 else -1, cover


def _log(number: Decimal) -> float:
    return math.log(abs(float(number)) or math.ulp(0.0))
