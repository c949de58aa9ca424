"""The rules of composition, on what is known of an expression's range and curvature."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sonc.algebra.call import Call

_ROUNDING = 1e-13  # exponents such as 0.1 and 0.9 add up to 1 only on paper


@dataclass(frozen=True)
class Shape:
    """What holds for an expression e on a convex set that has every point where e has a value.

    |e|**p / p is convex for p from `convex_power` up, and concave for p up to `concave_power`;
    p = 0 stands for log |e|. One pair of numbers thus covers norms (the sum under the root has
    p = 1/2), log-sum-exp (p = 0), geometric means, monomials and quadratic over linear.
    """

    low: float = -math.inf
    high: float = math.inf
    is_convex: bool = False
    is_concave: bool = False
    convex_power: float = math.inf
    concave_power: float = -math.inf

    def completed(self) -> Shape:
        """With what follows for |e| from e, and back, where e has one sign."""
        if self.low < 0 < self.high:
            is_affine = self.is_convex and self.is_concave
            return replace(self, convex_power=min(self.convex_power, 1.0)) if is_affine else self
        if self.low < 0:
            return self.scaled(-1.0).completed().scaled(-1.0)
        convex = min(self.convex_power, 1.0 if self.is_convex else math.inf)
        concave = max(self.concave_power, 1.0 if self.is_concave else -math.inf)
        is_convex, is_concave = convex <= 1 + _ROUNDING, concave >= 1 - _ROUNDING
        return Shape(self.low, self.high, is_convex, is_concave, convex, concave)

    def scaled(self, factor: float) -> Shape:
        low, high = sorted((_times(factor, self.low), _times(factor, self.high)))
        sides = (self.is_convex, self.is_concave)[:: 1 if factor > 0 else -1]
        return Shape(low, high, sides[0], sides[1], self.convex_power, self.concave_power)


def constant(value: float) -> Shape:
    return Shape(value, value, True, True, -math.inf, math.inf)


def affine(low: float, high: float) -> Shape:
    return Shape(low, high, True, True).completed()


def total(terms: Sequence[Shape]) -> Shape:
    terms = [t for t in terms if t != constant(0.0)] or [constant(0.0)]
    if len(terms) == 1:
        return terms[0].completed()
    # An end that has overflowed must not cancel one that is infinite.
    low = sum(t.low if t.low < math.inf else 0.0 for t in terms)
    high = sum(t.high if t.high > -math.inf else 0.0 for t in terms)
    shape = Shape(low, high, all(t.is_convex for t in terms), all(t.is_concave for t in terms))
    if all(t.low >= 0 for t in terms) or all(t.high <= 0 for t in terms):  # Minkowski's inequality
        convex = max(t.convex_power for t in terms)
        concave = min(t.concave_power for t in terms)
        shape = replace(shape, convex_power=convex) if convex <= 1 else shape
        shape = replace(shape, concave_power=concave) if concave >= 1 else shape
    return shape.completed()


def product(left: Shape, right: Shape) -> Shape:
    ends = [_times(a, b) for a in (left.low, left.high) for b in (right.low, right.high)]
    convex = -_concave_power(-left.convex_power, -right.convex_power)
    concave = _concave_power(left.concave_power, right.concave_power)
    return Shape(min(ends), max(ends), False, False, convex, concave).completed()


def power(base: Shape, exponent: float) -> Shape:
    if exponent == 0:
        return Shape(1.0, 1.0)
    call = Call("power", 0, exponent)
    image, inside = _image(call, base), _within_domain(call, base)
    if inside is None or (exponent < 0 and inside.low < 0 < inside.high):
        return image
    powers = (inside.convex_power / exponent, inside.concave_power / exponent)
    convex, concave = powers if exponent > 0 else powers[::-1]
    return replace(image, convex_power=convex, concave_power=concave).completed()


def magnitude(argument: Shape) -> Shape:
    """Never concave, even on one side of 0: its tangents take the slope at 0 to be 0."""
    low, high = max(argument.low, -argument.high, 0.0), max(argument.high, -argument.low)
    return Shape(low, high, convex_power=argument.convex_power).completed()


def maximum(arguments: Sequence[Shape]) -> Shape:
    low, high = max(a.low for a in arguments), max(a.high for a in arguments)
    return Shape(low, high, all(a.is_convex for a in arguments)).completed()


def function(name: str, argument: Shape) -> Shape:
    """One of `algebra.functions`, of the argument."""
    from pyomo_sonc.algebra.functions.dispatch import curvature

    call = Call(name, 0)
    image, inside = _image(call, argument), _within_domain(call, argument)
    if inside is None or call.is_whole:
        return image
    with np.errstate(all="ignore"):
        bend = curvature(call.code, inside.low, inside.high, 0.0)
    # With one curvature the slope is monotone, so its ends give its sign.
    slopes = [call.slope([end]) for end in (inside.low, inside.high)]
    rises = all(slope >= 0 for slope in slopes)
    falls = all(slope <= 0 for slope in slopes) and not rises
    keeps, reverses = (inside.is_convex, inside.is_concave)[:: 1 if bend > 0 else -1]
    holds = (keeps and reverses) or (keeps and rises) or (reverses and falls)
    shape = replace(image, is_convex=holds and bend > 0, is_concave=holds and bend < 0)
    if name == "log":
        shape = replace(shape, is_convex=inside.convex_power <= 0)
        shape = replace(shape, is_concave=inside.concave_power >= 0)
    if name in ("exp", "cosh") and shape.is_convex:
        shape = replace(shape, convex_power=0.0)
    if name == "exp" and inside.is_concave:
        shape = replace(shape, concave_power=0.0)
    return shape.completed()


def _image(call: Call, argument: Shape) -> Shape:
    low, high = call.image(argument.low, argument.high)
    return Shape(low, high) if low <= high else Shape()


def _within_domain(call: Call, argument: Shape) -> Shape | None:
    """The argument where the function has a value; None unless those points form a convex set."""
    first, last = call.domain()
    low, high = max(argument.low, first), min(argument.high, last)
    is_convex_set = (low == argument.low or argument.is_concave) and (
        high == argument.high or argument.is_convex
    )
    if not (is_convex_set and low < high):
        return None
    return replace(argument, low=low, high=high).completed()


def _concave_power(first: float, second: float) -> float:
    """That of a product, by Hölder's inequality."""
    if first == second == 0:
        return 0.0
    is_known = first + second > 0 and math.isfinite(first + second)
    return first * second / (first + second) if is_known else -math.inf


def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b
