"""The search on workers: right answers, and no subtree lost whatever the executor does."""

import concurrent.futures as futures
import itertools
import logging
import os
import pickle
import signal
import subprocess
import threading
import time

import psutil
import pyomo.environ as pyo
import pytest
from long_solves import FivePoints, all_fits, best_fit, fit, is_right, sonc_bb, spread, wait_until
from processes import python

from pyomo_sonc import OptionError
from pyomo_sonc.search.monitor import Monitor
from pyomo_sonc.search.parallel import coordinator, local_pool, task, workers
from pyomo_sonc.search.settings import Settings
from pyomo_sonc.search.solve import solve
from pyomo_sonc.support.deadline import Deadline
from pyomo_sonc.translate.translation import translate


@pytest.fixture
def eager(monkeypatch, caplog):
    """Lend nodes from the start, and after every dive. Gives the tally of the last search."""
    monkeypatch.setattr(coordinator, "_LOOK_SECONDS", 1e-4)
    monkeypatch.setattr(workers, "_SECONDS_ALONE", 0.0)
    caplog.set_level(logging.DEBUG, "pyomo_sonc")
    return lambda: [r.args[0] for r in caplog.records if r.levelno == logging.DEBUG][-1]


@pytest.fixture
def pause():
    """Slows the coordinator, to leave the cores to workers."""
    return [0.2]


@pytest.fixture
def bounds(monkeypatch, pause):
    """Every bound that the coordinator claims."""
    claimed, update = [], Monitor.update

    def watched(self, nodes, open_nodes, bound):
        claimed.append(bound)
        time.sleep(pause[0])
        update(self, nodes, open_nodes, bound)

    monkeypatch.setattr(Monitor, "update", watched)
    return claimed


class Scripted(futures.Executor):
    """Gives each task the next of its fates, in this thread."""

    _max_workers = 2

    def __init__(self, *fates):
        self._fates, self._late = itertools.cycle(fates), []
        self.submitted = 0

    def submit(self, function, *arguments):
        fate, future = next(self._fates), futures.Future()
        self.submitted += 1
        if fate == "refused":
            raise futures.BrokenExecutor("closed")
        if fate == "done":
            future.set_result(function(*arguments))
            while self._late:
                self._late.pop()()
        elif fate == "late" and future.set_running_or_notify_cancel():
            self._late.append(lambda: future.set_result(function(*arguments)))
        elif fate == "cancelled":
            future.cancel()
        elif isinstance(fate, BaseException):
            future.set_exception(fate)
        return future


def troubles():
    return Scripted("done", OSError("lost"), "late", "cancelled", KeyboardInterrupt(), "refused")


def test_a_thread_pool_finds_the_optimum(eager):
    with futures.ThreadPoolExecutor(2) as pool:
        assert is_right(sonc_bb(fit(), executor=pool), best_fit())
        assert eager().nodes > 0
        assert pool.submit(abs, -1).result() == 1  # it was left open


@pytest.mark.parametrize("seed", range(2))
def test_failed_units_leave_the_answer_and_every_bound_right(seed, eager, caplog):
    results = sonc_bb(fit(seed=seed), executor=troubles())
    assert is_right(results, best_fit(seed=seed))
    assert max(step.bound for step in results.extra_info.history) <= best_fit(seed=seed) + 1e-9
    assert eager().tasks > 0 and eager().lost_tasks > 0
    assert caplog.text.count("OSError: lost") == 1


@pytest.mark.parametrize("fates", [("done",), ("done", "done", "hung"), None])
def test_no_minimiser_is_lost(fates, eager, tmp_path):
    five = FivePoints(tmp_path)
    outcome = five.search(40, executor=Scripted(*fates) if fates else troubles())
    assert eager().nodes > 0 and outcome.bound <= five.OPTIMUM
    assert five.lost_minimisers() == 0


def test_a_lost_subtree_would_be_noticed(eager, tmp_path, monkeypatch):
    monkeypatch.setattr(coordinator.Coordinator, "_queue", lambda *_: None)
    five = FivePoints(tmp_path)
    five.search(40, executor=Scripted("done"))
    assert five.lost_minimisers() > 0


def test_units_that_never_return_are_searched_here(eager, monkeypatch):
    monkeypatch.setattr(coordinator, "_LEAST_PATIENCE", 0.0)
    executor = Scripted("hung")
    assert is_right(sonc_bb(fit(), executor=executor), best_fit())
    assert eager().lost_tasks == executor.submitted > 0


def test_a_broken_executor_is_reported_and_left_alone(eager, caplog):
    executor = Scripted("refused")
    assert is_right(sonc_bb(fit(), executor=executor), best_fit())
    assert "searches alone" in caplog.text and "BrokenExecutor: closed" in caplog.text
    assert executor.submitted < 20


def test_a_worker_does_not_prune_against_a_vetoed_point(eager):
    problem = translate(fit(6)).problem
    values = all_fits(6)
    least_allowed = values[1]

    def check(point):
        return problem.objective_value(point) >= least_allowed - 1e-6

    outcome = solve(problem, Settings(), Deadline(300), check=check, executor=Scripted("done"))
    assert eager().nodes > 0
    assert outcome.value == pytest.approx(least_allowed)
    assert outcome.bound <= values[0] + 1e-9


def test_workers_with_other_columns_exchange_only_boxes(eager, monkeypatch):
    monkeypatch.setattr(coordinator, "layout_of", lambda _: b"another machine's")
    returned = []

    class Recording(Scripted):
        def submit(self, *task):
            future = super().submit(*task)
            returned.extend(pickle.loads(future.result()).nodes)
            return future

    assert is_right(sonc_bb(fit(), executor=Recording("done")), best_fit())
    assert returned and all(n.warm_start is None and len(n.lower) == 8 for n in returned)


def test_a_worker_builds_its_tree_once_and_keeps_warm_starts(eager, monkeypatch):
    built, searcher = [], task._Searcher
    monkeypatch.setattr(task, "_Searcher", lambda *a: built.append(searcher(*a)) or built[-1])
    sonc_bb(spread(5), executor=Scripted("done"), node_limit=40)
    assert eager().tasks > 1
    assert len(built) == 1 and built[0]._shares_layout


def test_a_worker_with_other_code_refuses():
    with pytest.raises(RuntimeError, match="another version"):
        task.run_task(bytes(64), b"")


def test_an_infeasible_model_stays_infeasible(eager):
    m = fit()
    m.too_good = pyo.Constraint(expr=m.error <= best_fit() - 0.01)
    assert sonc_bb(m, executor=troubles()).extra_info.status == "infeasible"
    assert eager().nodes > 0


def test_a_short_solve_starts_nothing(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_ALONE", 100.0)
    started, executor = [], Scripted("done")
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **_: started.append(a))
    threads = set(threading.enumerate())
    for options in ({"threads": 8}, {"executor": executor}):
        assert is_right(sonc_bb(fit(5), **options), best_fit(5))
    assert not started and not executor.submitted
    wait_until(lambda: set(threading.enumerate()) <= threads)


@pytest.mark.parametrize("executor", ["tcp://127.0.0.1:8786", 4, futures.ThreadPoolExecutor])
def test_what_is_no_executor_is_refused(executor):
    with pytest.raises(OptionError, match="expected a Dask Client or"):
        sonc_bb(fit(), executor=executor)


def test_a_worker_that_cannot_start_is_reported(monkeypatch, caplog):
    monkeypatch.setattr(local_pool, "_PROGRAM", "raise SystemExit(7)")
    with local_pool.LocalPool(1, 0.0) as pool:
        wait_until(lambda: "ended with code 7 as it started" in caplog.text)
        assert pool.ready() == 0


FORKS = """
import _thread, psutil
from pyomo_sonc.search.parallel.fork import forked

def echo(source, output):
    print("not for the terminal", flush=True)
    output.write(source.readline())
    output.flush()

child = forked(echo)
print("still in the buffer", end=" ")
child.stdin.write(b"hello\\n")
child.stdin.flush()
print(child.stdout.read().decode().strip(), child.wait())
lock = _thread.allocate_lock()
lock.acquire()
_thread.start_new_thread(lock.acquire, ())  # as a library's, `threading` does not know of it
print(forked(echo), psutil.Process().children())
"""


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux forks")
def test_a_process_is_forked_only_while_it_has_one_thread():
    done = python("-W", "error::DeprecationWarning", "-c", FORKS)
    assert done.stdout == "still in the buffer hello 1\nNone []\n", done.stderr


def run_beside(five, story, **options):
    """Search until the story has been played in another thread."""

    def play():
        try:
            story()
        finally:
            five.deadline.interrupt()

    with futures.ThreadPoolExecutor(1) as pool:
        played = pool.submit(play)
        five.search(**options)
        played.result()


def test_a_local_worker_that_is_killed_is_replaced(eager, bounds, tmp_path, monkeypatch):
    sent, send = [], local_pool._Process.send
    monkeypatch.setattr(local_pool._Process, "send", lambda p, t: sent.append(p) or send(p, t))

    def story():
        wait_until(lambda: len(sent) >= 4)
        first = sent[0]
        os.kill(first._popen.pid, signal.SIGSTOP)
        wait_until(lambda: len(first.pending) == 2)
        first.kill()
        wait_until(lambda: sum(process is not first for process in sent) >= 4)

    five = FivePoints(tmp_path)
    run_beside(five, story, threads=2)
    assert eager().tasks > 0 and eager().lost_tasks > 0
    assert five.lost_minimisers() == 0 and max(bounds) <= five.OPTIMUM
    assert not any(psutil.pid_exists(process._popen.pid) for process in sent)


def test_dask_workers_join_and_die(eager, bounds, pause, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=True, **local)

    def busy_workers():
        """The process ids of those that have finished tasks and are running another."""
        time.sleep(0.05)
        states = client.run(
            lambda dask_worker: (
                os.getpid(),
                dask_worker.state.executed_count,
                dask_worker.state.executing_count,
            ),
            on_error="ignore",
        )
        return {pid for pid, finished, running in states.values() if finished >= 1 and running}

    def story():
        wait_until(lambda: len(bounds) > 2)  # the search has begun without any worker
        cluster.scale(1)
        (first,) = wait_until(busy_workers)
        assert first != os.getpid()
        os.kill(first, signal.SIGKILL)
        wait_until(lambda: busy_workers() - {first})  # its nanny starts another

    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        five = FivePoints(tmp_path)
        run_beside(five, story, executor=client)
        assert five.lost_minimisers() == 0 and max(bounds) <= five.OPTIMUM
        pause[0] = 0.002
        for executor in (client, client.get_executor()):
            assert is_right(sonc_bb(fit(), executor=executor), best_fit())
            assert eager().nodes > 0
        wait_until(lambda: not cluster.scheduler.tasks)
    with pytest.raises(OptionError, match="is running"):
        sonc_bb(fit(), executor=client)
