"""Runs independent tasks on all cores. The results do not depend on how many there are."""

import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing import connection
from threading import Thread, current_thread, main_thread
from typing import Any, Self, TypeAlias

from bitcharge.errors import RunError

MOST_WORKERS = 8
PROGRESS_INTERVAL_S = 0.1

Advance: TypeAlias = Callable[[int], object]
"""Is told how many more steps are done, for a progress bar."""
Task: TypeAlias = Callable[[Advance], Any]

_steps: Any = None
"""In a worker: the count of steps done, which all share."""


class Workers:
    """They start with the first task, and none outlives the `with` block."""

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        self.count = min(cores or 1, MOST_WORKERS)
        # A spawned worker spends half a second on imports, but only Linux forks safely.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._steps, self._told = context.Value("q"), 0
        self._others = set(multiprocessing.active_children())
        self._pool = ProcessPoolExecutor(self.count, context, _start, (self._steps,))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if error:
            # The pool would otherwise wait for all the work that is still queued.
            for worker in set(multiprocessing.active_children()) - self._others:
                worker.kill()
            # One may have been half-way through sending a result. The pool would wait for the rest
            # for as long as we hold that pipe open too, and it has no public way to close it.
            self._pool._result_queue._writer.close()  # type: ignore[attr-defined]
        self._pool.shutdown()
        if isinstance(error, BrokenProcessPool):
            raise RunError("A worker process was killed, perhaps for lack of memory.") from None

    def run(self, tasks: Iterable[Task], advance: Advance = lambda _: None) -> list[Any]:
        """The tasks' results. They are begun in this order, so the longest should come first."""
        return self.finish(self.start(tasks), advance)

    def start(self, tasks: Iterable[Task]) -> list[Future[Any]]:
        # The pool pickles them later, in a thread, and by then the caller may be changing them.
        tasks = pickle.loads(pickle.dumps(list(tasks)))
        with _stops_put_off():
            return [self._pool.submit(task, _advance) for task in tasks]

    def finish(self, futures: list[Future[Any]], advance: Advance = lambda _: None) -> list[Any]:
        waiting = set(futures)
        while waiting:
            # An exception in there can leave a future locked, on which the pool then waits.
            with _stops_put_off():
                done, waiting = wait(waiting, PROGRESS_INTERVAL_S, FIRST_EXCEPTION)
            for future in done:
                future.result()
            # Without the lock, which a worker that was killed may hold for ever.
            told, self._told = self._told, self._steps.get_obj().value
            advance(self._told - told)
        return [future.result() for future in futures]


@contextmanager
def _stops_put_off() -> Iterator[None]:
    """Workers that start in here inherit the blocked SIGINT, so Ctrl-C reaches only the parent.

    Python ignores an exception that is raised in a hook of `fork`, so a signal that stops the
    program by raising one would be lost there. To block it is not enough: another thread takes it.
    """
    stops = (signal.SIGINT, signal.SIGTERM) if current_thread() is main_thread() else ()
    caught: list[int] = []
    handlers = {each: signal.signal(each, lambda stop, _: caught.append(stop)) for each in stops}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        for number in caught:
            signal.raise_signal(number)


def _advance(count: int) -> None:
    with _steps.get_lock():
        _steps.get_obj().value += count


def _start(steps: Any) -> None:
    global _steps
    _steps, parent = steps, multiprocessing.parent_process()
    assert parent is not None
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        """A parent that is killed cannot stop its workers, so each of them watches it."""
        connection.wait([parent.sentinel])
        os._exit(1)

    Thread(target=watch, daemon=True).start()
