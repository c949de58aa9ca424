"""Cuts from products of facts, and from lines under functions."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.proof.prover.columns import Cut, FloatRanges, Link, Matrix, ProofColumns
from pyomo_sonc.proof.prover.journal import Fact
from pyomo_sonc.proof.prover.separators.curves import line_below, value_at

_LONGEST_MULTIPLIED_ROW = 200
_ASIDE = 1e-3  # relative: tangents this far from the best point lose a hundredth of the gap
_MOST_ROW_PRODUCTS = 200  # in one round


class EnvelopeFacts:
    """McCormick's planes for products, and tangents and secants for powers and calls."""

    def __init__(self, columns: ProofColumns) -> None:
        self._columns = columns

    def separate(self, box: FloatRanges, point: Floats, tolerance: Floats) -> Iterator[Cut | None]:
        product, left, right = self._columns.products
        for a, b in ((1, 1), (-1, -1)), ((1, -1), (-1, 1)):
            values = []
            for s, t in a, b:
                p, q = box[s < 0][left], box[t < 0][right]
                value = s * t * (point[product] - q * point[left] - p * point[right] + p * q)
                values.append(np.where(np.isfinite(p * q), value, np.inf))
            for k in np.flatnonzero(np.minimum(*values) < -tolerance[product]).tolist():
                s, t = a if values[0][k] <= values[1][k] else b
                yield self._plane(int(product[k]), int(left[k]), int(right[k]), s, t, box)
        at, allowed = point.tolist(), tolerance.tolist()
        for link in self._columns.links:
            x, y = at[link.argument], at[link.column]
            excess = value_at(link.curve, x) - y
            if not abs(excess) <= allowed[link.column]:
                for sign in (1, -1) if math.isnan(excess) else (1 if excess > 0 else -1,):
                    cut = self._line(link, sign, x, box)
                    if cut and sign * y + cut.values[1] * x + cut.values[2] < -allowed[link.column]:
                        yield cut

    def tangents(self, box: FloatRanges, point: Floats) -> Iterator[Cut | None]:
        """Lines on both sides of each power and call, at the point."""
        for link in self._columns.links:
            x = float(point[link.argument])
            # With no bound, slopes must cancel exactly, which takes a tangent on either side.
            is_open = box.upper[link.argument] - box.lower[link.argument] == math.inf
            for step in (-_ASIDE, _ASIDE) if is_open else (0.0,):
                for sign in 1, -1:
                    yield self._line(link, sign, x + step * max(abs(x), 1e-3), box)

    def _plane(self, product: int, left: int, right: int, s: int, t: int, box: FloatRanges) -> Cut:
        """s (left - p) · t (right - q) >= 0, where p and q are bounds."""
        texts, sign = self._columns.texts, s * t
        p, q = box[s < 0].item(left), box[t < 0].item(right)
        return Cut(
            ("product", ("bound", texts[left], s), ("bound", texts[right], t)),
            (product, left, right, self._columns.one),
            (sign, -sign * q, -sign * p, sign * p * q),
            partial(self._plane, product, left, right, s, t),
        )

    def _line(self, link: Link, sign: int, x: float, box: FloatRanges) -> Cut | None:
        column, argument, curve = link
        low, high = box.lower.item(argument), box.upper.item(argument)
        line = line_below(curve, sign, low, high, min(max(x, low), high))
        if line is None:
            return None
        return Cut(
            ("line", self._columns.texts[column], sign, line.slope, line.anchor),
            (column, argument, self._columns.one),
            (sign, -line.slope, -line.intercept),
            partial(self._line, link, sign, x) if line.depends_on_range else None,
        )


class ProductFacts:
    """A row times a variable's bound (RLT), where the products have columns.

    An equation may bring one new column, so this is made before the columns are closed.
    """

    def __init__(self, columns: ProofColumns) -> None:
        self._columns = columns
        partners: dict[int, set[int]] = defaultdict(set)
        for monomial in columns.monomials:
            for k, (symbol, power) in enumerate(monomial):
                rest = (*monomial[:k], *[(symbol, power - 1)] * (power > 1), *monomial[k + 1 :])
                if rest and rest in columns.index:
                    partners[columns.index[rest]].add(symbol)
        for symbol in columns.program.binaries:
            partners[symbol].add(symbol)
        self._rows: list[Cut] = []
        self._products: list[Cut] = []
        factors = []
        for row in columns.rows:
            columns.program.watch()
            own = [j for j in row.columns if j != columns.one]
            if not 1 < len(own) <= _LONGEST_MULTIPLIED_ROW:
                continue
            counts: dict[int, int] = defaultdict(int)
            for j in own:
                for symbol in partners[j]:
                    counts[symbol] += 1
            for symbol, count in sorted(counts.items()):
                if count == len(own) or (row.is_equation and count == len(own) - 1 > 1):
                    factor = ((symbol, 1),)
                    monomials = (columns.monomials[j] for j in row.columns)
                    product = [
                        columns.column(columns.program.product(m, factor)) for m in monomials
                    ]
                    self._rows.append(row)
                    self._products.append(row._replace(columns=product))
                    factors.append(symbol)
        self._factors = np.array(factors, np.int64)
        self._is_equation = np.array([row.is_equation for row in self._rows], bool)
        self._plain, self._multiplied = Matrix(self._rows), Matrix(self._products)

    def separate(self, box: FloatRanges, point: Floats, tolerance: Floats) -> Iterator[Cut | None]:
        if not self._rows:
            return
        matrix = self._multiplied
        plain, multiplied = self._plain.times(point), matrix.times(point)
        allowed = matrix.sums(np.abs(matrix.value) * tolerance[matrix.column])
        above = np.nan_to_num(multiplied - box.lower[self._factors] * plain, nan=np.inf)
        below = np.nan_to_num(box.upper[self._factors] * plain - multiplied, nan=np.inf)
        least = np.where(self._is_equation, -np.abs(multiplied), np.minimum(above, below))
        violation = -least / allowed
        for k in np.argsort(-violation)[:_MOST_ROW_PRODUCTS].tolist():
            if violation[k] > 1:
                yield self._cut(k, 1 if above[k] <= below[k] else -1, box)

    def _cut(self, k: int, side: int, box: FloatRanges) -> Cut | None:
        row, product, symbol = self._rows[k], self._products[k], int(self._factors[k])
        columns = self._columns
        rule, place, _ = row.fact
        fact: Fact = ("multiple", place, {columns.texts[symbol]: 1})
        end = 0.0
        if row.is_equation and rule == "row" and not columns.program.rows[place].doubts:
            side = 1
        else:
            if row.is_equation and not math.isfinite(box[side < 0][symbol]):
                side = -side
            end = box[side < 0].item(symbol)
            fact = ("product", ("bound", columns.texts[symbol], side), row.fact)
        if not math.isfinite(end):
            return None
        terms: dict[int, float] = defaultdict(float)
        for j, times, value in zip(row.columns, product.columns, row.values, strict=True):
            terms[times] += side * value
            terms[j] -= side * end * value
        renewed = partial(self._cut, k, side)
        return Cut(fact, list(terms), list(terms.values()), renewed, row.is_equation)


def opposite(fact: Fact) -> Fact:
    """Of an equation's fact: the one for its other side."""
    if fact[0] == "product":
        return (*fact[:2], opposite(fact[2]))
    if fact[0] == "multiple":
        return (*fact[:2], {text: -c for text, c in fact[2].items()})
    return (*fact[:2], -fact[2])
