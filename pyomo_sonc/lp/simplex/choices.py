"""Which constraint enters and which leaves: Devex pricing, and Harris's ratio tests."""

from __future__ import annotations

import math

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.lp.simplex.factors import LEAST_PIVOT, Indices
from pyomo_sonc.lp.simplex.vertex import (
    ACTIVITY,
    CHANGE,
    DUAL,
    HIGH,
    LOW,
    ROW,
    SIGN,
    SIZES,
    SLACKS,
    TOLERANCE,
    WEIGHT,
    wrongness,
)
from pyomo_sonc.support.compiled import subkernel

_PLACE = 2**24 - 1  # the last bits of a score, which give way to its constraint's number
_GOOD_PIVOT = 0.1  # of the largest that was passed: a long step is not worth a worse one


@subkernel
def most_violated(vectors: Floats, total: int) -> int:
    """The inactive constraint that the dual method is to meet next, or -1."""
    low, high, activity = vectors[LOW], vectors[HIGH], vectors[ACTIVITY]
    weight, signs, best = vectors[WEIGHT], vectors[SIGN], 0
    for i in range(total):
        below, above = low[i] - activity[i], activity[i] - high[i]
        miss = below if below > above else above
        # Positive floats sort as their bits do, and a maximum of integers runs four at a time.
        bits = np.float64(miss * miss / weight[i]).view(np.int64)
        key = ((bits & ~_PLACE) | (i + 1)) * ((miss > TOLERANCE) & (signs[i] == 0.0))
        best = key if key > best else best
    return (best & _PLACE) - 1


@subkernel
def most_wrong(vectors: Floats, owner: Ints) -> int:
    """The slot that the primal method is to leave next, or -1."""
    chosen, best = -1, 0.0
    for slot in range(len(owner)):
        wrong = wrongness(vectors, owner[slot])
        if wrong > TOLERANCE and wrong * wrong > best * vectors[WEIGHT, owner[slot]]:
            chosen, best = slot, wrong * wrong / vectors[WEIGHT, owner[slot]]
    return chosen


@subkernel
def dual_ratio_test(
    vectors: Floats, owner: Ints, nonzero: Indices, found: Indices, sign: float, miss: float
) -> tuple[int, int]:
    """The slot that leaves, or -1; and how many at the front of `found` change sides first.

    It passes breakpoints, in groups after Harris, for as long as the bound still rises.
    """
    size, slack, count = vectors[SIZES], vectors[SLACKS], 0
    for slot in nonzero:
        i, entry = np.uint64(owner[slot]), sign * vectors[ROW, slot]
        is_free = (vectors[LOW, i] == -math.inf) & (vectors[HIGH, i] == math.inf)
        size[slot] = abs(entry) if is_free else entry * vectors[SIGN, i]
        slack[slot] = 0.0 if is_free else vectors[SIGN, i] * vectors[DUAL, i]
        found[count] = slot
        count += (size[slot] > LEAST_PIVOT) & (vectors[LOW, i] < vectors[HIGH, i])
    chosen, flips, passed, largest = -1, 0, 0, 0.0
    while miss > TOLERANCE:
        if passed == count:
            return -1, 0
        reach = math.inf
        for t in range(passed, count):
            room = max(slack[found[t]] + TOLERANCE, 0.5 * TOLERANCE)
            reach = min(reach, room / size[found[t]])
        before, best, best_size = passed, -1, 0.0
        for t in range(before, count):
            slot = found[t]
            if slack[slot] <= reach * size[slot] * (1.0 + 1e-15):
                found[t], found[passed] = found[passed], slot
                passed += 1
                miss -= size[slot] * (vectors[HIGH, owner[slot]] - vectors[LOW, owner[slot]])
                if size[slot] > best_size:
                    best, best_size = int(np.int64(slot)), size[slot]
        if best < 0:  # not a number
            return -1, 0
        largest = min(max(largest, best_size), 1.0)
        if best_size >= _GOOD_PIVOT * largest:
            chosen, flips = best, before
    return chosen, flips


@subkernel
def primal_ratio_test(vectors: Floats, total: int, leaving: int, sign: float) -> int:
    """The constraint that blocks the edge, after Harris: `leaving` for its other side, or -1."""
    own = vectors[HIGH, leaving] - vectors[LOW, leaving]
    chosen, reach, largest = -1, own, 0.0
    for is_second in range(2):
        for i in range(total):
            rate = sign * vectors[CHANGE, i]
            if abs(rate) > LEAST_PIVOT and vectors[SIGN, i] == 0.0:
                at = vectors[ACTIVITY, i]
                room = vectors[HIGH, i] - at if rate > 0.0 else at - vectors[LOW, i]
                if not is_second:
                    reach = min(reach, max(room + 0.5 * TOLERANCE, 0.0) / abs(rate))
                elif abs(rate) > largest and room <= reach * abs(rate):
                    chosen, largest = i, abs(rate)
        if reach == own:
            return leaving if own < math.inf else -1
    return chosen
