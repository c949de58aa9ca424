"""The coordinator: lend open nodes to workers, take back what they leave, and search meanwhile.

A lent node counts as open until the report on it has been taken in. So a task may fail, be late
or never end, and the search may stop at any moment, without harm to the bound.
"""

from __future__ import annotations

import concurrent.futures
import logging
import math
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from pyomo_sonc.relax.cut_loop import NodeState
from pyomo_sonc.search.node import Node
from pyomo_sonc.search.parallel.task import Report, Task, TaskContext, layout_of, run_task
from pyomo_sonc.search.parallel.workers import Workers
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.tree import Tree
from pyomo_sonc.support.deadline import Deadline

logger = logging.getLogger("pyomo_sonc")

_TASKS_PER_WORKER = 2  # one waits, so that a worker has work while the coordinator is in a node
# Seconds, and a share of the time so far: long enough to repay the sending, but soon heard of.
_SHORTEST_TASK, _LONGEST_TASK, _TASK_SHARE = 0.05, 2.0, 0.03
_LEAST_LOAD, _MOST_LOAD = 0.15, 2.0  # below 1, as a node that is sent has descendants to search
_LARGEST_TASK_BYTES = 4e6  # pickling more would hold up the coordinator's own search
_LEAST_PATIENCE, _FORGET_AFTER = 2.0, 60.0  # seconds: for a busy machine, and for one that is gone
_MOST_FAILURES, _PAUSE_AFTER_FAILURES = 10, 30.0  # past chance; seconds for a cluster to restart
_MOST_WARNINGS = 20  # about a screen of them
_LOOK_SECONDS = 0.02  # well below the shortest task, so that a worker seldom waits


@dataclass
class Tally:
    """What the workers did, and what that cost the coordinator."""

    tasks: int = 0
    lost_tasks: int = 0
    nodes: int = 0
    worker_seconds: float = 0.0
    worker_cpu_seconds: float = 0.0
    available_seconds: float = 0.0
    """The number of workers, summed over time."""
    exchange_cpu_seconds: float = 0.0
    waiting_seconds: float = 0.0
    first_sent_at: float = math.inf


@dataclass(eq=False)
class _Loan:
    """The nodes of a task that is under way."""

    lender: SharedTree
    nodes: list[Node]
    """The best first; none once they have been taken back."""
    sent_at: float
    seconds: float


class SharedTree:
    """A tree whose nodes may be lent: the whole problem's, or an independent part's."""

    def __init__(self, tree: Tree, settings: Settings) -> None:
        self.tree, self._settings = tree, settings
        self.root: NodeState | None = None
        self.loans: list[_Loan] = []
        self.load = _LEAST_LOAD
        """The nodes sent for each that a task can search. Sending is the coordinator's main cost,
        so it is kept low unless tasks run dry."""
        self.searched, self.worker_seconds = 10, 0.05  # a guess, until tasks report

    def lent(self) -> Iterator[Node]:
        return (node for loan in self.loans for node in loan.nodes)

    def open_nodes(self) -> int:
        return len(self.tree.queue) + sum(len(loan.nodes) for loan in self.loans)

    def bound(self) -> float:
        lent = (loan.nodes[0].bound for loan in self.loans if loan.nodes)
        return min(self.tree.bound(), min(lent, default=math.inf))

    def rate(self) -> float:
        """Nodes a second, on a worker."""
        return self.searched / self.worker_seconds

    @cached_property
    def job(self) -> bytes:
        tree, root = self.tree, self.root
        assert root is not None
        presolved = tree.incumbent.presolved
        return TaskContext(
            presolved, self._settings, root.lower, root.upper, layout_of(tree), tree.relaxation.work
        ).packed()


class Coordinator:
    """A tree and its workers. Without workers, it is the tree's own search."""

    def __init__(
        self, tree: Tree, settings: Settings, deadline: Deadline, workers: Workers | None
    ) -> None:
        self.tree, self._settings, self._deadline = tree, settings, deadline
        self._whole = whole = SharedTree(tree, settings)
        self.lent, self.open_nodes, self.bound = whole.lent, whole.open_nodes, whole.bound
        self._workers = workers
        self._loans: dict[concurrent.futures.Future[bytes], _Loan] = {}
        self._tally = Tally()
        self._sent = self._failures = 0
        self._lends_from = 0.0 if workers is None else workers.needed_from
        self._warnings: set[str] = set()
        self._slowest = 0.0
        self._exchanged_at = deadline.elapsed()
        self._has_news = False

    def run(self, root: NodeState, should_stop: Callable[[], bool]) -> None:
        """As `Tree.run`. On return, every open node is in the tree's queue."""
        if self._workers is None:
            self.tree.run(self._deadline, should_stop)
            return
        self._whole.root = root
        while self.open_nodes() and not should_stop():
            self.exchange([self._whole])
            if self.tree.queue:
                self.search(self.tree, should_stop)
            elif self.open_nodes():
                self.wait()
        self.recall()
        logger.debug("sonc_bb: %s", self._tally)

    def search(self, tree: Tree, should_stop: Callable[[], bool]) -> None:
        """Search at least one node here, and go on until the workers need attention."""
        deadline, nodes = self._deadline, tree.nodes
        look_at = math.inf if self._workers is None else deadline.elapsed() + _LOOK_SECONDS
        tree.run(
            deadline,
            lambda: (
                should_stop()
                or (tree.nodes > nodes and (self._has_news or deadline.elapsed() > look_at))
            ),
        )

    def wait(self) -> None:
        """For a report, or for a moment."""
        started = time.perf_counter()
        concurrent.futures.wait(self._loans, _LOOK_SECONDS, concurrent.futures.FIRST_COMPLETED)
        self._tally.waiting_seconds += time.perf_counter() - started

    def exchange(self, trees: Iterable[SharedTree]) -> None:
        """Take in the reports, and fill the free places from these trees, in their order."""
        if self._workers is None:
            return
        cpu_before, now = time.thread_time(), self._deadline.elapsed()
        self._collect()
        self._recall_overdue()
        count = self._workers.count() if now >= self._lends_from else 0
        self._lend_from(trees, count)
        self._tally.available_seconds += count * (now - self._exchanged_at)
        self._tally.exchange_cpu_seconds += time.thread_time() - cpu_before
        self._exchanged_at = now

    def recall(self) -> None:
        """Put every lent node back in its tree's queue."""
        self._collect()
        for future, loan in list(self._loans.items()):
            self._take_back(loan)
            if future.cancel():
                self._forget(future)

    def _lend_from(self, trees: Iterable[SharedTree], workers: int) -> None:
        for shared in trees:
            if len(self._loans) >= _TASKS_PER_WORKER * workers:
                return
            while nodes := self._next_nodes(shared, workers):
                if not self._lend(shared, nodes, workers):
                    return

    def _collect(self) -> None:
        self._has_news, errors = False, []
        for future in [future for future in self._loans if future.done()]:
            loan = self._forget(future)
            # Not `result`, which would raise a worker's own KeyboardInterrupt here.
            error = "it was cancelled" if future.cancelled() else future.exception()
            if error is None:
                self._failures = 0
                self._take_in(loan, pickle.loads(future.result()))
            else:
                self._take_back(loan)
                errors.append(error)
        if errors:  # counted once, since a machine that dies takes many tasks with it
            self._tally.lost_tasks += len(errors)
            self._note_failure(errors[0])

    def _forget(self, future: concurrent.futures.Future[bytes]) -> _Loan:
        loan = self._loans.pop(future)
        loan.lender.loans.remove(loan)
        return loan

    def _take_in(self, loan: _Loan, report: Report) -> None:
        shared, tally = loan.lender, self._tally
        tree, incumbent = shared.tree, shared.tree.incumbent
        self._slowest = max(report.seconds, 0.9 * self._slowest)
        tally.worker_seconds += report.seconds
        tally.worker_cpu_seconds += report.cpu_seconds
        tree.statistics.add(report.statistics)
        for point in report.candidates:
            if incumbent.offer_loosely(point):
                tree.sub_nlp.polish(point, self._deadline)
                tree.queue.drop_above(incumbent.cutoff)
                break
        if not loan.nodes:
            return
        load = shared.load * (0.85 if report.nodes else 1.4)
        shared.load = min(max(load, _LEAST_LOAD), _MOST_LOAD)
        shared.searched += report.searched
        shared.worker_seconds += report.seconds
        tally.tasks += 1
        tally.nodes += report.searched
        tree.nodes += report.searched
        tree.set_aside = min(tree.set_aside, report.set_aside)
        if report.learnt is not None:
            tree.pseudocosts.gain += report.learnt[0]
            tree.pseudocosts.count += report.learnt[1]
        self._queue(tree, report.nodes)

    def _take_back(self, loan: _Loan) -> None:
        self._queue(loan.lender.tree, loan.nodes)
        loan.nodes = []

    def _queue(self, tree: Tree, nodes: list[Node]) -> None:
        for node in nodes:
            if node.bound < tree.incumbent.cutoff:
                tree.queue.push(node)

    def _recall_overdue(self) -> None:
        """A recalled task keeps its place for a while, so that a stuck worker gets no more."""
        now = self._deadline.elapsed()
        for future, loan in list(self._loans.items()):
            patience = _LEAST_PATIENCE + 2 * _TASKS_PER_WORKER * max(loan.seconds, self._slowest)
            if loan.nodes and now - loan.sent_at > patience:
                self._tally.lost_tasks += 1
                self._take_back(loan)
            if now - loan.sent_at > patience + _FORGET_AFTER:
                future.cancel()
                self._forget(future)

    def _note_failure(self, error: object) -> None:
        self._failures += 1
        if self._deadline.interrupted:  # Ctrl-C also reaches the processes of the user's pool
            return
        reason = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        warning = f"a task of work failed, and will be searched again: {reason}"
        if self._failures >= _MOST_FAILURES:
            self._lends_from = self._deadline.elapsed() + _PAUSE_AFTER_FAILURES
            warning = "the workers keep failing, so this process searches alone until they recover"
        if warning not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.add(warning)
            logger.warning("sonc_bb: %s", warning)

    def _next_nodes(self, shared: SharedTree, workers: int) -> list[Node]:
        """The best nodes: enough to keep a task busy, within a fair share of the queue."""
        queue, places = shared.tree.queue, _TASKS_PER_WORKER * workers
        free = places - len(self._loans)
        if free <= 0 or len(queue) < 2:
            return []
        share = min(shared.open_nodes() // (places + 1), len(queue) // (free + 1))
        if len(self._loans) < workers:  # one is idle
            share = max(share, 1)
        wanted = min(share, shared.load * shared.rate() * self._seconds(shared, workers))
        nodes: list[Node] = []
        size = 0
        while len(nodes) < wanted and size < _LARGEST_TASK_BYTES:
            nodes.append(queue.pop())
            size += nodes[-1].size_in_bytes()
        return nodes

    def _seconds(self, shared: SharedTree, workers: int) -> float:
        """Tasks grow with the solve, but stay short while there are too few nodes to go round."""
        if shared.open_nodes() < 2 * _TASKS_PER_WORKER * workers:
            return _SHORTEST_TASK
        return min(max(_TASK_SHARE * self._deadline.elapsed(), _SHORTEST_TASK), _LONGEST_TASK)

    def _lend(self, shared: SharedTree, nodes: list[Node], workers: int) -> bool:
        assert self._workers is not None
        tree, incumbent, limit = shared.tree, shared.tree.incumbent, self._settings.node_limit
        nodes_left = math.inf if limit is None else limit - self.tree.nodes
        task = Task(
            number=self._sent,
            nodes=nodes,
            seconds=self._seconds(shared, workers),
            time_limit=self._deadline.remaining(),
            node_limit=nodes_left / (2 * _TASKS_PER_WORKER * workers),
            point=incumbent.point,
            value=incumbent.value,
            cutoff=incumbent.cutoff,
            pseudocosts=(tree.pseudocosts.gain, tree.pseudocosts.count),
        )
        self._sent += 1
        job, payload = shared.job, pickle.dumps(task)
        try:
            future = self._workers.executor.submit(run_task, job, payload)
        except Exception as error:  # each kind of executor has its own for being broken or closed
            self._queue(tree, nodes)
            self._note_failure(error)
            return False
        self._loans[future] = loan = _Loan(shared, nodes, self._deadline.elapsed(), task.seconds)
        shared.loans.append(loan)
        self._tally.first_sent_at = min(self._tally.first_sent_at, loan.sent_at)
        future.add_done_callback(lambda _: setattr(self, "_has_news", True))
        return True
