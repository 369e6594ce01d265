"""Work that has to go on for as long as its process: when it dies, it is logged and started again.

A job is done when it returns. One that raises has met a fault of our own, which nobody would
otherwise hear of, since a thread or a task dies alone.
"""

import logging
import math
import threading
from collections.abc import Awaitable, Callable

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import REPEAT_S

logger = logging.getLogger("bitcharge")

RESTART_S = 1.0


def keep_thread_going(name: str, job: Callable[[], None], stop: threading.Event) -> None:
    """The target of a thread. `name` says in the log what the job does."""
    deaths = _Deaths(name)
    while not stop.is_set():
        try:
            return job()
        except Exception as error:
            deaths.note(error)
        stop.wait(RESTART_S)


async def keep_task_going(name: str, job: Callable[[], Awaitable[None]]) -> None:
    """The same for an asyncio task, until that is cancelled."""
    import asyncio  # Slow to import, and a process that has only threads has no use for it.

    deaths = _Deaths(name)
    while True:
        try:
            return await job()
        except Exception as error:
            deaths.note(error)
        await asyncio.sleep(RESTART_S)


class _Deaths:
    """Of one job. A traceback is long, so one that keeps dying gets one a minute."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._logged_s = -math.inf

    def note(self, error: Exception) -> None:
        if elapsed_s() < self._logged_s + REPEAT_S:
            return
        self._logged_s = elapsed_s()
        logger.error(
            "%s has stopped after an error of our own, and is started again.",
            self._name,
            exc_info=error,
        )
