"""What the coordinator's experiments add to a real station process."""

import sys

from bitcharge.common.process.lines import LineReader
from bitcharge.station.limits.capacity import Capacity


class PipedCapacity:
    """Watts from standard input. Each is echoed, so that the sender knows it is in force."""

    def __init__(self) -> None:
        self._input = LineReader(sys.stdin.fileno())
        self._capacity = Capacity(0)

    def read(self, now_s: float) -> Capacity:
        if line := self._input.latest():
            self._capacity = Capacity(int(line))
            print(line, flush=True)
        return self._capacity
