"""The cuts and the basis that a node hands to its children."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.backend import BASIC, Basis
from pyomo_sonc.support.compiled import kernel


class WarmStart(NamedTuple):
    """The part of a row buffer behind its permanent rows."""

    ends: NDArray[np.int32]
    column: NDArray[np.int32]
    value: Floats
    upper: Floats
    recipe: Ints
    anchor: Floats
    age: Ints
    basis: Basis

    def size_in_bytes(self) -> int:
        """Counted by hand, as it is asked twice for each node; 1024 is for the arrays' headers."""
        return 36 * len(self.ends) + 12 * len(self.value) + len(self.basis) + 1024


def save_cuts(rows: Rows, first: int, basis: Basis) -> WarmStart:
    end = rows.size[0]
    cuts, entries = slice(first, end), slice(rows.start[first], rows.start[end])
    return WarmStart(
        rows.start[first + 1 : end + 1].copy(),
        rows.column[entries].copy(),
        rows.value[entries].copy(),
        rows.upper[cuts].copy(),
        rows.recipe[cuts].copy(),
        rows.anchor[cuts].copy(),
        rows.age[cuts].copy(),
        basis.copy(),
    )


def restore_cuts(rows: Rows, first: int, saved: WarmStart) -> None:
    rows.size[0] = end = first + len(saved.ends)
    rows.start[first + 1 : end + 1] = saved.ends
    cuts, entries = slice(first, end), slice(rows.start[first], rows.start[end])
    rows.column[entries], rows.value[entries] = saved.column, saved.value
    rows.lower[cuts], rows.upper[cuts] = -np.inf, saved.upper
    rows.recipe[cuts], rows.anchor[cuts], rows.age[cuts] = saved.recipe, saved.anchor, saved.age


@kernel
def drop_stale_cuts(rows: Rows, first: int, status: Basis, oldest: int) -> None:
    """Age the slack cuts and drop those past `oldest`, which leaves the basis a basis."""
    kept, end = first, rows.start[first]
    begin = end
    for row in range(first, rows.size[0]):
        stop = rows.start[row + 1]
        age = rows.age[row] + 1 if status[row] == BASIC else 0
        if age <= oldest:
            for k in range(begin, stop):
                rows.column[end], rows.value[end] = rows.column[k], rows.value[k]
                end += 1
            rows.lower[kept], rows.upper[kept] = rows.lower[row], rows.upper[row]
            rows.recipe[kept] = rows.recipe[row]
            rows.anchor[kept], rows.age[kept], status[kept] = rows.anchor[row], age, status[row]
            kept += 1
            rows.start[kept] = end
        begin = stop
    for row in range(kept, rows.size[0]):
        status[row] = BASIC
    rows.size[0] = kept
