"""Ways to find incumbents, each given time in proportion to what it has found."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.lp.backend import MIPLimits
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.relax.relaxation import Relaxation
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.support.deadline import Deadline


class Heuristic(Protocol):
    def run(self, box: NodeState, deadline: Deadline) -> float:
        """Offer points to the incumbent, and return the work spent."""


class FixAndPropagate:
    """Fix the LP point's integers one by one, propagating each, then solve locally."""

    def __init__(self, relaxation: Relaxation, sub_nlp: SubNLP) -> None:
        self._lifted, self._sub_nlp = relaxation.lifted, sub_nlp
        self._integers = np.flatnonzero(self._lifted.problem.integer)

    def run(self, box: NodeState, deadline: Deadline) -> float:
        if box.solution is None or box.solution.point is None:
            return 0.0
        point, lower, upper = box.solution.point.copy(), box.lower.copy(), box.upper.copy()
        values, work = point[self._integers], 5e-5
        for v in self._integers[
            np.argsort(np.abs(values - np.rint(values)), kind="stable")
        ].tolist():
            if lower[v] == upper[v]:
                point[v] = lower[v]
                continue
            point[v] = lower[v] = upper[v] = min(max(round(point[v]), lower[v]), upper[v])
            work += 1e-5 + 1e-7 * len(lower)
            if not self._lifted.propagate(lower, upper, math.inf, passes=2) or deadline.expired():
                return work
        return work + self._sub_nlp.polish(point, deadline)


class SubMIP:
    """Let the MIP solver choose the integers on the current LP, then solve locally."""

    def __init__(self, relaxation: Relaxation, sub_nlp: SubNLP, seed: int) -> None:
        self._relaxation, self._sub_nlp = relaxation, sub_nlp
        self._limits = MIPLimits(rel_gap=1e-3, abs_gap=1e-6, nodes=100, seed=seed)

    def run(self, box: NodeState, deadline: Deadline) -> float:
        relaxation, incumbent = self._relaxation, self._sub_nlp.incumbent
        if box.solution is None or box.solution.point is None:
            return 0.0
        lower, upper, point = box.lower.copy(), box.upper.copy(), box.solution.point
        integers = np.flatnonzero(relaxation.lifted.problem.integer)
        lower[integers] = np.maximum(lower[integers], np.floor(point[integers]) - 1)
        upper[integers] = np.minimum(upper[integers], np.ceil(point[integers]) + 1)
        if incumbent.point is not None:  # search only where the LP and the incumbent disagree
            agreed = integers[np.abs(point[integers] - incumbent.point[integers]) < 0.01]
            lower[agreed] = upper[agreed] = incumbent.point[agreed]
        result = relaxation.solve_as_mip(lower, upper, self._limits, deadline, lambda *_: None)
        work = 0.02 + 2e-6 * np.count_nonzero(lower < upper) * (200 + 5 * result.nodes)
        return work + (
            0.0 if result.point is None else self._sub_nlp.polish(result.point, deadline)
        )


@dataclass
class HeuristicStats:
    heuristic: Heuristic
    share: float
    """Of the tree's work, before successes and failures move it."""
    delay: float = 0.0
    """The tree's work before the next call."""
    fruitless: float = 0.0


class Scheduler:
    def __init__(self, accounts: list[HeuristicStats], incumbent: Incumbent) -> None:
        self._accounts, self._incumbent = accounts, incumbent

    def run(self, box: NodeState, tree_work: float, deadline: Deadline) -> None:
        incumbent = self._incumbent
        for account in self._accounts:
            share = account.share * (4.0 if incumbent.point is None else 1.0)
            share *= max(0.15, 1.0 / (1.0 + account.fruitless / 0.15))
            if tree_work < account.delay or box.bound >= incumbent.cutoff or deadline.expired():
                continue
            before = incumbent.cutoff
            work = account.heuristic.run(box, deadline)
            account.fruitless = 0.0 if incumbent.cutoff < before else account.fruitless + work
            account.delay = tree_work + work / share


def starting_point(start: Floats | None, lower: Floats, upper: Floats) -> Floats:
    """The user's values, and the nearest to 0 where there is none."""
    point = np.zeros(len(lower)) if start is None else np.nan_to_num(start, posinf=0, neginf=0)
    return np.minimum(np.maximum(point, lower), upper)
