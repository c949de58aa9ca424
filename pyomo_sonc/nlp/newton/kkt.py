"""The linear system of a Newton step."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.nlp.program import Program, pattern


class KKTSystem:
    """[[H + diag(top), J'], [J, -diag(bottom)]], by QDLDL.

    With both diagonals positive it factors in any order, so one analysis serves every step.
    """

    def __init__(self, program: Program, hessian: tuple[Ints, Ints] | None = None) -> None:
        self.work = 0.0
        self._size, (rows, columns, _) = program.size, program.jacobian
        diagonal = np.arange(program.size + program.rows)
        below, beside = hessian or (diagonal[:0], diagonal[:0])
        self._column, self._row, self._slots = pattern(
            np.concatenate((program.size + rows, below, diagonal)),
            np.concatenate((columns, beside, diagonal)),
            len(diagonal),
        )
        starts = np.searchsorted(self._column, np.arange(len(diagonal) + 1))
        self._upper = sparse.csc_matrix(
            (np.ones(len(self._row)), self._row, starts), shape=(len(diagonal), len(diagonal))
        )
        self._solver: Any = None
        self._factor_work = self._solve_work = 0.0

    def factor(self, entries: tuple[Floats, ...], top: Floats, bottom: Floats) -> bool:
        """`entries` are the Jacobian's and then the Hessian's. False if there are no factors.

        QDLDL reports a zero pivot only the first time, so every step has to prove its worth.
        """
        self._upper.data[:] = np.bincount(self._slots, np.concatenate((*entries, top, -bottom)))
        try:
            if self._solver is None:
                self._analyse()
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError, MemoryError):
            return False
        self.work += self._factor_work
        return True

    def _analyse(self) -> None:
        self.work += 2e-4 + 3e-7 * len(self._row)
        self._solver = qdldl.Solver(self._upper, upper=True)
        counts = np.diff(self._solver.factors()[0].indptr).astype(float)
        self._solve_work = 1e-5 + 4e-9 * counts.sum() + 1e-8 * len(counts)
        self._factor_work = 3e-5 + 3e-8 * len(self._row) + 5e-10 * (counts @ (counts + 20.0))

    def is_convex(self) -> bool:
        """Whether the step leads to a minimum: there is one positive pivot for each variable."""
        self.work += 5e-5 + self._solve_work
        pivots = self._solver.factors()[1]
        return bool(np.count_nonzero(pivots > 0.0) == self._size and np.isfinite(pivots).all())

    def solve(self, top: Floats, bottom: Floats, refine: bool = False) -> tuple[Floats, Floats]:
        side = np.concatenate((top, bottom))
        found = self._solver.solve(side)
        if refine:
            off_diagonal = self._upper.data * (self._row != self._column)
            mirrored = np.bincount(self._column, off_diagonal * found[self._row], len(side))
            found += self._solver.solve(side - self._upper @ found - mirrored)
        self.work += self._solve_work * (3 if refine else 1)
        return found[: self._size], found[self._size :]
