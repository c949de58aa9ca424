"""Independent searches for good points: brute force and SCIP."""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import buildGenExprObj

from differential.cases import Case, Disjunct, Point, Row, Variable
from differential.claims import ABS_GAP, REL_GAP, Claim
from differential.witnesses import into_box

_SAMPLES = 1000
_ROUNDS = 6
_SCIP_SECONDS = 0.05


def brute_force(case: Case, seed: int) -> list[Point]:
    """Every point of a small grid; otherwise samples, refined around the best so far."""
    rng = np.random.default_rng(seed)
    lower, upper, is_integer = np.array(case.variables, dtype=float).T[:, :, None]
    with np.errstate(all="ignore"):
        if is_integer.all() and np.prod(upper - lower + 1) <= 20 * _SAMPLES:
            axes = [np.arange(math.ceil(v.lower), math.floor(v.upper) + 1) for v in case.variables]
            points, rounds = np.array(list(itertools.product(*axes)), dtype=float).T, 0
        else:
            points, rounds = np.array([_samples(v, rng) for v in case.variables]), _ROUNDS
        kept = list(points.T[:8])
        for _ in range(rounds + 1):
            points = np.clip(np.where(is_integer, np.rint(points), points), lower, upper)
            best = points[:, _ranking(case, points)[:3]]
            kept += list(best.T)
            centres = np.repeat(best, _SAMPLES // 3, axis=1)
            reach = 10.0 ** rng.uniform(-5, 0, centres.shape[1]) * (0.1 + np.abs(centres))
            steps = reach * rng.normal(size=centres.shape) * (rng.random(centres.shape) < 0.7)
            points = np.hstack([best, centres + steps])
    found = [case.planted, *([case.read(x) for x in point] for point in kept)]
    return list(dict.fromkeys(into_box(case, point) for point in found))


def _samples(variable: Variable, rng: np.random.Generator) -> np.ndarray:
    lower, upper = float(variable.lower), float(variable.upper)
    centre = min(max(0.0, lower), upper)
    kinds = [
        rng.uniform(max(lower, centre - 3), min(upper, centre + 3), _SAMPLES),
        rng.uniform(max(lower, centre - 1e4), min(upper, centre + 1e4), _SAMPLES),
        centre + rng.choice([-1, 1], _SAMPLES) * 10.0 ** rng.uniform(-4, 10, _SAMPLES),
        rng.choice([x for x in (lower, upper, 0, 1, -1) if math.isfinite(x)], _SAMPLES),
    ]
    return np.choose(rng.choice(4, _SAMPLES, p=[0.55, 0.1, 0.15, 0.2]), kinds)


def _ranking(case: Case, points: np.ndarray) -> np.ndarray:
    """The least violated first and, among the feasible, the cheapest."""
    violation = np.full(points.shape[1], np.inf)
    for rows in case.scenarios.values():
        own = np.zeros_like(violation)
        for row in rows:
            body = row.body.at(points)
            own += np.abs(body - np.clip(body, float(row.lower), float(row.upper)))
        violation = np.fmin(violation, own)
    cost = case.sign * case.objective.at(points) + np.zeros_like(violation)
    return np.lexsort((cost, np.where(np.isfinite(cost), violation, np.inf)))


def scip(case: Case) -> Claim:
    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.setParams(
        {"limits/time": _SCIP_SECONDS, "limits/gap": REL_GAP, "limits/absgap": ABS_GAP}
        | {"timing/clocktype": 1, "heuristics/multistart/freq": -1}
    )
    with contextlib.suppress(Exception):  # SCIP gives up with this class, or lacks a function
        variables = _load(solver, case)
        solver.optimize()
        status = solver.getStatus().replace("gaplimit", "optimal")
        bound = solver.getDualbound()
        bound = math.copysign(math.inf, bound) if solver.isInfinity(abs(bound)) else bound
        if not solver.getNSols():
            return Claim("scip", status, bound)
        return Claim("scip", status, bound, into_box(case, [solver.getVal(x) for x in variables]))
    return Claim("scip", "not taken")


def _load(solver: Any, case: Case) -> list[Any]:
    variables = [
        solver.addVar(lb=max(float(lower), -1e20), ub=min(float(upper), 1e20), vtype="CI"[integer])
        for lower, upper, integer in case.variables
    ]
    x = [buildGenExprObj(variable) for variable in variables]  # so that brackets stay
    switches, indicators = {}, {}  # whether a disjunct binds, and whether it is true

    def add(rows: tuple[Row, ...], disjunctions: tuple[tuple[Disjunct, ...], ...], on: Any) -> None:
        for row in rows:
            for sign, side in ((-1, row.lower), (1, row.upper)):
                if math.isfinite(side):
                    solver.addCons(sign * (row.body.at(x) - float(side)) * on <= 0)
        for disjunction in disjunctions:
            for disjunct in disjunction:
                switches[disjunct.name] = switch = solver.addVar(vtype="B")
                add(disjunct.rows, disjunct.disjunctions, switch)
                indicators[disjunct.name] = switch
                if case.parents[disjunct.name] and case.rules:
                    indicators[disjunct.name] = indicator = solver.addVar(vtype="B")
                    solver.addCons(switch <= indicator)
                    solver.addCons(indicator <= switch + 1 - on)
            solver.addCons(sum(switches[disjunct.name] for disjunct in disjunction) == on)

    add(case.rows, case.disjunctions, 1)
    for least, literals, most in case.rules:
        count = sum(indicators[name] if value else 1 - indicators[name] for name, value in literals)
        solver.addCons(count >= least)
        solver.addCons(count <= most)
    cost = solver.addVar(lb=None, obj=1.0)
    solver.addCons(case.sign * case.objective.at(x) - cost <= 0)
    return variables
