"""A problem with functions as one with real exponents, which the conic program can take."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import ONE, Monomial, Polynomial
from pyomo_sonc.algebra.problem import Box, Constraint, Problem
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.sonc.signomials.coordinates import Coordinates, real_monomial

_EXP_ROUNDING = 1e-15  # a few units in the last place, for libm
_LARGEST_LOG = 700.0  # exp neither overflows nor loses digits to underflow within this


@dataclass(frozen=True, eq=False)
class SignomialForm:
    """A relaxation without definitions, in the source's symbols and then their exponentials.

    A function that is no power is a variable with its range. A sum is a variable with an equality.
    """

    problem: Problem
    exponentials: dict[int, tuple[int, float]]
    """For each variable that is exp(scale · symbol), the symbol and the scale."""
    sources: dict[Monomial, Monomial] | None = None
    """A monomial of the source with the same value as each; None if they are the same."""

    @staticmethod
    def of(problem: Problem, lower: Floats, upper: Floats) -> SignomialForm:
        """On these ranges of the symbols."""
        coordinates = Coordinates(problem)
        count = coordinates.symbols
        lower, upper = lower[:count].copy(), upper[:count].copy()
        for call in problem.definitions:
            if isinstance(call, Call):
                first, last = call.domain()
                lower[call.argument] = max(lower[call.argument], first)
                upper[call.argument] = min(upper[call.argument], last)
        rows = [*problem.constraints, *_equalities(problem, coordinates)]
        monomials = [ONE, *problem.objective.terms, *(m for row in rows for m in row.body.terms)]
        exponents = {m: coordinates.exponents(m) for m in monomials}
        scales = _scales(list(exponents.values()), count)
        for monomial, own in exponents.items():
            exponents[monomial] = real_monomial((k, e / scales.get(k, 1)) for k, e in own)

        def written(polynomial: Polynomial) -> Polynomial:
            return Polynomial.from_terms((exponents[m], c) for m, c in polynomial.items())

        exponentials = {k: (v, scales.get(k, 1.0)) for v, k in coordinates.linear.items()}
        ends = [_exp_range(s * lower[v], s * upper[v]) for v, s in exponentials.values()]
        low, high = np.array(ends).reshape(-1, 2).T
        form = Problem(
            written(problem.objective),
            tuple(replace(row, body=written(row.body)) for row in rows),
            Box(np.append(lower, low), np.append(upper, high)),
            np.zeros(len(coordinates), dtype=bool),
            problem.names + tuple(f"(term {k})" for k in range(problem.size, len(coordinates))),
        )
        return SignomialForm(form, exponentials, {e: m for m, e in reversed(exponents.items())})

    def in_source(self, polynomial: Polynomial) -> Polynomial:
        if self.sources is None:
            return polynomial
        return Polynomial({self.sources[m]: c for m, c in polynomial.items()})

    def cut_in_source(self, cut: CircuitCut) -> CircuitCut | None:
        """None if the source lacks one of its monomials."""
        sources = self.sources
        if sources is None:
            return cut
        if cut.target not in sources or any(m not in sources for m, _ in cut.cover):
            return None
        return CircuitCut(sources[cut.target], tuple((sources[m], c) for m, c in cut.cover))

    def point(self, logs: Floats) -> Floats:
        """The symbols' values for these logarithms of magnitudes; NaN where they say nothing."""
        box = self.problem.box
        values = np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
        values = np.where(box.lower >= 0, values, np.where(box.upper <= 0, -values, math.nan))
        for variable, (symbol, scale) in self.exponentials.items():
            if not math.isnan(logs[variable]):
                values[symbol] = logs[variable] / scale
        return np.clip(values, box.lower, box.upper)[: len(logs) - len(self.exponentials)]


def _equalities(problem: Problem, coordinates: Coordinates) -> list[Constraint]:
    """One for each sum that is a coordinate of a term."""

    def used_by(polynomial: Polynomial) -> set[int]:
        return {k for monomial in polynomial.terms for k, _ in coordinates.exponents(monomial)}

    used = used_by(problem.objective).union(*(used_by(c.body) for c in problem.constraints))
    rows = []
    for number, definition in reversed(list(enumerate(problem.definitions, problem.size))):
        if number in used and not isinstance(definition, Call):
            used |= used_by(definition)
            rows.append(Constraint(definition - Polynomial.variable(number), 0.0, 0.0))
    return rows[::-1]


def _scales(monomials: list[Monomial], first: int) -> dict[int, float]:
    """A power of 2 near each linear coordinate's greatest exponent, and no greater than it.

    An exponential then overflows only where a term does, and dividing by the scale is exact.
    """
    scales: dict[int, float] = {}
    for coordinate, exponent in (pair for m in monomials for pair in m if pair[0] >= first):
        scale = math.ldexp(0.5, math.frexp(exponent)[1])
        scales[coordinate] = max(scale, scales.get(coordinate, 0.0))
    return scales


def _exp_range(low: float, high: float) -> tuple[float, float]:
    inner = math.exp(min(low, _LARGEST_LOG)) if low > -_LARGEST_LOG else 0.0
    outer = math.exp(max(high, -_LARGEST_LOG)) if high < _LARGEST_LOG else math.inf
    return inner * (1 - _EXP_ROUNDING), outer * (1 + _EXP_ROUNDING)
