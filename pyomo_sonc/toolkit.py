"""The theory behind the bounds, to explore on Pyomo expressions."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo_sonc.errors import ModelError
from pyomo_sonc.sonc.exact.decomposition import SoncDecomposition, covers, sonc_decomposition
from pyomo_sonc.sonc.exact.theory import SparsePolynomial, barycentric_coordinates
from pyomo_sonc.translate.exact_model import ExactExpander

__all__ = [
    "SoncDecomposition",
    "SparsePolynomial",
    "barycentric_coordinates",
    "covers",
    "polynomial",
    "sonc_decomposition",
]


def polynomial(expression: Any, variables: Iterable[Any] | None = None) -> SparsePolynomial:
    """Expand a Pyomo expression exactly.

    Exponents follow the order of `variables`, or else the order in which variables first appear.
    """
    expander = ExactExpander()
    terms = expander.expand(expression)
    if hasattr(variables, "is_indexed"):
        variables = variables.values()  # type: ignore[union-attr]
    names = list(expander.variables) if variables is None else [v.name for v in variables]
    if missing := {name for powers in terms for name, _ in powers} - set(names):
        raise ModelError(f"the expression uses {sorted(missing)}, which `variables` does not list")
    if len(set(names)) < len(names):
        raise ModelError(f"`variables` lists a variable twice: {names}")
    exponents = (tuple(int(dict(powers).get(name, 0)) for name in names) for powers in terms)
    return SparsePolynomial(dict(zip(exponents, terms.values(), strict=True)), names)
