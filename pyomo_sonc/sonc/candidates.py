"""Which monomials may cover which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest

import numpy as np

from pyomo_sonc.algebra.arrays import Bools, Ints
from pyomo_sonc.sonc.terms import CONSTANT, Terms, as_ints, log_magnitudes
from pyomo_sonc.support.deadline import Deadline


@dataclass(frozen=True, eq=False)
class Pairs:
    """Column `cover[k]` is candidate number `rank[k]` of column `target[k]`.

    Pairs are sorted by target and rank. Rank 0 is the constant, unless that is the target.
    """

    target: Ints
    cover: Ints
    rank: Ints
    complete: bool

    def __len__(self) -> int:
        return len(self.target)


@dataclass
class _SupportTree:
    """Columns filed under their sorted variables."""

    columns: list[int] = field(default_factory=list)
    children: dict[int, _SupportTree] = field(default_factory=lambda: defaultdict(_SupportTree))


class CandidateIndex:
    """Finds a target's candidates in time that depends on the answer, not on the table."""

    def __init__(self, terms: Terms, usable: Bools) -> None:
        self._variables = [[v for v, _ in monomial] for monomial in terms.monomials]
        self._away_from_zero = np.isfinite(log_magnitudes(terms.box)[0]).tolist()
        self._tree = _SupportTree()
        self._with_spare_variable: dict[int, list[int]] = defaultdict(list)
        self._has_inverses = bool(terms.is_inverted.any())
        degree = abs(terms.exponents).sum(axis=1).tolist()
        for column in sorted(np.flatnonzero(usable).tolist(), key=lambda c: -degree[c]):
            self._file(column)

    def _file(self, column: int) -> None:
        node, variables = self._tree, self._variables[column]
        for variable in variables:
            node = node.children[variable]
        node.columns.append(column)
        if self._has_inverses or (
            len(variables) > 1 and any(self._away_from_zero[v] for v in variables)
        ):
            for variable in variables:
                self._with_spare_variable[variable].append(column)

    def candidates(self, target: int, limit: int) -> tuple[list[int], bool]:
        """At most `limit` columns, the likeliest first, and whether there are no others."""
        inside = _interleaved(self._groups_inside(target, limit + 2))
        found = [c for c in islice(inside, limit + 2) if c != target][: limit + 1]
        if self._has_inverses:
            found = list(islice(self._spreading(target, found), limit + 1))
        if self._has_inverses or not self._with_spare_variable:
            return found[:limit], len(found) <= limit
        own = set(self._variables[target])
        lists = [self._with_spare_variable.get(v, []) for v in self._variables[target]]
        overlapping = list(islice(_interleaved(lists), 4 * (limit + 1 - len(found))))
        for column in dict.fromkeys(overlapping):
            # A variable that the target lacks costs a factor 1 / min |x|.
            spare = [v for v in self._variables[column] if v not in own]
            if spare and all(self._away_from_zero[v] for v in spare):
                found.append(column)
        return found[:limit], len(found) <= limit and len(overlapping) == sum(map(len, lists))

    def _spreading(self, target: int, inside: list[int]) -> Iterator[int]:
        """Ever more distant columns: a variable that the target lacks can cancel within a cover."""
        yield from inside
        seen, queue = {target, *inside}, [target]
        reached: set[int] = set()
        while queue:
            variables = {v for column in queue for v in self._variables[column]} - reached
            reached |= variables
            queue = []
            for column in _interleaved(self._with_spare_variable[v] for v in sorted(variables)):
                # A variable's own powers are what cancels it most cheaply.
                powers = (self._tree.children[v].columns for v in self._variables[column])
                for other in () if column in seen else chain([column], *powers):
                    if other not in seen:
                        seen.add(other)
                        queue.append(other)
                        yield other

    def _groups_inside(self, target: int, limit: int) -> list[list[int]]:
        """The columns in the target's variables, grouped by support, smallest supports first."""
        variables = self._variables[target]
        groups, queue = [], [(self._tree, 0)]
        for node, start in queue:
            if node.columns and start:
                groups.append(node.columns)
            if len(groups) >= limit:
                break
            for position in range(start, len(variables)):
                if variables[position] in node.children:
                    queue.append((node.children[variables[position]], position + 1))
        return groups


def _interleaved(lists: Iterable[list[int]]) -> Iterator[int]:
    return (column for column in chain.from_iterable(zip_longest(*lists)) if column is not None)


def roles(terms: Terms) -> tuple[Bools, Bools]:
    """The columns that may need a cover, and those that may serve in one."""
    positive, negative = terms.possible_signs()
    sign = terms.sign
    needy = (positive & (sign <= 0)) | (negative & (sign >= 0))
    usable = (positive & (sign > 0)) | (negative & (sign < 0))
    needy[CONSTANT] = usable[CONSTANT] = False
    return needy, usable


def candidate_pairs(
    terms: Terms, pair_limit: int, deadline: Deadline, covers_constant: bool = False
) -> Pairs:
    """About `pair_limit` pairs at most, leaving out targets that only the constant can cover.

    The constant is worth covering only among negative exponents. Without them, all terms are
    least at one corner of the box, and their ranges say as much as a circuit.
    """
    needy, usable = roles(terms)
    index = CandidateIndex(terms, usable)
    targets = np.flatnonzero(needy).tolist()
    share = pair_limit // max(len(targets), 1) - 1
    covers: dict[int, list[int]] = {}
    if covers_constant and terms.is_inverted.any() and usable.any():
        covers[CONSTANT] = np.flatnonzero(usable).tolist()
    complete = True
    for target in targets:
        if deadline.expired():
            complete = False
            break
        found, is_all = index.candidates(target, max(share, len(terms.monomials[target])))
        complete &= is_all
        if found:
            covers[target] = [CONSTANT, *found]
    return Pairs(
        np.repeat(as_ints(covers), as_ints(map(len, covers.values()))),
        as_ints(chain.from_iterable(covers.values())),
        as_ints(chain.from_iterable(range(len(found)) for found in covers.values())),
        complete,
    )
