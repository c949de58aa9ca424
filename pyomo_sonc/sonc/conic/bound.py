"""The best bound over all circuits on a box."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.intervals import TINY
from pyomo_sonc.algebra.near_miss import loosened
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.sonc.candidates import Pairs, candidate_pairs
from pyomo_sonc.sonc.circuits import Circuits, Covers
from pyomo_sonc.sonc.cone_solver import ConeStatus, Pace
from pyomo_sonc.sonc.conic.alternation import alternating_proposals
from pyomo_sonc.sonc.conic.coupled_lps import coupled_proposal
from pyomo_sonc.sonc.conic.program import ConicProgram
from pyomo_sonc.sonc.conic.proposal import Proposal
from pyomo_sonc.sonc.cut import CircuitCut
from pyomo_sonc.sonc.ranges import implied_box
from pyomo_sonc.sonc.repair import Proof, range_proof, repaired
from pyomo_sonc.sonc.result import SoncBound
from pyomo_sonc.sonc.scaling import Scaling, first_guesses
from pyomo_sonc.sonc.terms import CONSTANT, Terms
from pyomo_sonc.support.deadline import Deadline

_PAIR_LIMIT = 1_000_000  # about 10 s and 200 MB to list
_FIRST_CONES = 8_000  # Clarabel takes about a second for these
_STALLING_CONES = 1_500  # from here on, most of its iterations are short steps near the optimum
_ALTERNATING_CONES = 3_000  # from here on, alternation is faster than Clarabel
_MANY_TERMS = 1_500  # with constraints, Clarabel then needs many seconds
_ROUNDS = 30  # each adds four candidates to a target, and few covers have a hundred
_ATTEMPTS = 7  # the three stages of two scalings, and a look at the third
_MARGIN = 3e-8  # above the solver's tolerance of 1e-9, and well below `_ACCURACY`
# For multipliers, weights and residuals: from a converged solve's noise to a poor one's.
_NOISE_LEVELS = ((1e-8, 1e-6, 0.0), (1e-5, 1e-4, 1e-4), (0.0, 1e-12, 0.0), (1e-4, 1e-2, 1e-2))
# What a repaired solve usually reaches, and the search's default gap.
_ACCURACY, _REDUCED_ACCURACY = 1e-6, 1e-4
# Measured orders of magnitude, used only to leave time for what cannot be interrupted.
_SECONDS_PER_CONE = 2e-5
_SECONDS_PER_PAIR = 1e-5


def conic_bound(problem: Problem, deadline: Deadline, propagates: bool = True) -> SoncBound:
    """A lower bound on a problem without definitions, recomputed from the solver's duals."""
    found = _conic_bound(problem, deadline, propagates)
    is_empty = found.value == math.inf and problem.constraints  # but perhaps by a near miss
    return _conic_bound(loosened(problem), deadline, propagates) if is_empty else found


def _conic_bound(problem: Problem, deadline: Deadline, propagates: bool) -> SoncBound:
    box = implied_box(problem, deadline) if propagates else problem.box
    if box.is_empty() or any(c.lower > c.upper for c in problem.constraints):
        return SoncBound(math.inf, True, problem.box)
    with np.errstate(all="ignore"):
        terms = Terms.of(problem, box)
        search = _Search(terms, deadline)
        is_timed = math.isfinite(deadline.remaining())
        if (
            is_timed
            and not deadline.expired()
            and terms.is_constrained
            and len(problem.objective) > _MANY_TERMS
        ):
            # Clarabel may not get far in the time, while alternation needs little of it.
            share = deadline.within(deadline.remaining() / 2)
            first = _Search(Terms.of(replace(problem, constraints=()), box), share)
            first.run()
            search.offer(first.proof)
        finished = search.run() and not deadline.expired()
    proof = search.proof if math.isfinite(search.value) else None
    return SoncBound(search.value, finished, problem.box, proof, search.circuits)


def quick_bound(problem: Problem, deadline: Deadline, cone_limit: int) -> SoncBound:
    """The bound of one program, of the likeliest candidates within `cone_limit` cones."""
    if problem.box.is_empty() or max(map(len, problem.polynomials())) > cone_limit:
        return SoncBound(-math.inf, False, problem.box)
    with np.errstate(all="ignore"):
        search = _Search(Terms.of(problem, problem.box), deadline)
        search.run_once(cone_limit)
    return SoncBound(
        search.value, False, problem.box, search.proof, search.circuits, search.log_point
    )


def conic_cuts(problem: Problem, deadline: Deadline, cone_limit: int) -> tuple[CircuitCut, ...]:
    """Cuts valid on the problem's box, from a program with at most `cone_limit` cones.

    Where the full program is larger, each target keeps only its likeliest candidates. There are
    no cuts if even the highest power of each of its variables would be too many.
    """
    if problem.box.is_empty() or max(map(len, problem.polynomials())) > cone_limit:
        return ()
    covers = _likeliest_covers(Terms.of(problem, problem.box), deadline, cone_limit)
    if covers is None:
        return ()
    best = None
    with np.errstate(all="ignore"):
        for proposal in islice(_attempts(covers, deadline, len(covers.cover) > _STALLING_CONES), 2):
            if best is None or proposal.claim is ConeStatus.SOLVED:
                best = proposal
            if proposal.claim is ConeStatus.SOLVED:
                break
        if best is None:
            return ()
        return Circuits.proposed(covers, best.weight, best.coefficient).cuts(problem.box)


def _likeliest_covers(terms: Terms, deadline: Deadline, cone_limit: int) -> Covers | None:
    pairs = candidate_pairs(terms, 8 * cone_limit, deadline, covers_constant=True)
    chosen = _likeliest(terms, pairs, cone_limit)
    if not 0 < chosen.sum() <= cone_limit:
        return None
    return Covers(terms, pairs.target[chosen], pairs.cover[chosen])


class _Search:
    """Solves programs with ever more of the candidates, and keeps the best proof."""

    def __init__(self, terms: Terms, deadline: Deadline) -> None:
        self._terms, self._deadline = terms, deadline
        self.proof = range_proof(terms)
        self.value = -math.inf if self.proof is None else self.proof.value
        self.circuits: Circuits | None = None
        self.log_point: Floats | None = None
        self._has_answer = False

    def offer(self, proof: Proof | None) -> None:
        if proof is not None and proof.value > self.value:
            self.value, self.proof, self.circuits = proof.value, proof, proof.circuits

    def run(self) -> bool:
        """Whether the bound is the best over all circuits, as far as the solver can tell."""
        terms = self._terms
        if self._deadline.expired():
            return False
        affordable = self._deadline.remaining() / _SECONDS_PER_PAIR
        limit = int(min(_PAIR_LIMIT, affordable))
        pairs = candidate_pairs(terms, limit, self._deadline, covers_constant=True)
        if len(terms) == 1 or not (len(pairs) or terms.is_constrained):
            self._check_constant_constraints()
            return pairs.complete
        chosen = _likeliest(terms, pairs, int(min(_FIRST_CONES, affordable / 50)))
        for _ in range(_ROUNDS):
            covers = Covers(terms, pairs.target[chosen], pairs.cover[chosen])
            proposal = self._solve(covers)
            if self.value == math.inf:
                return True
            if proposal is None and not _has_time(covers, self._deadline):
                return False
            if chosen.all():
                has_no_bound = self._has_answer and self.value == -math.inf
                return pairs.complete and (proposal is not None or has_no_bound)
            if proposal is None:
                added = ~chosen & (pairs.rank <= 2 * pairs.rank[chosen].max())
            else:
                added = _most_violated(pairs, proposal.violations(covers, pairs) * ~chosen)
            if not added.any():
                return pairs.complete
            if not _has_time(covers, self._deadline):
                return False
            chosen |= added
        return False

    def run_once(self, cone_limit: int) -> None:
        """One program, rescaled only while the proof falls short of the solver's value."""
        covers = _likeliest_covers(self._terms, self._deadline, cone_limit)
        if covers is None:
            return
        attempts = 1 + min(3, cone_limit // len(covers.cover) // 2)
        for proposal in islice(_attempts(covers, self._deadline), attempts):
            if proposal.claim in (ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED):
                break
            self._improve(covers, proposal)
            self.log_point = proposal.log_point(covers)
            gap = abs(proposal.objective - self.value)
            if gap <= _REDUCED_ACCURACY / 3 * abs(proposal.objective):
                break

    def _check_constant_constraints(self) -> None:
        terms = self._terms
        if len(terms) == 1 and len(terms.lower):
            values = terms.bodies @ np.ones(1)
            if ((values < terms.lower) | (values > terms.upper)).any():
                self.value = math.inf

    def _solve(self, covers: Covers) -> Proposal | None:
        """Try scalings until a proof matches the solver's value; return the best such solve."""
        best, least_gap = None, math.inf
        for proposal in _proposals(covers, self._deadline):
            self._has_answer = True
            if proposal.claim is ConeStatus.INFEASIBLE and self._proves_infeasible(
                covers, proposal
            ):
                self.value = math.inf
                break
            self._improve(covers, proposal)
            gap = abs(proposal.objective - self.value) / max(1.0, abs(self.value))
            if proposal.claim is ConeStatus.CONVERGING and gap < _REDUCED_ACCURACY:
                return proposal
            if proposal.claim in (ConeStatus.SOLVED, ConeStatus.STOPPED) and gap < least_gap:
                least_gap = gap
                if gap < _REDUCED_ACCURACY or proposal.claim is ConeStatus.SOLVED:
                    best = proposal
            if least_gap <= _ACCURACY:
                return best
        return best if _has_time(covers, self._deadline) else None  # a better solve was due

    def _improve(self, covers: Covers, proposal: Proposal) -> None:
        for proof in _proofs(covers, proposal, self._deadline):
            self.offer(proof)
            if proof.value >= proposal.objective - _ACCURACY * max(1.0, abs(proof.value)):
                break
        if self.circuits is None and proposal.claim is not ConeStatus.UNBOUNDED:
            self.circuits = Circuits.proposed(covers, proposal.weight, proposal.coefficient)

    def _proves_infeasible(self, covers: Covers, proposal: Proposal) -> bool:
        """Whether the solver's ray shows that 0 is positive at every feasible point."""
        terms = replace(self._terms, objective=np.zeros(len(self._terms)))
        covers = Covers(terms, covers.target[covers.owner], covers.cover)
        return any(proof.value > TINY for proof in _proofs(covers, proposal, self._deadline))


def _proofs(covers: Covers, proposal: Proposal, deadline: Deadline) -> Iterator[Proof]:
    """Repairs of the proposal, with more or less of it taken for noise."""
    for multiplier_noise, *noise in _NOISE_LEVELS:
        circuits = Circuits.proposed(covers, proposal.weight, proposal.coefficient, *noise)
        multipliers = proposal.multipliers * (proposal.multiplier_sizes > multiplier_noise)
        if (proof := repaired(circuits, multipliers, deadline)) is not None:
            yield proof
        if proposal.claim is ConeStatus.CONVERGING or deadline.remaining() < _reserve(covers):
            return


def _proposals(covers: Covers, deadline: Deadline) -> Iterator[Proposal]:
    """Without multipliers, the repair squares a solver's error, so a quick solve often does."""
    if not covers.terms.is_constrained:
        # None of these has a large factorisation to wait for.
        solving = deadline.within(deadline.remaining() - _reserve(covers) / 4)
        if quick := coupled_proposal(covers, solving):
            yield quick
        scaling = next(first_guesses(covers.terms))
        if len(covers.cover) > _ALTERNATING_CONES and covers.target[0] != CONSTANT:
            yield from alternating_proposals(covers, scaling, solving)
        elif quick := ConicProgram(covers, scaling, 0.0).solve(solving, Pace(0.99, hasty=True)):
            yield quick
    yield from islice(_attempts(covers, deadline), _ATTEMPTS)


def _attempts(covers: Covers, deadline: Deadline, roughly: bool = False) -> Iterator[Proposal]:
    """Solves under each guessed scaling, then under the one it suggests, then with a margin."""
    tried: list[Scaling] = []
    for scaling in first_guesses(covers.terms):
        if any(map(scaling.is_close_to, tried)):
            continue
        stages = [0.0, 0.0, _MARGIN]
        while stages and _has_time(covers, deadline):
            program = ConicProgram(covers, scaling, stages.pop(0))
            solving = deadline.within(deadline.remaining() - _reserve(covers))
            proposal = program.solve(solving, Pace(0.9 if tried else 0.99, roughly))
            tried.append(scaling)
            if proposal is None:
                break
            yield proposal
            if proposal.claim in (ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED):
                break
            scaling = scaling.refined(covers.terms, proposal.magnitudes)
            if proposal.claim is ConeStatus.SOLVED and scaling.is_close_to(tried[-1]):
                stages = stages[-1:]


def _reserve(covers: Covers) -> float:
    return _SECONDS_PER_CONE * (len(covers.cover) + covers.terms.bodies.nnz)


def _has_time(covers: Covers, deadline: Deadline) -> bool:
    return deadline.remaining() > 2 * _reserve(covers)


def _likeliest(terms: Terms, pairs: Pairs, limit: int) -> Bools:
    """The best-ranked pairs within the limit, but at least the extreme powers of each variable."""
    powers = (terms.exponents != 0) @ (1 + terms.is_inverted)
    essential = (pairs.rank <= powers[pairs.target]) | (pairs.target == CONSTANT)
    totals = essential.sum() + np.cumsum(np.bincount(pairs.rank[~essential]))
    return essential | (pairs.rank < np.searchsorted(totals, limit, side="right"))


def _most_violated(pairs: Pairs, violations: np.ndarray) -> Bools:
    """Each target's few most violated pairs."""
    order = np.lexsort((-violations, pairs.target))
    chosen = np.zeros(len(pairs), dtype=bool)
    chosen[order[pairs.rank < 4]] = True
    return chosen & (violations > _ACCURACY)
