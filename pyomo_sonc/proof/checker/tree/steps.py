"""The steps of a proof. Each leaves every point of a region in it, or in one of its halves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import ROUND_FLOOR, Decimal, DecimalException, localcontext
from typing import Any

from pyomo_sonc.proof.checker.intervals import DOWN, INFINITY, ONE, UP, ZERO, Interval
from pyomo_sonc.proof.checker.model import Refusal
from pyomo_sonc.proof.checker.tree import syntax
from pyomo_sonc.proof.checker.tree.enumeration import enumerated
from pyomo_sonc.proof.checker.tree.facts import combination
from pyomo_sonc.proof.checker.tree.functions import REALS
from pyomo_sonc.proof.checker.tree.minimisers import keep_minimisers
from pyomo_sonc.proof.checker.tree.program import EXACT, ExactProgram, ExactRow, Monomial, Terms
from pyomo_sonc.proof.checker.tree.region import NodeRanges, NoPoint


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    try:
        with localcontext(EXACT):
            yield
    except DecimalException:
        raise Refusal(f"a number grows past the limit of {EXACT.prec} digits") from None
    except RecursionError:
        raise Refusal("it is nested too deeply") from None


@contextmanager
def working_on(region: NodeRanges) -> Iterator[None]:
    region.program.work = 0
    try:
        with exact_arithmetic():
            yield
    except NoPoint:
        region.bound = INFINITY


def root(program: ExactProgram) -> NodeRanges:
    region = NodeRanges(program)
    with working_on(region):
        for symbol, values in program.bounds.items():
            region.restrict(symbol, values)
        for symbol in program.calls:
            region.evaluate(symbol)
    return region


def half(region: NodeRanges, step: list[Any], is_upper: bool) -> NodeRanges:
    """Of ["split", symbol, v]: x <= v or x >= v; for an integer, x <= v or x > v."""
    _, place, value = syntax.items(step, 3)
    symbol, value = syntax.index(place, region.program.size), syntax.number(value)
    part = region.child()
    with working_on(part):
        if is_upper and symbol in region.program.integers:
            value = value.to_integral_value(ROUND_FLOOR) + 1
        values = Interval(value, INFINITY) if is_upper else Interval(-INFINITY, value)
        if not part.is_empty:
            part.narrow(((symbol, 1),), values)
    return part


def apply(region: NodeRanges, step: list[Any]) -> None:
    if type(step[0]) is not str or step[0] not in _STEPS:
        raise Refusal(f"there is no step {syntax.shown(step[0])}")
    rule, arguments = _STEPS[step[0]]
    syntax.items(step, 1 + arguments)
    if step[0] in _FOR_GOOD and not region.is_root:
        raise Refusal(f"{step[0]!r} comes after the first split")
    if not region.is_empty:
        with working_on(region):
            rule(region, *step[1:])


def _greatest(region: NodeRanges, terms: Terms) -> dict[Monomial, Decimal]:
    return {m: c * region.range(m)[c > 0] for m, c in terms.items() if c}


def _conclude(region: NodeRanges, greatest: Decimal, weight: Decimal) -> None:
    """0 <= weight · (cutoff - objective) <= the sum <= greatest."""
    if greatest < 0:
        raise NoPoint
    if weight:
        bound = DOWN.subtract(region.program.cutoff, UP.divide(greatest, weight))
        region.bound = max(region.bound, bound)


def _narrow(region: NodeRanges, parts: Any, names: Any) -> None:
    """If a sum is not negative, each term is at least minus the greatest value of the others."""
    monomials = [syntax.monomial(name, region.program) for name in syntax.items(names)]
    terms, weight = combination(region, parts)
    greatest = _greatest(region, terms)
    unbounded = {m for m, value in greatest.items() if not value.is_finite()}
    total = sum((value for m, value in greatest.items() if m not in unbounded), ZERO)
    _conclude(region, INFINITY if unbounded else total, weight)
    for monomial in monomials:
        values = REALS
        if monomial in terms and unbounded <= {monomial}:
            c, least = terms[monomial], (ZERO if unbounded else greatest[monomial]) - total
            end = (DOWN if c > 0 else UP).divide(least, c)
            values = Interval(end, INFINITY) if c > 0 else Interval(-INFINITY, end)
        region.narrow(monomial, values)


def _enumerate(region: NodeRanges, parts: Any, order: Any) -> None:
    symbols = [syntax.index(place, region.program.size) for place in syntax.items(order)]
    terms, weight = combination(region, parts)
    greatest = _greatest(region, enumerated(region, terms, symbols))
    _conclude(region, sum(greatest.values(), ZERO), weight)


def _keep(region: NodeRanges, parts: Any, names: Any) -> None:
    """A sum becomes a row, with all but the named terms at their greatest."""
    kept = {syntax.monomial(name, region.program) for name in syntax.items(names)} - {()}
    terms, weight = combination(region, parts)
    rest = sum(_greatest(region, {m: c for m, c in terms.items() if m not in kept}).values(), ZERO)
    if not rest.is_finite():
        raise Refusal("nothing bounds a term that is not kept")
    body = {m: c for m, c in terms.items() if m in kept} | {(): rest}
    region.program.rows.append(ExactRow(body, {}, weight=weight))


def _define(region: NodeRanges, value: Any) -> None:
    """A new symbol, and the row that says what it stands for."""
    program = region.program
    body = syntax.terms(value, program) | {((program.size, 1),): -ONE}
    program.rows.append(ExactRow(body, {}, is_equation=True))
    program.size += 1


_STEPS: dict[str, tuple[Callable[..., None], int]] = {
    "narrow": (_narrow, 2),
    "enumerate": (_enumerate, 2),
    "keep": (_keep, 2),
    "define": (_define, 1),
    "minimise": (keep_minimisers, 0),
}
_FOR_GOOD = ("keep", "define", "minimise")  # what these do holds in every node
