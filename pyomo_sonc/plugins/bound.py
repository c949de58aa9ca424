"""A dual bound from a model's current variable bounds, with no search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_sonc.algebra.defined_objective import substitute_objective_variables
from pyomo_sonc.algebra.polynomial import Polynomial
from pyomo_sonc.algebra.problem import Box, Problem
from pyomo_sonc.deadline import Deadline
from pyomo_sonc.errors import OptionError, TooManyTermsError
from pyomo_sonc.plugins.folding import OutOfTime
from pyomo_sonc.plugins.options import non_negative
from pyomo_sonc.plugins.translation import sense_of, translate

METHODS = ("auto", "conic", "gp", "lp")


@dataclass(frozen=True)
class DualBound:
    """What `dual_bound` returns."""

    value: float
    """No feasible point is better. In the model's own sense; infinite if there is no bound."""
    status: str
    """One of "bounded", "no bound", "infeasible" and "time limit"."""
    method: str
    skipped: list[Any] = field(default_factory=list)
    """The components that were left out, because they have no polynomial form."""


@dataclass(frozen=True)
class BoundOptions:
    method: str = "auto"
    polynomial_bounds: bool = True
    time_limit: float | None = None
    tighten: bool = False

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise OptionError(f"unknown method {self.method!r}; choose from {', '.join(METHODS)}")
        try:
            self.deadline()
        except (TypeError, ValueError) as error:
            raise OptionError(f"time_limit cannot be {self.time_limit!r}: {error}") from None

    def deadline(self) -> Deadline:
        return Deadline(None if self.time_limit is None else non_negative(self.time_limit))


@dataclass(frozen=True)
class Relaxed:
    """What a method proves about a problem, in the minimising sense."""

    value: float
    finished: bool
    cuts: tuple[Polynomial, ...] = ()
    """Each is at least 0 at every feasible point."""
    box: Box | None = None

    @property
    def status(self) -> str:
        if self.value == math.inf:
            return "infeasible"
        if not self.finished:
            return "time limit"
        return "bounded" if math.isfinite(self.value) else "no bound"


def dual_bound(
    model: Any,
    method: str = "auto",
    *,
    polynomial_bounds: bool = True,
    time_limit: float | None = None,
) -> DualBound:
    """Bound the model's objective, and leave the model as it is.

    `method` is "auto" (the lifted LP with circuit cuts), "conic" (the best SONC bound), "gp" (the
    geometric program, with or without `polynomial_bounds`) or "lp" (the lifted LP alone).
    """
    options = BoundOptions(method, polynomial_bounds, time_limit)
    deadline = options.deadline()
    try:
        translation = translate(model, deadline, skip_unsupported=True)
    except OutOfTime:
        return DualBound(-sense_of(model) * math.inf, "time limit", method)
    relaxed = relax(translation.problem, options, deadline)
    value = translation.sign * relaxed.value + 0.0
    return DualBound(value, relaxed.status, method, translation.skipped)


def relax(problem: Problem, options: BoundOptions, deadline: Deadline) -> Relaxed:
    if problem.box.is_empty():
        return Relaxed(math.inf, finished=True)
    if options.method in ("conic", "gp"):
        return _by_sonc(problem, options, deadline)
    lifted = _by_lifted_lp(problem, options, deadline)
    if options.method == "lp" or lifted.value == math.inf:
        return lifted
    try:
        conic = _by_sonc(problem, BoundOptions("conic"), deadline)
    except TooManyTermsError:
        return lifted
    value = max(lifted.value, conic.value)
    return Relaxed(value, lifted.finished and conic.finished, lifted.cuts, lifted.box)


def _by_lifted_lp(problem: Problem, options: BoundOptions, deadline: Deadline) -> Relaxed:
    from pyomo_sonc.search.root_bound import root_bound

    root = root_bound(problem, deadline, circuits=options.method != "lp", tighten=options.tighten)
    return Relaxed(float(root.value), root.finished, tuple(root.cuts), root.box)


def _by_sonc(problem: Problem, options: BoundOptions, deadline: Deadline) -> Relaxed:
    expanded = substitute_objective_variables(problem).problem.expanded()
    if options.method == "gp":
        from pyomo_sonc.sonc.gp import gp_bound

        found: Any = gp_bound(expanded, deadline, polynomial_bounds=options.polynomial_bounds)
    else:
        from pyomo_sonc.sonc.conic import conic_bound

        found = conic_bound(expanded, deadline)
    return Relaxed(float(found.value), found.finished)
