"""Shrinks an infeasible set by leaving members out, many at a time.

The set is infeasible at every moment, so the work can stop at any. With k guilty members among n,
halving takes about 2 k log(n / k) tests.
"""

from __future__ import annotations

from pyomo_sonc.explain.conflict import VariableBound
from pyomo_sonc.explain.subsets import Member, Subsets, Verdict

_FIRST_NODES = 50  # enough to find a point of most feasible sets
_GROWTH = 8  # between passes, so that all the earlier ones cost little beside the last
_MOST_NODES = 25_000  # for one test without a time limit; on free variables it may never end


class Deletion:
    def __init__(self, subsets: Subsets, members: list[Member]) -> None:
        """`subsets` has just proved the members infeasible."""
        self._subsets = subsets
        self._kept = {id(member): member for member in members}
        self._last: dict[int, Verdict] = {}
        """For the set without one member. A point for it serves every smaller set too."""

    @property
    def members(self) -> list[Member]:
        return list(self._kept.values())

    @property
    def is_irreducible(self) -> bool:
        return all(self._last.get(key) is Verdict.FEASIBLE for key in self._kept)

    def run(self, has_time_limit: bool) -> None:
        """Pass over the members in doubt with ever more nodes, until none is left."""
        subsets = self._subsets
        nodes = max(_FIRST_NODES, 2 * subsets.proof_nodes)
        most = max(_MOST_NODES, _GROWTH * nodes)
        if not subsets.proof_nodes:  # looking for points is the dear part, so shrink without it
            self._pass(0)
        while self._doubtful() and not subsets.deadline.expired():
            self._pass(nodes)
            nodes *= _GROWTH
            if nodes > _GROWTH * most and not has_time_limit:
                break

    def _doubtful(self) -> list[Member]:
        settled = (Verdict.FEASIBLE, Verdict.STALLED)
        return [member for key, member in self._kept.items() if self._last.get(key) not in settled]

    def _pass(self, nodes: int) -> None:
        """Bounds go last: they keep the tests easy, and most leave with their constraints."""
        for are_bounds in (False, True):
            group = [m for m in self._doubtful() if isinstance(m, VariableBound) == are_bounds]
            self._drop(group, nodes)

    def _drop(self, group: list[Member], nodes: int, is_needed: bool = False) -> bool:
        """Leave out as much of the group as possible, and return whether that was all of it.

        `is_needed` spares the test of the whole group.
        """
        if not group or self._subsets.deadline.expired():
            return not group
        if not is_needed or len(group) == 1:
            out = set(map(id, group))
            rest = {key: member for key, member in self._kept.items() if key not in out}
            verdict = self._subsets.decide(list(rest.values()), nodes)
            if verdict is Verdict.INFEASIBLE:
                self._kept = rest
                return True
            if len(group) == 1:
                self._last[id(group[0])] = verdict
                return False
        half = len(group) // 2
        is_gone = self._drop(group[half:], nodes)
        return self._drop(group[:half], nodes, is_needed=is_gone) and is_gone
