"""A dual bound from a model's current variable bounds, with no search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_sonc.plugins.bound.certificates import Certified, certifier_for
from pyomo_sonc.plugins.bound.disjunct_bounds import relax_model
from pyomo_sonc.plugins.bound.methods import ValueOptions
from pyomo_sonc.support.collector import full_passes_postponed
from pyomo_sonc.support.deadline import OutOfTime
from pyomo_sonc.translate.translation import sense_of, translate


@dataclass(frozen=True)
class DualBound(Certified):
    """What `dual_bound` returns. It also has `certificate` and `no_certificate`."""

    value: float
    """No feasible point is better. In the model's own sense; infinite if there is no bound."""
    status: str
    """One of "bounded", "no bound", "infeasible" and "limit reached"."""
    method: str
    skipped: list[Any] = field(default_factory=list)
    """The components that were left out, such as those with an external function."""
    _certifier: Any = field(default=Certified._certifier, repr=False, compare=False)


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
    options = ValueOptions(method, polynomial_bounds, time_limit)
    deadline = options.deadline()
    with full_passes_postponed(deadline.remaining()):
        try:
            translation = translate(model, deadline, skip_unsupported=True)
        except OutOfTime:
            return DualBound(-sense_of(model) * math.inf, "limit reached", method)
        relaxed, _ = relax_model(translation, options, deadline)
        value = translation.sign * relaxed.value + 0.0
        certifier = certifier_for(model, method, relaxed, deadline)
        return DualBound(value, relaxed.status, method, translation.skipped, certifier)
