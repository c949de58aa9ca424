"""Polynomials as people read them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from decimal import Context
from fractions import Fraction


def number_text(number: Fraction) -> str:
    """Seven significant digits."""
    if not number or 1e-300 < abs(number) < 1e300:
        return f"{float(number):.7g}"
    return f"{Context(prec=7).divide(number.numerator, number.denominator):g}"


def sum_text(
    terms: Iterable[tuple[Fraction, Sequence[tuple[str, int | Fraction]]]], absolute: bool = False
) -> str:
    """(coefficient, [(name, power), ...]) terms as a sum; of their magnitudes if `absolute`."""
    text = ""
    for coefficient, powers in terms:
        size = number_text(abs(coefficient))
        monomial = "*".join(name if p == 1 else f"{name}^{float(p):.10g}" for name, p in powers)
        if absolute and any(power % 2 == 1 for _, power in powers):
            monomial = f"|{monomial}|"
        term = size if not monomial else monomial if size == "1" else f"{size}*{monomial}"
        negative, positive = (" - ", " + ") if text else ("-", "")
        text += (negative if coefficient < 0 else positive) + term
    return text or "0"
