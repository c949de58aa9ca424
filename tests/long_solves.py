"""Models that need a tree and have independently known minimisers, and checks on a stopped tree."""

import functools
import itertools
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_sonc.plugins.sonc_bb.checkpointing import checkpoint_file
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate

TESTS = Path(__file__).parent


def _fit_data(size, seed):
    # Not from a random generator, whose stream may change: a stored checkpoint depends on it.
    weights = np.arange(1, 2 * size + 1).reshape(2, size) ** 3 * (389 + 14 * seed) % 997 / 8
    return weights, np.floor(1.5 * weights.sum(axis=1)) + 1 / 16


def fit(size=7, seed=0):
    """Integer least squares whose relaxation is 0 almost everywhere: a needle in a haystack.

    The objective is a defined variable, which presolve removes.
    """
    weights, targets = _fit_data(size, seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), domain=pyo.Integers, bounds=(0, 3))
    m.error = pyo.Var()
    misses = [
        sum(w * m.x[k] for k, w in enumerate(row)) - target
        for row, target in zip(weights.tolist(), targets.tolist(), strict=True)
    ]
    m.definition = pyo.Constraint(expr=m.error == sum(miss**2 for miss in misses))
    m.objective = pyo.Objective(expr=m.error)
    return m


def all_fits(size=7, seed=0):
    """The objective at every point, the least first."""
    weights, targets = _fit_data(size, seed)
    points = np.array(list(itertools.product(range(4), repeat=size)))
    return np.sort(((points @ weights.T - targets) ** 2).sum(axis=1))


@functools.cache
def best_fit(size=7, seed=0):
    return float(all_fits(size, seed)[0])


def spread(count):
    """Points in the unit square, as far apart as can be. The objective is -distance**2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), range(2), bounds=(0, 1))
    m.d = pyo.Var(bounds=(0, 2))
    m.apart = pyo.Constraint(
        list(itertools.combinations(range(count), 2)),
        rule=lambda m, i, j: sum((m.x[i, k] - m.x[j, k]) ** 2 for k in range(2)) >= m.d,
    )
    m.objective = pyo.Objective(expr=-m.d)
    return m


def without_symmetry(m):
    """A row that binds nowhere tells the coordinates apart, so that every order is searched."""
    terms = [k * x for k, x in enumerate(m.x.values(), 1)]
    m.no_symmetry = pyo.Constraint(expr=sum(terms) <= len(terms) ** 2)
    return m


def endless():
    """No test will solve this. The 3 by 3 grid is feasible, so no valid bound is above `GRID`."""
    return without_symmetry(spread(9))


GRID = -1 / 4


class FivePoints:
    """Five points are best at the corners and the centre, in any of 120 orders.

    Every incumbent is vetoed, so each of those minimisers must stay in an open box for ever. That
    shows a lost subtree, which a right answer would hide once a heuristic had found the optimum.
    """

    OPTIMUM = -0.5

    def __init__(self, folder, is_symmetric=False):
        self._model = spread(5) if is_symmetric else without_symmetry(spread(5))
        self._translation = translate(self._model)
        self._file = checkpoint_file(str(folder / "five.ckpt"), self._model, self._translation)
        self.deadline = Deadline(300)

    def search(self, nodes=None, **options):
        problem, settings = self._translation.problem, Settings(node_limit=nodes)
        options |= {"check": lambda _: False, "checkpoint": self._file}
        return solve(problem, settings, self.deadline, **options)

    def saved(self):
        return self._file.read()

    def lost_minimisers(self):
        saved = self.saved()
        assert saved.point is None and saved.floor == saved.set_aside == math.inf
        lower, upper = np.hsplit(saved.boxes[saved.boxes[:, 0] <= self.OPTIMUM, 2:], 2)
        return sum(
            not ((lower <= point) & (point <= upper)).all(axis=1).any()
            for point in self._minimisers()
        )

    def _minimisers(self):
        for places in itertools.permutations([(0, 0), (0, 1), (1, 0), (1, 1), (0.5, 0.5)]):
            yield np.array(
                [
                    0.5 if v is self._model.d else places[v.index()[0]][v.index()[1]]
                    for v in self._translation.variables
                ]
            )


def is_right(results, optimum):
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    is_close = lower <= optimum + 1e-9 and abs(upper - optimum) <= 1e-4 * abs(optimum) + 1e-6
    return results.extra_info.status == "optimal" and is_close


def sonc_bb(model, **options):
    return pyo.SolverFactory("sonc_bb").solve(model, **{"time_limit": 300} | options)


@contextmanager
def python(*arguments, **environment):
    """In a process group of its own, as a terminal would start it."""
    paths = os.pathsep.join(map(str, (TESTS.parent, TESTS, TESTS / "search")))
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": paths} | environment,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's & ignores it
    )
    with process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, seconds=240):
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.02)
    return result
