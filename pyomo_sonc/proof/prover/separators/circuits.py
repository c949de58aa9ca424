"""Circuit cuts from the solver's own separator, with weights that the checker can confirm."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.rows import empty_rows
from pyomo_sonc.proof.checker.tree.steps import exact_arithmetic
from pyomo_sonc.proof.prover.columns import Cut, FloatRanges, ProofColumns
from pyomo_sonc.sonc.separation.simplex import separate_circuits
from pyomo_sonc.sonc.separation.table import circuit_table

_WHOLE_WEIGHT = 10**12
_ROOM = 1 + 3e-8  # on the cover, for nine digits in its coefficients and twelve in its weights
_LARGEST_DENOMINATOR = 10**6  # a float singles out a fraction as simple as this


class CircuitFacts:
    def __init__(self, columns: ProofColumns, rows: list[Cut]) -> None:
        self._columns = columns
        with exact_arithmetic():
            logarithms = [columns.program.logarithm(m)[0] for m in columns.monomials]
        linear = sorted({columns.index[m] for own in logarithms for is_log, m in own if not is_log})
        places = {(False, columns.monomials[j]): columns.one + k for k, j in enumerate(linear)}
        places |= {(True, ((symbol, 1),)): symbol for symbol in range(columns.one)}
        exponents = [
            tuple(sorted((places[key], float(c)) for key, c in own.items() if c))
            for own in logarithms
        ]
        in_rows = {j for row in rows for j in row.columns}
        targets = [
            j
            for j, monomial in enumerate(columns.monomials)
            if (j in in_rows or (len(monomial) == 1 and exponents[j] == monomial))
            and not all(symbol in columns.program.binaries for symbol, _ in monomial)
        ]
        self._table = circuit_table(exponents, targets, columns.one, linear)  # type: ignore[arg-type]
        self._symbols = [[k for k, _ in own if k < columns.one] for own in exponents]
        count = len(self._table.target)
        self._found = empty_rows(count + 1, 30 * (count + 1))

    def separate(self, box: FloatRanges, point: Floats, tolerance: Floats) -> Iterator[Cut | None]:
        found, one, table = self._found, self._columns.one, self._table
        if not len(table.target):
            return
        found.size[0] = 0
        separate_circuits(table, box.lower, box.upper, point, tolerance, found)
        count = found.size[0]
        start, sides = found.start[: count + 1].tolist(), found.upper[:count].tolist()
        column, value = found.column[: start[-1]], -found.value[: start[-1]]
        shares = (np.abs(value) * np.exp(table.log_value[column])).tolist()
        members, values, upper = column.tolist(), value.tolist(), box.upper - box.lower
        for begin, end, side in zip(start, start[1:], sides, strict=False):
            if side < 0:  # the target is the constant
                target, sign, constant = one, 1.0, side + 1 - 1e-15
            else:
                target, sign, constant, begin = members[begin], -values[begin], side, begin + 1
            is_open = any(upper[s] == math.inf for s in self._symbols[target])
            cover = members[begin:end], values[begin:end], shares[begin:end]
            yield self._cut(target, sign, max(constant, 0.0), *cover, is_open)

    def _cut(
        self,
        target: int,
        sign: float,
        constant: float,
        members: list[int],
        values: list[float],
        shares: list[float],
        is_open: bool,
    ) -> Cut | None:
        """Weights that are rounded down leave the rest to the upper bounds, if there are any."""
        total, one, texts = sum(shares) + constant, self._columns.one, self._columns.texts
        if not 0 < total < math.inf:
            return None
        if is_open:
            exact = [Fraction(s / total).limit_denominator(_LARGEST_DENOMINATOR) for s in shares]
            whole = math.lcm(*(share.denominator for share in exact))
            weights = [int(share * whole) for share in exact]
        else:
            whole = _WHOLE_WEIGHT
            weights = [max(0, int(share / total * whole - 0.5)) for share in shares]
        rest = whole - sum(weights)
        if rest < 0:
            return None
        if rest or constant:
            members, weights = [*members, one], [*weights, rest]
            values = [*values, max(constant, total * rest / whole)]
        values = [float(f"{value * _ROOM:.9g}") for value in values]
        cover = [(texts[j], c, w) for j, c, w in zip(members, values, weights, strict=True)]
        fact = ("circuit", texts[target], int(sign), cover)
        if target == members[-1]:
            return Cut(fact, members, [*values[:-1], values[-1] - sign])
        return Cut(fact, [target, *members], [-sign, *values])
