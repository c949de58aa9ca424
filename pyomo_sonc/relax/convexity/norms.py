"""Norms (sum(c * |x|**p)) ** (1 / p). A Euclidean one with a tip is left to the cones.

With v = c**(1 / p) * x, Hoelder's inequality gives norm >= g . v wherever the dual norm of g is
at most 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_sonc.algebra.polynomial import ONE
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.convexity.tangent import LARGEST_LOG, MARGIN, Tangent

_HIGHEST_POWER = 100.0  # a power multiplies the rounding of its base
_ROUNDED = 1e-15  # what p * (1 / p) may differ from 1 by


class Norm(NamedTuple):
    column: int
    power: float
    parts: tuple[tuple[int, float], ...]
    """Each x, and its c**(1 / p)."""
    constant: float
    """The entry of v that the sum's constant stands for."""

    def tangents(self, lower: list[float], point: list[float]) -> Iterator[Tangent]:
        if self.power % 2 and any(lower[j] < 0.0 for j, _ in self.parts):
            return
        values = [self.constant, *(weight * point[j] for j, weight in self.parts)]
        most = max(map(abs, values))
        if not (most > 0.0 and abs(math.log(most)) < LARGEST_LOG):
            return
        total = sum(abs(value / most) ** self.power for value in values)
        scale = (1.0 - MARGIN) * total ** (1.0 / self.power - 1.0)
        first, *slopes = (
            math.copysign(scale * abs(v / most) ** (self.power - 1), v) for v in values
        )
        entries = {j: g * weight for (j, weight), g in zip(self.parts, slopes, strict=True)}
        yield Tangent(entries | {self.column: -1.0}, -first * self.constant)


def norms(problem: Problem) -> Iterator[Norm]:
    sums = problem.sums()
    powers = {k: call for k, call in problem.calls().items() if call.function == "power"}
    for number, call in powers.items():
        inner = sums.get(call.argument)
        if inner is None or len(inner) < 2 or min(inner.terms.values()) <= 0.0:
            continue
        is_cone = call.parameter == 0.5 and not inner.coefficient(ONE)
        if is_cone or not 1.0 / _HIGHEST_POWER <= call.parameter < 1.0:
            continue
        parts, exponents = {}, set()
        for monomial, coefficient in inner.without_constant().items():
            (v, whole), *others = monomial
            v, own = (powers[v].argument, powers[v].parameter) if v in powers else (v, 1.0)
            is_plain = not others and v not in parts and (whole == 1 or own == 1.0)
            exponents.add(own * whole if is_plain else 0.0)
            parts[v] = coefficient**call.parameter
        if len(exponents) == 1 and abs((power := exponents.pop()) * call.parameter - 1) < _ROUNDED:
            yield Norm(
                number, power, tuple(parts.items()), inner.coefficient(ONE) ** call.parameter
            )
