"""The conic bound of a signomial form, which for a posynomial program is its optimum."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_sonc.sonc.conic.bound import conic_bound, quick_bound
from pyomo_sonc.sonc.ranges import implied_box
from pyomo_sonc.sonc.result import SoncBound
from pyomo_sonc.sonc.signomials.form import SignomialForm
from pyomo_sonc.sonc.signomials.posynomial import StandardForm, standard_form
from pyomo_sonc.support.deadline import Deadline

_WORTHWHILE = 1e-6  # less is within the solver's accuracy, and the plain proof is the simpler


def signomial_bound(
    form: SignomialForm, deadline: Deadline
) -> tuple[SoncBound, StandardForm | None]:
    """The bound, and the standard form if the proof is for that. The cuts are for `form`."""
    problem = form.problem
    found = conic_bound(problem, deadline)
    is_linear = all(not m or m[0][1] == len(m) == 1 for p in problem.polynomials() for m in p.terms)
    if is_linear or found.value == math.inf or not problem.constraints or deadline.expired():
        return found, None
    terms = None if found.proof is None else found.proof.circuits.covers.terms
    box = implied_box(problem, deadline) if terms is None else terms.box
    standard = standard_form(problem, box, form.exponentials)
    if standard is None or standard.is_unchanged:
        return found, None
    other = conic_bound(standard.problem, deadline, propagates=False)
    if other.value < math.inf and not other.value - found.value > _WORTHWHILE * min(
        abs(other.value), abs(found.value)
    ):
        return found, None
    return replace(found, value=other.value, finished=other.finished, proof=other.proof), standard


def starting_bound(form: SignomialForm, deadline: Deadline, cone_limit: int) -> SoncBound:
    """From one program of limited size. Its cuts may hold monomials that `form` lacks."""
    standard = standard_form(form.problem, form.problem.box, form.exponentials)
    return quick_bound(form.problem if standard is None else standard.problem, deadline, cone_limit)
