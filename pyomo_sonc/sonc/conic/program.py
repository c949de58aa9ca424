"""The exponential-cone program over all circuits, assembled for Clarabel.

Its unknowns are a column y for each monomial, and for each target a magnitude w >= |y| and a
point z = w·log |x| in the box. Each candidate α of a target β adds the cone

    w·log(w / |y_α|) <= (β − α)·z,

whose duals are that candidate's weight and coefficient in the target's circuit.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.sonc.candidates import roles
from pyomo_sonc.sonc.circuits import Covers
from pyomo_sonc.sonc.cone_solver import ConeStatus, Pace, RowCounts, solve_cones
from pyomo_sonc.sonc.conic.proposal import Proposal
from pyomo_sonc.sonc.scaling import Scaling
from pyomo_sonc.sonc.terms import CONSTANT, log_magnitudes
from pyomo_sonc.support.deadline import Deadline

# A range this many times a column's unit only harms the solver's accuracy.
_WIDEST_RANGE = 1e9


class _Rows:
    """Affine expressions in the unknowns, gathered block by block."""

    def __init__(self) -> None:
        self.count = 0
        self._entries: list[list[np.ndarray]] = []

    def new(self, count: int) -> Ints:
        self.count += count
        return np.arange(self.count - count, self.count)

    def put(self, rows: Ints, unknowns: Ints | int, values: Floats | float) -> None:
        self._entries.append(list(np.broadcast_arrays(rows, unknowns, values)))

    def clarabel_form(self, width: int) -> tuple[sparse.csc_array, Floats]:
        """A and b of the expressions b − A·x, with the constant's column moved into b."""
        rows, unknowns, values = map(np.concatenate, zip(*self._entries, strict=True))
        constant, kept = unknowns == CONSTANT, (unknowns != CONSTANT) & (values != 0)
        entries = (-values[kept], (rows[kept], unknowns[kept] - 1))
        sides = np.bincount(rows[constant], values[constant], self.count).astype(float)
        return sparse.csc_array(entries, shape=(self.count, width - 1)), sides


class ConicProgram:
    """With a `margin`, each circuit must pay that much more, which leaves room for a repair."""

    def __init__(self, covers: Covers, scaling: Scaling, margin: float) -> None:
        terms = covers.terms
        self._covers, self._terms, self._scaling = covers, terms, scaling
        self._unit = np.exp(scaling.columns)
        self._orientation = np.where(terms.sign < 0, -1.0, 1.0)
        # Signed columns are stored as their magnitudes, so they serve as their own w.
        self._unsigned = np.flatnonzero(terms.sign[covers.target] == 0)
        self._w = covers.target.copy()
        self._w[self._unsigned] = len(terms) + np.arange(len(self._unsigned))
        self._z = len(terms) + len(self._unsigned) + np.arange(len(covers.slot_owner))
        self._width = len(terms) + len(self._unsigned) + len(self._z)
        self._z_unit = np.ones(len(self._z))
        np.maximum.at(self._z_unit, covers.steps.indices, np.abs(covers.steps.data))
        self._rows = _Rows()
        self._sides: list[tuple[Ints, Ints, Floats]] = []
        self._add_constraints()
        self._add_ranges()
        self._add_boxes()
        self._linear_count = self._rows.count
        self._add_cones(margin)

    def _add_constraints(self) -> None:
        terms = self._terms
        equal = terms.lower == terms.upper
        self._equality_count = int(equal.sum())
        if not len(equal):
            return
        bodies = terms.bodies.multiply(self._unit * self._orientation).tocsr()
        largest = np.full(len(equal), 1e-100)
        np.maximum.at(largest, bodies.tocoo().row, np.abs(bodies.data))
        for chosen, side, direction in (
            (equal, terms.lower, 1.0),
            (~equal & np.isfinite(terms.lower), terms.lower, 1.0),
            (~equal & np.isfinite(terms.upper), terms.upper, -1.0),
        ):
            numbers = np.flatnonzero(chosen)
            factor = direction / np.maximum(largest, 1e-4 * np.abs(side))[numbers]
            rows, part = self._rows.new(len(numbers)), bodies[numbers].tocoo()
            self._rows.put(rows[part.row], part.col, part.data * factor[part.row])
            self._rows.put(rows, CONSTANT, -side[numbers] * factor)
            self._sides.append((numbers, rows, factor))

    def _add_ranges(self) -> None:
        terms, covers = self._terms, self._covers
        signed = np.flatnonzero(terms.sign[1:]) + 1
        self._add_limits(signed, 1.0, -np.minimum(terms.least / self._unit, _WIDEST_RANGE))
        needy = roles(terms)[0]
        greatest = np.maximum(terms.above, terms.below)
        implied = np.zeros(len(terms), dtype=bool)
        implied[covers.target] = True
        for reach, direction in ((terms.above, -1.0), (terms.below, 1.0)):
            useful = needy & (reach > 0) & ~(implied & (reach == greatest))
            columns = np.flatnonzero(useful & (reach < _WIDEST_RANGE * self._unit))
            self._add_limits(columns, direction * self._orientation[columns], reach / self._unit)
        for direction in (1.0, -1.0):
            rows = self._rows.new(len(self._unsigned))
            self._rows.put(rows, self._w[self._unsigned], 1.0)
            self._rows.put(rows, covers.target[self._unsigned], direction)

    def _add_limits(self, columns: Ints, direction: Floats | float, limits: Floats) -> None:
        rows, size = self._rows.new(len(columns)), np.maximum(np.abs(limits[columns]), 1.0)
        self._rows.put(rows, columns, direction / size)
        self._rows.put(rows, CONSTANT, limits[columns] / size)

    def _add_boxes(self) -> None:
        covers = self._covers
        for ends, direction in zip(log_magnitudes(self._terms.box), (1.0, -1.0), strict=True):
            shifted = (ends - self._scaling.variables)[covers.slot_variable] * self._z_unit
            slots = np.flatnonzero(np.isfinite(shifted))
            rows, size = self._rows.new(len(slots)), np.maximum(np.abs(shifted[slots]), 1.0)
            self._rows.put(rows, self._z[slots], direction / size)
            self._rows.put(
                rows, self._w[covers.slot_owner[slots]], -direction * shifted[slots] / size
            )

    def _add_cones(self, margin: float) -> None:
        covers = self._covers
        rows = self._rows.new(3 * len(covers.cover))[::3]
        steps, w = covers.steps.tocoo(), self._w[covers.owner]
        self._rows.put(rows[steps.row], self._z[steps.col], -steps.data / self._z_unit[steps.col])
        excess = self._scaling.excess(self._terms)
        self._rows.put(rows, w, excess[covers.target[covers.owner]] - excess[covers.cover] - margin)
        self._rows.put(rows + 1, w, 1.0)
        self._rows.put(rows + 2, covers.cover, 1.0)

    def solve(self, deadline: Deadline, pace: Pace) -> Proposal | None:
        """None if the solver gives nothing back."""
        costs = np.zeros(self._width)
        costs[1 : len(self._terms)] = (self._terms.objective * self._unit * self._orientation)[1:]
        size = float(np.abs(costs).max()) or 1.0
        matrix, sides = self._rows.clarabel_form(self._width)
        if not (
            math.isfinite(size) and np.isfinite(matrix.data).all() and np.isfinite(sides).all()
        ):
            return None
        rows = RowCounts(self._equality_count, self._linear_count, len(self._covers.cover))
        found = solve_cones(costs[1:] / size, matrix, sides, rows, pace, deadline)
        if found is None:
            return None
        claim, primal, dual = found[0], np.append(1.0, found[1]), found[2]
        objective = float(costs @ primal + self._terms.objective[CONSTANT])
        return self._proposal(claim, objective, primal, dual, size)

    def _proposal(
        self, claim: ConeStatus, objective: float, primal: Floats, dual: Floats, size: float
    ) -> Proposal:
        covers, terms = self._covers, self._terms
        multipliers, sizes = np.zeros((2, len(terms.lower)))
        for numbers, rows, factor in self._sides:
            multipliers[numbers] += dual[rows] * factor * size
            sizes[numbers] += np.abs(dual[rows])
        magnitudes = np.abs(primal[: len(terms)])
        magnitudes[covers.target] = np.abs(primal[self._w])
        cones = dual[self._linear_count :]
        return Proposal(
            claim,
            objective,
            multipliers,
            sizes,
            weight=-cones[::3],
            coefficient=cones[2::3] * size / self._unit[covers.cover],
            scaling=self._scaling,
            magnitudes=magnitudes,
            log_points=primal[self._z] / self._z_unit / primal[self._w][covers.slot_owner],
        )
