"""Two quadratics in u that lie below a signomial, for boxes on which it is nearly convex.

Both rest on e^s − 1 − s = ψ(s)·s²/2, where ψ rises with s and is at least e^(s/3).

- A proof leaves each circuit's slack unused. Circuits are tight at different points, so their
  slacks cannot all vanish. Their sum raises the bound, and a cutoff confines u to an ellipsoid.
- About a feasible point, each term of the Lagrangian is its tangent plus such a remainder. If the
  positive remainders outweigh the negative ones on the box, the tangent is a bound.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.sonc.repair import Proof
from pyomo_sonc.sonc.terms import CONSTANT

_LEAST_SHARE = 1e-4  # of a circuit; pairs with less are most of a solver's answer, and add nothing
_BOX_SHARE = 0.01  # of the room is spent on the box, which keeps the ellipsoid finite
_WORST_CONDITION = 1e8  # leaves a solve seven digits, and `_SOLVE_ERROR` allows for six
_SOLVE_ERROR = 1e-6
_ROUNDING = 1e-11  # of the terms' sizes: thousands of roundings, of exponents up to 700
_ACTIVE = 1e-5  # a local solver leaves an active side or bound nearer than this
_LARGEST_LOG = 300.0  # within this, a term that underflows at the anchor is nothing on the box


class SecondOrder:
    """Ranges are of α·u, for each of the proof's monomials and then for each of `variables`."""

    def __init__(self, proof: Proof, variables: Ints) -> None:
        circuits, covers = proof.circuits, proof.circuits.covers
        self._terms, self._value = covers.terms, proof.value
        self._exponents = covers.terms.exponents[:, variables].toarray()
        self._rows = np.vstack([self._exponents, np.eye(len(variables))])
        self._targets, self._paid = covers.target, proof.paid
        pairs = np.flatnonzero(circuits.weight > _LEAST_SHARE)
        self._target, self._cover = covers.target[covers.owner[pairs]], covers.cover[pairs]
        self._share = proof.paid[covers.owner[pairs]] * circuits.weight[pairs]
        self._offset = np.log(circuits.coefficient[pairs] / self._share)
        self._steps = self._exponents[self._cover] - self._exponents[self._target]
        self._blend = self._exponents[self._target] + self._steps / 3
        self._least_blend = np.full(len(pairs), -math.inf)
        self.work = 1e-4 + 1e-9 * (len(pairs) + len(self._rows)) * len(variables) ** 2
        """An estimate of the seconds that one step takes."""

    def start(self, low: Floats, high: Floats) -> None:
        """Begin with a new box, and narrow the monomials' ranges to what its variables allow."""
        count = len(self._exponents)
        middle, half = (high + low)[count:] / 2, (high - low)[count:] / 2
        rounding = _ROUNDING * (1 + np.abs(middle) + half)
        reach = np.abs(self._rows) @ (half + rounding)
        np.maximum(low, self._rows @ middle - reach, out=low)
        np.minimum(high, self._rows @ middle + reach, out=high)
        self._least_blend = self._blend @ middle - np.abs(self._blend) @ (half + rounding)

    def narrow(self, low: Floats, high: Floats, cutoff: float) -> float:
        """Narrow the ranges to the points at or below the cutoff, and return a bound on those.

        With s = log(c_α y_α / (t λ_α y_β)), a circuit's slack is t y_β Σ λ_α (e^s − 1). As the
        circuit holds, Σ λ_α s >= 0, so the slack is at least Σ t λ_α y_β e^(s/3) s²/2.
        """
        count = len(self._exponents)
        size = abs(self._value) + float(self._paid @ np.exp(high[self._targets]))
        value = self._value - _ROUNDING * size
        if not 0.0 < cutoff - value < math.inf:
            return value
        least = np.maximum(self._least_blend, (low[self._cover] + 2 * low[self._target]) / 3)
        root = np.sqrt(self._share * np.exp(self._offset / 3 + least) * (1 - _SOLVE_ERROR))
        middle, half = (high + low)[count:] / 2, (high - low)[count:] / 2 + _SOLVE_ERROR
        # Each ((u - middle) / half)² is at most 1, so the box's part is at most `allowance`.
        allowance = _BOX_SHARE * (cutoff - value)
        matrix = self._steps * root[:, None]
        sides = (self._steps @ middle + self._offset) * root
        stiffness = 2 * allowance / len(half) / half**2
        inverse = _inverse_root(matrix.T @ matrix + np.diag(stiffness))
        if inverse is None:
            return value
        shift = -inverse @ (inverse.T @ (matrix.T @ sides))
        error = _SOLVE_ERROR * float(np.linalg.norm(sides))
        distance = math.sqrt(np.sum((matrix @ shift + sides) ** 2) + stiffness @ shift**2)
        value += max(distance - error, 0.0) ** 2 / 2 - allowance
        centre = self._rows @ (middle + shift)
        spread = np.linalg.norm(self._rows @ inverse, axis=1) * (1 + _SOLVE_ERROR) + _ROUNDING
        radius = math.sqrt(2 * max(cutoff - value, 0.0)) + error
        outside = np.max(np.maximum(low - centre, centre - high) / spread) - error
        np.maximum(low, centre - radius * spread, out=low)
        np.minimum(high, centre + radius * spread, out=high)
        reach = radius * np.linalg.norm(self._blend @ inverse, axis=1) * (1 + _SOLVE_ERROR)
        self._least_blend = np.maximum(least, self._blend @ (middle + shift) - reach)
        return value + max(float(outside), 0.0) ** 2 / 2

    def tangent_bound(self, low: Floats, high: Floats, anchor: Floats) -> float:
        """A bound from the Lagrangian about `anchor`, which is good if that is a local optimum."""
        exponents, count = self._exponents, len(self._exponents)
        logs = exponents @ anchor
        if not np.maximum(np.abs(logs), high[:count] - logs).max() < _LARGEST_LOG:
            return -math.inf
        below, above = low[count:] - anchor, high[count:] - anchor
        coefficients, sizes = self._lagrangian(np.exp(logs), (below < -_ACTIVE) & (above > _ACTIVE))
        values = coefficients * np.exp(logs)
        slope = values @ exponents
        weights = values * _psi(np.where(values > 0, low[:count], high[:count]) - logs)
        stretched = exponents * np.maximum(-below, above)
        curvature = stretched.T @ (stretched * weights[:, None])
        if not np.isfinite(curvature).all():
            return -math.inf
        concavity = -float(np.linalg.eigvalsh(curvature)[0])
        concavity += _ROUNDING * float(np.abs(weights) @ (stretched**2).sum(axis=1))
        reach = 1 + np.abs(stretched).sum(axis=1)
        rounding = _ROUNDING * (sizes * reach) @ np.exp(np.maximum(high[:count], logs))
        tangent = values.sum() + np.minimum(slope * below, slope * above).sum()
        return float(tangent - max(concavity, 0.0) * len(anchor) / 2 - rounding)

    def _lagrangian(self, values: Floats, is_free: Bools) -> tuple[Floats, Floats]:
        """Its coefficients and their sizes, with multipliers that balance the free variables."""
        terms = self._terms
        activity, scale = terms.bodies @ values, abs(terms.bodies) @ values
        sides = []
        for sign, ends in ((1.0, terms.upper), (-1.0, terms.lower)):
            rows = np.flatnonzero(sign * (activity - ends) > -_ACTIVE * scale)
            bodies = terms.bodies[rows].toarray()
            bodies[:, CONSTANT] -= ends[rows]
            sides.append(sign * bodies)
        active, slopes = np.vstack(sides), self._exponents[:, is_free] * values[:, None]
        multipliers = np.zeros(len(active))
        if len(active) and is_free.any():
            with suppress(RuntimeError, ValueError):  # any multipliers are valid
                multipliers = nnls((active @ slopes).T, -terms.objective @ slopes)[0]
        sizes = np.abs(terms.objective) + multipliers @ np.abs(active)
        return terms.objective + multipliers @ active, sizes


def _psi(s: Floats) -> Floats:
    """To about twelve digits. Near 0 the formula cancels, and the series is exact enough."""
    series = 1 + s / 3 + s**2 / 12 + s**3 / 60
    return np.where(np.abs(s) < 1e-3, series, 2 * (np.expm1(s) - s) / s**2)


def _inverse_root(matrix: Floats) -> Floats | None:
    """R with R Rᵀ the inverse of a positive definite matrix; None if that would be inaccurate."""
    scale = 1 / np.sqrt(np.diag(matrix))
    scaled = matrix * np.outer(scale, scale)
    if not np.isfinite(scaled).all():
        return None
    values, vectors = np.linalg.eigh(scaled)
    is_accurate = values[0] * _WORST_CONDITION > values[-1]
    return scale[:, None] * vectors / np.sqrt(values) if is_accurate else None
