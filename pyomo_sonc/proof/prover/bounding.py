"""The work on one node: propagation, rounds of cuts, and the steps that multipliers give."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from pyomo_sonc.proof.checker.tree.region import NodeRanges
from pyomo_sonc.proof.checker.tree.steps import exact_arithmetic
from pyomo_sonc.proof.prover.branching import Branching, ProofSplit
from pyomo_sonc.proof.prover.columns import Cut, FloatRanges, Matrix, ProofColumns
from pyomo_sonc.proof.prover.journal import Combination, Entry, Journal, expansion
from pyomo_sonc.proof.prover.lp import NodeLP, NodeSolution, Start, new_highs
from pyomo_sonc.proof.prover.propagators.dominance import narrow_by_leading_terms
from pyomo_sonc.proof.prover.propagators.propagation import RangeSteps, gains, implied
from pyomo_sonc.proof.prover.repair import cancelling
from pyomo_sonc.proof.prover.separators.circuits import CircuitFacts
from pyomo_sonc.proof.prover.separators.products import EnvelopeFacts, ProductFacts, opposite
from pyomo_sonc.proof.prover.separators.slopes import SlopeFacts
from pyomo_sonc.support.deadline import Deadline

_CUT_TOLERANCE = 1e-7  # of a column's scale: a hundred times the LP's own
_ROOT_ROUNDS, _ROUNDS = 60, 12
_ROOT_PROGRESS, _PROGRESS = 0.01, 0.1  # the share of the gap that a round of cuts must close
_ROOT_STALLS, _STALLS = (
    3,
    1,
)  # rounds in a row that may miss it; with none, trees are a third larger
_ROOT_PASSES, _PASSES = 12, 2  # of narrowing the box and solving again
_SHRUNK = 0.7  # a range or a gap has fallen to this share: enough to act on
_TOWARDS_LP = 0.1  # where, from the best point, the root separates a second time
_WIDE = 1e3  # a column with a wider range has cuts that the LP cannot scale


@dataclass(slots=True)
class ProofNode:
    region: NodeRanges
    entry: Entry
    depth: int = 0
    gap: float = math.inf
    """The greatest value of the goal in the last LP. The node is closed when that is below 0."""
    start: Start | None = None
    origin: tuple[ProofSplit, int] | None = None
    """The split that made it, and which half it is."""
    slopes: list[Cut] = field(default_factory=list)


class Bounding:
    """`goal` is the place of a row that the node's points meet only if they beat the cutoff."""

    def __init__(
        self,
        journal: Journal,
        region: NodeRanges,
        places: list[int],
        goal: int | None,
        values: list[float],
        deadline: Deadline,
    ) -> None:
        self._journal, self._deadline, self._highs = journal, deadline, new_highs()
        self._columns = columns = ProofColumns(region.program, places)
        body = {} if goal is None else region.program.rows[goal].body
        cut = columns.cut(("row", goal, 1), {m: float(c) for m, c in body.items()})
        self._goal = [] if goal is None else [cut]
        row_products = ProductFacts(columns)
        columns.close()
        self._envelopes = EnvelopeFacts(columns)
        self._separators = (
            self._envelopes,
            row_products,
            CircuitFacts(columns, self._goal + columns.rows),
        )
        self._propagation = RangeSteps(columns, journal, self._goal)
        with exact_arithmetic():
            self.branching, self._slopes = Branching(columns), SlopeFacts(columns, journal)
        self._form = np.zeros(columns.size)
        self._form[list(cut.columns)] = cut.values
        self._centre = np.nan_to_num(columns.lifted(values), nan=0.0, posinf=0.0, neginf=0.0)
        powers = {link.column for link in columns.links}
        self._powered = [row for row in self._goal + columns.rows if powers & set(row.columns)]
        self._is_factor = columns.is_factor.copy()
        self._is_factor[list(region.program.binaries)] = False

    def process(self, node: ProofNode) -> ProofSplit | None:
        """None if the node is closed, or if nothing more can be done for it."""
        region, is_root = node.region, not node.depth
        optimises = is_root
        for remaining in reversed(range(_ROOT_PASSES if is_root else _PASSES)):
            box = self._propagated(node)
            if region.is_empty:
                return None
            node.slopes = self._slopes.extended(region, box, node.slopes)
            rows = self._columns.active_rows(box) + node.slopes
            lp = NodeLP(self._highs, box, self._centre, rows, node.start, self._deadline)
            if node.start is None:
                lp.add(list(filter(None, self._envelopes.tangents(box, self._centre))))
            solution = self._cut_loop(region, lp)
            if node.origin:
                self.branching.learn(*node.origin, node.gap - max(solution.value, 0.0))
                node.origin = None
            node.start = lp.start()
            node.gap = min(node.gap, solution.value) if solution.value >= 0 else node.gap
            self._conclude(region, lp, solution, self._goal, self._owes_bound(node))
            if region.is_empty:
                return None
            if remaining and optimises:
                self._optimise_ranges(region, lp, solution)
                optimises = self._has_shrunk(box, self._columns.box(region))
                continue
            narrowed = self._columns.box(region)
            if not remaining or not (
                self._has_shrunk(box, narrowed) or _leaves(solution, narrowed)
            ):
                break
        split = self.branching.choose(lp, solution, self._form, narrowed)
        if split is None:
            self._conclude(region, lp, solution, self._goal, is_owed=True)
        return split

    def _owes_bound(self, node: ProofNode) -> bool:
        """Whether the proved bound lags so far behind the LP's that a step is worth its cost."""
        program = node.region.program
        if not self._goal:
            return False
        weight = float(program.rows[self._goal[0].fact[1]].weight)
        return node.gap < _SHRUNK * weight * (float(program.cutoff) - float(node.region.bound))

    def _has_shrunk(self, before: FloatRanges, after: FloatRanges) -> bool:
        old, new = (box.upper - box.lower for box in (before, after))
        return bool((new < _SHRUNK * old)[self._is_factor].any())

    def _propagated(self, node: ProofNode) -> FloatRanges:
        region, passes = node.region, 4 if node.depth else 20
        box = self._propagation.run(region, passes)
        width = box.upper - box.lower
        if not node.depth or (width == np.inf)[self._is_factor].any():
            for row in self._powered:
                if not region.is_empty and (width[row.columns] > _WIDE).any():
                    self._columns.program.watch()
                    for fact in (row.fact, opposite(row.fact))[: 1 + row.is_equation]:
                        narrow_by_leading_terms(self._journal, region, fact)
            box = self._propagation.run(region, passes)
        return box

    def _cut_loop(self, region: NodeRanges, lp: NodeLP) -> NodeSolution:
        is_root = region.is_root
        lp.aim(self._form)
        solution, box = lp.solve(), lp.box
        progress, stalls = _ROOT_PROGRESS if is_root else _PROGRESS, 0
        inner = np.clip(self._centre, *box)
        for _ in range(_ROOT_ROUNDS if is_root else _ROUNDS):
            point = solution.point
            if (
                point is None
                or solution.value < 0
                or stalls > (_ROOT_STALLS if is_root else _STALLS)
            ):
                break
            if self._goal and region.bound.is_infinite():  # a first bound, in case time runs out
                self._conclude(region, lp, solution, self._goal, is_owed=True)
            tolerance = _CUT_TOLERANCE * np.maximum(lp.scale, 1e-3 * np.abs(point)) + 1e-300
            points = [point]
            if is_root:  # cuts near the best point are the ones that hold up at the end
                points.append(inner + _TOWARDS_LP * (point - inner))
            found = (s.separate(box, at, tolerance) for at in points for s in self._separators)
            cuts = list(filter(None, chain.from_iterable(found)))
            if not cuts:
                break
            lp.add(cuts)
            before, solution = solution.value, lp.solve()
            stalls = 0 if solution.value < (1 - progress) * before else stalls + 1
        return solution

    def _optimise_ranges(self, region: NodeRanges, lp: NodeLP, solution: NodeSolution) -> None:
        """The least and the greatest value of each factor, over the LP with the goal as a row."""
        lp.add(self._goal)
        box, columns = lp.box, self._columns
        width = box.upper - box.lower
        wanted = self._is_factor & (lp.scale > 0)
        is_open = [wanted.copy(), wanted.copy()]
        reach = np.where(width < np.inf, 0.1 * width, 0.0)
        for j in np.flatnonzero(wanted).tolist():
            for side, sign in enumerate((-1.0, 1.0)):
                if solution.point is not None and solution.value < math.inf:
                    is_open[0] &= solution.point > box.lower + reach
                    is_open[1] &= solution.point < box.upper - reach
                if not is_open[side][j] or region.is_empty:
                    continue
                form = np.zeros(columns.size)
                form[j] = sign
                lp.aim(form)
                solution = lp.solve()
                self._conclude(region, lp, solution, [], is_owed=False)

    def _conclude(
        self,
        region: NodeRanges,
        lp: NodeLP,
        solution: NodeSolution,
        goal: list[Cut],
        is_owed: bool,
    ) -> None:
        """Take the step that the multipliers give, if it closes the node or narrows a range."""
        if solution.multipliers is None:
            return
        columns, box, multipliers = self._columns, lp.box, solution.multipliers
        used = [
            k for k in np.flatnonzero(multipliers).tolist()
            if lp.cuts[k].fact and (multipliers[k] > 0 or lp.cuts[k].is_equation)
        ]  # fmt: skip
        extra = goal if solution.value > -math.inf else []
        cuts = [lp.cuts[k] for k in used] + extra
        factors = np.append(multipliers[used], np.ones(len(extra)))
        matrix = Matrix(cuts)
        entries = factors[matrix.row] * matrix.value
        total = np.bincount(matrix.column, entries, columns.size).astype(float)
        sizes = np.bincount(matrix.column, np.abs(entries), columns.size)
        width = box.upper - box.lower
        is_faint = (np.abs(total) <= 1e-7 * sizes) & (sizes > 0) & (width == np.inf)
        is_faint |= (
            np.isinf(np.where(total > 0, box.upper, box.lower))
            & (np.abs(total) * lp.scale < 1e-8 * (sizes * lp.scale).max())
            & (sizes > 0)
        )
        total[is_faint] = 0.0
        support = np.flatnonzero(total)
        (greatest,), ends = implied(
            Matrix([Cut((), support.tolist(), total[support].tolist())]), box
        )
        narrowed = support[gains(columns, box, support, ends, total[support] > 0) > 0]
        narrowed = narrowed[narrowed < columns.one] if greatest >= 0 else narrowed[:0]
        if not (greatest < 0 or len(narrowed) or (is_owed and greatest < math.inf)):
            return
        reach = np.where(width < np.inf, np.maximum(-box.lower, box.upper), np.abs(self._centre))
        margin = abs(greatest) if greatest < math.inf else 0.0
        digits = math.log10(1 + min(float(sizes @ reach) / (margin + 1e-300), 1e20)) + 3
        text = f".{17 if is_faint.any() else min(17, math.ceil(digits))}g"
        parts: Combination = [
            (float(format(abs(factor), text)), cut.fact if factor > 0 else opposite(cut.fact))
            for factor, cut in zip(factors.tolist(), cuts, strict=True)
        ]
        if is_faint.any():
            faint = {columns.monomials[j] for j in np.flatnonzero(is_faint)}
            parts = cancelling(region, parts, faint) or parts
        names = [columns.texts[j] for j in narrowed.tolist()]
        if not self._journal.take(region, "narrow", parts, names):
            parts = [part for part in parts if expansion(region, [part]) is not None]
            self._journal.take(region, "narrow", parts, names)


def _leaves(solution: NodeSolution, box: FloatRanges) -> bool:
    point = solution.point
    return point is not None and bool((np.abs(np.clip(point, *box) - point) > 1e-6).any())
