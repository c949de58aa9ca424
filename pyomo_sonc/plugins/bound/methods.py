"""Runs one of the four bounding methods on a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pyomo_sonc.algebra.polynomial import ONE, Polynomial
from pyomo_sonc.algebra.problem import EXPANSION_LIMIT, Box, Problem
from pyomo_sonc.errors import OptionError, TooManyTermsError
from pyomo_sonc.plugins.bound.cuts import circuit_polynomials, symbol_ranges
from pyomo_sonc.plugins.sonc_bb.options import non_negative
from pyomo_sonc.presolve.defined_objective import substitute_objective_variables
from pyomo_sonc.support.deadline import Deadline, OutOfTime, enforced
from pyomo_sonc.support.first_use import off_the_clock

if TYPE_CHECKING:
    from pyomo_sonc.proof.certify import Evidence
    from pyomo_sonc.sonc.signomials.form import SignomialForm

METHODS = ("auto", "conic", "gp", "lp")

_TERMS_IN_ALL_EXPANSIONS = 5 * EXPANSION_LIMIT  # a second or two of expanding
# Writing cuts into the model cannot be interrupted, so their number follows the time left.
_CUTS_IN_NO_TIME, _SECONDS_PER_CUT = 300, 5e-4


@dataclass(frozen=True)
class BoundOptions:
    """What the user asks of `sonc.bound`."""

    method: str = "auto"
    polynomial_bounds: bool = True
    time_limit: float | None = None
    tighten: bool = False
    wants_cuts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise OptionError(f"unknown method {self.method!r}; choose from {', '.join(METHODS)}")
        for name in ("polynomial_bounds", "tighten"):
            if getattr(self, name) not in (True, False):
                raise OptionError(f"{name} must be True or False, not {getattr(self, name)!r}")

    def deadline(self) -> Deadline:
        try:
            return Deadline(None if self.time_limit is None else non_negative(self.time_limit))
        except (TypeError, ValueError) as error:
            raise OptionError(f"time_limit cannot be {self.time_limit!r}: {error}") from None


class ValueOptions(BoundOptions):
    """For a caller that has no use for cuts."""

    wants_cuts = False


@dataclass(frozen=True)
class Relaxed:
    """What a method proves about a problem, in the minimising sense."""

    value: float
    finished: bool
    cuts: tuple[Polynomial, ...] = ()
    """Each is at least 0 at every feasible point."""
    box: Box | None = None
    """If tightening was asked for: a box that keeps an optimal point."""
    evidence: Evidence | None = None
    """What a certificate is made from."""

    @property
    def status(self) -> str:
        if self.value == math.inf:
            return "infeasible"
        if not self.finished:
            return "limit reached"
        return "bounded" if math.isfinite(self.value) else "no bound"


def relax(problem: Problem, options: BoundOptions, deadline: Deadline) -> Relaxed:
    if problem.box.is_empty():
        return Relaxed(math.inf, finished=True)
    found = _by_method(problem, options, deadline)
    if problem.objective.degree() == 0:  # no margin for rounding is due
        return replace(found, value=max(found.value, float(problem.objective.coefficient(ONE))))
    return found


def _by_method(problem: Problem, options: BoundOptions, deadline: Deadline) -> Relaxed:
    if options.method in ("conic", "gp"):
        found = _by_sonc(problem, options, deadline)
        if options.tighten:
            found = replace(found, box=_by_lifted_lp(problem, options, deadline).box)
        return found
    is_linear = all(p.degree() <= 1 for p in problem.polynomials()) and not problem.calls()
    if options.method == "lp" or is_linear:
        return _by_lifted_lp(problem, options, deadline)
    # The LP starts from a capped conic program and drops badly scaled cuts, so it can be weaker.
    # It goes second, as it may use up any time limit and still have no bound.
    first = replace(options, method="conic")
    conic = _by_sonc(problem, first, deadline, share=0.5)
    if conic.value == math.inf:
        return Relaxed(math.inf, finished=True)
    lifted = _by_lifted_lp(problem, options, deadline, math.isfinite(conic.value))
    if lifted.finished and max(lifted.value, conic.value) == -math.inf:
        # Whether ranges close in past a pole depends on the cuts, and other cuts may do it.
        plain = _by_lifted_lp(problem, replace(options, method="lp"), deadline)
        lifted = plain if plain.value > -math.inf else lifted
    cuts = lifted.cuts + (conic.cuts if lifted.value == -math.inf < conic.value else ())
    value = max(lifted.value, conic.value)
    return replace(lifted, value=value, cuts=cuts, finished=lifted.finished and conic.finished)


def _by_lifted_lp(
    problem: Problem, options: BoundOptions, deadline: Deadline, has_other_bound: bool = False
) -> Relaxed:
    with off_the_clock(deadline):
        from pyomo_sonc.search.root.root_bound import root_bound

    try:
        root = root_bound(
            problem,
            deadline,
            circuits=options.method != "lp",
            tighten=options.tighten,
            cuts=options.wants_cuts,
            has_other_bound=has_other_bound,
        )
    except OutOfTime:
        return Relaxed(-math.inf, finished=False)
    box = root.box if options.tighten else None
    return Relaxed(float(root.value), root.finished, tuple(root.cuts), box)


def _by_sonc(
    problem: Problem, options: BoundOptions, deadline: Deadline, share: float = 1.0
) -> Relaxed:
    """It aims for a share of the time, but its set-up may take all: that yields a first bound."""
    if deadline.expired():
        return Relaxed(-math.inf, finished=False)
    with off_the_clock(deadline):
        from pyomo_sonc.proof.certify import Evidence

        if options.method == "gp":
            from pyomo_sonc.sonc.gp.bound import gp_bound
        else:
            from pyomo_sonc.sonc.signomials.bound import signomial_bound

    own = deadline.within(share * deadline.remaining())
    try:
        with enforced(deadline):
            defined = substitute_objective_variables(problem)
            form, standard = _signomial_form(defined.problem, own), None
            if options.method == "gp":
                found = gp_bound(form.problem, own, polynomial_bounds=options.polynomial_bounds)
            else:
                found, standard = signomial_bound(form, own)
    except OutOfTime:
        return Relaxed(-math.inf, finished=False)
    affordable = _CUTS_IN_NO_TIME + own.remaining() / _SECONDS_PER_CUT
    cuts = circuit_polynomials(found.cuts(affordable) if options.wants_cuts else (), found.box)
    evidence = None if found.proof is None else Evidence(defined, form, standard, found.proof)
    written = tuple(map(form.in_source, cuts))
    return Relaxed(float(found.value), found.finished, written, evidence=evidence)


def _signomial_form(problem: Problem, deadline: Deadline) -> SignomialForm:
    """With its sums expanded or, where that is too large, with a variable for each."""
    from pyomo_sonc.sonc.signomials.form import SignomialForm

    expanded = _expanded(problem, deadline)
    if not problem.calls():
        plain = problem.flattened() if expanded is None else replace(expanded, definitions=())
        return SignomialForm(plain, {})
    return SignomialForm.of(expanded or problem, *np.array(symbol_ranges(problem)).T)


def _expanded(problem: Problem, deadline: Deadline) -> Problem | None:
    """The sums stay among the definitions, but only functions use them. None if it is too large."""
    expansions: dict[int, Polynomial] = {}
    room = _TERMS_IN_ALL_EXPANSIONS + sum(map(len, problem.polynomials()))

    def expanded(polynomial: Polynomial) -> Polynomial:
        nonlocal room
        result = polynomial.substituted(expansions, EXPANSION_LIMIT)
        room -= len(result)
        if room < 0 or deadline.expired() or not result.is_finite():
            raise TooManyTermsError
        return result

    try:
        for number, definition in problem.sums().items():
            expansions[number] = expanded(definition)
        rows = replace(problem, definitions=()).mapped(expanded) if expansions else problem
    except TooManyTermsError:
        return None
    numbered = enumerate(problem.definitions, problem.size)
    return replace(rows, definitions=tuple(expansions.get(n, own) for n, own in numbered))
