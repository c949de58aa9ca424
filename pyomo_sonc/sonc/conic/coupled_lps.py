"""The conic program on free variables, as small linear programs that share their sides.

Given u = log y for the monomials that cover, a target's log w is the optimum of an LP in
x = (log w, z): it is at most u_α + (β − α)·z for each candidate α. The duals λ are the circuit's
weights. At the optimum each cover's coefficient is just spent: c_α·y_α = Σ |c_β|·w_β·λ_α.

In logarithms that equation is nearly linear. So a primal-dual interior-point method takes as few
steps as it does on an LP, and needs no scaling. Each step solves all the LPs' normal equations at
once, and one dense system in u. With rows for a box, it is no quicker than Clarabel.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.sonc.circuits import Covers
from pyomo_sonc.sonc.cone_solver import ConeStatus
from pyomo_sonc.sonc.conic.proposal import Proposal
from pyomo_sonc.sonc.conic.unconstrained import Unconstrained
from pyomo_sonc.sonc.terms import CONSTANT, sums_by
from pyomo_sonc.support.deadline import Deadline

_MOST_ENTRIES = 200_000  # in the dense blocks; with more, Clarabel's sparse steps are as quick
_MOST_COVERS = 300  # likewise, for the system in u
_STEPS = 25  # three times what it usually takes
_GAP, _IMBALANCE = 1e-8, 1e-6  # relative; the repair squares the second
_TO_BOUNDARY = 0.995  # the usual share of the longest step
_RIDGE = 1e-13  # keeps flat covers, whose equations are dependent, solvable


def coupled_proposal(covers: Covers, deadline: Deadline) -> Proposal | None:
    """None if a variable has a bound, the program is too large, or the method fails."""
    program, rank = Unconstrained(covers), _places(covers.owner)
    if covers.target[0] == CONSTANT or np.isfinite([program.low, program.high]).any():
        return None
    entries = len(covers) * (1 + max(rank.max(), _places(covers.slot_owner).max())) ** 2
    if entries > _MOST_ENTRIES or len(np.unique(covers.cover)) > _MOST_COVERS:
        return None
    method = _InteriorPoint(program)
    try:
        for _ in range(_STEPS):
            if deadline.expired():
                break
            if not method.step():
                return method.proposal()
    except np.linalg.LinAlgError:
        pass
    return None


def _places(owner: Ints) -> Ints:
    """Each item's number among those of its owner, where the owners are sorted."""
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


class _InteriorPoint:
    """LP t has rows[t] @ x[t] + slack[t] = sides[t] + u[cover[t]], padded with rows 0 <= 1."""

    def __init__(self, program: Unconstrained) -> None:
        self._program, covers = program, program.covers
        owner, place, axis = covers.owner, _places(covers.owner), 1 + _places(covers.slot_owner)
        self._pairs, self._slots = (owner, place), (covers.slot_owner, axis)
        shape = len(covers), place.max() + 1
        self._rows = np.zeros((*shape, axis.max() + 1))
        self._rows[owner, place, 0] = 1.0
        pair = np.repeat(np.arange(len(owner)), np.diff(covers.steps.indptr))
        self._rows[owner[pair], place[pair], axis[covers.steps.indices]] = -covers.steps.data
        self._sides = 1.0 - self._rows[:, :, 0]
        # The constant is the first cover, and also stands in the padding.
        self._columns, numbers = np.unique(covers.cover, return_inverse=True)
        self._cover = np.zeros(shape, dtype=int)
        self._cover[owner, place] = numbers
        self._cells = (self._cover[:, :, None] * len(self._columns) + self._cover[:, None]).ravel()
        self._sizes = program.size[covers.target, None], program.size[self._columns]
        self._u, self._x = np.zeros(len(self._columns)), np.zeros((len(covers), axis.max() + 1))
        self._slack, self._dual = np.ones(shape), np.full(shape, 1 / shape[1])
        self._infeasibility = 1.0

    def _flows(self) -> Floats:
        return self._sizes[0] * np.exp(self._x[:, :1]) * self._dual

    def _by_cover(self, values: Floats) -> Floats:
        return sums_by(self._cover.ravel(), values.ravel(), len(self._columns))

    def step(self) -> bool:
        """One of Mehrotra's predictor and corrector; False if there is nothing left to gain."""
        rows, slack, dual, cover = self._rows, self._slack, self._dual, self._cover
        flows = self._flows()
        spent = self._by_cover(flows)
        imbalance = np.log(spent / self._sizes[1]) - self._u
        imbalance[0], shares = 0.0, flows / spent[cover] * (cover > 0)
        gap = (slack * dual).mean()
        if not (max(gap, self._infeasibility) > _GAP or np.abs(imbalance).max() > _IMBALANCE):
            return False
        excess = self._sides + self._u[cover] - slack - np.einsum("tkm,tm->tk", rows, self._x)
        weighted = rows.transpose(0, 2, 1) * (dual / slack)[:, None]
        normal = weighted @ rows
        np.einsum("tmm->tm", normal)[:] += _RIDGE * (np.einsum("tmm->tm", normal) + 1e-10)
        inverse = np.linalg.inv(normal)
        # How x and the logarithms of the flows follow a change in the LP's sides.
        x_rates = inverse @ weighted
        flow_rates = x_rates[:, :1] + (rows @ x_rates - np.eye(len(cover.T))) / slack[:, :, None]
        count = len(spent)
        coupling = np.bincount(self._cells, (shares[:, :, None] * flow_rates).ravel(), count**2)
        system = np.eye(count) - coupling.reshape(count, count)

        def direction(aims: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            """Towards slack · dual = aims."""
            pulls = excess - aims / dual
            unbalanced = np.einsum("tmk,tk->tm", weighted, pulls)
            unbalanced[:, 0] += 1.0
            x = np.einsum("tmn,tn->tm", inverse, unbalanced)
            growth = x[:, :1] + (np.einsum("tkm,tm->tk", rows, x) - pulls) / slack - 1.0
            u = cast(Floats, np.linalg.solve(system, imbalance + self._by_cover(shares * growth)))
            x += np.einsum("tmk,tk->tm", x_rates, u[cover])
            change = excess + u[cover] - np.einsum("tkm,tm->tk", rows, x)
            return u, x, change, (aims - dual * change) / slack - dual

        def longest(slack_step: Floats, dual_step: Floats) -> float:
            steepest = -min((slack_step / slack).min(), (dual_step / dual).min())
            return _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)

        *_, slack_step, dual_step = direction(np.zeros(1))
        length = longest(slack_step, dual_step)
        reached = ((slack + length * slack_step) * (dual + length * dual_step)).mean()
        aims = max(gap * (reached / gap) ** 3, _GAP / 10) - length * slack_step * dual_step
        u, x, slack_step, dual_step = direction(aims)
        length = longest(slack_step, dual_step)
        self._u += length * u
        self._x += length * x
        slack += length * slack_step
        dual += length * dual_step
        self._infeasibility *= 1 - length
        return True

    def proposal(self) -> Proposal | None:
        program = self._program
        weight, flows = self._dual[self._pairs], self._flows()[self._pairs]
        log_y = program.balancing_values(flows)
        log_y[self._columns[1:]] = self._u[1:]
        found = program.proposal(ConeStatus.STOPPED, log_y, self._x[self._slots], weight, flows)
        return found if math.isfinite(found.objective) else None
