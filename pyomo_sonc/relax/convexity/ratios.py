"""Columns that are at least a ratio of powers, concave in its numerator and convex in the rest.

The size u in `load <= k * u * rate` is one. So is a cost u**0.6 of such a size, or of a quotient.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_sonc.algebra.intervals import ROUNDING
from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.rows import row_entries
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.support.deadline import watched

NO_SWITCH = -1
_EXPONENTS = 1e-2, 50.0  # beyond these sizes they, or their inverses, multiply the rounding
_MOST_PROBED = 4_000_000  # binaries times columns: a tenth of a second


class Excess(NamedTuple):
    """By how much a row's left side may pass its right."""

    always: float = 0.0
    switch: int = NO_SWITCH
    value: int = 0
    switched: float = 0.0
    """The smaller amount that holds where the binary `switch` has the `value`."""


class Ratio(NamedTuple):
    """column + slack >= exp(log_scale) * (numerator - excess)**power / prod(divisor**exponent).

    It holds where no divisor is negative, and the numerator is above its excess.
    """

    column: int
    numerator: int
    power: float
    divisors: dict[int, float]
    log_scale: float = 0.0
    excess: Excess = Excess()
    slack: float = 0.0
    is_load: bool = False
    """Whether the numerator comes from a row, and so may be negative."""

    def has_distinct_columns(self) -> bool:
        return len({self.column, self.numerator, *self.divisors}) == 2 + len(self.divisors)


class _Link(NamedTuple):
    """small <= factor * large + excess, in columns."""

    small: int
    large: int
    factor: float
    excess: Excess


def ratios(lifted: LiftedProblem) -> list[Ratio]:
    calls = lifted.problem.calls().items()
    powers = {j: (call.argument, call.parameter) for j, call in calls if call.function == "power"}
    concave = {base: (j, p) for j, (base, p) in powers.items() if _EXPONENTS[0] <= p < 1.0}
    monomials, count = lifted.columns.monomials, lifted.columns.variables
    quotients, products = {}, {}
    for j in watched(range(count, len(monomials))):
        exponents = _exponents(monomials[j], powers)
        rising = [v for v, a in exponents.items() if a > 0.0]
        if len(rising) == len(exponents) > 1:
            products[j] = exponents
        elif len(rising) == 1 < len(exponents):
            power = exponents.pop(rising[0])
            quotients[j] = Ratio(j, rising[0], power, {v: -a for v, a in exponents.items()})
    # A linear numerator is left to the quotient's cleared product, which branches better.
    found = [ratio for ratio in quotients.values() if ratio.power < 1.0]
    probes = _Probes(lifted)
    for small, large, factor, excess in _links(lifted) if quotients or products else ():
        if small in quotients and large in concave and excess.always < math.inf:
            own, (cost, p) = quotients[small], concave[large]
            divisors = {v: p * a for v, a in own.divisors.items()}
            slack = (max(excess.always, 0.0) / factor) ** p  # a concave power is subadditive
            log_scale = -p * math.log(factor)
            found.append(
                Ratio(cost, own.numerator, p * own.power, divisors, log_scale, slack=slack)
            )
        elif small < count and large in products:
            exponents = products[large]
            limit = probes.limited(excess, small)
            for u in [u for u in exponents if u in concave] or exponents:
                cost, p = concave.get(u, (u, 1.0))
                p /= exponents[u]
                divisors = {v: p * a for v, a in exponents.items() if v != u}
                log_scale = -p * math.log(factor)
                found.append(Ratio(cost, small, p, divisors, log_scale, limit, is_load=True))
    return [ratio for ratio in found if ratio.power <= 1.0 and ratio.has_distinct_columns()]


def _exponents(monomial: Monomial, powers: dict[int, tuple[int, float]]) -> dict[int, float]:
    """Of the bases of its real powers, wherever those are not negative. Empty if any is extreme."""
    exponents: dict[int, float] = defaultdict(float)
    for v, whole in monomial:
        exponent = float(whole)
        while v in powers:
            v, exponent = powers[v][0], exponent * powers[v][1]
        exponents[v] += exponent
    is_moderate = all(_EXPONENTS[0] <= abs(a) <= _EXPONENTS[1] for a in exponents.values())
    return dict(exponents) if is_moderate else {}


def _links(lifted: LiftedProblem) -> Iterator[_Link]:
    """The rows of two columns and at most one binary, with their margins."""
    rows, binaries = lifted.rows, lifted.problem.binaries()
    for row in watched(lifted.stated_rows):
        if not 2 <= rows.start[row + 1] - rows.start[row] <= 3:
            continue
        entries = row_entries(rows, row)
        switch = min(binaries & entries.keys(), default=NO_SWITCH)
        big_m = entries.pop(switch, 0.0)
        if len(entries) != 2 or not -math.inf < math.prod(entries.values()) < 0.0:
            continue
        margin = float(lifted.margins[row]) if row < len(lifted.margins) else 0.0
        for sign, side in ((1.0, float(rows.upper[row])), (-1.0, -float(rows.lower[row]))):
            (b, large), (a, small) = sorted((sign * c, j) for j, c in entries.items())
            room = margin + 4.0 * ROUNDING * (abs(side) + abs(big_m))
            limits = [(side - sign * big_m * value + room) / a for value in (0, 1)]
            value = int(limits[1] < limits[0])
            if math.isfinite(limits[value]) and 0.0 < -b / a < math.inf:
                excess = Excess(limits[1 - value], switch, value, limits[value])
                yield _Link(small, large, -b / a, excess)


class _Probes:
    """Upper ends of the columns with a binary fixed."""

    def __init__(self, lifted: LiftedProblem) -> None:
        self._lifted, self._left = lifted, _MOST_PROBED

    def limited(self, excess: Excess, load: int) -> Excess:
        """A unit that is switched off mostly has no load, and then its row needs no big M."""
        lifted = self._lifted
        if excess.switch == NO_SWITCH or self._left < 0:
            return excess
        self._left -= len(lifted.columns)
        lower, upper = lifted.ranges(lifted.problem.box.lower, lifted.problem.box.upper)
        lower[excess.switch] = upper[excess.switch] = 1 - excess.value
        most = float(upper[load]) if lifted.propagate(lower, upper, math.inf) else -math.inf
        return excess._replace(always=min(excess.always, max(most, excess.switched)))
