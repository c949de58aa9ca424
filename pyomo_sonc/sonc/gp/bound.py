"""Bestuzheva, Völker and Gleixner's bound: covers, polynomial bounds and a geometric program."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.sonc.candidates import candidate_pairs
from pyomo_sonc.sonc.circuits import Circuits, Covers
from pyomo_sonc.sonc.gp.programs import constrained_shares, unconstrained_shares
from pyomo_sonc.sonc.gp.simplex_covers import bound_exponent, simplex_weights
from pyomo_sonc.sonc.repair import Proof, range_proof, repaired
from pyomo_sonc.sonc.result import SoncBound
from pyomo_sonc.sonc.scaling import Scaling, first_guesses
from pyomo_sonc.sonc.terms import CONSTANT, Terms
from pyomo_sonc.support.deadline import Deadline

_PAIR_LIMIT = 200_000  # the LP that chooses the covers then takes seconds
_MARGIN = 3e-7  # well above the tolerance of 1e-8 that cvxpy leaves Clarabel at
# A measured order of magnitude, used only to leave time for what cannot be interrupted.
_SECONDS_PER_ENTRY = 2e-5


def gp_bound(problem: Problem, deadline: Deadline, polynomial_bounds: bool = True) -> SoncBound:
    """A lower bound on a problem without definitions, recomputed from the decomposition.

    The box enters only through the polynomial bounds, which see max(|lower|, |upper|).
    """
    if problem.box.is_empty() or any(c.lower > c.upper for c in problem.constraints):
        return SoncBound(math.inf, True, problem.box)
    reach = np.maximum(-problem.box.lower, problem.box.upper)
    if not polynomial_bounds:
        reach = np.full(problem.size, math.inf)
    lower = -reach
    for v, power in (pair for p in problem.polynomials() for m in p.terms for pair in m):
        if power < 0 or power % 1:  # a real power needs its sign, and a negative one a least value
            own = problem.box.lower[v]
            lower[v] = lower[v] if own < 0 else own if polynomial_bounds else 0.0
    box = Box(lower, reach)
    with np.errstate(all="ignore"):
        # A cover that leans on a constraint's squares can be worse than ignoring the constraints.
        found = [_best_proof(Terms.of(replace(problem, constraints=()), box), deadline)]
        sides = (side for c in problem.constraints if len(c.body) for side in (c.lower, c.upper))
        if any(map(math.isfinite, sides)) and not deadline.expired():
            found.append(_best_proof(Terms.of(problem, box), deadline))
    finished = all(complete for _, complete in found) and not deadline.expired()
    proof = max((p for p, _ in found if p is not None), key=lambda p: p.value, default=None)
    if proof is None:
        return SoncBound(-math.inf, finished, problem.box)
    return SoncBound(proof.value, finished, problem.box, proof, proof.circuits)


def _best_proof(terms: Terms, deadline: Deadline) -> tuple[Proof | None, bool]:
    """The best proof over the choices of covers, and whether each choice was tried."""
    # With polynomial bounds alone covering every term, the program's solution is in closed form.
    proofs = [range_proof(terms)]
    if deadline.expired():
        return proofs[0], False
    affordable = min(_PAIR_LIMIT, deadline.remaining() / _SECONDS_PER_ENTRY / 5)
    pairs = candidate_pairs(terms, int(affordable), deadline)
    covers, complete = Covers(terms, pairs.target, pairs.cover), pairs.complete
    reserve = _SECONDS_PER_ENTRY * (len(terms) + terms.bodies.nnz)
    for weight in _choices_of_covers(covers, deadline):
        if deadline.remaining() <= 3 * reserve:
            complete = False
            break
        solving = deadline.within(deadline.remaining() - reserve)
        solve = _constrained if terms.is_constrained else _unconstrained
        proofs += solve(covers, weight, solving)
        complete &= solving.remaining() > 0.2 * solving.elapsed()
    return max(filter(None, proofs), key=lambda proof: proof.value, default=None), complete


def _choices_of_covers(covers: Covers, deadline: Deadline) -> Iterator[Floats]:
    """Covers by the problem's own squares, with polynomial bounds for the terms that have none.

    Neither the widest simplices nor the nearest are always better. One without the constant can
    make the program infeasible, so the last choice gives those terms polynomial bounds too.
    """
    widest = simplex_weights(covers, deadline)
    bounded = np.zeros(len(widest))
    if np.isfinite(covers.terms.box.upper).any():
        bounded = simplex_weights(covers, deadline, bound_exponent(covers.terms))
    is_covered = (covers.totals(widest) > 0)[covers.owner]
    yield np.where(is_covered, widest, bounded)
    nearest = simplex_weights(covers, deadline, nearest=True)
    if not np.allclose(nearest, widest):
        yield np.where(is_covered, nearest, bounded)
    on_face = is_covered & (covers.totals(widest * (covers.cover == CONSTANT)) == 0)[covers.owner]
    if bounded[on_face].any():
        yield np.where(is_covered & ~on_face, widest, bounded)


def _unconstrained(covers: Covers, weight: Floats, deadline: Deadline) -> Iterator[Proof | None]:
    if not weight[covers.cover != CONSTANT].any():
        return
    shares = unconstrained_shares(covers, weight, deadline)
    if shares is None:
        shares = weight
    yield repaired(
        Circuits.proposed(covers, weight, shares), np.zeros(len(covers.terms.lower)), deadline
    )


def _constrained(covers: Covers, weight: Floats, deadline: Deadline) -> Iterator[Proof | None]:
    tried: list[Scaling] = []
    for scaling in first_guesses(covers.terms):
        if deadline.expired() or any(map(scaling.is_close_to, tried)):
            continue
        tried.append(scaling)
        for margin in (0.0, _MARGIN):
            if (solution := constrained_shares(covers, weight, scaling, margin, deadline)) is None:
                break
            shares, multipliers, claimed = solution
            proof = repaired(Circuits.proposed(covers, weight, shares), multipliers, deadline)
            yield proof
            if proof is not None and abs(proof.value - claimed) <= 1e-5 * max(1.0, abs(claimed)):
                return
            if deadline.expired():
                return
