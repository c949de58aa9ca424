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
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import pyomo.environ as pyo

import pyomo_sonc
from differential.cases import Case, Point
from differential.claims import Claim, allowed_gap, refutation
from differential.generator import FIRST_ALTERNATING
from differential.models import disjuncts_of, exact_value, model_of, solution_in
from differential.variants import KINDS, Variant, variant_of
from differential.witnesses import selections_at, witnesses_near
from pyomo_sonc.search.heuristics import scheduler

# Nodes limit the work, so that a seed repeats. The time limit is a safety net.
_NODES = 60
_FEW_NODES = 20  # for the later seeds, which are many; most faults show at or near the root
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
    if seed >= FIRST_ALTERNATING:
        return _lean_contenders(case, rng, points, everything)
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
    decompositions = [{name: partial(_decompose, case, name)} for name in _decompositions(case)]
    chosen = rng.choice(groups + 3 * decompositions)  # these apply to few models
    runs: dict[str, Contender] = {
        "sonc_bb": partial(_search, case),
        f"sonc_bb {kind}": partial(_search_variant, variant),
    }
    for group in groups + decompositions if everything else [chosen]:
        runs |= group
    return runs


def _lean_contenders(
    case: Case, rng: random.Random, points: list[Point], everything: bool
) -> dict[str, Contender]:
    """sonc_bb with or without heuristics, and one of the rest, of which the cheap are likelier."""
    model, method = model_of(case), rng.choice(["auto", "auto", "lp", "conic", "gp"])
    searches = {"sonc_bb": _search_briefly, "sonc_bb no heuristics": _search_without_heuristics}
    name = rng.choice(list(searches))
    first = cache(partial(searches.pop(name), case, model))
    again = partial(_fix_and_search, case, model, first, random.Random(rng.random()))
    others: dict[str, tuple[float, Contender]] = {
        "sonc_bb fixed at its point": (7, again),
        f"dual_bound by {method}": (2, partial(_bound, case, method)),
        "sonc.bound": (2, partial(_cut, case, method, points)),
        "sonc.bound tighten": (0.5, partial(_tighten_and_search, case)),
    }
    others |= {name: (1, partial(_decompose, case, name)) for name in _decompositions(case)}
    if case.disjunctions and "on paper" in case.traits:
        others["sonc_bb after gdp.bigm"] = (3, partial(_search_after_big_m, case))
    chosen = rng.choices(list(others), [weight for weight, _ in others.values()])
    runs = {name: first} | {key: others[key][1] for key in (others if everything else chosen)}
    return runs | {key: partial(run, case) for key, run in searches.items() if everything}


def _decompositions(case: Case) -> list[str]:
    if case.disjunctions:
        return ["sonc_gloa", "sonc_lbb"]
    return ["sonc_goa", "sonc_oa"] if "integers" in case.traits else []


def _search(case: Case, model: Any = None, nodes: int = _NODES, **options: Any) -> Claim:
    model = model_of(case) if model is None else model
    solver = pyo.SolverFactory("sonc_bb")
    results = solver.solve(model, node_limit=nodes, time_limit=_SECONDS, **options)
    return _claim(case, model, results.extra_info.status, results.problem)


def _search_briefly(case: Case, model: Any = None) -> Claim:
    return _search(case, model, _FEW_NODES)


def _search_without_heuristics(case: Case, model: Any = None) -> Claim:
    """A point that is found early hides a relaxation that has lost it."""
    with mock.patch.object(scheduler, "HEURISTICS", []):
        return _search_briefly(case, model)


def _search_after_big_m(case: Case) -> Claim:
    """Pyomo's reading of the disjunctions and rules must give the same answer as ours."""
    model = model_of(replace(case, traits=frozenset()))
    big_m = pyo.TransformationFactory("gdp.bigm")
    big_m.apply_to(model)
    # A slack row gets an M of the wrong sign. Pyomo adds it once for each level of a nest that is
    # not selected, and so cuts off feasible points.
    for row, (below, above) in big_m.get_all_M_values_by_constraint(model).items():
        is_nested = row.parent_block().parent_block() is not model
        if is_nested and ((below or 0) > 1e-9 or (above or 0) < -1e-9):
            return Claim("", "gdp.bigm changed the model")
    return _search_briefly(case, model)


def _fix_and_search(case: Case, model: Any, search: Contender, rng: random.Random) -> Claim:
    """With any variables fixed at the point that `search` left in the model, that point remains."""
    first = search()
    if first.value is None:
        return Claim("", "no point to fix")
    share, keeps_values = rng.choice([0.3, 0.6, 1]), rng.random() < 0.5
    indicators = [disjunct.indicator_var for disjunct in disjuncts_of(case, model).values()]
    for variable in (*model.x.values(), *indicators):
        if variable.value is not None and rng.random() < share:
            variable.fix()
        elif not (keeps_values or variable.fixed):
            variable.set_value(None)
    second = _search_briefly(case, model)
    is_lost = second.bound > first.value + allowed_gap(first.value)
    fault = f"{second.status} with bound {second.bound}, after a point that costs {first.value}"
    # Its bound and status speak of a smaller model, and its point of this one too.
    return replace(
        second, status=f"then {second.status}", bound=-math.inf, faults=(fault,) * is_lost
    )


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
    points = points + witnesses_near(case, points[-1])  # the last search's point, made exact
    faults = [fault for point in dict.fromkeys(points) for fault in _removals(case, model, point)]
    return Claim("", model.sonc.status, case.sign * model.sonc.dual_bound, faults=(*faults[:1],))


def _removals(case: Case, model: Any, point: Point) -> Iterator[str]:
    disjuncts = disjuncts_of(case, model)
    values = {id(x): value for x, value in zip(model.x.values(), point, strict=True)}
    for selection in selections_at(case, point):
        chosen = [disjuncts[name] for name in sorted(case.binding(selection))]
        values |= {
            id(d.binary_indicator_var): Fraction(n in selection) for n, d in disjuncts.items()
        }
        blocks = [owner.sonc for owner in (model, *chosen) if hasattr(owner, "sonc")]
        for block in blocks:
            claim = Claim("", f"{block.name} is {block.status}", case.sign * block.dual_bound)
            yield from filter(None, [refutation(case, claim, point)])
        for cut in (cut for block in blocks for cut in block.cuts.values()):
            body = exact_value(cut.body, values)
            slack = _CUT_ROUNDING * (1 + abs(body))
            if (cut.has_lb() and body + slack < cut.lb) or (cut.has_ub() and body - slack > cut.ub):
                yield f"{cut.expr} removes {[float(x) for x in point]}"
