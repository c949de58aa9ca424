"""The paper's two programs for fixed covers, in cvxpy.

Each covered term β takes a share a[β, α] of each vertex α of its simplex, with barycentric
coordinates λ[β, α]. Both are vectors here, with one entry for each such pair.
"""

from __future__ import annotations

import math
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.sonc.circuits import Covers
from pyomo_sonc.sonc.cone_solver import is_solver_failure
from pyomo_sonc.sonc.scaling import Scaling
from pyomo_sonc.sonc.terms import CONSTANT, sums_by
from pyomo_sonc.support.deadline import Deadline


def unconstrained_shares(covers: Covers, weight: Floats, deadline: Deadline) -> Floats | None:
    """Theorem 3, as a geometric program in the variables u = log(a[β, α] / f_α).

    minimise    Σ_{β: λ0 > 0}  λ0 · (|f_β| · ∏_α (λ_α / a[β, α])^λ_α)^(1 / λ0)
    subject to  Σ_β a[β, α] / f_α <= 1                    for each vertex α other than 0
                |f_β| · ∏_α (λ_α / a[β, α])^λ_α <= 1      for each β with λ0 = 0
    """
    f = covers.terms.objective
    pairs = np.flatnonzero((weight > 0) & (covers.cover != CONSTANT))
    lam, alpha = weight[pairs], covers.cover[pairs]
    circuits, by_beta = _summing(covers.owner[pairs])
    lam0 = covers.totals(weight * (covers.cover == CONSTANT))[circuits]
    log_f_beta = (np.log(np.abs(f[covers.target])) + _log_box_factors(covers, weight))[circuits]
    inner, on_face = np.flatnonzero(lam0 > 0), np.flatnonzero(lam0 == 0)

    u = cp.Variable(len(pairs))
    log_demand = log_f_beta + by_beta @ cp.multiply(lam, np.log(lam / f[alpha]) - u)
    log_costs = np.log(lam0[inner]) + log_demand[inner] / lam0[inner] if len(inner) else np.zeros(1)
    constraints = [_summing(alpha)[1] @ cp.exp(u) <= 1]
    if len(on_face):
        constraints.append(log_demand[on_face] <= 0)

    # The logarithm would fall without limit as costs vanish, so a negligible one is added.
    floor = math.log(1e-12 * np.abs(f).max())
    program = cp.Problem(cp.Minimize(cp.log_sum_exp(cp.hstack([log_costs, floor]))), constraints)
    if not _solve(program, deadline) or u.value is None:
        return None
    shares = np.ones(len(weight))
    shares[pairs] = f[alpha] * np.exp(u.value)
    return shares


def constrained_shares(
    covers: Covers, weight: Floats, scaling: Scaling, margin: float, deadline: Deadline
) -> tuple[Floats, Floats, float] | None:
    """Section 3.2: the shares, the multipliers and the solver's value, for L = f − Σ μ_i g_i.

    maximise    L(μ)_0 − Σ_β a[β, 0]
    subject to  Σ_β a[β, α] <= L(μ)_α                 for each monomial square α
                |L(μ)_β| <= b_β                       for each other term β
                b_β <= ∏_α (a[β, α] / λ_α)^λ_α

    The last line is Σ_α rel_entr(λ_α b_β, a[β, α]) <= 0. That is convex as it stands, so nothing
    is relaxed to make posynomials. An equality is two constraints g >= 0 and −g >= 0. With a
    `margin`, each circuit must pay that much more, which leaves room for the solver's errors.
    """
    terms, unit = covers.terms, np.exp(scaling.columns)
    size = np.abs(terms.objective * unit)[1:].max(initial=0.0) or 1.0
    f = terms.objective * unit / size
    rows, factors, g = _inequalities(covers, unit)
    pairs = np.flatnonzero(weight > 0)
    lam, alpha, beta = weight[pairs], covers.cover[pairs], covers.target[covers.owner[pairs]]
    # An uncovered term has only its polynomial bounds, which cost its range; or it must vanish.
    price = np.maximum(terms.above, terms.below) / unit
    price[beta] = 0.0
    odd, impossible = np.flatnonzero(terms.sign == 0), np.flatnonzero(~(price < 1e12))

    mu = cp.Variable(len(rows), nonneg=True)
    b = cp.Variable(len(terms), nonneg=True)
    lagrangian = f - g.T @ mu
    left = lagrangian + b
    constraints = [b[np.append(impossible, CONSTANT)] == 0]
    if len(odd):
        constraints.append(lagrangian[odd] <= b[odd])
    if len(pairs):
        a = cp.Variable(len(pairs), nonneg=True)
        left = left - _summing(alpha, len(terms))[1] @ a
        excess = _log_box_factors(covers, weight)[covers.owner[pairs]]
        excess += scaling.columns[alpha] - scaling.columns[beta] + margin
        demand = cp.multiply(lam, b[beta])
        entropy = cp.rel_entr(demand, a) + cp.multiply(excess, demand)
        constraints.append(_summing(beta)[1] @ entropy <= 0)
    price[impossible] = 0.0
    if len(terms) > 1:  # cvxpy 1.8 takes no empty constraint
        constraints.append(left[1:] >= 0)
    program = cp.Problem(cp.Maximize(left[CONSTANT] - price @ b), constraints)

    if not _solve(program, deadline) or mu.value is None:
        return None
    shares = np.ones(len(weight))
    if len(pairs) and a.value is not None:
        shares[pairs] = np.maximum(a.value, 1e-30) * size / unit[alpha]
    kept = np.where(mu.value > 1e-8, mu.value, 0.0)
    multipliers = sums_by(rows, kept * factors * size, len(terms.lower))
    return shares, multipliers, program.value * size


def _inequalities(covers: Covers, unit: Floats) -> tuple[Ints, Floats, sparse.csr_array]:
    """Each finite side as a row g >= 0 of size 1, with its constraint and the factor used."""
    terms = covers.terms
    sides = np.concatenate([terms.lower, terms.upper])
    finite = np.flatnonzero(np.isfinite(sides))
    rows = finite % len(terms.lower)
    places = (np.arange(len(rows)), np.full(len(rows), CONSTANT))
    constants = sparse.csr_array((sides[finite], places), shape=(len(rows), len(terms)))
    g = (terms.bodies[rows] - constants).multiply(unit).tocsr()
    largest = abs(g).max(axis=1).toarray().ravel()
    factors = np.where(finite < len(terms.lower), 1.0, -1.0) / np.where(largest > 0, largest, 1.0)
    return rows, factors, g.multiply(factors[:, None]).tocsr()


def _log_box_factors(covers: Covers, weight: Floats) -> Floats:
    """What scaling to |x| <= 1 adds to log |f_β|, in circuits that use polynomial bounds."""
    return covers.slot_totals(covers.log_factors(covers.residuals(weight)[0], covers.terms.box))


def _summing(labels: Ints, count: int | None = None) -> tuple[Ints, sparse.csr_array]:
    """The labels in use, or all below `count`, and the matrix that sums a vector by them."""
    used = np.unique(labels) if count is None else np.arange(count)
    places = (np.searchsorted(used, labels), np.arange(len(labels)))
    return used, sparse.csr_array((np.ones(len(labels)), places), shape=(len(used), len(labels)))


def _solve(program: cp.Problem, deadline: Deadline) -> bool:
    """Whether the solver returned. Its status is not asked: the repair judges its numbers."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Solution may be inaccurate")
            program.solve(
                cp.CLARABEL,
                time_limit=0.8 * deadline.remaining(),
                max_threads=1,
                min_switch_step_length=1e-2,
                max_step_fraction=0.95,
                accept_unknown=True,
            )
    except BaseException as error:
        if not is_solver_failure(error):
            raise
        return False
    return True
