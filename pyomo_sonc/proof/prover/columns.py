"""A column for each monomial, and the checker's rows and ranges in floating point."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.proof.checker.tree.program import ExactProgram, Monomial
from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.prover.journal import Fact, text_of
from pyomo_sonc.proof.prover.separators.curves import Curve, curve_of, power_curve


class FloatRanges(NamedTuple):
    """The range of each column."""

    lower: Floats
    upper: Floats


class Cut(NamedTuple):
    """Σ value · column >= 0, for the reason that `fact` gives. The constant has a column."""

    fact: Fact
    columns: Sequence[int]
    values: Sequence[float]
    renewed: Callable[[FloatRanges], Cut | None] | None = None
    """Makes it again for a smaller box, if the fact means something else there."""
    is_equation: bool = False
    """If so, its negative is a fact too."""


class Matrix:
    """Cuts, stored by rows."""

    def __init__(self, cuts: Sequence[Cut]) -> None:
        lengths = np.fromiter((len(cut.columns) for cut in cuts), np.int64, len(cuts))
        self.count = len(cuts)
        self.start = np.concatenate(([0], np.cumsum(lengths)))
        self.row = np.repeat(np.arange(len(cuts)), lengths)
        self.column = np.fromiter(chain.from_iterable(cut.columns for cut in cuts), np.int64)
        self.value = np.fromiter(chain.from_iterable(cut.values for cut in cuts), float)

    def sums(self, entries: Floats) -> Floats:
        return np.bincount(self.row, entries, self.count).astype(float)

    def times(self, point: Floats) -> Floats:
        return self.sums(self.value * point[self.column])


class Link(NamedTuple):
    """column = curve(argument)."""

    column: int
    argument: int
    curve: Curve


class ProofColumns:
    """Column k is symbol k. A product is its last factor times the rest, as in the checker."""

    def __init__(self, program: ExactProgram, places: Iterable[int]) -> None:
        self.program = program
        self.monomials: list[Monomial] = [((s, 1),) for s in range(program.size)] + [()]
        self.index = {monomial: j for j, monomial in enumerate(self.monomials)}
        self.one = program.size
        self.links = [Link(s, c.argument, curve_of(c.function)) for s, c in program.calls.items()]
        self._levels: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
        self.rows: list[Cut] = []
        """Those that hold everywhere."""
        self.switched: list[tuple[tuple[int, ...], Cut]] = []
        """Each with the indicators that must be 1."""
        for place in places:
            self._add_row(place)

    def _add_row(self, place: int) -> None:
        program = self.program
        program.watch()
        row = program.rows[place]
        room = float(row.doubts.get((), 0))
        # A margin is worth two rows; the last bits of a coefficient are not.
        is_wide = room > 1e-13 * abs(float(row.body.get((), 0)))
        for sign in (1, -1) if row.is_equation and is_wide else (1,):
            terms = {m: sign * float(c) for m, c in row.body.items()}
            terms[()] = terms.get((), 0.0) + room * is_wide
            cut = self.cut(("row", place, sign), terms, row.is_equation and not is_wide)
            if not row.guard:
                self.rows.append(cut)
                continue
            self.switched.append((row.guard, cut))
            guard = tuple((symbol, 1) for symbol in sorted(set(row.guard)))
            guarded: dict[Monomial, float] = defaultdict(float)
            for monomial, c in terms.items():
                guarded[program.product(guard, monomial)] += c
            self.rows.append(self.cut(("guarded", place, sign), guarded, cut.is_equation))

    def cut(self, fact: Fact, terms: dict[Monomial, float], is_equation: bool = False) -> Cut:
        kept = {m: c for m, c in terms.items() if c}
        return Cut(fact, list(map(self.column, kept)), list(kept.values()), None, is_equation)

    def column(self, monomial: Monomial) -> int:
        """It is added if it is new, which is allowed until `close` is called."""
        if monomial not in self.index:
            parts = [self.column(monomial[:-1]), self.column(monomial[-1:])] if monomial[1:] else []
            j = self.index[monomial] = len(self.monomials)
            self.monomials.append(monomial)
            if parts:
                self._levels[len(monomial)].append((j, parts[0], parts[1]))
            else:
                self.links.append(Link(j, monomial[0][0], power_curve(monomial[0][1])))
        return self.index[monomial]

    def close(self) -> None:
        self.size = len(self.monomials)
        self.texts = list(map(text_of, self.monomials))
        self.levels: list[Ints] = [np.array(self._levels[k]).T for k in sorted(self._levels)]
        self.products: Ints = np.hstack([np.empty((3, 0), np.int64), *self.levels])
        """Three rows: the columns, their left parts and their right parts."""
        powers = [(j, *m[0]) for j, m in enumerate(self.monomials) if len(m) == 1 and m[0][1] > 1]
        self._powers = np.array(powers, np.int64).reshape(-1, 3).T
        self.is_integer = np.zeros(self.size, bool)
        self.is_integer[list(self.program.integers)] = True
        self.is_call = np.zeros(self.size, bool)
        self.is_call[list(self.program.calls)] = True
        self.is_factor = np.zeros(self.size, bool)
        """The variables and brackets that are in a product or a function."""
        self.is_factor[self.products[1:]] = True
        self.is_factor[[link.argument for link in self.links]] = True
        self.is_factor[self.one :] = False
        self.is_factor &= ~self.is_call

    def known(self, region: NodeRanges) -> FloatRanges:
        """What the checker has noted of each column, without what follows from its factors."""
        lower, upper = [-math.inf] * self.size, [math.inf] * self.size
        for monomial, (low, high) in region.known.items():
            if (j := self.index.get(monomial)) is not None:
                lower[j], upper[j] = float(low), float(high)
        return FloatRanges(np.array(lower), np.array(upper))

    def box(self, region: NodeRanges) -> FloatRanges:
        lower, upper = self.known(region)

        def narrow(j: Ints, low: Floats, high: Floats) -> None:
            lower[j], upper[j] = np.maximum(lower[j], low), np.minimum(upper[j], high)

        j, base, power = self._powers
        ends = lower[base] ** power, upper[base] ** power
        touches_zero = (power % 2 == 0) & (lower[base] < 0) & (upper[base] > 0)
        narrow(j, np.where(touches_zero, 0.0, np.minimum(*ends)), np.maximum(*ends))
        for j, left, right in self.levels:
            narrow(j, *product_range(lower[left], upper[left], lower[right], upper[right]))
        return FloatRanges(lower, upper)

    def lifted(self, values: Sequence[float]) -> Floats:
        """Each column's value, from the symbols' values."""
        point = np.ones(self.size)
        point[: self.one] = values
        j, base, power = self._powers
        point[j] = point[base] ** power
        for j, left, right in self.levels:
            point[j] = point[left] * point[right]
        return point

    def active_rows(self, box: FloatRanges) -> list[Cut]:
        on = [cut for guard, cut in self.switched if all(box.lower[s] >= 1 for s in guard)]
        return self.rows + on


def product_range(a: Floats, b: Floats, c: Floats, d: Floats) -> tuple[Floats, Floats]:
    """Of [a, b] · [c, d]. An infinite end is never reached, so 0 times it is 0."""
    corners = np.array((a * c, a * d, b * c, b * d))
    corners[np.isnan(corners)] = 0.0
    return corners.min(axis=0), corners.max(axis=0)
