"""Whether a quadratic expression is convex, or a sum of squares."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.repn import generate_standard_repn

_ROUNDING = 1e-14  # of an eigenvalue, as a share of the largest
_MOST_COUPLED = 1500  # variables in products; their eigenvalues take cubic time


def is_semidefinite(expression: Any, *, with_affine_part: bool = False) -> bool:
    """Whether its quadratic part is convex; with the affine part, whether it is never negative."""
    form = generate_standard_repn(expression, quadratic=True)
    if form.nonlinear_expr is not None:
        return False
    pairs = zip(form.quadratic_vars, form.quadratic_coefs, strict=True)
    entries = [(id(a), id(b), coefficient) for (a, b), coefficient in pairs]
    if with_affine_part:  # the key 0 stands for the constant 1
        linear = zip(form.linear_vars, form.linear_coefs, strict=True)
        entries += [(0, 0, form.constant), *((0, id(v), coefficient) for v, coefficient in linear)]
    coupled = {key: None for a, b, _ in entries if a != b for key in (a, b)}
    if len(coupled) > _MOST_COUPLED:
        return False
    places = {key: place for place, key in enumerate(coupled)}
    matrix = np.zeros((len(places), len(places)))
    for a, b, coefficient in entries:
        if a in places:
            matrix[places[a], places[b]] += coefficient
        elif coefficient < 0:
            return False
    matrix += matrix.T
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any() or not np.isfinite(matrix).all():
        return False
    # On a unit diagonal, a small variable's negative curvature cannot hide behind a large one.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues = np.linalg.eigvalsh(matrix * scale * scale[:, None])
    return bool(eigenvalues.min(initial=0.0) >= -_ROUNDING * eigenvalues.max(initial=0.0))
