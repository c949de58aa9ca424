"""Each of the package's solvers and bounds, run on a case as a user would run it."""

from __future__ import annotations

import importlib.util
import math
import random
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_sonc
from differential.cases import Case, Point
from differential.claims import Claim
from differential.models import disjuncts_of, exact_value, model_of, solution_in
from differential.variants import KINDS, Variant, variant_of
from differential.witnesses import selections_at

# Nodes limit the work, so that a seed repeats. The time limit is a safety net.
_NODES = 60
_SECONDS = 1.5
_CUT_ROUNDING = Fraction(1, 10**12)

Contender = Callable[[], Claim]


def contenders(
    case: Case, seed: int, points: list[Point], everything: bool
) -> dict[str, Contender]:
    """sonc_bb on the case and on a variant, and one group of the rest unless `everything`.

    `points` are those that no cut may remove, if they are feasible.
    """
    rng = random.Random(-seed - 1)
    kind, method = rng.choice(KINDS), rng.choice(["auto", "auto", "auto", "conic", "gp"])
    variant = variant_of(case, kind, rng)
    either = rng.choice([case, variant.case])
    groups: list[dict[str, Contender]] = [
        {f"dual_bound {name}": partial(_bound, either, name) for name in ("lp", "conic", "auto")},
        {"dual_bound gp": partial(_bound, either, "gp")},
        {"sonc.bound": partial(_cut, case, method, points)},
        {"sonc.bound tighten": partial(_tighten_and_search, case)},
        {"sonc_bb sonc=False": partial(_search, case, sonc=False)},
    ]
    if importlib.util.find_spec("gurobipy"):
        groups.append({"sonc_bb on gurobi": partial(_search, case, lp_solver="gurobi")})
    names = ["sonc_gloa", "sonc_lbb"] if case.disjunctions else []
    if "integers" in case.traits and not names:
        names = ["sonc_goa", "sonc_oa"]
    decompositions = [{name: partial(_decompose, case, name)} for name in names]
    chosen = rng.choice(groups + 3 * decompositions)  # these apply to few models
    runs: dict[str, Contender] = {
        "sonc_bb": partial(_search, case),
        f"sonc_bb {kind}": partial(_search_variant, variant),
    }
    for group in groups + decompositions if everything else [chosen]:
        runs |= group
    return runs


def _search(case: Case, model: Any = None, **options: Any) -> Claim:
    model = model_of(case) if model is None else model
    solver = pyo.SolverFactory("sonc_bb")
    results = solver.solve(model, node_limit=_NODES, time_limit=_SECONDS, **options)
    return _claim(case, model, results.extra_info.status, results.problem)


def _decompose(case: Case, name: str) -> Claim:
    model = model_of(case)
    results = pyo.SolverFactory(name).solve(
        model, time_limit=_SECONDS, nlp_solver_args={"node_limit": _NODES}
    )
    return _claim(case, model, str(results.solver.termination_condition), results.problem)


def _claim(case: Case, model: Any, status: str, problem: Any) -> Claim:
    bound, value = (case.sign * x for x in (problem.lower_bound, problem.upper_bound)[:: case.sign])
    if not math.isfinite(value):
        return Claim("", status, bound)
    point, selection = solution_in(case, model)
    return Claim("", status, bound, point, value, selection)


def _search_variant(variant: Variant) -> Claim:
    claim = _search(variant.case)
    return replace(claim, point=claim.point and variant.source_point(claim.point))


def _bound(case: Case, method: str) -> Claim:
    """A certificate goes through its file, and what `verify` proves is a claim too."""
    found = pyomo_sonc.dual_bound(model_of(case), method, time_limit=_SECONDS)
    if found.certificate is None:
        return Claim("", found.status, case.sign * found.value)
    with tempfile.TemporaryDirectory() as folder:
        found.certificate.save(path := Path(folder, "proof.json"))
        proved = pyomo_sonc.verify(model_of(case), path)
    exact = min(case.sign * proved, Fraction(sys.float_info.max))  # the judge needs it as a float
    return Claim("", "certified", max(case.sign * found.value, exact))


def _tighten_and_search(case: Case) -> Claim:
    """Tightening keeps an optimal point, so what holds afterwards holds for the case."""
    model = model_of(case)
    pyo.TransformationFactory("sonc.bound").apply_to(model, tighten=True, time_limit=_SECONDS)
    return _search(case, model)


def _cut(case: Case, method: str, points: list[Point]) -> Claim:
    model = model_of(case)
    pyo.TransformationFactory("sonc.bound").apply_to(model, method=method, time_limit=_SECONDS)
    faults = [fault for point in dict.fromkeys(points) for fault in _removals(case, model, point)]
    return Claim("", model.sonc.status, case.sign * model.sonc.dual_bound, faults=(*faults[:1],))


def _removals(case: Case, model: Any, point: Point) -> Iterator[str]:
    disjuncts = disjuncts_of(model)
    values = {id(x): value for x, value in zip(model.x.values(), point, strict=True)}
    for selection in selections_at(case, point):
        chosen = [disjunct for disjunct in disjuncts if disjunct.local_name in selection]
        values |= {id(d.binary_indicator_var): Fraction(d in chosen) for d in disjuncts}
        blocks = [owner.sonc for owner in (model, *chosen) if hasattr(owner, "sonc")]
        for cut in (cut for block in blocks for cut in block.cuts.values()):
            body = exact_value(cut.body, values)
            slack = _CUT_ROUNDING * (1 + abs(body))
            if (cut.has_lb() and body + slack < cut.lb) or (cut.has_ub() and body - slack > cut.ub):
                yield f"{cut.expr} removes {[float(x) for x in point]}"
