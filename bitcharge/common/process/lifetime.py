"""When a long-running process should stop, and how many sockets it may open."""

import os
import resource
import signal
from collections.abc import Callable
from types import FrameType


class Lifetime:
    """Turns SIGINT and SIGTERM into a flag, so that the loop ends between two messages."""

    def __init__(self, parent_pid: int | None) -> None:
        self._parent_pid = parent_pid
        self._signalled = False
        self.on_signal: Callable[[], None] = lambda: None
        """Lets a loop cut short the wait that the signal has interrupted."""
        signal.signal(signal.SIGINT, self._on_signal)
        signal.signal(signal.SIGTERM, self._on_signal)

    def _on_signal(self, _number: int, _frame: FrameType | None) -> None:
        self._signalled = True
        self.on_signal()

    @property
    def over(self) -> bool:
        # A launcher that was killed outright cannot stop its children, so they watch for it.
        orphaned = self._parent_pid is not None and os.getppid() != self._parent_pid
        return self._signalled or orphaned


def raise_file_limit(wanted: int) -> int:
    """Ask for this many open files, and return how many of them the system allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < allowed:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
        except (ValueError, OSError):
            return soft
    return allowed
