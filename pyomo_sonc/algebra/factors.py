"""Monomials as flat arrays, for kernels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Ints
from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.support.deadline import watched


class Factors(NamedTuple):
    """Monomial m is the product of x[variable[k]] ** power[k] over k in start[m:m + 2]."""

    start: Ints
    variable: Ints
    power: Ints


def offsets(lengths: Iterable[int]) -> Ints:
    """Where each of the consecutive spans starts, and where the last ends."""
    return np.cumsum([0, *lengths], dtype=np.int64)


def integers(values: Iterable[int]) -> Ints:
    return np.fromiter(watched(values), np.int64)


def pack_monomials(monomials: Sequence[Monomial]) -> Factors:
    return Factors(
        offsets(map(len, monomials)),
        integers(variable for monomial in monomials for variable, _ in monomial),
        integers(power for monomial in monomials for _, power in monomial),
    )
