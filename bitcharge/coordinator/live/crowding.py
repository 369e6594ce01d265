"""Helps dozens of processes that run the same code to share a few cores.

It is for experiments on loopback only. A real station or EV never runs this way.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

QUERY, ADDR_NO_RANDOMIZE = 0xFFFFFFFF, 0x0040000
"""Of Linux's personality(2)."""


@contextmanager
def crowded() -> Iterator[None]:
    """Processes started in here inherit two settings, as far as the system allows them."""
    with ExitStack() as undo:
        if sys.platform == "linux":
            # A core predicts branches by their address. With the interpreter at the same one in
            # every EV, each profits from the one before, and takes a third less time.
            personality = ctypes.CDLL(None).personality
            personality.argtypes = [ctypes.c_ulong]
            if (before := personality(QUERY)) >= 0:
                personality(before | ADDR_NO_RANDOMIZE)
                undo.callback(personality, before)
            # Otherwise each EV that a call wakes interrupts the station in sending it to the rest.
            with suppress(OSError):
                if os.sched_getscheduler(0) == os.SCHED_OTHER:
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    undo.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
