"""Share one allowance of work among the heuristics that search the whole box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from time import perf_counter

from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.heuristics.interface import Heuristic, HeuristicContext
from pyomo_sonc.search.heuristics.tabu import suits_tabu_search
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import PluginRecord

_LARGE = 500  # variables and rows; from here on the tree seldom finds good points by itself
_SHARE = 0.75  # of the tree's work for each unit of weight, on a large model whose gap is wide
_STALLED_SHARE = 4.0  # while the gap is not closing, a better point is all that a user can get
_PATIENCE = 2.0  # on a large model, this much fruitless work halves the share
_URGENCY = 3.0  # without an incumbent nothing is pruned, and the user has no answer
_WIDE_GAP = 0.05  # below it there is ever less to find
_LEAST_GAP_SHARE = 0.1  # since the tree needs the very optimum, too
_GAIN = 1e-2  # a smaller relative improvement is only that share of a success
_MEMORY = 0.9  # a heuristic that has had its successes must not keep the others waiting for ever
_LEAST_CHARGE = 0.01  # or one that finds nothing to do would be asked hundreds of times
_DELAY = 0.2  # a small model is solved in less work than a few calls take
_DELAY_BEHIND_TABU = 3.0  # tabu search finds such a model's points far more cheaply
_HEAD_STARTS = 1.5, 4.0  # the user is waiting for a bound, too
_HEAD_START_BY_SIZE = 0.25  # between those two: in a larger model, each dive takes longer
_HEAD_START_WITH_POINT = 0.1  # for each unit of size, which is about what the root costs
_CLOSING_SHARE = 0.4  # a tree that closes the gap finds the optimum on its way
_PRICE_OF_SUCCESS = 0.3  # of its work: a run of improvements goes on, but cannot starve the tree
_MOST_SCALE_ALONE = 2.0  # times the patience, where there is no tree to hand over to
_LEAST_SCALE = 0.15  # the share of a tiny model, beside that of a large one


@dataclass
class Member:
    """A heuristic with its account."""

    heuristic: Heuristic
    record: PluginRecord
    fruitless: float = 0.0
    successes: float = 0.0
    """Each counts for less with every call since."""

    def price(self) -> float:
        work = self.fruitless + self.heuristic.least_work()
        return work / (self.heuristic.share * (1 + self.successes))


class Portfolio:
    """Which one suits a model shows only by trial, so each gets work as it succeeds."""

    def __init__(self, context: HeuristicContext, members: list[Member]) -> None:
        self._context, self._incumbent, self._members = context, context.incumbent, members
        self._size = relative_size(context.problem)
        self._scale = min(max(self._size, _LEAST_SCALE), 1.0)
        self._due = _DELAY_BEHIND_TABU if members and suits_tabu_search(context.problem) else _DELAY
        """The tree's work before the next call."""
        self._fruitless = 0.0
        """The members' work since the last improvement."""
        self._other_bound = -math.inf

    def open(self, deadline: Deadline) -> None:
        """The root's cost grows faster than the model's size, and a point should come first."""
        if self._context.problem.size > self._context.sub_nlp.most_variables:
            return
        if not any(member.heuristic.is_ready() for member in self._members):
            return
        most = min(max(_HEAD_START_BY_SIZE * self._size, _HEAD_STARTS[0]), _HEAD_STARTS[1])
        self._due -= min(self._size**2, _DELAY + most)
        whole = self._whole() if self._due <= 0.0 else None
        while whole is not None and self._due <= 0.0:
            if self._incumbent.point is not None:  # a bound will tell whether it is good enough
                self._due = max(self._due, -_HEAD_START_WITH_POINT * self._size)
            if not self._take_turn(whole, deadline):
                break
        self._due = max(self._due, 0.0)

    def run(self, box: NodeState, tree_work: float, deadline: Deadline) -> None:
        while self._due <= tree_work and self._take_turn(box, deadline):
            pass

    def note_other_search(self, work: float, bound: float) -> None:
        """Work on the bound outside the tree earns a share only while it leads nowhere."""
        self._other_bound = max(self._other_bound, bound)
        if self._context.outlook.is_stalled:
            self._due -= work

    def exhaust(self, deadline: Deadline) -> None:
        """Search without a tree, for as long as that pays."""
        whole = self._whole()
        while whole is not None and self._take_turn(whole, deadline):
            urgency = _URGENCY if self._incumbent.point is None else 1.0
            if self._fruitless > urgency * _PATIENCE * min(self._size, _MOST_SCALE_ALONE):
                return

    def _whole(self) -> NodeState | None:
        """None if it is empty, or if nobody would search it."""
        context = self._context
        box = context.trials.columns_of(context.root_box) if self._members else None
        if box is None:
            return None
        bound = context.relaxation.lifted.interval_bound(box.lower, box.upper)
        return NodeState(bound, box.lower, box.upper)

    def _take_turn(self, box: NodeState, deadline: Deadline) -> bool:
        """Call the cheapest member once. False if there is nothing to do."""
        incumbent = self._incumbent
        ready = (member for member in self._members if member.heuristic.is_ready())
        member = min(ready, key=Member.price, default=None)
        if member is None or box.bound >= incumbent.cutoff or deadline.expired():
            return False
        started, found, before = perf_counter(), incumbent.improvements, incumbent.value
        with self._context.relaxation.lifted.unordered():
            work = member.heuristic.run(box, deadline)
        member.record.count(started, incumbent.improvements - found)
        if before == math.inf > incumbent.value:  # to improve is another task than to find
            self._fruitless = 0.0
            for other in self._members:
                other.fruitless = 0.0
            return True
        gain = before - incumbent.value if before < math.inf else 0.0
        success = gain / max(gain, _GAIN * abs(before)) if gain else 0.0
        price = work * (1.0 - success * (1.0 - _PRICE_OF_SUCCESS))
        member.successes = _MEMORY * member.successes + success
        member.fruitless += max(price, _LEAST_CHARGE)
        self._fruitless = (1.0 - success) * (self._fruitless + work)
        self._due += price / self._share(max(box.bound, self._other_bound))
        return True

    def _share(self, bound: float) -> float:
        value, outlook = self._incumbent.value, self._context.outlook
        scale = 1.0 if outlook.is_stalled else self._scale
        share = _SHARE * scale * max(member.heuristic.share for member in self._members)
        if outlook.is_stalled is not None:
            share = _STALLED_SHARE if outlook.is_stalled else min(share, _CLOSING_SHARE)
        if value == math.inf:
            share *= _URGENCY
        elif (wide := _WIDE_GAP * abs(value)) and value - bound < wide:
            share *= max((value - bound) / wide, _LEAST_GAP_SHARE)
        return share * outlook.need / (1.0 + self._fruitless / (_PATIENCE * scale))


def relative_size(problem: Problem) -> float:
    """1 for a model that is just large."""
    return (problem.size + len(problem.constraints)) / _LARGE
