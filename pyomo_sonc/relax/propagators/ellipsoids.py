"""Applies a signomial's second-order bounds to the columns of a box."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.factors import integers
from pyomo_sonc.relax.cut_loop import CutLoop, NodeState
from pyomo_sonc.relax.propagators.interface import Occasion
from pyomo_sonc.sonc.repair import Proof
from pyomo_sonc.sonc.signomials.form import SignomialForm
from pyomo_sonc.sonc.signomials.second_order import SecondOrder

_MOST_VARIABLES = 150  # a step is dense, and then takes about 0.1 s
# From wide ranges the first dozens of steps gain little, and the later ones much.
_STEPS_AT_ROOT, _LEAST_GAIN_AT_ROOT = 150, 1e-3
_STEPS, _LEAST_GAIN = 10, 2e-2
_WORTH_AN_LP = 0.2  # of the ranges; after less, the children's LPs come soon enough
_ROUNDING = 1e-12  # of a logarithm or an exponential, with room for arguments up to 700


class Ellipsoids:
    """Converts between columns' ranges and those of α·u, which narrow each other in turn."""

    def __init__(
        self, cut_loop: CutLoop, form: SignomialForm, proof: Proof, box: NodeState
    ) -> None:
        self._cut_loop, terms = cut_loop, proof.circuits.covers.terms
        variables = np.unique(terms.exponents.indices)
        self._bounds = SecondOrder(proof, variables)
        size = cut_loop.lifted.problem.size
        self._proved_on = box.lower[:size].copy(), box.upper[:size].copy()
        sources, index = form.sources or {}, cut_loop.lifted.columns.index
        own = [form.exponentials.get(v, (v, 0.0)) for v in variables.tolist()]
        known = [index.get(sources.get(m, ()), -1) for m in terms.monomials]
        self._column = integers([*known, *(symbol for symbol, _ in own)])
        self._scale = np.array([0.0] * len(known) + [scale for _, scale in own])
        """Where it is not 0, α·u is this times the column, and elsewhere its logarithm."""
        self._count = len(known)

    @staticmethod
    def of(
        cut_loop: CutLoop, form: SignomialForm, proof: Proof, box: NodeState
    ) -> Ellipsoids | None:
        """None unless the variables are few, and none can be negative or must be whole."""
        terms = proof.circuits.covers.terms
        variables = np.unique(terms.exponents.indices)
        suits = 0 < len(variables) <= _MOST_VARIABLES and terms.box.lower[variables].min() >= 0
        return (
            Ellipsoids(cut_loop, form, proof, box)
            if suits and not cut_loop.lifted.integer.any()
            else None
        )

    def narrow(self, box: NodeState, occasion: Occasion) -> float:
        """Raise the bound and narrow the ranges. Returns the share that they lost, if much."""
        least, most = self._proved_on
        if np.any((box.lower[: len(least)] < least) | (box.upper[: len(most)] > most)):
            return 0.0
        with np.errstate(all="ignore"):
            low, high = self._ranges(box.lower, box.upper)
            if not np.isfinite(high - low)[self._count :].all():
                return 0.0
            self._bounds.start(low, high)
            before = high - low
            box.bound = max(box.bound, self._bound(low, high, occasion))
            if box.bound >= occasion.cutoff:
                return 1.0
            self._write(box, low, high)
            share = float(np.mean(np.nan_to_num(1 - (high - low) / before)))
        if not self._cut_loop.lifted.propagate(box.lower, box.upper, occasion.cutoff):
            box.bound = math.inf
        return share if share > _WORTH_AN_LP else 0.0

    def _bound(self, low: Floats, high: Floats, occasion: Occasion) -> float:
        is_root = occasion.nodes == 0
        bound, bounds = -math.inf, self._bounds
        for _ in range(_STEPS_AT_ROOT if is_root else _STEPS):
            before = high - low
            bound = max(bound, bounds.narrow(low, high, occasion.cutoff))
            self._cut_loop.relaxation.work += bounds.work
            if bound >= occasion.cutoff or np.any(low > high):
                return max(bound, occasion.cutoff)
            gain = np.nanmax(1 - (high - low) / before, initial=0.0)
            if (
                gain < (_LEAST_GAIN_AT_ROOT if is_root else _LEAST_GAIN)
                or occasion.deadline.expired()
            ):
                break
        if occasion.incumbent is not None:
            own = slice(self._count, None)
            point, scale = occasion.incumbent[self._column[own]], self._scale[own]
            anchor = np.where(scale != 0, scale * point, np.log(point))
            if np.isfinite(anchor).all():
                bound = max(bound, bounds.tangent_bound(low, high, anchor))
        return bound

    def _ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        ends = np.array([lower[self._column], upper[self._column]])
        ends = np.where(self._scale != 0, self._scale * ends, np.log(np.maximum(ends, 0.0)))
        ends += _ROUNDING * (1 + np.abs(ends)) * [[-1], [1]]
        low, high = np.where((self._column < 0) | np.isnan(ends), [[-math.inf], [math.inf]], ends)
        return low, high

    def _write(self, box: NodeState, low: Floats, high: Floats) -> None:
        ends = np.array([low, high])
        ends += _ROUNDING * (1 + np.abs(ends)) * [[-1], [1]]
        least, most = np.where(self._scale != 0, ends / self._scale, np.exp(ends))
        kept = (self._column >= 0) & (np.abs(ends) < 700).all(axis=0)
        column = self._column[kept]
        np.maximum.at(box.lower, column, np.minimum(least[kept], box.upper[column]))
        np.minimum.at(box.upper, column, np.maximum(most[kept], box.lower[column]))
