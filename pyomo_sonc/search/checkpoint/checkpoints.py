"""Save a search at intervals, and go on from a saved one."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

from pyomo_sonc.errors import CheckpointError
from pyomo_sonc.presolve.symmetry.order import Order, symmetry_order
from pyomo_sonc.search.checkpoint.completion import Solve, completions
from pyomo_sonc.search.checkpoint.file_format import Checkpoint, CheckpointFile, part_digest
from pyomo_sonc.search.checkpoint.saved_tree import SavedTree
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.support.deadline import Deadline

logger = logging.getLogger("pyomo_sonc")

# Seconds: the least and the most that a crash loses.
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 1.0, 60.0
_SHARE_AT_RISK = 0.1  # of the time so far, which a user can afford to repeat
_SHARE_FOR_SAVING = 0.02  # less than the noise in a run's time


class Checkpoints:
    """Without a file, there is nothing to resume and saving does nothing."""

    def __init__(self, file: CheckpointFile | None, incumbent: Incumbent) -> None:
        self._file, self._incumbent = file, incumbent
        self._whole = SavedTree(incumbent)
        self.follow = self._whole.follow
        self._parts: list[tuple[str, SavedTree]] = []
        self._waiting: dict[str, list[Checkpoint]] = {}
        """Saved parts that the search has not come to. They outlast a solve that stops early."""
        self.has_branched = False
        """Whether a saved tree is being resumed, of the whole or of a part."""
        self._order = ""
        """The digest of the order under which the whole tree has discarded boxes."""
        self._has_warned = False
        self._began = time.perf_counter()
        self._due = self._began + _SHORTEST_INTERVAL

    def resume(self, settings: Settings, deadline: Deadline, solve: Solve) -> tuple[float, bool]:
        """Take in what the file holds. Return its bound, and whether that is the MIP solver's.

        `solve` finds the auxiliaries of a point that another release saved.
        """
        if self._file is None:
            return -math.inf, False
        saved, incumbent = self._file.read() or self._whole.start, self._incumbent
        if saved.is_misread:
            logger.warning(
                "sonc_bb: the release that wrote the checkpoint misread this model's nested "
                "disjuncts or deactivated components, so the search starts afresh, from the "
                "saved solution if that is feasible"
            )
            saved = Checkpoint.unsearched(incumbent.presolved.original.box, saved.point)
        if saved.point is not None:
            points = completions(saved.point, incumbent.presolved.original, deadline, solve)
            if not any(map(incumbent.offer_loosely, points)) and deadline.expired():
                self._file = None  # saving would lose the point for want of time
                return saved.bound, saved.trusts_mip_solver
        if not self._whole.adopt(saved, settings) and not saved.parts:
            self._warn_of_the_gap()
        for digest, part in saved.parts:
            self._waiting.setdefault(digest, []).append(part)
        self.has_branched = self._whole.has_branched or bool(saved.parts)
        self._order = self._whole.start.order
        known = saved.bound, saved.trusts_mip_solver
        self._file.write(self._snapshot(*known))  # a bad path must not show hours later
        return known

    def break_symmetry(self) -> None:
        """Not in a tree that was saved under another order: the two may leave no mirror image."""
        presolved = self._incumbent.presolved
        order = symmetry_order(presolved.problem)
        digest = "" if self._file is None else self._file.order_digest(order.pairs())
        if digest == self._order or not self._whole.has_branched:
            self._incumbent.presolved, self._order = replace(presolved, order=order), digest

    def resume_part(self, incumbent: Incumbent, settings: Settings, order: Order) -> SavedTree:
        """Take in what the file holds of this independent part, and save the part from now on.

        The part gets the order, unless it was saved without one.
        """
        part, problem = SavedTree(incumbent), incumbent.presolved.original
        digest = "" if self._file is None else part_digest(problem, order.pairs())
        if self._waiting and self._waiting.get(plain := part_digest(problem)):
            digest, order = plain, Order()
        incumbent.presolved = replace(incumbent.presolved, order=order)
        if self._file is None:
            return part
        self._parts.append((digest, part))
        saved = alike.pop(0) if (alike := self._waiting.get(digest)) else None
        if saved is not None and saved.boxes.shape[1] == 2 + 2 * problem.size:
            if saved.point is not None:
                incumbent.offer_loosely(saved.point)
            if not part.adopt(saved, settings):
                self._warn_of_the_gap()
        return part

    def forget_other_parts(self) -> None:
        """Those that no part has claimed come from another release's presolve."""
        self._waiting.clear()

    def save_if_due(self, bound: float, trusts_mip_solver: bool) -> None:
        if self._file is not None and time.perf_counter() >= self._due:
            self.save(bound, trusts_mip_solver)

    def save(self, bound: float, trusts_mip_solver: bool) -> None:
        """To be called only between nodes, when every open one is queued or lent."""
        if self._file is None:
            return
        started = time.perf_counter()
        try:
            self._file.write(self._snapshot(bound, trusts_mip_solver))
        except CheckpointError as error:  # a full disk must not cost the answer too
            logger.warning("sonc_bb: %s", error)
        now = time.perf_counter()
        interval = min(_SHARE_AT_RISK * (now - self._began), _LONGEST_INTERVAL)
        self._due = now + max(interval, _SHORTEST_INTERVAL, (now - started) / _SHARE_FOR_SAVING)

    def _warn_of_the_gap(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning(
                "sonc_bb: the checkpoint's search discarded boxes that this gap needs, so the "
                "tree starts afresh, from the saved solution and bound"
            )

    def _snapshot(self, bound: float, trusts_mip_solver: bool) -> Checkpoint:
        parts = [(digest, part.snapshot()) for digest, part in self._parts]
        parts += [(digest, part) for digest, alike in self._waiting.items() for part in alike]
        whole = self._whole.snapshot()
        whole = replace(whole, parts=tuple(parts), order=self._order)
        return replace(whole, bound=bound, trusts_mip_solver=trusts_mip_solver)
