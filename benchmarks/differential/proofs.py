"""Proofs of a case: of what sonc_bb claims, and of more than is true."""

from __future__ import annotations

import math
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import cache
from pathlib import Path

import pyomo.environ as pyo

import pyomo_sonc
from differential.cases import Case
from differential.claims import Claim
from differential.models import model_of, solution_in
from pyomo_sonc.proof.prover.prove import prove
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.exact.model import ModelReading

RESISTED = "resisted"
_NODES, _SECONDS = 60, 1.5
_SECONDS_TO_LIE = 0.15  # it cannot succeed, so it takes all that it gets


def proof_contenders(case: Case, seed: int) -> dict[str, Callable[[], Claim]]:
    honest = cache(lambda: _proof(case))
    return {
        "proof": honest,
        "proof of too much": lambda: _overreach(case, honest().value if seed % 3 else None),
    }


def _proof(case: Case) -> Claim:
    """A finished claim that has rules and resists proof is no fault yet, but is a lead to one."""
    model = model_of(case)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        results = pyo.SolverFactory("sonc_bb").solve(
            model, node_limit=_NODES, time_limit=_SECONDS, certificate=path
        )
        report, bound = results.extra_info.certificate, _verified(case, path)
    faults = [report.message] if "failed" in report.message else []
    if report.path and not math.isclose(case.sign * report.bound, bound, rel_tol=1e-15):
        faults.append(f"it reports {report.bound}, but the file proves {float(bound)}")
    status = "proved" if report.is_complete else "no rule"
    if not (report.is_complete or report.without_rule or "no rule" in report.message):
        is_finished = results.extra_info.status in ("optimal", "infeasible")
        status = RESISTED if is_finished else "unfinished"
    value = results.problem.upper_bound if case.sign > 0 else -results.problem.lower_bound
    if not math.isfinite(value):
        return Claim("", status, bound, faults=tuple(faults))
    point, selection = solution_in(case, model)
    return Claim("", status, bound, point, value, selection, tuple(faults))


def _overreach(case: Case, value: float | None) -> Claim:
    """Asks for a bound beyond the best value, or else for infeasibility. No rule may give in.

    A proof is about the numbers that the model holds, so here those must be the case's own.
    """
    case = replace(case, traits=case.traits - {"sides that Python summed"})
    cutoff = math.inf if value is None else value + 0.1 * (1 + abs(value))
    try:
        statement = ModelReading(model_of(case), cutoff == math.inf).statement
    except pyomo_sonc.ModelError:
        return Claim("", "no rule")
    with tempfile.TemporaryDirectory() as folder:
        path, deadline = Path(folder, "proof.json"), Deadline(_SECONDS_TO_LIE)
        prove(statement, Decimal(cutoff), None, path, deadline, lambda *_: None)
        return Claim("", "tried", _verified(case, path))


def _verified(case: Case, path: Path) -> Fraction | float:
    if not path.exists():
        return -math.inf
    bound = case.sign * pyomo_sonc.verify(model_of(case), path)
    largest = Fraction(sys.float_info.max)  # the judge needs it as a float
    return bound if bound == math.inf else -math.inf if bound < -largest else min(bound, largest)
