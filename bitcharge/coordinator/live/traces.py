"""Reads the rounds that each EV has recorded for itself. The station's output is never used."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bitcharge.ev_client.runtime.lab import TRACE_FIELDS, TRACE_RECORD

Records = NDArray[np.void]

RECORD = np.dtype(
    [(name, f"<{code}") for name, code in zip(TRACE_FIELDS, TRACE_RECORD.format[1:], strict=True)]
)


def count_records(path: Path) -> int:
    return path.stat().st_size // RECORD.itemsize if path.exists() else 0


def read_records(path: Path, first: int = 0, count: int | None = None) -> Records:
    """Whole records only, since the EV may be writing."""
    left = count_records(path) - first
    if left <= 0:
        return np.empty(0, RECORD)
    return np.fromfile(path, RECORD, min(left, count or left), offset=first * RECORD.itemsize)


def last_record(path: Path) -> np.void | None:
    records = read_records(path, max(count_records(path) - 1, 0), 1)
    return records[0] if len(records) else None
