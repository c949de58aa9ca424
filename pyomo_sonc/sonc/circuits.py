"""Many circuits on a box, as flat arrays.

With weights λ that sum to 1 and r = β − Σ λ_α α, the weighted AM/GM inequality gives

    ∏ (c_α / λ_α)^λ_α / C · |x^β| <= Σ c_α |x^α|,

where C is the greatest value of |x|^r on the box. The factor on the left is the circuit number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.sonc.exact.rational import exact_weights
from pyomo_sonc.sonc.ranges import MonomialRanges
from pyomo_sonc.sonc.terms import CONSTANT, Terms, log_magnitudes, sums_by

# Newton's method needs a few steps; the rest are for weights that must shrink to nothing.
_PROJECTION_STEPS, _SNAPPING_STEPS = 25, 3
_RESIDUAL_ROUNDING = 4e-15  # what a sum of a few dozen products can be off by, relatively
_LOG_MARGIN = 1e-13  # covers that rounding of r, and the logarithms' own, with room to spare
_MOST_DRIFT = 1e-11  # a larger margin would show in the bound, so exact arithmetic decides


class Covers:
    """Targets with their covers. Pair k joins circuit `owner[k]` to column `cover[k]`.

    A slot is one variable of one circuit. `steps` holds β − α, by pair and slot.
    """

    def __init__(self, terms: Terms, target: Ints, cover: Ints) -> None:
        self.terms, self.cover = terms, cover
        self.target, self.owner = np.unique(target, return_inverse=True)
        steps = terms.exponents[target] - terms.exponents[cover]
        width = max(steps.shape[1], 1)
        keys = np.repeat(self.owner, np.diff(steps.indptr)) * width + steps.indices
        keys, slots = np.unique(keys, return_inverse=True)
        self.slot_owner, self.slot_variable = np.divmod(keys, width)
        self.steps = sparse.csr_array((steps.data, slots, steps.indptr), (len(cover), len(keys)))

    def __len__(self) -> int:
        return len(self.target)

    def totals(self, by_pair: Floats | Bools) -> Floats:
        return sums_by(self.owner, by_pair, len(self))

    def slot_totals(self, by_slot: Floats) -> Floats:
        return sums_by(self.slot_owner, by_slot, len(self))

    def residuals(self, weight: Floats) -> tuple[Floats, Floats]:
        """r by slot, with rounding noise set to 0, and the size of the sum behind it."""
        signed, absolute = self._transposed_steps
        residual, size = signed @ weight, absolute @ weight
        return np.where(np.abs(residual) <= _RESIDUAL_ROUNDING * size, 0.0, residual), size

    def log_factors(self, residual: Floats, box: Box) -> Floats:
        """log of the greatest |x_i|^r_i by slot; infinite where the bound it needs is missing."""
        low, high = (ends[self.slot_variable] for ends in log_magnitudes(box))
        return residual * np.where(residual > 0, high, np.where(residual < 0, low, 0.0))

    @cached_property
    def _transposed_steps(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        transposed = self.steps.T.tocsr()
        return transposed, abs(transposed)


@dataclass(frozen=True, eq=False)
class Circuits:
    """A weight and a coefficient for each pair. A circuit with no weight at all is unused."""

    covers: Covers
    weight: Floats
    coefficient: Floats
    drift: Floats | float = 0.0
    """For each circuit, how far its weights may be, relatively, from ones that hold exactly."""

    @staticmethod
    def proposed(
        covers: Covers,
        weight: Floats,
        coefficient: Floats,
        noise: float = 1e-9,
        residual_noise: float = 0.0,
    ) -> Circuits:
        """Valid circuits near a solver's proposal, which may hold any values at all.

        Weights below `noise` are dropped, and an r below `residual_noise` is made 0.
        """
        sound = np.isfinite(weight) & np.isfinite(coefficient) & (weight > 0) & (coefficient > 0)
        weight = _projected(covers, np.where(sound, weight, 0.0), noise, residual_noise)
        circuits = Circuits(covers, weight, np.where(weight > 0, coefficient, 0.0))
        return circuits if covers.terms.is_polynomial else circuits._with_drift()

    def _with_drift(self) -> Circuits:
        """Keep the circuits whose r can be made exactly 0 wherever a bound is missing.

        Real exponents can put a target outside its cover's hull by no more than rounding. Over a
        free variable in an exponential, no margin makes up for that.
        """
        covers, terms = self.covers, self.covers.terms
        low, high = log_magnitudes(terms.box)
        residual, size = covers.residuals(self.weight)
        pinned = np.isinf(high - low)[covers.slot_variable] & (residual == 0) & (size > 0)
        drift = np.zeros(len(covers))
        for circuit, pairs in self.members().items():
            slots = np.flatnonzero(pinned & (covers.slot_owner == circuit))
            if not len(slots):
                continue
            weight = self.weight[pairs]
            shares = covers.steps[pairs][:, slots].toarray() * weight[:, None] / size[slots]
            firmness = np.linalg.svd(shares, compute_uv=False)[-1] * (len(pairs) > len(slots))
            error = 2 * _RESIDUAL_ROUNDING * math.sqrt(len(slots))
            if error < _MOST_DRIFT * firmness:
                drift[circuit] = error / firmness
                continue
            cover = [terms.monomials[column] for column in covers.cover[pairs]]
            target = terms.monomials[covers.target[circuit]]
            exact = exact_weights(target, cover, weight.tolist(), terms.box)
            drift[circuit] = np.abs(np.array(exact or 0.0, dtype=float) / weight - 1).max()
        return replace(self.keeping((drift < 0.1)[covers.owner]), drift=drift)

    def keeping(self, pairs: Bools) -> Circuits:
        coefficient = np.where(pairs, self.coefficient, 0.0)
        return replace(self, weight=self.weight * pairs, coefficient=coefficient)

    @property
    def used(self) -> Bools:
        return self.covers.totals(self.weight) > 0

    def log_numbers(self, box: Box) -> Floats:
        """A lower bound on the logarithm of each circuit number."""
        covers = self.covers
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.log(self.coefficient) - np.log(self.weight)
            parts = np.where(self.weight > 0, self.weight * ratios, 0.0)
        residual, size = covers.residuals(self.weight)
        ends = np.abs(log_magnitudes(box))
        reach = np.where(np.isfinite(ends), ends, 0.0).max(axis=0)[covers.slot_variable]
        rounding = 10.0 + covers.totals(np.abs(parts)) + covers.slot_totals(size * reach)
        logs = covers.totals(parts) - covers.slot_totals(covers.log_factors(residual, box))
        return np.where(self.used, logs - (_LOG_MARGIN + 4 * self.drift) * rounding, -np.inf)

    def members(self) -> dict[int, list[int]]:
        """The pairs with a weight, for each circuit in use."""
        pairs = np.flatnonzero(self.weight > 0)
        members: dict[int, list[int]] = {}
        for pair, circuit in zip(pairs.tolist(), self.covers.owner[pairs].tolist(), strict=True):
            members.setdefault(circuit, []).append(pair)
        return members

    def cuts(self, box: Box, limit: float = math.inf) -> tuple[CircuitCut, ...]:
        """The circuits that hold on `box`, each scaled by its own circuit number there.

        Past `limit`, those that spend the least are left out.
        """
        covers, monomials = self.covers, self.covers.terms.monomials
        with np.errstate(all="ignore"):
            scaled = np.exp(np.log(self.coefficient) - self.log_numbers(box)[covers.owner])
        sound = np.isfinite(scaled) & (scaled > 1e-300)
        if not _is_same(box, covers.terms.box):
            reaches = map(MonomialRanges(box), monomials)
            sound &= np.array([not (r.above and r.below) for r in reaches])[covers.cover]
        flawed = covers.totals((self.weight > 0) & ~sound) > 0
        spent = np.where(flawed, 0.0, covers.totals(self.coefficient * (covers.cover != CONSTANT)))
        if limit < len(covers):
            spent[np.argsort(-spent)[int(limit) :]] = 0.0
        kept = self.keeping((spent > 0)[covers.owner])
        columns, values = covers.cover.tolist(), scaled.tolist()
        return tuple(
            CircuitCut(
                monomials[covers.target[circuit]],
                tuple((monomials[columns[pair]], values[pair]) for pair in pairs),
            )
            for circuit, pairs in kept.members().items()
        )


def _is_same(one: Box, other: Box) -> bool:
    return np.array_equal(one.lower, other.lower) and np.array_equal(one.upper, other.upper)


def _projected(covers: Covers, weight: Floats, noise: float, residual_noise: float) -> Floats:
    """Nearby weights that sum to 1, with r = 0 wherever the bound that r needs is missing."""
    pinned = np.zeros(len(covers.slot_owner), dtype=bool)
    for step in range(_PROJECTION_STEPS + 1):
        weight = _normalised(covers, weight)
        weight = _normalised(covers, np.where(weight < noise, 0.0, weight))
        residual, size = covers.residuals(weight)
        missing = np.isinf(covers.log_factors(residual, covers.terms.box))
        if step < _SNAPPING_STEPS:
            missing |= (residual != 0) & (np.abs(residual) < residual_noise * size)
        failing = covers.slot_totals(missing) > 0
        if step == _PROJECTION_STEPS or not failing.any():
            break
        pinned |= missing
        shift = newton_shift(covers, weight, residual, pinned & failing[covers.slot_owner])
        weight = weight * np.clip(1.0 - covers.steps @ shift, 1e-3, 1e3)
    return np.where(failing[covers.owner], 0.0, weight)


def _normalised(covers: Covers, weight: Floats) -> Floats:
    totals = covers.totals(weight)
    return weight / np.where(totals > 0, totals, 1.0)[covers.owner]


def newton_shift(
    covers: Covers, weight: Floats, residual: Floats, active: Bools, damping: Floats | float = 1e-30
) -> Floats:
    """Solve each circuit's normal equations on its active slots, all of one size at once."""
    slots, steps = np.flatnonzero(active), covers.steps
    pair = np.repeat(np.arange(len(weight)), np.diff(steps.indptr))
    kept = active[steps.indices] & (weight > 0)[pair]
    starts = np.append(0, np.cumsum(kept))[steps.indptr]
    places = (np.cumsum(active) - 1)[steps.indices[kept]]
    values = (steps.data * np.sqrt(weight)[pair])[kept]
    rooted = sparse.csr_array((values, places, starts), (len(weight), len(slots)))
    gram = rooted.T @ rooted
    # Each circuit's block is laid out row by row, and its rows follow its slots.
    owner = covers.slot_owner[slots]
    first, size = np.searchsorted(owner, owner), np.bincount(owner)[owner]
    row_starts = np.cumsum(size) - size
    flat = np.zeros(size.sum())
    flat[np.repeat(row_starts - first, np.diff(gram.indptr)) + gram.indices] = gram.data
    # The ridge keeps flat covers, whose equations are dependent, solvable.
    diagonal = row_starts + np.arange(len(slots)) - first
    flat[diagonal] = flat[diagonal] * (1 + 1e-13) + np.broadcast_to(damping, len(covers))[owner]
    shift = np.zeros(len(active))
    for count in np.unique(size).tolist():
        rows = np.flatnonzero(size == count)
        blocks = flat[row_starts[rows, None] + np.arange(count)].reshape(-1, count, count)
        sides = residual[slots[rows]].reshape(-1, count, 1)
        shift[slots[rows]] = np.linalg.solve(blocks, sides).ravel()
    return shift
