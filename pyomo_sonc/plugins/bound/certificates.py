"""Certificates for Pyomo models: making them, and `verify`."""

from __future__ import annotations

import math
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

from pyomo_sonc.errors import CertificateError, ModelError
from pyomo_sonc.proof.certificate import Certificate
from pyomo_sonc.proof.checker.check import proved_bound
from pyomo_sonc.proof.checker.model import ExactModel, Refusal
from pyomo_sonc.proof.checker.reader import parse_certificate, read_certificate
from pyomo_sonc.proof.checker.tree.stream import Finding, checked, is_stream
from pyomo_sonc.support.deadline import Deadline, OutOfTime
from pyomo_sonc.translate.exact.model import ModelReading
from pyomo_sonc.translate.exact_model import exact_model

if TYPE_CHECKING:
    from pyomo_sonc.plugins.bound.methods import Relaxed
    from pyomo_sonc.proof.certify import Evidence


def verify(model: Any, path: str | PathLike[str] | Certificate) -> Fraction | float:
    """The bound that a saved certificate proves for the model as it stands, in its own sense.

    It is a Fraction, or ±math.inf for a proof of infeasibility. This uses no solver and trusts
    nothing in the file. Raises CertificateError if the file is malformed or proves no bound for
    this model.
    """
    return examine(model, path).bound


def examine(model: Any, path: str | PathLike[str] | Certificate) -> Finding:
    """As `verify`, with a judgement of the point that the file holds."""
    if not isinstance(path, str | PathLike | Certificate):
        raise CertificateError(f"expected a certificate or its path, not {type(path).__name__}")
    try:
        if isinstance(path, Certificate):  # the reader's checks are part of the proof
            claims = parse_certificate(path.to_json().encode())
        else:
            with open(path, "rb") as file:
                if is_stream(file):
                    return checked(file, lambda margins: ModelReading(model, margins).statement)
            claims = read_certificate(path)
        return Finding(proved_bound(exact_model(model), claims))
    except Refusal as refusal:
        raise CertificateError(str(refusal)) from None


class Certifier:
    """Makes the certificate on first use, for the model as it was when the bound was found.

    If no time was left to copy the model then, it is the model as it stands at first use.
    """

    def __init__(self, model: Any, method: str, evidence: Evidence, deadline: Deadline) -> None:
        self._method, self._evidence = method, evidence
        self._model = model
        with suppress(OutOfTime, ModelError):
            self._model = self._expanded(deadline)

    def _expanded(self, deadline: Deadline | None = None) -> ExactModel:
        if isinstance(self._model, ExactModel):
            return self._model
        names = {constraint.name for constraint in self._evidence.defined.problem.constraints}
        return exact_model(self._model, deadline, only=names)

    @cached_property
    def outcome(self) -> Certificate | str:
        """The certificate, or the reason that there is none."""
        from pyomo_sonc.proof.certify import certify

        try:
            return certify(self._method, self._expanded(), self._evidence)
        except ModelError as error:
            return f"the model has no exact expansion: {error}"
        except Refusal as error:
            return f"the proof does not carry over to the model's exact expansion: {error}"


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
    if relaxed.evidence is None or relaxed.evidence.proof.value < relaxed.value:
        return "the bound comes from a disjunction, which a certificate cannot express"
    return Certifier(model, method, relaxed.evidence, deadline)
