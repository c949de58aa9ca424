"""The inequality that the conic program hands to the lifted LP."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_sonc.algebra.polynomial import Monomial


@dataclass(frozen=True)
class CircuitCut:
    """|x^target| <= sum of coefficient * |x^monomial| over `cover`, everywhere on a box.

    Each monomial of the cover keeps one sign on that box, and may be the constant.
    """

    target: Monomial
    cover: tuple[tuple[Monomial, float], ...]
