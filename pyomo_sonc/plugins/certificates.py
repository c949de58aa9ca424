"""Certificates for Pyomo models: making them, and `verify`."""

from __future__ import annotations

import math
from fractions import Fraction
from os import PathLike
from typing import TYPE_CHECKING, Any

from pyomo_sonc.deadline import Deadline
from pyomo_sonc.errors import CertificateError, ModelError
from pyomo_sonc.plugins.exact_model import exact_model
from pyomo_sonc.sonc.certificate import Certificate
from pyomo_sonc.sonc.checker.check import proved_bound
from pyomo_sonc.sonc.checker.reader import read_certificate

if TYPE_CHECKING:
    from pyomo_sonc.plugins.relaxation import Relaxed
    from pyomo_sonc.sonc.certify import Certifier

# A solve that used all of its time may still take this long to copy the model.
_GRACE_SECONDS = 0.2


def verify(model: Any, path: str | PathLike[str] | Certificate) -> Fraction:
    """The bound that a saved certificate proves for the model as it stands, in its own sense.

    It uses no solver and trusts nothing in the file. Raises CertificateError if the file is
    malformed or proves no finite bound for this model.
    """
    if not isinstance(path, str | PathLike | Certificate):
        raise CertificateError(f"expected a certificate or its path, not {type(path).__name__}")
    certificate = path if isinstance(path, Certificate) else read_certificate(path)
    return proved_bound(exact_model(model), certificate)


class Certified:
    """A bound that may have a certificate, which is made and checked when first asked for."""

    _certifier: Certifier | str = "no finite bound was found"

    @property
    def certificate(self) -> Certificate | None:
        """The proof of the bound, to print or `save`; None if there is none."""
        outcome = self._outcome()
        return None if isinstance(outcome, str) else outcome

    @property
    def no_certificate(self) -> str | None:
        """Why `certificate` is None."""
        outcome = self._outcome()
        return outcome if isinstance(outcome, str) else None

    def _outcome(self) -> Certificate | str:
        return self._certifier if isinstance(self._certifier, str) else self._certifier.outcome


def certifier_for(model: Any, method: str, relaxed: Relaxed, deadline: Deadline) -> Certifier | str:
    """What will make a bound's certificate, or the reason that there is none."""
    if method not in ("conic", "gp"):
        return f"method {method!r} gives no certificate; use 'conic' or 'gp'"
    if relaxed.value == math.inf:
        return "the model is infeasible, and a certificate states a finite bound"
    if relaxed.value == -math.inf:
        return Certified._certifier
    if relaxed.evidence is None or relaxed.evidence[1].value < relaxed.value:
        return "the bound comes from a disjunction, which a certificate cannot express"
    from pyomo_sonc.sonc.certify import Certifier

    defined, proof = relaxed.evidence
    problem = defined.problem
    names = [constraint.name for constraint in problem.constraints]
    try:
        exact = exact_model(model, Deadline(max(deadline.remaining(), _GRACE_SECONDS)), set(names))
    except ModelError as error:
        return f"the model has no exact expansion: {error}"
    steps = tuple((problem.names[s.variable], names[s.row]) for s in defined.substitutions)
    return Certifier(method, exact, problem, steps, proof)
