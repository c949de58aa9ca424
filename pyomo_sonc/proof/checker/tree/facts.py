"""Polynomials that are not negative at any point of a region. Each function here is one rule."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from pyomo_sonc.proof.checker.intervals import DOWN, INFINITY, ONE, ZERO, Interval
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree import minimisers, syntax
from pyomo_sonc.proof.checker.tree.functions import (
    ExactFunction,
    WholePower,
    exactly,
    log_of,
    logarithm,
)
from pyomo_sonc.proof.checker.tree.program import Coordinates, ExactRow, Terms, size_of
from pyomo_sonc.proof.checker.tree.region import NodeRanges


def combination(region: NodeRanges, record: Any) -> tuple[Terms, Decimal]:
    """A sum of facts times multipliers, and the weight that the cutoff has in it."""
    total: Terms = {}
    weight = ZERO
    for part in syntax.items(record):
        multiplier, source = syntax.items(part, 2)
        if syntax.number(multiplier) < 0:
            raise Refusal("a multiplier is negative")
        terms = fact(region, source)
        digits = len(str(multiplier)) + abs(multiplier.adjusted())
        region.program.charge(size_of(terms) + len(terms) * (digits // 500))
        for monomial, coefficient in terms.items():
            total[monomial] = total.get(monomial, ZERO) + multiplier * coefficient
        if source[0] == "row":
            weight += multiplier * _listed(region, source[1]).weight
    return {m: c for m, c in total.items() if c}, weight


def fact(region: NodeRanges, record: Any) -> Terms:
    if not syntax.items(record) or type(record[0]) is not str or record[0] not in _RULES:
        raise Refusal(f"there is no rule {syntax.shown(record[0] if record else '')}")
    rule, arguments = _RULES[record[0]]
    return rule(region, *syntax.items(record, 1 + arguments)[1:])


def _listed(region: NodeRanges, place: Any) -> ExactRow:
    return region.program.rows[syntax.index(place, len(region.program.rows))]


def _row(region: NodeRanges, place: Any, sign: Any) -> Terms:
    if not region.applies(_listed(region, place).guard):
        raise Refusal(f"row {place} is in a disjunct that need not be selected")
    return _body(region, place, sign)


def _guarded(region: NodeRanges, place: Any, sign: Any) -> Terms:
    """Where the row does not apply, the product of its indicators is 0."""
    guard = tuple((symbol, 1) for symbol in sorted(set(_listed(region, place).guard)))
    return region.program.times({guard: ONE}, _body(region, place, sign))


def _body(region: NodeRanges, place: Any, sign: Any) -> Terms:
    row = _listed(region, place)
    if syntax.sign(sign) < 0 and not row.is_equation:
        raise Refusal(f"row {place} is not an equation")
    return _at_best(region, row, sign)


def _at_best(region: NodeRanges, row: ExactRow, sign: Decimal) -> Terms:
    """sign · body, plus at least doubt · |m| for each doubtful coefficient."""
    terms = {m: sign * c for m, c in row.body.items()}
    for monomial, doubt in row.doubts.items():
        low, high = values = region.range(monomial)
        if low >= ZERO or high <= ZERO:
            above = [(monomial, ONE if low >= ZERO else -ONE)]
        elif values.magnitude().high.is_finite():
            above = [((), values.magnitude().high)]
        else:  # |a·b| <= a² + b²
            parts = monomial[:-1], monomial[-1:]
            above = [(region.program.product(part, part), ONE) for part in parts]
        for m, c in above:
            terms[m] = terms.get(m, ZERO) + doubt * c
    return terms


def _slope(region: NodeRanges, place: Any, move: Any, sign: Any) -> Terms:
    if move not in ("scale", "shift"):
        raise Refusal(f"there is no move {syntax.shown(move)}")
    symbol = syntax.index(place, region.program.size)
    row = minimisers.slope(region, symbol, move == "scale", syntax.sign(sign))
    return _at_best(region, row, ONE)


def _multiple(region: NodeRanges, place: Any, factor: Any) -> Terms:
    """0 times anything is 0."""
    row = _listed(region, place)
    if not row.is_equation or row.doubts:
        raise Refusal(f"row {place} is not an exact equation")
    return region.program.times(_row(region, place, ONE), syntax.terms(factor, region.program))


def _bound(region: NodeRanges, text: Any, sign: Any) -> Terms:
    """m - lower for the sign 1, and upper - m for -1."""
    monomial = syntax.monomial(text, region.program)
    end = _finite(region.range(monomial)[syntax.sign(sign) < 0])
    return {monomial: sign, (): -sign * end} if monomial else {}


def _product(region: NodeRanges, left: Any, right: Any) -> Terms:
    return region.program.times(fact(region, left), fact(region, right))


def _sum(region: NodeRanges, parts: Any) -> Terms:
    return combination(region, parts)[0]


def _square(region: NodeRanges, root: Any) -> Terms:
    terms = syntax.terms(root, region.program)
    return region.program.times(terms, terms)


def _line(region: NodeRanges, text: Any, sign: Any, slope: Any, anchor: Any) -> Terms:
    """sign · f(x) - slope · x, less its least value. f is a call or a whole power."""
    monomial = syntax.monomial(text, region.program)
    symbol, power = monomial[0] if len(monomial) == 1 else (-1, 1)
    if power > 1:
        function: ExactFunction = WholePower(power)
    elif symbol in region.program.calls and region.has_value(symbol):
        function, symbol, _ = region.program.calls[symbol]
    else:
        raise Refusal(f"{text!r} is neither a power nor a call that is sure to have a value")
    low, high = region.of(symbol)
    pieces = [(1, Interval(max(low, ZERO), high))] if high > ZERO or low >= ZERO else []
    pieces += [(-1, Interval(low, min(high, ZERO)))] if low < ZERO else []
    line = syntax.sign(sign), syntax.number(slope), syntax.number(anchor)
    least = min(_least(function, side, piece, *line) for side, piece in pieces)
    return {monomial: sign, ((symbol, 1),): -slope, (): -_finite(least)}


def _least(
    function: ExactFunction, side: int, piece: Interval, sign: int, slope: Decimal, anchor: Decimal
) -> Decimal:
    """A convex function is above its tangent, and a concave one is least at an end."""

    def signed(values: Interval) -> Interval:
        return values if sign > 0 else values.negated()

    def at(x: Decimal) -> Decimal:
        return DOWN.subtract(signed(function.image(exactly(x))).low, slope * x)

    if sign * function.curvature(side) < 0:
        return min(at(end) if end.is_finite() else -INFINITY for end in piece)
    x = min(max(anchor, piece.low), piece.high)
    tilt = signed(function.slope(exactly(x), side)).plus(exactly(-slope))
    return DOWN.add(at(x), tilt.times(piece.plus(exactly(-x))).low)


def _circuit(region: NodeRanges, text: Any, coefficient: Any, cover: Any) -> Terms:
    """Σ c·m - t·target, by the AM/GM inequality with weights w that sum to W.

    It holds if each c·m >= 0, and W log |t·target| - Σ w log |m| <= Σ w log (|c| W / w) throughout.
    """
    program = region.program
    target = syntax.monomial(text, program)
    terms = {target: -syntax.number(coefficient)}
    members, total, room = [], ZERO, ZERO
    for member in syntax.items(cover):
        name, c, weight = syntax.items(member, 3)
        monomial = syntax.monomial(name, program)
        low, high = region.range(monomial)
        if not syntax.number(c) or syntax.number(weight) < 0 or (low < 0 if c > 0 else high > 0):
            raise Refusal(f"a circuit's term in {name!r}, or its weight, may be negative")
        terms[monomial] = terms.get(monomial, ZERO) + c
        if weight:
            members.append((monomial, -weight))
            total += weight
            room += weight * log_of(DOWN.divide(abs(c), weight)).low
    if not (total and coefficient):
        raise Refusal("a circuit has no weights, or a coefficient of 0")
    room += total * log_of(DOWN.divide(total, abs(coefficient))).low
    residual: Coordinates = {}
    for monomial, weight in [(target, total), *members]:
        coordinates, calls = program.logarithm(monomial)
        if not all(map(region.has_value, calls)):
            raise Refusal("a circuit holds a power that need not have a value")
        for key, value in coordinates.items():
            residual[key] = residual.get(key, ZERO) + weight * value
    for (is_logarithm, monomial), value in residual.items():
        if value:
            values = region.range(monomial)
            values = logarithm(values.magnitude()) if is_logarithm else values
            room -= value * _finite(values[value > 0])
    if not room >= 0:
        raise Refusal(f"the circuit for {text!r} does not hold")
    return terms


def _finite(value: Decimal) -> Decimal:
    if not value.is_finite():
        raise Refusal("a rule needs a finite bound that the node lacks")
    return value


_RULES: dict[str, tuple[Callable[..., Terms], int]] = {
    "row": (_row, 2),
    "guarded": (_guarded, 2),
    "multiple": (_multiple, 2),
    "bound": (_bound, 2),
    "product": (_product, 2),
    "sum": (_sum, 1),
    "square": (_square, 1),
    "line": (_line, 4),
    "circuit": (_circuit, 3),
    "slope": (_slope, 3),
}
