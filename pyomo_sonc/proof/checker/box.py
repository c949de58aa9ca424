"""What holds at every feasible point: a certificate's box, and which variables are not 0."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import accumulate

from pyomo_sonc.proof.checker.intervals import ZERO, Interval, Ranges, log_of_base
from pyomo_sonc.proof.checker.model import (
    ExactConstraint,
    ExactModel,
    ExactPolynomial,
    Powers,
    Refusal,
    Sides,
    add_multiple,
)

# Stored certificates rely on this many passes, so it may grow but never shrink.
_PASSES = 3


def checked_box(model: ExactModel, claimed: Mapping[str, Sides]) -> dict[str, Interval]:
    """The claimed ranges, and the model's own for variables that have none."""
    own = {name: Interval.between(sides) for name, sides in model.bounds.items()}
    box = own | {name: Interval.between(sides) for name, sides in claimed.items()}
    for passes in range(_PASSES + 1):
        narrower = [n for n in claimed if box[n].low > own[n].low or box[n].high < own[n].high]
        # A model with no feasible point has none outside the box either.
        if not narrower or any(low > high for low, high in own.values()):
            break
        if passes == _PASSES:
            name = narrower[0]
            raise Refusal(
                f"the certificate keeps {name!r} in {_text(box[name])}, "
                f"but the model allows {_text(own[name])}"
            )
        own = _propagated(model, own)
    for name, (low, high) in box.items():
        if low > high:
            raise Refusal(f"the range of {name!r} is empty")
    return box


def _text(interval: Interval) -> str:
    return f"[{float(interval.low)!r}, {float(interval.high)!r}]"


def _propagated(model: ExactModel, box: dict[str, Interval]) -> dict[str, Interval]:
    tighter, ranges = dict(box), Ranges(box, model.exponentials)
    for constraint in model.constraints.values():
        for name, (low, high) in _implied_ranges(model, constraint, ranges):
            tighter[name] = Interval(max(tighter[name].low, low), min(tighter[name].high, high))
    return tighter


def _implied_ranges(
    model: ExactModel, constraint: ExactConstraint, ranges: Ranges
) -> Iterator[tuple[str, Interval]]:
    """Each term c · x^k lies between the sides less the other terms."""
    terms = list(constraint.body.items())
    less = [Interval.around(-c).times(ranges(powers)) for powers, c in terms]
    before = accumulate(less, Interval.plus, initial=Interval.between(constraint.sides))
    after = list(accumulate(reversed(less), Interval.plus, initial=Interval(ZERO, ZERO)))[-2::-1]
    for (powers, c), left, right in zip(terms, before, after, strict=False):
        varying, constant = model.split(powers)
        if len(varying) != 1:
            continue
        name, power = varying[0]
        values = left.plus(right).times(Interval.around(1 / c)).times(ranges(constant).inverse())
        positive = Interval(max(values.low, ZERO), max(values.high, ZERO))
        if name in model.exponentials:
            base, variable = model.exponentials[name]
            rate = log_of_base(base).times(Interval.around(power))
            yield variable or "", positive.log().times(rate.inverse())
        elif power > 0 and power.denominator == 1:
            yield name, solutions(values, int(power), ranges.box[name])
        elif ranges.is_nonnegative(varying):
            yield name, positive.log().times(Interval.around(Fraction(1) / power)).exp()


def solutions(values: Interval, power: int, current: Interval) -> Interval:
    """Holds each x of the current range whose power is among the values."""
    if power % 2:
        return values.root(power)
    positive = Interval(max(values.low, ZERO), max(values.high, ZERO)).root(power)
    negative = positive.negated()
    return Interval(
        positive.low if current.low > negative.high else negative.low,
        negative.high if current.high < positive.low else positive.high,
    )


def never_zero(model: ExactModel, ranges: Ranges) -> set[str]:
    """Those kept from 0 by a pole or the box, or by a term that must outweigh a positive one."""
    found = {*model.poles, *model.exponentials}
    found |= {name for name, values in ranges.box.items() if values.magnitude().low > ZERO}
    implications: list[tuple[Powers, Powers]] = []
    for constraint in model.constraints.values():
        for sign, side in zip((-1, 1), constraint.sides, strict=True):
            if side is None or not all(map(ranges.is_nonnegative, constraint.body)):
                continue
            excess: ExactPolynomial = (
                {(): -sign * side} if side else {}
            )  # at most 0, with the body added
            add_multiple(excess, sign, constraint.body)
            negative = [powers for powers, c in excess.items() if c < 0]
            if len(negative) == 1:
                implications += [(m, negative[0]) for m, c in excess.items() if c > 0]
    while more := {
        name
        for given, then in implications
        for name, _ in then
        if name not in found and found.issuperset(dict(given))
    }:
        found |= more
    return found
