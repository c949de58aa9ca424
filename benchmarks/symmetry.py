"""Solve generated models with identical parts, with and without the order that symmetry allows.

    python benchmarks/symmetry.py [SECONDS]

The exit code is 1 if the bound of one solve passes the point of the other.
"""

from __future__ import annotations

import itertools
import random
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_sonc.presolve.symmetry import order
from pyomo_sonc.search.warm_up import ensure_compiled


def strip(count: int, kinds: int) -> Any:
    """Rectangles in the shortest strip of width 10."""
    rng, m, items = random.Random(1), pyo.ConcreteModel(), range(count)
    shapes = [(rng.randint(2, 9), rng.randint(2, 7)) for _ in range(kinds)]
    size = [shapes[i % kinds] for i in items]
    room = sum(length for length, _ in size), 10
    m.at = pyo.Var(items, (0, 1), bounds=lambda m, i, axis: (0, room[axis] - size[i][axis]))
    m.length = pyo.Var(bounds=(0, room[0]))
    m.inside = pyo.Constraint(items, rule=lambda m, i: m.at[i, 0] + size[i][0] <= m.length)
    m.apart = Disjunction(
        list(itertools.combinations(items, 2)),
        rule=lambda m, *pair: [
            [m.at[i, axis] + size[i][axis] <= m.at[j, axis]]
            for axis in (0, 1)
            for i, j in itertools.permutations(pair)
        ],
    )
    m.objective = pyo.Objective(expr=m.length)
    return m


def clusters(count: int, centres: int) -> Any:
    """The k-means of random points in the unit square."""
    rng, m = random.Random(1), pyo.ConcreteModel()
    points = [(rng.random(), rng.random()) for _ in range(count)]
    m.centre = pyo.Var(range(centres), (0, 1), bounds=(0, 1))
    m.error = pyo.Var(range(count), bounds=(0, 2))
    m.nearest = Disjunction(
        range(count),
        rule=lambda m, i: [
            [m.error[i] >= sum((m.centre[k, axis] - points[i][axis]) ** 2 for axis in (0, 1))]
            for k in range(centres)
        ],
    )
    m.objective = pyo.Objective(expr=sum(m.error.values()))
    return m


def spread(count: int) -> Any:
    """Points in the unit square, as far apart as can be."""
    m = pyo.ConcreteModel()
    m.at, m.square = pyo.Var(range(count), (0, 1), bounds=(0, 1)), pyo.Var(bounds=(0, 2))
    m.apart = pyo.Constraint(
        list(itertools.combinations(range(count), 2)),
        rule=lambda m, i, j: sum((m.at[i, k] - m.at[j, k]) ** 2 for k in (0, 1)) >= m.square,
    )
    m.objective = pyo.Objective(expr=-m.square)
    return m


def machines(jobs: int, count: int) -> Any:
    """Jobs on identical machines, to end soonest. HiGHS sees this symmetry by itself."""
    rng, m = random.Random(1), pyo.ConcreteModel()
    lengths = [rng.randint(1000, 9000) for _ in range(jobs)]
    m.on, m.end = pyo.Var(range(jobs), range(count), domain=pyo.Binary), pyo.Var(bounds=(0, None))
    m.once = pyo.Constraint(range(jobs), rule=lambda m, i: sum(m.on[i, :]) == 1)
    m.busy = pyo.Constraint(
        range(count), rule=lambda m, k: sum(t * m.on[i, k] for i, t in enumerate(lengths)) <= m.end
    )
    m.objective = pyo.Objective(expr=m.end)
    return m


MODELS: dict[str, Callable[[], Any]] = {
    "10 rectangles of 3 shapes in a strip": lambda: strip(10, 3),
    "3 clusters of 14 points": lambda: clusters(14, 3),
    "6 points far apart": lambda: spread(6),
    "16 jobs on 4 machines": lambda: machines(16, 4),
}


def solved(model: Any, seconds: float) -> tuple[float, float, str]:
    """The bound, the value, and the processor time or else the gap."""
    started = time.process_time()
    results = pyo.SolverFactory("sonc_bb").solve(model, time_limit=seconds, load_solutions=False)
    spent, extra = time.process_time() - started, results.extra_info
    text = f"{spent:.1f} s" if extra.status == "optimal" else f"gap {extra.gap:.0%}"
    return results.problem.lower_bound, results.problem.upper_bound, text


def main(seconds: float) -> int:
    ensure_compiled()
    print("| model | with the order | without |\n|---|--:|--:|")
    is_refuted = False
    for name, build in MODELS.items():
        ordered = solved(build(), seconds)
        with mock.patch.object(order, "_MOST_TERMS", -1):
            plain = solved(build(), seconds)
        print(f"| {name} | {ordered[2]} | {plain[2]} |", flush=True)
        value = min(ordered[1], plain[1])
        is_refuted |= max(ordered[0], plain[0]) > value + 1e-5 * (1 + abs(value))
    return int(is_refuted)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 10.0))
