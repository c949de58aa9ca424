"""Cover each term that is not a monomial square by one simplex of squares."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.sonc.circuits import Circuits, Covers
from pyomo_sonc.sonc.terms import CONSTANT, Terms, log_magnitudes
from pyomo_sonc.support.deadline import Deadline


def bound_exponent(terms: Terms) -> int:
    """The even a of the polynomial bounds x_i^a <= max |x_i|^a.

    Any a above the degree has Σ β_i / a < 1. Beside a variable with no bounds, whose own squares
    may leave only 1 / degree of the weight, it must be larger by that factor.
    """
    degree = math.ceil(abs(terms.exponents).sum(axis=1).max())
    is_bounded = np.isfinite(log_magnitudes(terms.box)[1][terms.exponents.indices]).all()
    return degree + 2 - degree % 2 if is_bounded else degree * (degree + 1)


def simplex_weights(
    covers: Covers, deadline: Deadline, exponent: int | None = None, nearest: bool = False
) -> Floats:
    """Barycentric coordinates for each target, or zeros where its candidates do not cover it.

    They are a basic solution of an LP, hence a simplex: the one with the most weight on the
    constant, or else the one whose vertices are `nearest` to the target.
    With an `exponent` a, the points a·e_i of bounded variables are candidates too. Their weight
    is counted with the constant's, because x_i^a <= 1 once the box is scaled to |x| <= 1.
    """
    pairs, count = len(covers.cover), len(covers)
    if not pairs or deadline.expired():
        return np.zeros(pairs)
    is_bounded = np.isfinite(log_magnitudes(covers.terms.box)[1])[covers.slot_variable]
    slots = np.flatnonzero(is_bounded & (exponent is not None))
    is_constant = (covers.cover == CONSTANT).astype(float)

    def incidence(rows: np.ndarray, height: int) -> sparse.csr_array:
        entries = (np.ones(len(rows)), (rows, np.arange(len(rows))))
        return sparse.csr_array(entries, shape=(height, len(rows)))

    # The unknowns are the pairs' weights, then the weights of the points a·e_i.
    members, points = incidence(covers.owner, count), incidence(covers.slot_owner[slots], count)
    balance = [covers.steps.T, -(exponent or 0) * incidence(slots, len(is_bounded))]
    limits = sparse.block_array([[members, None], [-members.multiply(is_constant), points]])
    distance = covers.steps.power(2).sum(axis=1)
    penalty = distance / (2 * covers.totals(distance))[covers.owner] if nearest else -is_constant
    seconds = deadline.remaining()
    solution = linprog(
        np.concatenate([penalty - 1.0, np.ones(len(slots))]),
        A_ub=limits,
        b_ub=np.repeat([1.0, 0.0], count),
        A_eq=sparse.hstack(balance),
        b_eq=np.zeros(len(is_bounded)),
        method="highs-ds",
        options={"time_limit": seconds} if math.isfinite(seconds) else {},
    )
    if solution.x is None:
        return np.zeros(pairs)
    weight = solution.x[:pairs]
    weight = weight * (covers.totals(weight) > 0.5)[covers.owner]
    return Circuits.proposed(covers, weight, np.ones(pairs)).weight
