"""Values of subexpressions and their ranges, rounded as version 1 rounded them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Powers = tuple[tuple[int, int], ...]
Terms = dict[Powers, float]
Ends = tuple[float, float]


@dataclass(eq=False, slots=True)
class Single:
    """A coefficient times powers of columns."""

    coefficient: float
    powers: Powers

    def raised(self, exponent: int) -> Single:
        return Single(self.coefficient**exponent, tuple((v, p * exponent) for v, p in self.powers))


@dataclass(eq=False, slots=True)
class Several:
    """`factor` times the sum of `parts`. Whether it was merged before affects later rounding."""

    parts: Sequence[Part]
    factor: float = 1.0
    merged: Terms | None = None


Part = float | Single | Several


def total(*parts: Part) -> Part:
    numbers = [part for part in parts if isinstance(part, float)]
    return sum(numbers, 0.0) if len(numbers) == len(parts) else Several(parts)


def scaled(value: Part, factor: float) -> Part:
    if isinstance(value, float):
        return value * factor
    if factor == 0:
        return 0.0
    if isinstance(value, Single):
        return Single(value.coefficient * factor, value.powers)
    return Several((value,), factor)


def difference(left: Part, right: Part) -> Part:
    return total(left, scaled(right, -1.0))


def simplified(value: Part) -> Part:
    if not isinstance(value, Several) or len(terms_of(value)) > 1:
        return value
    return next((Single(c, powers) if powers else c for powers, c in terms_of(value).items()), 0.0)


def merged(terms: Iterable[tuple[Powers, float]]) -> Terms:
    alike: dict[Powers, list[float]] = {}
    for powers, coefficient in terms:
        alike.setdefault(powers, []).append(coefficient)
    return {powers: c for powers, parts in alike.items() if (c := math.fsum(parts))}


def terms_of(value: Part) -> Terms:
    if isinstance(value, float):
        return {(): value} if value else {}
    if isinstance(value, Single):
        return {value.powers: value.coefficient}
    if value.merged is None:
        terms: list[tuple[Powers, float]] = []
        pending = [(value, 1.0)]
        for current, outer in pending:
            if current.merged is not None:
                terms += [(powers, outer * c) for powers, c in current.merged.items()]
                continue
            factor = outer * current.factor
            for part in current.parts:
                if isinstance(part, Several):
                    pending.append((part, factor))
                else:
                    terms += [(powers, factor * c) for powers, c in terms_of(part).items()]
        value.merged = merged(terms)
    return value.merged


def terms_range(terms: Terms, ranges: Sequence[Ends]) -> Ends:
    lows, highs = [], []
    for powers, coefficient in terms.items():
        ends = (coefficient, coefficient)
        for column, power in powers:
            factor = ranges[column]
            if power != 1:
                low, high = factor if power % 2 else magnitude_range(factor)
                factor = _power(low, power)[0], _power(high, power)[1]
            ends = factor if ends == (1, 1) else product_range(ends, factor)
        lows.append(ends[0])
        highs.append(-ends[1])
    return _sum_below(lows), -_sum_below(highs)


def product_range(left: Ends, right: Ends) -> Ends:
    corners = [_product(a, b) for a in left for b in right]
    return min(low for low, _ in corners), max(high for _, high in corners)


def magnitude_range(ends: Ends) -> Ends:
    return max(ends[0], -ends[1], 0.0), max(-ends[0], ends[1])


def reciprocal_range(ends: Ends) -> Ends:
    low, high = ends
    if low < 0 < high or low == high == 0:
        return -math.inf, math.inf
    if high <= 0:
        least, most = reciprocal_range((-high, -low))
        return -most, -least
    return max(0.0, _around(1 / high)[0]), _around(1 / low)[1] if low else math.inf


def _product(left: float, right: float) -> Ends:
    if left == 0 or right == 0:
        return 0.0, 0.0
    value = left * right
    is_exact = abs(left) == 1 or abs(right) == 1 or _are_small_integers(left, right, value)
    return (value, value) if is_exact else _around(value)


def _power(base: float, exponent: int) -> Ends:
    try:
        value = base**exponent
    except OverflowError:
        value = math.copysign(math.inf, base) if exponent % 2 else math.inf
    return (value, value) if _are_small_integers(base, value) else _around(value)


def _are_small_integers(*numbers: float) -> bool:
    return all(abs(number) < 2.0**40 and number == int(number) for number in numbers)


def _around(value: float) -> Ends:
    low, high = min(abs(value) * (1 - 1e-15), 1e300), max(abs(value) * (1 + 1e-15), 1e-300)
    low = low if low > 1e-300 else 0.0
    return (low, high) if math.copysign(1, value) > 0 else (-high, -low)


def _sum_below(values: list[float]) -> float:
    try:
        rounded = math.fsum(values)
        is_above = math.isfinite(rounded) and math.fsum([*values, -rounded]) < 0
    except (OverflowError, ValueError):
        return -math.inf
    return math.nextafter(rounded, -math.inf) if is_above else rounded
