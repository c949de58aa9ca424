"""Check that a certificate's box holds every feasible point."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import accumulate

from pyomo_sonc.errors import CertificateError
from pyomo_sonc.proof.checker.intervals import ZERO, Interval, monomial_range
from pyomo_sonc.proof.checker.model import ExactConstraint, ExactModel, Sides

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
            raise CertificateError(
                f"the certificate keeps {name!r} in {_text(box[name])}, "
                f"but the model allows {_text(own[name])}"
            )
        own = _propagated(model, own)
    for name, (low, high) in box.items():
        if low > high:
            raise CertificateError(f"the range of {name!r} is empty")
    return box


def _text(interval: Interval) -> str:
    return f"[{float(interval.low)!r}, {float(interval.high)!r}]"


def _propagated(model: ExactModel, box: dict[str, Interval]) -> dict[str, Interval]:
    tighter = dict(box)
    for constraint in model.constraints.values():
        for name, (low, high) in _implied_ranges(constraint, box):
            tighter[name] = Interval(max(tighter[name].low, low), min(tighter[name].high, high))
    return tighter


def _implied_ranges(
    constraint: ExactConstraint, box: dict[str, Interval]
) -> Iterator[tuple[str, Interval]]:
    """Each term c · x^k lies between the sides less the other terms."""
    terms = list(constraint.body.items())
    less = [Interval.around(-c).times(monomial_range(powers, box)) for powers, c in terms]
    before = accumulate(less, Interval.plus, initial=Interval.between(constraint.sides))
    after = list(accumulate(reversed(less), Interval.plus, initial=Interval(ZERO, ZERO)))[-2::-1]
    for (powers, c), left, right in zip(terms, before, after, strict=False):
        if len(powers) == 1:
            name, power = powers[0]
            values = left.plus(right).times(Interval.around(Fraction(1) / c))
            yield name, _solutions(values, power, box[name])


def _solutions(values: Interval, power: int, current: Interval) -> Interval:
    """Holds each x of the current range whose power is among the values."""
    if power % 2:
        return values.root(power)
    positive = Interval(max(values.low, ZERO), max(values.high, ZERO)).root(power)
    negative = positive.negated()
    return Interval(
        positive.low if current.low > negative.high else negative.low,
        negative.high if current.high < positive.low else positive.high,
    )
