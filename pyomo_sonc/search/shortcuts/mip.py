"""Hand a problem that is linear, or linear after an exact reformulation, to the MIP solver."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.algebra.rows import Rows
from pyomo_sonc.lp.backend import LinearProgram, LPStatus, MIPLimits, exceeds_licence
from pyomo_sonc.lp.mip_run import MIPRun
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.relaxation import backend_named
from pyomo_sonc.relax.separators.disjunctions import Disjunctions
from pyomo_sonc.relax.separators.envelopes import Envelopes
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.search.heuristics.tabu import suits_tabu_search
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced

_LARGEST_RANGE = 1e5  # a big M past it leaks through the integrality tolerance
_WIDEST_ROW = 1e5  # past it, a row's small terms fall within the tolerance
_LARGEST_ACTIVITY = 1e8  # the rounding of larger sums passes the MIP solver's absolute tolerances
_MARGIN = 1e-7  # the MIP solver's tolerance on its bound
_SECOND_OPINION_WORK = 0.1  # enough to settle a small model
_WORK_WITHOUT_PRESOLVE = 0.5  # a better point takes far less to find than a proof
_URGENCY = 4.0  # a false "infeasible" leaves the user with nothing


def solve_as_mip(incumbent: Incumbent, settings: Settings, monitor: Monitor) -> None:
    """The MIP solver's bound has no proof, so it is used on well-scaled problems alone."""
    problem = incumbent.presolved.problem
    if not problem.integer.any() or not _is_linear_in_binaries(problem):
        return
    if is_mostly_products(problem):  # the tree's cuts and heuristics are made for these
        return
    with enforced(monitor.deadline):
        lifted = LiftedProblem(problem, order=incumbent.presolved.order.pairs())
    lower, upper = lifted.ranges(problem.box.lower, problem.box.upper)
    if not lifted.propagate(lower, upper, math.inf):
        monitor.update(1, 0, math.inf)
        return
    Envelopes(lifted).add_facets(lower, upper, lifted.rows)
    nearest = np.clip(0.0, lower, upper)
    if not _is_well_scaled(lifted, lower, upper) or _has_huge_rows(lifted, nearest):
        return
    _add_tighter_big_m_rows(lifted, lower, upper, monitor.deadline)
    limits = MIPLimits(
        0.5 * settings.rel_gap, 0.5 * settings.abs_gap, settings.node_limit, settings.seed
    )
    lp, integer = _as_mip(lifted, lower, upper)
    result = backend_named(settings.lp_solver).solve_mip(
        lp, lifted.offset, integer, limits, monitor.deadline,
        lambda nodes, _: monitor.update(nodes, 1, -math.inf),
    )  # fmt: skip
    if result.point is not None:
        _offer(result.point, incumbent, monitor.deadline)
        if incumbent.value > result.bound + settings.allowed_gap(result.bound):
            incumbent.offer_loosely(result.point)
        if _has_huge_rows(lifted, result.point):
            return
    # HiGHS's presolve can call an unbounded problem infeasible.
    is_empty = (
        result.claim is LPStatus.INFEASIBLE and lifted.interval_bound(lower, upper) > -math.inf
    )
    bound = math.inf if is_empty else result.bound
    if math.isfinite(bound):  # the solver's tolerances can lift it past the optimum
        bound -= min(_MARGIN * max(1.0, abs(bound)), 0.4 * settings.allowed_gap(bound))
    bound, proved = -math.inf if math.isnan(bound) else bound, -math.inf
    if bound >= incumbent.value - settings.allowed_gap(incumbent.value) or bound == math.inf:
        proved = _second_opinion(incumbent, settings, monitor)
        if proved < incumbent.cutoff:
            below = lp._replace(enough=lifted.objective_limit(incumbent.cutoff))
            _seek_without_presolve(below, integer, incumbent, monitor.deadline)
        allowed = settings.allowed_gap(incumbent.value)
        is_refuted = bound > incumbent.value + allowed
        if is_refuted or (incumbent.point is not None and incumbent.value - proved <= allowed):
            bound = proved
    monitor.update(max(1, result.nodes), 0, proved)
    monitor.update(monitor.nodes, 0, bound, is_proved=False)


def _as_mip(lifted: LiftedProblem, lower: Floats, upper: Floats) -> tuple[LinearProgram, Bools]:
    """The unscaled rows, and which columns are integers."""
    rows, count = lifted.rows, lifted.rows.size[0]
    entries = rows.start[count]
    lp = LinearProgram(
        lifted.cost, lower, upper,
        rows.start[: count + 1], rows.column[:entries], rows.value[:entries],
        rows.lower[:count], rows.upper[:count],
    )  # fmt: skip
    return lp, lifted.integer & (np.arange(len(lower)) < lifted.problem.size)


def _offer(point: Floats, incumbent: Incumbent, deadline: Deadline) -> None:
    if not incumbent.offer(point):
        SubNLP(incumbent).polish(point, deadline)


def _seek_without_presolve(
    lp: LinearProgram, integer: Bools, incumbent: Incumbent, deadline: Deadline
) -> None:
    """Look for a point that refutes a verdict. It is HiGHS's presolve that loses optima."""
    cutoff, most = incumbent.cutoff, _WORK_WITHOUT_PRESOLVE
    most *= _URGENCY if incumbent.point is None else 1.0
    with closing(MIPRun(lp, integer, deadline, presolve="off")) as run:
        while run.work < most and not (run.has_ended or deadline.expired()):
            for point in run.advance(most - run.work)[:1]:
                _offer(point, incumbent, deadline)
                if incumbent.value > cutoff:
                    incumbent.offer_loosely(point)


def _add_tighter_big_m_rows(
    lifted: LiftedProblem, lower: Floats, upper: Floats, deadline: Deadline
) -> None:
    """The MIP solver sees a disjunction as single rows, and so cannot find these.

    Choices that probing rules out are fixed in the ranges.
    """
    with enforced(deadline):
        disjunctions = Disjunctions.detect(lifted)
    if disjunctions is not None and (ranges := disjunctions.probe(lower, upper, deadline)):
        for own, narrower in zip((lower, upper), ranges, strict=True):
            np.copyto(own, narrower, where=lifted.integer)
        rows, first = lifted.rows, lifted.rows.size[0]
        disjunctions.add_facets(lower, upper, rows)
        if not _are_well_scaled(rows, range(first, rows.size[0])):
            rows.size[0] = first


def _second_opinion(incumbent: Incumbent, settings: Settings, monitor: Monitor) -> float:
    """MIP solvers do err. A short search with safe bounds exposes that on any small problem."""
    try:
        return _short_search(incumbent, settings, monitor)
    except OutOfTime:
        return -math.inf
    except Exception as error:
        if not exceeds_licence(error):  # cuts can take an LP past a limit that the MIP kept to
            raise
    return _short_search(incumbent, replace(settings, lp_solver="highs"), monitor)


def _short_search(incumbent: Incumbent, settings: Settings, monitor: Monitor) -> float:
    deadline = monitor.deadline
    with enforced(deadline):
        tree = Tree(incumbent, settings, monitor.statistics)
    tree.solve_root(deadline, tightening_work=0.0)
    tree.run(deadline, lambda: tree.relaxation.work > _SECOND_OPINION_WORK)
    return tree.bound()


def _is_linear_in_binaries(problem: Problem) -> bool:
    binary = problem.binaries()
    return not problem.calls() and all(
        sum(power for v, power in monomial if v not in binary) <= 1
        for polynomial in problem.polynomials()
        for monomial in polynomial.terms
    )


def is_mostly_products(problem: Problem) -> bool:
    products = sum(len(monomial) > 1 for monomial in problem.objective.terms)
    return suits_tabu_search(problem) and 2 * products > len(problem.used_variables())


def _is_well_scaled(lifted: LiftedProblem, lower: Floats, upper: Floats) -> bool:
    relations = lifted.relations
    factors = np.concatenate((relations.left, relations.right))
    if np.maximum(-lower[factors], upper[factors]).max(initial=0.0) > _LARGEST_RANGE:
        return False
    return _are_well_scaled(lifted.rows, range(lifted.permanent_rows))


def _are_well_scaled(rows: Rows, numbers: range) -> bool:
    for row in numbers:
        sizes = np.abs(rows.value[rows.start[row] : rows.start[row + 1]])
        if len(sizes) and not (
            sizes.max() <= _WIDEST_ROW * sizes.min() and 1e-4 < sizes.min() < 1e9
        ):
            return False
    return True


def _has_huge_rows(lifted: LiftedProblem, point: Floats) -> bool:
    """Whether a constraint's terms are huge at the point, or its sides force them to be."""
    rows = lifted.rows
    for row in lifted.model_rows:
        span = slice(rows.start[row], rows.start[row + 1])
        size = np.abs(rows.value[span] * point[rows.column[span]]).sum()
        if max(size, rows.lower[row], -rows.upper[row]) > _LARGEST_ACTIVITY:
            return True
    return False
