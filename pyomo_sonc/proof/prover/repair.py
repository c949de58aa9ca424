"""Exact multipliers, for a combination whose rounding is left on columns with no bound."""

from __future__ import annotations

import math
from fractions import Fraction

from pyomo_sonc.proof.checker.tree.program import Monomial
from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.prover.journal import Combination, expansion

_MOST_WORK = 200_000  # products of fractions: about a second
_MOST_BITS = 10_000  # the checker reads 4,000 digits


def cancelling(
    region: NodeRanges, parts: Combination, monomials: set[Monomial]
) -> Combination | None:
    """Nearly the same combination, times a number, in which these monomials cancel exactly."""
    multipliers = [Fraction(repr(multiplier)) for multiplier, _ in parts]
    equations: dict[Monomial, dict[int, Fraction]] = {monomial: {} for monomial in monomials}
    for k, (_, fact) in enumerate(parts):
        for monomial, c in (expansion(region, [(1, fact)]) or {}).items():
            if monomial in equations:
                equations[monomial][k] = Fraction(c)
    pending, solved, work = [equations[m] for m in sorted(equations)], [], 0
    while pending := sorted(filter(None, pending), key=len, reverse=True):
        region.program.watch()
        equation = pending.pop()
        # The largest part of the sum needs the least change, so it keeps its sign.
        pivot = max(equation, key=lambda k: abs(equation[k]) * multipliers[k])
        solved.append((pivot, equation))
        for other in pending:
            if pivot in other:
                factor = other[pivot] / equation[pivot]
                work += len(equation)
                for k, entry in equation.items():
                    other[k] = other.get(k, 0) - factor * entry
                    if not other[k]:
                        del other[k]
        if work > _MOST_WORK:
            return None
    for pivot, equation in reversed(solved):
        rest = sum(c * multipliers[k] for k, c in equation.items() if k != pivot)
        multipliers[pivot] = -rest / equation[pivot]
    common = math.lcm(*(multiplier.denominator for multiplier in multipliers))
    if min(multipliers, default=0) < 0 or common.bit_length() > _MOST_BITS:
        return None
    return [(int(m * common), fact) for m, (_, fact) in zip(multipliers, parts, strict=True) if m]
