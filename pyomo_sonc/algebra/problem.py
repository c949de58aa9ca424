"""A program of polynomials and functions, free of any modelling layer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sonc.algebra import unrounded
from pyomo_sonc.algebra.arrays import Bools, Floats
from pyomo_sonc.algebra.call import Call
from pyomo_sonc.algebra.polynomial import ONE, Polynomial
from pyomo_sonc.errors import UnsupportedError
from pyomo_sonc.tolerances import LARGEST_NEAR_MISS, NEAR_MISS

EXPANSION_LIMIT = 20_000  # terms; a larger expansion takes seconds, and no LP could use it
_RESIDUE = 1e-15  # a few roundings

Definition = Polynomial | Call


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

    def with_body(self, body: Polynomial) -> Constraint:
        return self if body is self.body else Constraint(body, self.lower, self.upper, self.name)

    def without_constant(self) -> Constraint:
        """With the constant moved into the sides, before anything that rounds can cancel them."""
        constant = self.body.coefficient(ONE)
        if not constant:
            return self
        lower, upper = (unrounded.difference(side, constant) for side in (self.lower, self.upper))
        if lower == math.inf or upper == -math.inf:  # overflow
            return self
        moved = Constraint(self.body.without_constant(), lower, upper, self.name)
        return moved.allowing_residue_of(abs(constant))

    def allowing_residue_of(self, size: float) -> Constraint:
        """Wider, if constants of this size have left it and its margin no longer covers them.

        What is left may be mere residue of those, such as a big-M of 6e-14, and must bind nothing.
        """
        coefficients = [c for monomial, c in self.body.items() if monomial]
        sides = [side for side in (self.lower, self.upper) if math.isfinite(side)]
        scale = max(map(abs, coefficients + sides), default=1.0)
        is_computed = NEAR_MISS * scale < _RESIDUE * size and any(
            map(unrounded.doubt_of, coefficients)
        )
        residue = min(_RESIDUE * size, LARGEST_NEAR_MISS if is_computed else _RESIDUE)
        if not (coefficients and residue > NEAR_MISS * scale):
            return self
        return replace(self, lower=self.lower - residue, upper=self.upper + residue)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` over the box, subject to the constraints.

    The box covers variables 0 to size - 1. Number size + k stands for `definitions[k]`: a sum
    that the model keeps in brackets, or a function's value. Each is written in lower numbers.
    A function restricts its argument to its domain, even where nothing uses its value.
    """

    objective: Polynomial
    constraints: tuple[Constraint, ...]
    box: Box
    integer: Bools
    names: tuple[str, ...]
    definitions: tuple[Definition, ...] = ()

    @property
    def size(self) -> int:
        return len(self.names)

    def polynomials(self) -> Iterator[Polynomial]:
        """The objective, the constraints' bodies and the definitions that are sums."""
        yield self.objective
        yield from (constraint.body for constraint in self.constraints)
        yield from self.sums().values()

    def sums(self) -> dict[int, Polynomial]:
        """The definitions that are polynomials, by their numbers."""
        numbered = enumerate(self.definitions, self.size)
        return {number: own for number, own in numbered if isinstance(own, Polynomial)}

    def calls(self) -> dict[int, Call]:
        """The definitions that are functions, by their numbers."""
        numbered = enumerate(self.definitions, self.size)
        return {number: own for number, own in numbered if isinstance(own, Call)}

    def used_variables(self) -> set[int]:
        """The variables and definitions that occur anywhere."""
        arguments = {call.argument for call in self.calls().values()}
        return arguments | {v for polynomial in self.polynomials() for v in polynomial.variables()}

    def binaries(self) -> set[int]:
        is_binary = self.integer & (self.box.lower >= 0) & (self.box.upper <= 1)
        return set(np.flatnonzero(is_binary).tolist())

    def mapped(self, change: Callable[[Polynomial], Polynomial]) -> Problem:
        """The problem with `change` applied to each of its polynomials."""
        return replace(
            self,
            objective=change(self.objective),
            constraints=tuple(c.with_body(change(c.body)) for c in self.constraints),
            definitions=tuple(d if isinstance(d, Call) else change(d) for d in self.definitions),
        )

    def renumbered(self, numbers: Mapping[int, int]) -> Problem:
        """With `numbers[v]` for v in each expression. The box and the order are left alone."""
        top = replace(self, definitions=()).mapped(lambda p: p.renumbered(numbers))
        return replace(top, definitions=tuple(d.renumbered(numbers) for d in self.definitions))

    def expanded(self, term_limit: int = EXPANSION_LIMIT) -> Problem:
        """The same problem without definitions.

        Raises TooManyTermsError past the limit, and UnsupportedError at a function.
        """
        if not self.definitions:
            return self
        for call in self.calls().values():
            raise UnsupportedError(f"the model is no polynomial: it needs '{call.function}'")
        expansions: dict[int, Polynomial] = {}
        for number, definition in self.sums().items():
            expansions[number] = definition.substituted(expansions, term_limit)
        return replace(self, definitions=()).mapped(lambda p: p.substituted(expansions, term_limit))

    def flattened(self) -> Problem:
        """With a free variable for each definition, and an equality for each sum.

        Nothing ties a function's variable to its argument, so with one this is a relaxation.
        """
        count = len(self.definitions)
        equalities = tuple(
            Constraint(definition - Polynomial.variable(number), 0.0, 0.0)
            for number, definition in self.sums().items()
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
