"""Inequalities between variables that some mirror image of every point meets.

They are Liberti and Ostrowski's stabiliser chain: a leader is at least every variable that a
symmetry can put in its place while the earlier leaders stay in theirs. Any subset of them holds
too, so a symmetry that is not found costs only time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_sonc.algebra.arrays import Floats, Ints
from pyomo_sonc.algebra.problem import Problem
from pyomo_sonc.presolve.symmetry.graph import Colours, Graph, mixed
from pyomo_sonc.support.deadline import watched

Pairs = tuple[tuple[int, int], ...]
"""Of variables, of which the first is at least the second."""

_MOST_WORK = 0.1  # the first leaders gain most, and the user is waiting for a point
_MOST_TERMS = 50_000  # with more, that work ends before the first symmetry is found
_MOST_FAILURES = 3  # for one leader; colours that mislead so often will go on doing it
_MARK = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class _Orbit:
    """Symmetries that keep the earlier leaders in place, as the image of each variable."""

    leader: int
    images: list[Ints]

    def paths(self) -> dict[int, tuple[int, Ints] | None]:
        """The leader's places, each with an earlier one and the symmetry that leads from there."""
        paths: dict[int, tuple[int, Ints] | None] = {self.leader: None}
        reached = [self.leader]
        for place in reached:
            for image in self.images:
                if (new := int(image[place])) not in paths:
                    paths[new] = place, image
                    reached.append(new)
        return paths


@dataclass(frozen=True, eq=False)
class Order:
    """Of the points that mirror each other, a search need keep only those in this order."""

    _orbits: tuple[_Orbit, ...] = ()

    def pairs(self) -> Pairs:
        """The latest leader of a variable stands for the earlier ones, which are at least it."""
        leaders = {v: own.leader for own in self._orbits for v in own.paths() if v != own.leader}
        return tuple((leader, follower) for follower, leader in leaders.items())

    def mirrored(self, point: Floats) -> Floats:
        """A mirror image that is in order, unless symmetries were missed."""
        for orbit in self._orbits:
            paths = orbit.paths()
            step = paths[max(paths, key=point.__getitem__)]
            while step is not None:
                point, step = point[step[1]], paths[step[0]]
        return point


def symmetry_order(problem: Problem) -> Order:
    if sum(map(len, problem.polynomials())) > _MOST_TERMS:
        return Order()
    graph, size = Graph(problem), problem.size
    colours = graph.refined(graph.first_colours(), _MOST_WORK)
    degree = graph.degree[:size] * (problem.box.lower < problem.box.upper)
    ranked = np.argsort(-degree, kind="stable")[: np.count_nonzero(degree)]
    leaders: list[int] = []
    orbits = []
    while graph.work < _MOST_WORK and len(alike := _with_twins(colours, ranked)):
        leaders.append(int(alike[0]))
        orbit, own = _Orbit(leaders[-1], []), _singled_out(graph, colours, leaders[-1])
        places, failures = orbit.paths(), 0
        # The last goes first: where all are alike, that symmetry is a cycle through them all.
        for other in watched(alike[colours[alike] == colours[alike[0]]][::-1].tolist()):
            if other in places or failures == _MOST_FAILURES:
                continue
            image = _automorphism(graph, own, _singled_out(graph, colours, other))
            if image is not None and image[leaders].tolist() == [*leaders[:-1], other]:
                orbit.images.append(image[:size].copy())
                places = orbit.paths()
            else:
                failures += 1
        orbits += [orbit] if orbit.images else []
        colours = own
    return Order(tuple(orbits))


def _with_twins(colours: Colours, nodes: Ints) -> Ints:
    _, kinds, counts = np.unique(colours[nodes], return_inverse=True, return_counts=True)
    return nodes[counts[kinds] > 1]


def _singled_out(graph: Graph, colours: Colours, node: int) -> Colours:
    colours = colours.copy()
    colours[[node]] = mixed(colours[[node]] ^ _MARK)
    return graph.refined(colours, _MOST_WORK)


def _automorphism(graph: Graph, source: Colours, target: Colours) -> Ints | None:
    """One that takes each node to one of its colour. It pairs nodes greedily, and may miss one."""
    nodes = np.arange(len(source))
    while graph.work < _MOST_WORK:
        left, right = np.argsort(source, kind="stable"), np.argsort(target, kind="stable")
        if not np.array_equal(source[left], target[right]):
            break
        image = np.empty_like(nodes)
        image[left] = right
        if graph.is_automorphism(image):
            return image
        if not len(alike := _with_twins(source, nodes)):
            break
        source = _singled_out(graph, source, alike[0])
        target = _singled_out(graph, target, image[alike[0]])
    return None
