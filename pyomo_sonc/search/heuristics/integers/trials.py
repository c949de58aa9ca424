"""Try out values of the integers, and remember what came of them."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Floats, Ints
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.lp.mip_search import MIPPoints, search_mip
from pyomo_sonc.nlp.newton.solve import MINIMUM, Aim
from pyomo_sonc.presolve.ordered_sets import OrderedSets
from pyomo_sonc.relax.lifting.lifted import LiftedProblem
from pyomo_sonc.relax.separators.interface import Separator
from pyomo_sonc.search.heuristics.integers.linear_model import LinearModel
from pyomo_sonc.search.heuristics.integers.rounding import Rounder
from pyomo_sonc.search.heuristics.integers.structure import Graph, alternatives
from pyomo_sonc.search.heuristics.sub_nlp import SubNLP
from pyomo_sonc.support.deadline import Deadline

_NEARLY_FEASIBLE = 1e-4  # a local solve that its iteration limit stopped ends about this close
_TANGENT_POINTS = 5  # each adds a row for every function to every MIP
_NO_GOODS = 40  # each is a dense row
_POINTS_PER_MIP = 3  # its earlier points are worse in the model, but often not in the problem
_ITERATIONS = 50  # a solve that needs more has nearly always no point to find
_DEAR = 0.1  # a local solve of more work is worth an LP that may rule it out
_SECOND_CHANCE = 0.15  # from another start, the same integers may have a better local minimum
_SLACK_PRICE = 10.0  # times the objective: feasibility comes first, and the cost breaks ties
_ON_ITS_WAY = 0.5  # a solve that ends with a larger miss is stuck
_REACH = 1e4  # times a point's own values: a range for the envelopes of unbounded variables
ESCAPES = 6  # from a guess; by then a new guess is as likely to lead to a point
MODERATE_RANGE = 1e3  # beside its end nearest 0; a wider one says nothing of where the values lie


class Trial(NamedTuple):
    """The end of a local solve, in all columns. Its value is infinite if it is infeasible."""

    point: Floats
    value: float
    is_minimum: bool = False
    """Whether it ends a descent, from which the next had better not stray."""


class Trials:
    """The state that the heuristics for integers share."""

    def __init__(
        self, lifted: LiftedProblem, separators: Sequence[Separator], sub_nlp: SubNLP, seed: int
    ) -> None:
        self.lifted, self.incumbent = lifted, sub_nlp.incumbent
        self.problem = problem = self.incumbent.presolved.problem
        self.random, self.rounder = np.random.default_rng(seed), Rounder(lifted)
        self.integers = np.flatnonzero(problem.integer & (problem.box.lower < problem.box.upper))
        self.start = np.clip(0.0, problem.box.lower, problem.box.upper)
        self.recent: deque[Floats] = deque(maxlen=_TANGENT_POINTS)
        """Where the last local solves with fixed integers ended."""
        self.dead_ends = np.zeros(problem.size)
        """For each integer, how often recent dives have found no value left for it."""
        self.solve_work, self._completion_work = 0.0, 0.0
        self.mip_work = 0.0
        """Of the last MIP that was searched for points."""
        self._least_miss = _ON_ITS_WAY
        self.has_succeeded = False
        """Whether one of them was feasible."""
        self._separators, self._sub_nlp, self.work = separators, sub_nlp, 0.0
        self._tried: dict[bytes, None] = {}
        sides = [(row.lower, row.upper) for row in problem.constraints]
        self._sides = np.array(sides, dtype=float).reshape(-1, 2).T
        self._relaxed: Trial | None = None

    def take_work(self) -> float:
        """The work since the last call."""
        work, self.work, self.rounder.work = self.work + self.rounder.work, 0.0, 0.0
        return work + 2e-4

    @cached_property
    def is_alternative(self) -> Bools:
        return alternatives(self.problem)

    @cached_property
    def ordered_sets(self) -> OrderedSets:
        return OrderedSets(self.problem)

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.lifted)

    def columns_of(self, box: Box) -> Box | None:
        """The ranges of all columns."""
        none = np.zeros(0)
        return self.rounder.narrowed(box, none.astype(int), none, none)

    def lift(self, point: Floats) -> Floats:
        """The value of each column, given the variables; 0 where it has none."""
        full = self.incumbent.extended(point)[0]
        if len(full) < self.lifted.flat.size:
            full = np.array(self.lifted.problem.extended(full[: self.problem.size]))
            self.work += 3e-6 * len(self.lifted.problem.definitions)
        return np.nan_to_num(self.lifted.lift(full), posinf=0.0, neginf=0.0)

    def best(self) -> Floats | None:
        """The incumbent in all columns, or its mirror image, for which the root's box was made."""
        point, box, order = self.incumbent.point, self.problem.box, self.incumbent.presolved.order
        if point is None:
            return None
        return self.lift(order.mirrored(np.clip(point, box.lower, box.upper)))

    def relaxed(self, deadline: Deadline) -> Trial:
        """A local minimum of the whole problem without integrality."""
        if self._relaxed is None:
            box = self.columns_of(self.problem.box) or self.problem.box
            self._relaxed = self.explore(_well_inside(self.problem.box), box, deadline)
        return self._relaxed

    def centre(self) -> Floats:
        """That minimum if it has been sought, and else the start."""
        return self.lift(self.start) if self._relaxed is None else self._relaxed.point

    def descend(
        self,
        start: Floats,
        box: Box,
        deadline: Deadline,
        aim: Aim = MINIMUM,
        held: Ints | None = None,
    ) -> Trial:
        """A local solve in which the integers are continuous within their ranges."""
        problem, size = self.problem, self.problem.size
        # Propagated bounds of the others are implied, and would only make the solve degenerate.
        lower = np.where(problem.integer, box.lower[:size], problem.box.lower)
        upper = np.where(problem.integer, box.upper[:size], problem.box.upper)
        start = np.clip(start[:size], box.lower[:size], box.upper[:size])
        start = self.incumbent.extended(start)[0]
        if held is not None:
            lower[held] = upper[held] = start[held]
        found, work = self._sub_nlp.descend(start, lower, upper, deadline, _ITERATIONS, aim)
        self.work += work
        self.solve_work = work if aim.descends else self.solve_work
        return self.judged(start if found is None else found)[0]._replace(is_minimum=aim.descends)

    def restore(self, start: Floats, box: Box, deadline: Deadline) -> Trial:
        """As `descend`, but it only meets the rows, for a small part of the work."""
        return self.descend(start, box, deadline, Aim(descends=False, escapes=1))

    def follow(self, start: Floats, box: Box, deadline: Deadline) -> Trial:
        """As `descend`, from the minimum in a slightly different box."""
        return self.descend(start, box, deadline, Aim(cutoff=self.incumbent.value, is_warm=True))

    def explore(self, start: Floats, box: Box, deadline: Deadline) -> Trial:
        """As `descend`, from a start that is only a guess."""
        return self.descend(start, box, deadline, Aim(escapes=ESCAPES))

    def complete(self, point: Floats, deadline: Deadline, is_warm: bool = False) -> Trial | None:
        """Solve for the continuous variables and offer the result; None if it was tried before."""
        key = (np.rint(point[self.integers]) + 0.0).tobytes()
        if key in self._tried and self.random.random() > _SECOND_CHANCE:
            return None
        self._tried[key] = None
        if self._is_hopeless(point, deadline):
            return None
        work = self.polish(self._brought_near(point, deadline), deadline, _ITERATIONS, 1, is_warm)
        self._completion_work += 0.5 * (work - self._completion_work)
        trial, miss = self.judged(self._sub_nlp.last)
        if self.incumbent.point is None and miss < self._least_miss:  # it may have been on its way
            self._least_miss = miss
            self.polish(self._sub_nlp.last, deadline, 3 * _ITERATIONS, ESCAPES)
            trial = self.judged(self._sub_nlp.last)[0]
        self.recent.append(trial.point)
        self.has_succeeded |= trial.value < math.inf
        return trial

    def _brought_near(self, point: Floats, deadline: Deadline) -> Floats:
        """A MIP's point may lie at the end of an invented range, from where no solve returns."""
        size, integer = self.problem.size, self.problem.integer
        is_free = np.isinf(self.problem.box.upper - self.problem.box.lower) & ~integer
        if not (np.abs(point[:size][is_free]) >= 0.5 * _REACH).any():
            return point
        relaxed = self.relaxed(deadline)
        near = relaxed.point[:size]
        is_far = is_free & (np.abs(point[:size]) >= 0.5 * _REACH * np.maximum(np.abs(near), 1.0))
        is_better = relaxed.value < math.inf and is_far.any()
        return np.where(integer, point[:size], near) if is_better else point

    def polish(
        self,
        point: Floats,
        deadline: Deadline,
        iterations: int,
        escapes: int = 1,
        is_warm: bool = False,
    ) -> float:
        """Return its work. A first point need only meet the user's tolerance."""
        work = self._sub_nlp.polish(point, deadline, iterations, escapes, is_warm)
        if self.incumbent.point is None:
            self.incumbent.offer_loosely(self._sub_nlp.last)
        self.work += work
        return work

    def _is_hopeless(self, point: Floats, deadline: Deadline) -> bool:
        """Whether propagation or an LP shows that its integers lead to no better point."""
        values = np.rint(point[self.integers])
        box = self.rounder.narrowed(self.problem.box, self.integers, values, values)
        if box is None or self._completion_work < _DEAR:
            return box is None
        model = LinearModel(self.lifted, box)
        model.relax(self._separators, [point, *self.recent])
        found = search_mip(model.program(self.incumbent.cutoff), 0.3 * _DEAR, 0, deadline)
        self.work += found.work
        return found.is_finished and not found.points

    def complete_in(
        self, box: Box | None, start: Floats, deadline: Deadline, is_warm: bool = False
    ) -> Trial | None:
        if box is None:
            return None
        return self.complete(np.clip(start, box.lower, box.upper), deadline, is_warm)

    def judged(self, point: Floats) -> tuple[Trial, float]:
        """With the largest relative miss of a row."""
        values = self.incumbent.extended(point)[1]
        bodies = values[1:]
        misses = np.maximum(self._sides[0] - bodies, bodies - self._sides[1]) / (1.0 + abs(bodies))
        miss = misses.max(initial=0.0) if np.isfinite(values).all() else math.inf
        return Trial(self.lift(point), values[0] if miss <= _NEARLY_FEASIBLE else math.inf), miss

    def decisions(self, point: Floats) -> Ints:
        """The integers but for the alternatives that are not chosen, which follow from them."""
        return self.integers[~self.is_alternative[self.integers] | (point[self.integers] > 0.5)]

    def by_distance(self, seeds: Ints, variables: Ints) -> Ints:
        """The variables, those first that are nearest to the seeds in the model."""
        self.work += self._graph.work
        nearness = self._graph.nearness(seeds, self.random)
        return variables[np.argsort(-nearness[variables], kind="stable")]

    def neighbourhood(
        self, whole: Box, point: Floats, share: float, deadline: Deadline
    ) -> Box | None:
        """Fix the point's decisions, but for this share of them around a few random ones."""
        decisions = self.decisions(point)
        if not len(decisions):
            return whole
        weight = np.where(point[decisions] > whole.lower[decisions], 4.0, 1.0)
        seeds = self.random.choice(decisions, self.random.integers(1, 4), p=weight / weight.sum())
        kept = self.by_distance(seeds, decisions)[max(2, round(share * len(decisions))) :]
        return self.rounder.fixed(whole, kept[::-1], point, deadline)

    def _bounded(self, box: Box, point: Floats) -> Box:
        """The box with finite ranges around the point, if it has any such part."""
        size = self.problem.size
        lower, upper = box.lower[:size], box.upper[:size]
        centre = np.clip(point[:size], lower, upper)
        reach = _REACH * (1.0 + np.abs(centre))
        if np.isfinite(upper - lower).all():
            return box
        low = np.where(np.isinf(lower), np.floor(centre - reach), lower)
        high = np.where(np.isinf(upper), np.ceil(centre + reach), upper)
        return self.rounder.narrowed(box, np.arange(size), low, high) or box

    def model(
        self, box: Box, centre: Floats, guide: Floats | None = None, is_linearised: bool = False
    ) -> LinearModel:
        """The box's relaxation or its linearisation at the centre, less what has been tried."""
        box = self._bounded(box, centre)
        model = LinearModel(self.lifted, box)
        if is_linearised:
            price = _SLACK_PRICE * (1.0 + np.abs(self.lifted.cost * centre).sum())
            model.linearise(centre, price if self.incumbent.point is None else math.inf)
        model.relax(self._separators, [centre, *self.recent, *([] if guide is None else [guide])])
        lower, upper = box.lower[self.integers], box.upper[self.integers]
        is_free = lower < upper
        if is_free.any() and (upper - lower <= 1.0).all() and not lower[is_free].any():
            tried = map(np.frombuffer, list(self._tried)[-10 * _NO_GOODS :])
            inside = [own[is_free] for own in tried if ((own == lower) | is_free).all()]
            model.exclude(self.integers[is_free], inside[-_NO_GOODS:])
        return model

    def search(
        self, model: LinearModel, cutoff: float, budget: float, deadline: Deadline
    ) -> MIPPoints:
        """Solve the model for a while, and complete its best points."""
        seed = int(self.random.integers(1 << 30))
        found = search_mip(model.program(cutoff), budget, seed, deadline)
        self.work, self.mip_work = self.work + found.work, found.work
        before, stop = self.incumbent.improvements, self.work + 2.0 * budget
        for point in found.points[:_POINTS_PER_MIP]:
            self.complete(point[: len(self.lifted.columns)], deadline)
            if self.incumbent.improvements > before or self.work > stop:
                break
        return found

    def search_near(
        self, box: Box, variables: Ints, target: Floats, budget: float, deadline: Deadline
    ) -> None:
        """Complete the points of the relaxation in which the variables are nearest the target."""
        model = self.model(box, target)
        model.cost[:] = 0.0
        free = variables[box.lower[variables] < box.upper[variables]]
        width = np.minimum((box.upper - box.lower)[free], 1.0 + 10.0 * np.abs(target[free]))
        weight = np.where(self.problem.integer[free], 1.0, 1.0 / np.maximum(width, 1e-3))
        model.add_distance(free, target[free], weight * self.random.uniform(0.8, 1.2, len(free)))
        self.search(model, math.inf, budget, deadline)


def _well_inside(box: Box) -> Floats:
    """At a corner, and above all at 0, products lose their slopes and a local solve is stuck."""
    nearest = np.clip(0.0, box.lower, box.upper)
    scale = np.maximum(np.abs(nearest), 1.0)
    is_moderate = box.upper - box.lower <= MODERATE_RANGE * scale
    step = (nearest == box.lower).astype(float) - (nearest == box.upper)
    return np.where(is_moderate, 0.5 * (box.lower + box.upper), nearest + step)
