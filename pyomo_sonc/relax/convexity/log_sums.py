"""Logarithms of sums of exponentials, log(1 + exp(x)) among them.

For any weights w that add up to 1, Jensen's inequality gives log(sum(exp(u))) >= w . (u - log(w)).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.convexity.tangent import MARGIN, Tangent

_PARTS = 2**30  # weights are whole multiples of its inverse, so that their sums are exact


class LogSum(NamedTuple):
    column: int
    exponents: tuple[tuple[float, tuple[tuple[int, int], ...]], ...]
    """Each u, as a constant and whole multiples of columns."""

    def tangents(self, lower: list[float], point: list[float]) -> Iterator[Tangent]:
        values = [shift + sum(a * point[j] for j, a in own) for shift, own in self.exponents]
        if not all(map(math.isfinite, values)):
            return
        most = max(values)
        sizes = [math.exp(value - most) for value in values]
        total = sum(sizes)
        parts = [math.floor(size / total * _PARTS) for size in sizes]
        parts[values.index(most)] += _PARTS - sum(parts)
        entries, side = defaultdict(float, {self.column: -1.0}), 0.0
        for part, (shift, own) in zip(parts, self.exponents, strict=True):
            if weight := part / _PARTS:
                side += weight * (math.log(weight) - shift + MARGIN * (1.0 + abs(shift)))
                for j, a in own:
                    entries[j] += weight * a
        yield Tangent(entries, side)


def log_sums(problem: Problem) -> Iterator[LogSum]:
    calls, sums = problem.calls(), problem.sums()
    exponent = {k: call.argument for k, call in calls.items() if call.function == "exp"}
    for number, call in calls.items():
        inner = sums.get(call.argument)
        if call.function != "log" or inner is None or not inner.variables() <= exponent.keys():
            continue
        if min(inner.terms.values(), default=0.0) > 0.0:
            terms = ((math.log(c), tuple((exponent[v], a) for v, a in m)) for m, c in inner.items())
            yield LogSum(number, tuple(terms))
