"""A polynomial program, free of any modelling layer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.polynomial import Polynomial

EXPANSION_LIMIT = 20_000


@dataclass(frozen=True, eq=False)
class Box:
    """A range for each variable; a missing bound is infinite."""

    lower: Floats
    upper: Floats

    def is_empty(self) -> bool:
        return bool(np.any(self.lower > self.upper))

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())


@dataclass(frozen=True)
class Constraint:
    """lower <= body <= upper; a missing side is infinite."""

    body: Polynomial
    lower: float
    upper: float
    name: str = ""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` over the box, subject to the constraints.

    The box covers variables 0 to size - 1. Number size + k stands for `definitions[k]`, a sum
    that the model keeps under a power or in a product, written in lower-numbered variables.
    """

    objective: Polynomial
    constraints: tuple[Constraint, ...]
    box: Box
    integer: Bools
    names: tuple[str, ...]
    definitions: tuple[Polynomial, ...] = ()

    @property
    def size(self) -> int:
        return len(self.names)

    def polynomials(self) -> Iterator[Polynomial]:
        """The objective, the constraints' bodies and the definitions."""
        yield self.objective
        yield from (constraint.body for constraint in self.constraints)
        yield from self.definitions

    def used_variables(self) -> set[int]:
        """The variables and definitions that occur anywhere."""
        return {v for polynomial in self.polynomials() for v in polynomial.variables()}

    def binaries(self) -> set[int]:
        is_binary = self.integer & (self.box.lower >= 0) & (self.box.upper <= 1)
        return set(np.flatnonzero(is_binary).tolist())

    def mapped(self, change: Callable[[Polynomial], Polynomial]) -> Problem:
        """The problem with `change` applied to each of its polynomials."""
        return replace(
            self,
            objective=change(self.objective),
            constraints=tuple(replace(c, body=change(c.body)) for c in self.constraints),
            definitions=tuple(map(change, self.definitions)),
        )

    def expanded(self, term_limit: int = EXPANSION_LIMIT) -> Problem:
        """The same problem without definitions. Raises TooManyTermsError past the limit."""
        if not self.definitions:
            return self
        expansions: dict[int, Polynomial] = {}
        for number, definition in enumerate(self.definitions, self.size):
            expansions[number] = definition.substituted(expansions, term_limit)
        return replace(self, definitions=()).mapped(lambda p: p.substituted(expansions, term_limit))

    def flattened(self) -> Problem:
        """The same problem with a free variable and an equality for each definition."""
        count = len(self.definitions)
        equalities = tuple(
            Constraint(definition - Polynomial.variable(number), 0.0, 0.0)
            for number, definition in enumerate(self.definitions, self.size)
        )
        free = np.full(count, math.inf)
        return Problem(
            self.objective,
            self.constraints + equalities,
            Box(np.append(self.box.lower, -free), np.append(self.box.upper, free)),
            np.append(self.integer, np.zeros(count, dtype=bool)),
            self.names + tuple(f"(sum {k})" for k in range(count)),
        )

    def extended(self, point: Floats) -> list[float]:
        """The point, followed by each definition's value there."""
        values: list[float] = point.tolist()
        for definition in self.definitions:
            values.append(definition.value(values))
        return values

    def objective_value(self, point: Floats) -> float:
        return self.objective.value(self.extended(point))
