"""The clock that leases run on."""

import time
from collections.abc import Callable
from functools import partial

# Linux's ordinary monotonic clock stops during suspend, which would stretch a lease.
elapsed_s: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)
