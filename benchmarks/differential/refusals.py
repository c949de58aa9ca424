"""Whether it is right to refuse a case."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction

from differential.cases import Case, Sum


def has_undefined_term(case: Case) -> bool:
    """Whether a bracket cancels to a constant at which its root or reciprocal has no value."""
    sums = [case.objective, *(row.body for rows in case.scenarios.values() for row in rows)]
    powers = [factor for part in sums for term in part.terms for factor in term.factors]
    return any(
        (value == 0 and exponent < 0) or (value < 0 and Fraction(exponent).denominator > 1)
        for base, exponent in powers
        if isinstance(base, Sum) and (value := _constant(base)) is not None
    )


def _constant(bracket: Sum) -> Fraction | None:
    """The bracket's value, if all its other terms cancel exactly."""
    merged: dict[object, Fraction] = defaultdict(Fraction)
    for coefficient, factors in bracket.terms:
        merged[tuple(sorted(factors, key=repr))] += Fraction(coefficient)
    value = merged.pop((), Fraction(0))
    return None if any(merged.values()) else abs(value) if bracket.is_absolute else value
