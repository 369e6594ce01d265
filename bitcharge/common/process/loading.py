"""The start of a program, while it imports its code."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """What is made in here lasts to the end, so it is never scanned for garbage.

    Those scans would take up about a tenth of each program's start.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
