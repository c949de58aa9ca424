"""The exponents of a polynomial in two variables, and the circuits that bound it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sonc.algebra.polynomial import ONE, Monomial
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.errors import ModelError
from pyomo_sonc.plots import canvas
from pyomo_sonc.presolve.defined_objective import substitute_objective_variables
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate, translate_parts

if TYPE_CHECKING:
    from pyomo_sonc.sonc.repair import Proof

Point = tuple[int, int]

# An interior-point solution spreads traces of weight over every monomial that could take part.
_LEAST_WEIGHT = 1e-3
_LEAST_PAID = 1e-5
_MOST_LABELS = 25


@dataclass(frozen=True)
class _Picture:
    names: list[str]
    terms: dict[Point, float]
    """The coefficients of the objective, in the minimising sense."""
    circuits: dict[Point, list[Point]]
    """Each circuit's target and cover."""
    title: str


def plot_newton_polytope(source: Any, path: canvas.Destination = None, *, ax: Any = None) -> Any:
    """Plot a polynomial in two variables with the circuits of its conic bound; return the figure.

    `source` is a Pyomo expression, or a model, whose objective is then drawn. The figure is saved
    to `path` if that is given, and drawn on the matplotlib axes `ax` if they are.
    """
    canvas.check_destination(path)
    picture = _picture(source)
    axes = ax or canvas.new_axes(6, 6)
    # The constant is always there, as the bound is subtracted from the polynomial.
    outline = _hull([(0, 0), *picture.terms])
    axes.fill(*outline, fc=(canvas.BLUE, 0.08), ec=canvas.GREY, lw=3, label="Newton polytope")
    _draw_circuits(axes, picture)
    _draw_terms(axes, picture)
    for axis, name in zip((axes.xaxis, axes.yaxis), picture.names, strict=True):
        axis.set_label_text(f"exponent of {name}", parse_math=False)
        axis.get_major_locator().set_params(integer=True)
    axes.set_title(picture.title)
    axes.margins(0.1)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False)
    return canvas.finished(axes, path)


def _picture(source: Any) -> _Picture:
    from pyomo_sonc.sonc.conic.bound import conic_bound

    problem, sign = _problem(source)
    numbers = sorted(set().union(*(p.variables() for p in problem.polynomials())))
    if len(numbers) != 2:
        raise ModelError(f"a Newton polytope is drawn for two variables, not {len(numbers)}")

    def point(monomial: Monomial) -> Point:
        powers = dict(monomial)
        return powers.get(numbers[0], 0), powers.get(numbers[1], 0)

    found = conic_bound(problem, Deadline())
    circuits = {} if found.proof is None else _circuits(found.proof)
    if math.isfinite(found.value):
        title = f"SONC bound {round(sign * found.value, 7) + 0:.6g}"
    else:
        title = "No finite SONC bound" if found.value < 0 else "Infeasible"
    return _Picture(
        [problem.names[number] for number in numbers],
        {point(m): c for m, c in ({ONE: 0.0} | dict(problem.objective.terms)).items()},
        {point(target): list(map(point, cover)) for target, cover in circuits.items()},
        title + (" (the objective is drawn negated)" if sign < 0 else ""),
    )


def _problem(source: Any) -> tuple[Problem, float]:
    if hasattr(source, "component_data_objects"):
        translation = translate(source, skip_unsupported=True)
    elif hasattr(source, "is_numeric_type") and source.is_numeric_type():
        holder = pyo.ConcreteModel()
        holder.polynomial = pyo.Objective(expr=source, sense=getattr(source, "sense", pyo.minimize))
        translation = translate_parts([], holder.polynomial)
    else:
        raise ModelError(f"expected a Pyomo model or expression, not {type(source).__name__}")
    return substitute_objective_variables(translation.problem).problem.expanded(), translation.sign


def _circuits(proof: Proof) -> dict[Monomial, list[Monomial]]:
    circuits, covers = proof.circuits, proof.circuits.covers
    monomials = covers.terms.monomials
    return {
        monomials[covers.target[circuit]]: [
            monomials[covers.cover[pair]]
            for pair in pairs
            if circuits.weight[pair] >= _LEAST_WEIGHT or monomials[covers.cover[pair]] == ONE
        ]
        for circuit, pairs in circuits.members().items()
        if proof.paid[circuit] >= _LEAST_PAID * min(1.0, proof.paid.max())
    }


def _draw_circuits(axes: Any, picture: _Picture) -> None:
    label = "circuit"
    for (target, cover), colour in zip(picture.circuits.items(), cycle(canvas.CIRCUIT_COLOURS)):
        axes.fill(*_hull(cover), fc=(colour, 0.12), ec=colour, lw=1)
        spokes = [end for vertex in cover for end in (target, vertex, (math.nan, math.nan))]
        axes.plot(*zip(*spokes, strict=True), "--", color=colour, lw=1.3, label=label)
        axes.scatter(*target, s=220, fc="none", ec=colour, lw=1.8, zorder=3)
        label = ""


def _draw_terms(axes: Any, picture: _Picture) -> None:
    squares = [
        (i, j)
        for (i, j), c in picture.terms.items()
        if i % 2 == j % 2 == 0 and (c > 0 or i == j == 0)
    ]
    inner = [point for point in picture.terms if point not in squares]
    in_circuits = set(picture.circuits).union(*picture.circuits.values())
    for points, marker, colour, label in (
        (squares, "s", canvas.BLUE, "monomial square"),
        (inner, "o", canvas.ORANGE, "inner term"),
        (sorted(in_circuits - set(picture.terms)), "D", canvas.GREY, "from a constraint"),
    ):
        if points:
            axes.scatter(
                *zip(*points, strict=True), 55, colour, marker=marker, label=label, zorder=4
            )
    for point, coefficient in picture.terms.items() if len(picture.terms) <= _MOST_LABELS else ():
        text = f"{coefficient:.3g}".replace("-", "−")
        offset = (9, 7) if any(point) else (-4, -16)  # every edge leaves the origin upwards
        axes.annotate(text, point, xytext=offset, textcoords="offset points", zorder=5)


def _hull(points: list[Point]) -> Any:
    """The x and y coordinates of the convex hull's vertices, in order."""
    from scipy.spatial import ConvexHull

    array = np.array(sorted(set(points)))
    is_flat = np.linalg.matrix_rank(array - array[0]) < 2
    return array[[0, -1] if is_flat else ConvexHull(array).vertices].T
