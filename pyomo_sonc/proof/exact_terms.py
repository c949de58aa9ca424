"""Finds the model's own monomial for each of the solver's, whose exponents are rounded."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from pyomo_sonc.algebra.polynomial import Monomial
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.proof.checker.model import ExactModel, Exponential, Powers, Sides
from pyomo_sonc.sonc.exact.rational import exact_weights
from pyomo_sonc.sonc.signomials.form import SignomialForm

_SAME_EXPONENT = 1e-13  # hundreds of roundings, and still within a proof's slack
_LOG_ROUNDING = 1e-14  # covers an exponential's rounding, and the logarithm that undoes it


class ExactTerms:
    """Translates monomials, weights and ranges from a signomial form to the exact model."""

    def __init__(self, model: ExactModel, form: SignomialForm, box: Box) -> None:
        self._model, self._form, self._box = model, form, box
        self._names = names = form.problem.names
        self._numbers = {name: number for number, name in enumerate(names)}
        under_exp = {names[symbol]: k for k, (symbol, _) in form.exponentials.items()}
        self._rates: dict[str, float] = {}
        for name, (base, variable) in model.exponentials.items():
            if variable in under_exp:
                self._numbers[name] = k = under_exp[variable]
                self._rates[name] = (1.0 if base is None else math.log(base)) / form.exponentials[
                    k
                ][1]
        self._known: dict[frozenset[int], dict[Powers, dict[int, float]]] = defaultdict(dict)

    def learn(self, monomials: Iterable[Powers]) -> None:
        """Make these the monomials to choose from."""
        for powers in (self._model.split(monomial)[0] for monomial in monomials):
            exponents: dict[int, float] = defaultdict(float)
            for name, power in powers:
                exponents[self._numbers.get(name, -1)] += power * self._rates.get(name, 1.0)
            self._known[frozenset(exponents)][powers] = exponents

    def powers(self, monomial: Monomial) -> Powers:
        for powers, exponents in self._known[frozenset(dict(monomial))].items():
            if all(math.isclose(exponents[k], e, rel_tol=_SAME_EXPONENT) for k, e in monomial):
                return powers
        return tuple(sorted(self._as_it_stands(k, exponent) for k, exponent in monomial))

    def _as_it_stands(self, variable: int, exponent: float) -> tuple[str, int | Fraction]:
        if variable not in self._form.exponentials:
            return self._names[variable], Fraction(exponent)
        symbol, scale = self._form.exponentials[variable]
        name = Exponential(None, self._names[symbol]).name
        self._numbers[name] = variable
        return name, Fraction(exponent) * Fraction(scale)

    def weights(
        self, target: Powers, cover: list[Powers], weights: list[float]
    ) -> list[Fraction] | None:
        """Weights that need no missing bound with the exact exponents either."""
        names = sorted({name for powers in (target, *cover) for name, _ in powers})
        numbers = [self._numbers[name] for name in names]
        lower, upper = self._box.lower[numbers], self._box.upper[numbers]
        falls = np.array([self._rates.get(name, 1.0) < 0 for name in names], dtype=bool)
        with np.errstate(all="ignore"):
            box = Box(np.where(falls, 1 / upper, lower), np.where(falls, 1 / lower, upper))
        place = {name: index for index, name in enumerate(names)}
        own, *others = ([(place[name], p) for name, p in powers] for powers in (target, *cover))
        return exact_weights(own, others, weights, box)

    def ranges(self) -> dict[str, Sides]:
        """The box on the model's own variables."""
        lower, upper = self._box.lower.copy(), self._box.upper.copy()
        in_use = self._form.problem.used_variables()
        for variable, (symbol, scale) in self._form.exponentials.items():
            with np.errstate(divide="ignore"):
                low, high = np.log([max(lower[variable], 0.0), upper[variable]])
            lower[symbol] = max(lower[symbol], (low - _LOG_ROUNDING * (1 + abs(low))) / scale)
            upper[symbol] = min(upper[symbol], (high + _LOG_ROUNDING * (1 + abs(high))) / scale)
            in_use.add(symbol)
        return {
            self._names[v]: (_side(lower[v]), _side(upper[v]))
            for v in sorted(in_use)
            if self._names[v] in self._model.bounds
        }


def _side(bound: float) -> Fraction | None:
    return Fraction(bound) if math.isfinite(bound) else None
