"""A task of work: run the tree on some nodes for a while, and return what is left of them.

Tasks travel as bytes. An executor then neither looks into them nor shares their memory with the
coordinator, and the job is unpickled only by a worker that has not seen it.
"""

from __future__ import annotations

import functools
import hashlib
import math
import pickle
import threading
import time
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyomo_sonc.algebra.arrays import Floats
from pyomo_sonc.presolve.simplify import Presolved
from pyomo_sonc.search.incumbent import Incumbent
from pyomo_sonc.search.node import Node
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.search.warm_up import ensure_compiled
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.support.statistics import Summary

_JOBS_KEPT = 3  # each holds a whole tree's set-up; a few solves may share one executor
_PARTS_KEPT, _PARTS_BYTES = 32, 200_000  # more are kept while they are small, as parts often are
_MOST_CANDIDATES = 20  # the coordinator may have to check each on the user's model
_SHARE_AFTER_A_FIND = 0.1  # of the task's time: a point prunes nothing until it is reported
_THIS_THREAD = threading.local()


@dataclass(frozen=True)
class TaskContext:
    """What all the tasks of one solve have in common."""

    presolved: Presolved
    settings: Settings
    root_lower: Floats
    root_upper: Floats
    layout: bytes
    root_work: float = 0.0

    def packed(self) -> bytes:
        return _code_digest() + zlib.compress(pickle.dumps(self), 1)


@dataclass(frozen=True)
class Task:
    """Nodes to search, with the limits and the coordinator's incumbent."""

    number: int
    nodes: list[Node]
    seconds: float
    """The search ends between nodes once these have passed."""
    time_limit: float
    node_limit: float
    point: Floats | None
    value: float
    cutoff: float
    pseudocosts: tuple[Floats, Floats]


@dataclass(frozen=True)
class Report:
    """What a worker sends back."""

    nodes: list[Node]
    """With `set_aside` and the task's cutoff, they stand for the task's nodes."""
    set_aside: float
    candidates: list[Floats]
    """Points that beat the task's incumbent, the best first. Nothing was pruned against them."""
    learnt: tuple[Floats, Floats] | None
    """What was added to the pseudocosts."""
    searched: int
    seconds: float
    cpu_seconds: float
    statistics: Summary


def run_task(job: bytes, task: bytes) -> bytes:
    """What an executor runs: a packed context and a pickled `Task` give a pickled `Report`."""
    digest = _code_digest()
    if not job.startswith(digest):
        raise RuntimeError("the worker has another version of pyomo_sonc")
    order: Task = pickle.loads(task)
    searchers: dict[bytes, _Searcher] = vars(_THIS_THREAD).setdefault("searchers", {})
    # It is put back only after a clean end, when it holds no node.
    searcher = searchers.pop(job, None)
    with np.errstate(all="ignore"):
        if searcher is None:
            ensure_compiled()
            searcher = _Searcher(pickle.loads(zlib.decompress(job[len(digest) :])), order.number)
        report = searcher.search(order)
    searchers[job] = searcher
    while len(searchers) > (_JOBS_KEPT if sum(map(len, searchers)) > _PARTS_BYTES else _PARTS_KEPT):
        del searchers[next(iter(searchers))]
    return pickle.dumps(report)


def layout_of(tree: Tree) -> bytes:
    """A digest of what the columns and the permanent rows mean.

    Another machine's linear algebra may factor a quadratic form differently.
    """
    rows, count = tree.lifted.rows, tree.lifted.permanent_rows
    digest = hashlib.sha256(repr(tree.lifted.columns.monomials).encode())
    digest.update(tree.lifted.calls.every.tobytes())
    entries = rows.start[count]
    # Centred forms are rewritten for each box, so their values say nothing.
    fixed = rows.start[min((table.first_row for table in tree.lifted.centred), default=count)]
    for array in (rows.start[: count + 1], rows.column[:entries], rows.value[:fixed]):
        digest.update(array.tobytes())
    return digest.digest()


class _Searcher:
    """A worker's tree for one job."""

    def __init__(self, job: TaskContext, number: int) -> None:
        settings = replace(job.settings, seed=job.settings.seed + 1 + number)
        self._candidates: list[Floats] = []
        self._problem = job.presolved.original
        self._tree = tree = Tree(Incumbent(job.presolved, settings, self._nominate), settings)
        self._shares_layout = layout_of(tree) == job.layout
        root = self._portable(Node(-math.inf, job.root_lower, job.root_upper))
        tree.adopt_root(*tree.lifted.ranges(root.lower, root.upper), job.root_work)

    def search(self, task: Task) -> Report:
        tree, costs = self._tree, self._tree.pseudocosts
        deadline, cpu_before = Deadline(task.time_limit), time.thread_time()
        incumbent = tree.incumbent
        incumbent.point, incumbent.value, incumbent.cutoff = task.point, task.value, task.cutoff
        if self._shares_layout:
            costs.gain[:], costs.count[:] = task.pseudocosts
        self._candidates, tree.set_aside, nodes_before = [], math.inf, tree.nodes
        for node in task.nodes:
            tree.queue.push(self._portable(node))

        def should_stop() -> bool:
            seconds = task.seconds * (_SHARE_AFTER_A_FIND if self._candidates else 1.0)
            searched = tree.nodes - nodes_before
            return searched > 0 and (deadline.elapsed() >= seconds or searched >= task.node_limit)

        tree.run(deadline, should_stop)
        gain, count = task.pseudocosts
        return Report(
            [self._portable(tree.queue.pop()) for _ in range(len(tree.queue))],
            tree.set_aside,
            sorted(self._candidates, key=self._problem.objective_value)[:_MOST_CANDIDATES],
            (costs.gain - gain, costs.count - count) if self._shares_layout else None,
            tree.nodes - nodes_before,
            deadline.elapsed(),
            time.thread_time() - cpu_before,
            tree.statistics.take(),
        )

    def _nominate(self, point: Floats) -> bool:
        """Only the coordinator can check a point on the user's model, so only it may accept one."""
        self._candidates.append(point)
        return False

    def _portable(self, node: Node) -> Node:
        if self._shares_layout:
            return node
        size = self._problem.size
        return Node(node.bound, node.lower[:size].copy(), node.upper[:size].copy(), node.depth)


@functools.cache
def _code_digest() -> bytes:
    """Of the package's source: two copies may differ under one version number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.digest()
