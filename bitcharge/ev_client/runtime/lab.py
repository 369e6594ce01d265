"""What the coordinator's experiments add to a real EV process."""

import json
import os
import struct
import sys
from dataclasses import replace
from pathlib import Path

from bitcharge.common.process.lines import LineReader
from bitcharge.common.wire.messages import Call
from bitcharge.ev_client.protocol.charger import InstantCharger
from bitcharge.ev_client.protocol.ev import Ev

TRACE_FIELDS = (
    "time_s",
    "step",
    "request_w",
    "grant_w",
    "target_w",
    "gamma",
    "exceeded",
    "settled",
)
TRACE_RECORD = struct.Struct("<dqqqqd??")


class Trace:
    """Records every round in a file of the EV's own."""

    def __init__(self, ev: Ev, path: Path) -> None:
        self._ev = ev
        self._file = path.open("wb")
        self._call: Call | None = None
        self._records = bytearray()

    def see(self, now_s: float) -> None:
        call = self._ev.call
        if call is None or call is self._call:
            return
        self._call = call
        answer = self._ev.lease.answer
        signal = self._ev.signal
        self._records += TRACE_RECORD.pack(
            now_s,
            call.step,
            answer.wish_w,
            answer.grant_w,
            answer.target_w,
            signal.gamma,
            signal.exceeded,
            call.settled,
        )

    def tick(self, now_s: float) -> None:
        self._file.write(self._records)
        self._file.flush()
        self._records.clear()


class SteppedCar(InstantCharger):
    """A car whose clock is set from standard input, so that a day passes in a minute.

    Leases stay on the real clock. Each line in is `CLOCK_S USABLE_W DRAWN_W`, the last being the
    power since the line before. Each line out gives the grant at that clock and a mark, which is
    the same in all EVs for the same allocation.
    """

    def __init__(self, clock_s: float, restless_rounds: int) -> None:
        super().__init__()
        self._ev: Ev | None = None
        self._clock_s = clock_s
        self._restless_rounds = restless_rounds
        self._usable_w: int | None = None
        self._input = LineReader(sys.stdin.fileno())
        self._call: Call | None = None
        self._first_step: int | None = None
        self._said: tuple[float, int] | None = None

    def attach(self, ev: Ev) -> None:
        """Name the EV whose charger this is."""
        self._ev = ev

    def clock_s(self, now_s: float) -> float:
        return self._clock_s

    def advance(self, now_s: float) -> None:
        self.state = replace(self.state, usable_w=self._usable_w)

    def see(self, now_s: float) -> None:
        ev = self._ev
        if ev is None or ev.call is None or ev.call is self._call:
            return
        self._call = ev.call
        line = self._input.latest()
        if line:
            clock, usable, drawn = line.split()
            # Cars that have left since may have changed the grant, but no time has passed at that.
            ev.demand.observe(int(drawn), replace(self.state, draw_w=int(drawn)), now_s)
            self._clock_s = float(clock)
            self._usable_w = int(usable)
            self._first_step = ev.call.step
            ev.demand.ask_for_search()
        else:
            self._tell(ev, ev.call)

    def tick(self, now_s: float) -> None:
        pass

    def _tell(self, ev: Ev, call: Call) -> None:
        mark = self._mark(ev, call)
        if mark is None or (self._clock_s, mark) == self._said:
            return
        self._said = (self._clock_s, mark)
        line = json.dumps({"clock": self._clock_s, "mark": mark, "w": ev.lease.grant_w})
        os.write(sys.stdout.fileno(), line.encode() + b"\n")

    def _mark(self, ev: Ev, call: Call) -> int | None:
        if self._first_step is None or ev.demand.stale:
            return None
        if ev.demand.restless:
            ready = call.step - self._first_step >= self._restless_rounds and call.round % 8 == 0
            return call.round if ready else None
        # A raise can come a round after the call that says that the site has settled.
        has_risen = ev.lease.grant_w == ev.lease.target_w
        return ev.signal.search if call.settled and has_risen else None
