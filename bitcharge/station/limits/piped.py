"""What the coordinator's experiments add to a real station process."""

import sys

from bitcharge.common.process.lines import LineReader
from bitcharge.common.site.wiring import CAPACITY
from bitcharge.station.limits.present import PresentLimits


class PipedCapacity:
    """Watts from standard input. Each is echoed, so that the sender knows it is in force."""

    def __init__(self) -> None:
        self._input = LineReader(sys.stdin.fileno())
        self._capacity_w = 0

    def read(self, now_s: float) -> PresentLimits:
        if line := self._input.latest():
            self._capacity_w = int(line)
            print(line, flush=True)
        return PresentLimits({CAPACITY: self._capacity_w})
