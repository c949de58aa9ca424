"""Large neighbourhood search: the MIP solver chooses integers on a linear model of a box."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.algebra.problem import Box
from pyomo_sonc.search.heuristics.integers.base import IntegerHeuristic
from pyomo_sonc.search.heuristics.integers.linear_model import LinearModel
from pyomo_sonc.search.heuristics.integers.neighbourhoods import Neighbourhoods
from pyomo_sonc.search.heuristics.integers.structure import cover
from pyomo_sonc.search.heuristics.interface import HeuristicContext
from pyomo_sonc.support.deadline import Deadline

_BUDGET = 0.15  # for one MIP: some hundred nodes, on a model of middling size
_RINS_PERIOD = 5
_RADII = (0.0, 0.03, 0.2)  # of a cover's ranges: exact if it can be, and else still close


class SubMIP(IntegerHeuristic):
    """On the relaxation. In the whole box, that is outer approximation."""

    name = "sub_mip"
    share = 2.0
    _is_relaxation = True
    """Then its centre matters little, and is not worth a local solve at first."""

    def __init__(self, context: HeuristicContext) -> None:
        super().__init__(context)
        self._neighbourhoods = Neighbourhoods(self._trials)

    def least_work(self) -> float:
        """A MIP's root can cost several budgets, and the last one shows whether it does here."""
        return max(super().least_work(), self._trials.mip_work)

    def search(self, whole: Box, guide: Floats | None, deadline: Deadline) -> Iterator[None]:
        trials, best, cutoff = self._trials, self._trials.best(), self._incumbent.cutoff
        box: Box | None = whole
        if best is not None and self._calls:
            own = guide if self._calls % _RINS_PERIOD == 2 else None
            box = self._neighbourhoods.next(whole, own, deadline)
        centre = self._first_centre(guide, deadline) if best is None else best
        if box is None or (model := self._model(box, centre, guide)) is None:
            self._neighbourhoods.resize(1.2)
            return
        budget = _BUDGET * (1 + self._calls if best is None else 1)
        yield
        found = trials.search(model, cutoff, budget, deadline)
        has_improved = self._incumbent.cutoff < cutoff
        self._neighbourhoods.adapt(has_improved, found.is_finished, bool(found.points))

    def _first_centre(self, guide: Floats | None, deadline: Deadline) -> Floats:
        """While there is no incumbent: the continuous optimum, and the failures since, in turn."""
        if self._calls % 3 == 1 and self._trials.recent:
            return self._trials.recent[-1]
        if self._calls % 3 == 2 and guide is not None:
            return self._trials.lift(guide)
        if self._is_relaxation and not self._calls:
            return self._trials.centre()
        return self._trials.relaxed(deadline).point

    def _model(self, box: Box, centre: Floats, guide: Floats | None) -> LinearModel | None:
        return self._trials.model(box, centre, guide)


class Linearisation(SubMIP):
    """On the tangents at one point, which are no relaxation but far closer than one nearby."""

    name = "linearisation"
    share = 1.0
    _is_relaxation = False

    @classmethod
    def detect(cls, context: HeuristicContext) -> IntegerHeuristic | None:
        return None if context.relaxation.lifted.is_linear else super().detect(context)

    def _model(self, box: Box, centre: Floats, guide: Floats | None) -> LinearModel | None:
        return self._trials.model(box, centre, is_linearised=True)


class Undercover(SubMIP):
    """With a factor of each product fixed, after Berthold and Gleixner."""

    name = "undercover"
    share = 0.7
    _is_relaxation = False

    @classmethod
    def detect(cls, context: HeuristicContext) -> IntegerHeuristic | None:
        has_products = (context.relaxation.lifted.relations.exponent == 0).any()
        return super().detect(context) if has_products else None

    def _model(self, box: Box, centre: Floats, guide: Floats | None) -> LinearModel | None:
        trials, width = self._trials, box.upper - box.lower
        # Flows and qualities, or counts and patterns, tell themselves apart by their ranges.
        ranks = (-width, width, self._random.random(len(width)))[self._calls % 3]
        fixed = cover(trials.lifted, box, ranks)
        trials.work += 5e-7 * len(width)
        lower, upper, is_whole = box.lower[fixed], box.upper[fixed], trials.lifted.integer[fixed]
        value = np.where(is_whole, np.rint(centre[fixed]), centre[fixed])
        if self._incumbent.point is None and self._calls % 2 == 0:  # counts that are too low fail
            value = np.where(is_whole, np.ceil(centre[fixed] + self._calls / 2 - 1e-4), value)
        value = np.clip(value, lower, upper)
        for radius in _RADII if len(fixed) else ():
            reach = radius * np.minimum(width[fixed], 1.0 + 10.0 * np.abs(value))
            reach = np.where(is_whole, np.ceil(reach), reach)
            ends = np.maximum(value - reach, lower), np.minimum(value + reach, upper)
            if (inner := trials.rounder.narrowed(box, fixed, *ends)) is not None:
                return trials.model(inner, centre)
        return None
