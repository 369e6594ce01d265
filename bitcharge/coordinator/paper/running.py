"""Runs a plan on all cores. The results do not depend on how many there are."""

import multiprocessing
import os
import signal
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait
from threading import Thread

from bitcharge.coordinator.paper import allocation, cheating, competition
from bitcharge.coordinator.paper.plan import Plan, Results, Tables, Task, collect
from bitcharge.errors import RunError

MOST_WORKERS = 8


def tasks(plan: Plan) -> list[Task]:
    return [*competition.tasks(plan), *cheating.tasks(plan), *allocation.tasks(plan)]


def run(work: list[Task], advance: Callable[[int], object]) -> Tables:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    with ProcessPoolExecutor(min(cores or 1, MOST_WORKERS), context, _end_with_parent) as pool:
        try:
            futures = _submit(pool, work)
            for future in as_completed(futures):
                future.result()
                advance(1)
        except BaseException as error:
            # Leaving the pool would otherwise wait for all the work that is still queued.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            if isinstance(error, BrokenProcessPool):
                raise RunError("A worker process was killed, perhaps for lack of memory.") from None
            raise
    return collect(future.result() for future in futures)


def _submit(pool: ProcessPoolExecutor, work: list[Task]) -> list[Future[Results]]:
    """The workers start here and inherit the mask, so Ctrl-C reaches only the parent."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        return [pool.submit(task) for task in work]
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, so each of them watches it."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        wait([parent.sentinel])
        os._exit(1)

    Thread(target=watch, daemon=True).start()
