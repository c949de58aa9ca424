"""Rows made safe for a solver that trusts its input."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from pyomo_sonc.algebra.arrays import Floats

_COEFFICIENT_RANGE = 1e6  # beyond it, a small term is lost in a solver's tolerance of 1e-6
_LARGEST_SIDE = 1e9  # the rounding of a larger one comes near that tolerance
_MARGIN = 1e-9  # far above the rounding of the side, and far below that tolerance


class LinearRow(NamedTuple):
    """lower <= sum of coefficient * column <= upper."""

    entries: tuple[tuple[int, float], ...]
    lower: float
    upper: float


def safe_sides(
    entries: Mapping[int, float], low: float, high: float, lower: Floats, upper: Floats
) -> list[LinearRow]:
    """A row with two sides: exactly where it is well scaled, and else as safe cuts."""
    entries = {j: value for j, value in entries.items() if value}
    if not entries:
        return []
    least, largest = min(map(abs, entries.values())), max(map(abs, entries.values()))
    sides = [abs(side) for side in (low, high) if math.isfinite(side)]
    if sides and largest <= _COEFFICIENT_RANGE * least and max(sides) <= _LARGEST_SIDE * largest:
        scale = _scale(least, largest)
        scaled = tuple((j, value / scale) for j, value in entries.items())
        return [LinearRow(scaled, low / scale, high / scale)]
    negated = {j: -value for j, value in entries.items()}
    cuts = safe_cut(entries, high, lower, upper), safe_cut(negated, -low, lower, upper)
    return [cut for cut in cuts if cut is not None]


def safe_cut(
    entries: Mapping[int, float], side: float, lower: Floats, upper: Floats
) -> LinearRow | None:
    """The cut `body <= side`, weakened until its coefficients are close in size, if it can be."""
    entries = {j: value for j, value in entries.items() if value}
    largest = max(map(abs, entries.values()), default=0.0)
    least = largest / _COEFFICIENT_RANGE
    kept = {}
    for j, value in entries.items():
        worst = lower[j] if value > 0 else upper[j]
        is_moderate = abs(worst) < _COEFFICIENT_RANGE and lower[j] < 0 < upper[j]
        if abs(value) >= least:
            kept[j] = value
        elif value * worst >= -least or is_moderate:
            side -= value * worst
        elif upper[j] <= 0 if value > 0 else lower[j] >= 0:
            # The term is never positive here, so more of it only loosens the cut.
            kept[j] = math.copysign(least, value)
        else:
            return None
    if not kept or not abs(side) <= _LARGEST_SIDE * largest:
        return None
    scale = _scale(min(map(abs, kept.values())), largest)
    scaled = tuple((j, float(value / scale)) for j, value in kept.items())
    return LinearRow(scaled, -math.inf, float(side / scale + _MARGIN * (1 + abs(side / scale))))


def _scale(least: float, largest: float) -> float:
    return 2.0 ** round(math.log2(math.sqrt(least) * math.sqrt(largest)))
