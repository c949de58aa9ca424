"""The tree. The node with the weakest bound comes first, so that a proof may end at any time."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from itertools import count

from pyomo_sonc.proof.checker.intervals import INFINITY
from pyomo_sonc.proof.checker.tree import steps
from pyomo_sonc.proof.checker.tree.program import ExactProgram
from pyomo_sonc.proof.checker.tree.stream import MAX_DEPTH
from pyomo_sonc.proof.prover.bounding import Bounding, ProofNode
from pyomo_sonc.proof.prover.branching import ProofSplit
from pyomo_sonc.proof.prover.columns import ProofColumns
from pyomo_sonc.proof.prover.journal import Journal
from pyomo_sonc.proof.prover.propagators.propagation import RangeSteps
from pyomo_sonc.proof.prover.rewriting import as_squares, substitute_objective
from pyomo_sonc.proof.prover.tables import enumeration_plan
from pyomo_sonc.support.deadline import Deadline

_MOST_OPEN = 20_000  # each holds its ranges and cuts; past this, the deepest comes first
_DEEPEST = min(300, MAX_DEPTH)  # a branch this long has met something that no rule closes


class ProofSearch:
    """`values` are the symbols' values at the best point. The first row is the cutoff, if any."""

    def __init__(
        self, program: ExactProgram, journal: Journal, values: list[float], deadline: Deadline
    ) -> None:
        self._program, self._journal, self._values = program, journal, values
        self._deadline = deadline
        self._current: ProofNode | None = ProofNode(steps.root(program), journal.root)
        self._open: list[tuple[float, int, ProofNode]] = []
        self._stack: list[ProofNode] = []
        self._order = count()
        self._stuck = INFINITY
        self.nodes = 0

    @property
    def open_nodes(self) -> int:
        return len(self._open) + len(self._stack)

    @property
    def bound(self) -> Decimal:
        """What the journal proves as it stands."""
        nodes = [self._current, *self._stack, *(node for _, _, node in self._open)]
        return min(
            self._program.cutoff, self._stuck, *(n.region.bound for n in nodes if n), INFINITY
        )

    def run(self, node_limit: float, report: Callable[[], None]) -> None:
        """Until the tree is closed, or can prove no more. The deadline ends it by `OutOfTime`."""
        assert self._current is not None
        if self._current.region.is_empty:
            return
        process = self._prepared(self._current)
        while self._current and self.nodes < node_limit and not self._journal.is_full:
            node = self._current
            self._program.watch()
            if node.depth:
                self._journal.begin(node.entry)
            # The weakest leaf decides, so there is no use in passing one that is stuck.
            split = process(node) if node.region.bound < self._stuck else None
            self.nodes += 1
            if split and node.depth < _DEEPEST and not node.region.is_empty:
                self._branch(node, split)
            else:
                self._stuck = min(self._stuck, node.region.bound)
            self._current = self._next()
            report()

    def _next(self) -> ProofNode | None:
        if self._stack:
            return self._stack.pop()
        return heapq.heappop(self._open)[2] if self._open else None

    def _branch(self, node: ProofNode, split: ProofSplit) -> None:
        halves = self._journal.split(node.region, split.symbol, split.value)
        for side, (region, entry) in enumerate(halves):
            child = ProofNode(
                region, entry, node.depth + 1, node.gap, node.start, (split, side), node.slopes
            )
            if region.is_empty:
                continue
            if len(self._open) >= _MOST_OPEN:
                self._stack.append(child)
            else:
                heapq.heappush(self._open, (-node.gap, -next(self._order), child))

    def _prepared(self, root: ProofNode) -> Callable[[ProofNode], ProofSplit | None]:
        """Take the steps that add rows, and choose what to do at each node."""
        program, journal, region = self._program, self._journal, root.region
        places = list(range(len(program.rows)))
        columns = ProofColumns(program, places)
        columns.close()
        goal = places.pop(0) if program.cutoff.is_finite() else None
        if goal is not None:  # a first bound, whatever else there is time for
            journal.take(region, "narrow", [(1, ("row", goal, 1))], [])
        RangeSteps(columns, journal, []).run(region, 20)
        if goal is not None:
            goal = substitute_objective(journal, region, goal, places)
            journal.take(region, "narrow", [(1, ("row", goal, 1))], [])
            plan = None if places else enumeration_plan(region, program.rows[goal].body)
            if plan:
                return partial(self._enumerate, goal, *plan)
            if added := as_squares(journal, region, goal, 1, self._values):
                goal = added.pop()
                places += added
        for place in list(places):
            program.watch()
            row = program.rows[place]
            for sign in () if row.guard else (1, -1) if row.is_equation else (1,):
                if added := as_squares(journal, region, place, sign, self._values):
                    places += added
                    if not row.is_equation:
                        places.remove(place)
        return Bounding(journal, region, places, goal, self._values, self._deadline).process

    def _enumerate(
        self, goal: int, order: list[int], splits: int, node: ProofNode
    ) -> ProofSplit | None:
        if node.depth < splits:
            return ProofSplit(order[node.depth], 0)
        self._journal.take(node.region, "enumerate", [(1, ("row", goal, 1))], order)
        return None
