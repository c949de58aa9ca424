"""First-order conditions: at a minimiser, no feasible move lowers the objective.

A move scales one variable by e^ε or shifts it by ε. It multiplies a monomial by e^(a·ε), where a is
that variable's coefficient in the monomial's logarithm, so the derivative has no new monomials.
"""

from __future__ import annotations

from decimal import Decimal

from pyomo_sonc.proof.checker.intervals import ZERO
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree.functions import REALS
from pyomo_sonc.proof.checker.tree.program import ExactRow, Monomial
from pyomo_sonc.proof.checker.tree.region import NodeRanges


def keep_minimisers(region: NodeRanges) -> None:
    """From here on, the points of a region are those that minimise over the bounded variables.

    Hold the other variables of any point fixed. What is left of the root is compact, and each
    function is continuous there, so some such minimiser is at least as good as that point.
    """
    program = region.program
    if program.movable is not None or program.objective is None:
        raise Refusal("minimisers are chosen twice, or without a cutoff")
    for function, argument, _ in program.calls.values():
        low, high = region.of(argument)
        is_near_edge = low <= function.domain.low and function.domain != REALS
        if is_near_edge or (function.excludes_zero and low <= ZERO <= high):
            raise Refusal("an argument may reach the edge of its function's domain")
    bounded = {s for s in program.bounds if all(end.is_finite() for end in region.of(s))}
    program.movable = bounded - program.integers


def slope(region: NodeRanges, symbol: int, is_scaled: bool, sign: int) -> ExactRow:
    """The objective's derivative along a move that no bound and no constraint can block."""
    program = region.program
    if program.objective is None or symbol not in (program.movable or ()):
        raise Refusal(f"the points need not minimise over symbol {symbol}")
    (low, high), (least, most) = region.of(symbol), program.bounds[symbol]
    rises = (most > ZERO if sign > 0 else most < ZERO) if is_scaled else sign > 0
    falls = (least < ZERO if sign > 0 else least > ZERO) if is_scaled else sign < 0
    if (rises and high >= most) or (falls and low <= least):
        raise Refusal(f"a bound may block the move of symbol {symbol}")
    key = is_scaled, ((symbol, 1),)
    for row in program.constraints_on(symbol):
        if not _is_slack(region, row) and not _gains(region, row, key, sign):
            raise Refusal(f"a constraint may block the move of symbol {symbol}")
    body, doubts = program.objective.body, program.objective.doubts
    rates = {m: _rate(region, m, key) for m in (*body, *doubts)}
    return ExactRow(
        {m: -sign * rates[m] * c for m, c in body.items() if rates[m]},
        {m: abs(rates[m]) * doubt for m, doubt in doubts.items() if rates[m]},
    )


def _rate(region: NodeRanges, monomial: Monomial, key: tuple[bool, Monomial]) -> Decimal:
    program, ((symbol, _),) = region.program, key[1]
    if not program.depends(monomial, symbol):
        return ZERO
    coordinates = program.logarithm(monomial)[0]
    if any(other != key and program.depends(other[1], symbol) for other in coordinates):
        raise Refusal(f"a term does not change in proportion as symbol {symbol} moves")
    return coordinates.get(key, ZERO)


def _is_slack(region: NodeRanges, row: ExactRow) -> bool:
    if any(not region.of(symbol).high for symbol in row.guard):
        return True
    least = sum((c * region.range(m)[c < 0] for m, c in row.body.items() if c), ZERO)
    least -= sum((d * region.range(m).magnitude().high for m, d in row.doubts.items()), ZERO)
    return least > 0 and not row.is_equation


def _gains(region: NodeRanges, row: ExactRow, key: tuple[bool, Monomial], sign: int) -> bool:
    """Whether the move lowers none of the row's terms."""
    for monomial in (*row.body, *row.doubts):
        if rate := sign * _rate(region, monomial, key):
            c, (low, high) = row.body.get(monomial, ZERO), region.range(monomial)
            is_sure = abs(c) > row.doubts.get(monomial, ZERO) and not row.is_equation
            if not (is_sure and (low >= ZERO if rate * c > 0 else high <= ZERO)):
                return False
    return True
