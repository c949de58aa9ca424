"""One seed: run everything on its case, and judge what was claimed."""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction

from differential.cases import UNDEFINED, Case, Point
from differential.claims import REL_GAP, Claim, best_witness, inconsistencies, refutation
from differential.contenders import Contender, contenders
from differential.generator import FIRST_ALTERNATING, generate
from differential.proofs import proof_contenders
from differential.references import brute_force, scip
from differential.refusals import has_undefined_term
from pyomo_sonc import ModelError

_HUGE_FOR_SCIP = 1e15
_SCIP_EVERY = 5  # of the later seeds; it can cost as much as all the rest of a trial
_SAME_BOUND = 1e-8
"""`auto` tries no further method once its bound is this close to a feasible point."""


@dataclass
class Trial:
    seed: int
    traits: list[str] = field(default_factory=list)
    statuses: dict[str, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    """Processor time."""
    faults: list[str] = field(default_factory=list)
    """Our wrong answers and errors."""
    scip_fault: str | None = None


def run_trial(
    seed: int,
    everything: bool = False,
    with_scip: bool = True,
    with_proofs: bool = False,
    is_verbose: bool = False,
) -> Trial:
    started, case = time.process_time(), generate(seed)
    trial, claims = Trial(seed, sorted(case.traits)), []
    with_scip &= everything or seed < FIRST_ALTERNATING or seed % _SCIP_EVERY == 0
    points = brute_force(case, seed)
    runs = contenders(case, seed, points, everything)
    runs |= proof_contenders(case, seed) if with_proofs else {}
    for name, run in ({"scip": lambda: scip(case)} | runs if with_scip else runs).items():
        before = time.process_time()
        claims.append(claim := replace(_attempt(run, case), solver=name))
        trial.statuses[name], trial.seconds[name] = claim.status, time.process_time() - before
        points += [] if claim.point is None else [claim.point]
        if is_verbose:
            point = claim.point and [float(x) for x in claim.point]
            print(f"{name:24} {claim.status:14} bound {claim.bound}, value {claim.value}, {point}")
    if seed >= FIRST_ALTERNATING:  # the planted point, brute force's best, and the solvers'
        points = [points[0], *points[-2 - len(claims) :]]
    witness = best_witness(case, points, claims)
    if with_scip:
        trial.scip_fault = _fault_of_scip(case, claims.pop(0), witness)
    for claim in claims:
        found = [refutation(case, claim, witness), *inconsistencies(case, claim)]
        trial.faults += [f"{claim.solver}: {fault}" for fault in found if fault]
    trial.faults += _contradictions(case, {claim.solver: claim for claim in claims})
    trial.seconds["all"] = time.process_time() - started
    return trial


def _attempt(run: Contender, case: Case) -> Claim:
    try:
        return run()
    except Exception as error:
        if isinstance(error, ModelError) and has_undefined_term(case):
            return Claim("", "refused")
        return Claim("", "error", faults=(traceback.format_exc(limit=-3),))


def _fault_of_scip(case: Case, claim: Claim, witness: Point | None) -> str | None:
    """SCIP is allowed its tolerances, and is not blamed for numbers that it calls huge."""
    if witness is None:
        return None
    sums = [case.objective, *(row.body for rows in case.scenarios.values() for row in rows)]
    try:
        if max(part.size_at(witness) for part in sums) > _HUGE_FOR_SCIP:
            return None
    except UNDEFINED:  # to SCIP a domain holds everywhere, even that of an unselected disjunct
        return None
    return refutation(case, claim, witness, Fraction(10 * REL_GAP))


def _contradictions(case: Case, claims: dict[str, Claim]) -> Iterator[str]:
    """Claims that cannot both be true, though no point was found that tells which is."""
    bounded = [name for name, claim in claims.items() if claim.bound > -math.inf]
    has_finite_box = all(math.isfinite(v.upper - v.lower) for v in case.variables)
    if has_finite_box and not case.traits & {"algebraic", "functions"}:
        bounded.append("the finite box")
    if "bounded objective" in case.traits:
        bounded.append("the way it was made")
    for name, claim in claims.items():
        if claim.status == "unbounded" and bounded:
            yield f"{name}: unbounded, against {bounded[0]}"
    auto = claims.get("dual_bound auto")
    if auto is None or auto.status in ("limit reached", "refused"):
        return
    for other in (claims["dual_bound conic"], claims["dual_bound lp"]):
        is_close = math.isclose(other.bound, auto.bound, rel_tol=_SAME_BOUND, abs_tol=_SAME_BOUND)
        if other.bound > auto.bound and not is_close:
            yield f"{auto.solver}: {auto.bound} is weaker than {other.solver}, {other.bound}"
