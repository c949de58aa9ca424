"""A small model for each seed."""

from __future__ import annotations

from differential.cases import Case
from differential.families.polynomial import PolynomialGenerator
from differential.families.structures import with_structure
from differential.families.transcendental import TranscendentalGenerator
from differential.families.written import WrittenGenerator

_FIRST_WITH_STRUCTURE = 5000
FIRST_ALTERNATING = 6000
"""From here on, a thousand models as users write them alternate with a thousand with functions."""


def generate(seed: int) -> Case:
    if seed >= FIRST_ALTERNATING:
        return (TranscendentalGenerator if seed // 1000 % 2 else WrittenGenerator)(seed).case()
    generator = PolynomialGenerator(seed)
    case = generator.case()
    return with_structure(case, generator.rng) if seed >= _FIRST_WITH_STRUCTURE else case
