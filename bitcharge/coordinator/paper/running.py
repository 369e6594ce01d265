"""Runs a plan on all cores. The results do not depend on how many there are."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait
from operator import call
from threading import Thread

from bitcharge.common.errors import RunError
from bitcharge.coordinator.paper import allocation, cheating, competition
from bitcharge.coordinator.paper.plan import Plan, Results, Tables, Task, collect

MOST_WORKERS = 8


def tasks(plan: Plan) -> list[Task]:
    return [*competition.tasks(plan), *cheating.tasks(plan), *allocation.tasks(plan)]


def run(work: list[Task], advance: Callable[[int], object]) -> Tables:
    return collect(_results(work, advance))


def _results(work: list[Task], advance: Callable[[int], object]) -> Iterator[Results]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    context, others = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    with ProcessPoolExecutor(min(cores or 1, MOST_WORKERS), context, _follow_parent) as pool:
        try:
            for result in pool.map(call, work):
                advance(1)
                yield result
        except BrokenProcessPool:
            raise RunError("A worker process was killed, perhaps for lack of memory.") from None
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_with_parent() -> None:
        wait([parent.sentinel])
        os._exit(1)

    Thread(target=end_with_parent, daemon=True).start()
