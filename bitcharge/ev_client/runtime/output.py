"""What an EV tells its own side: JSON lines for a program, sentences for a person."""

import json
import math
import sys
import time
from typing import Protocol

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.notices import Notices
from bitcharge.common.wire.messages import MIN_LEASE_S
from bitcharge.ev_client.protocol.ev import Ev


class Watcher(Protocol):
    def see(self, now_s: float) -> None:
        """Called after every message and tick, before any reply to it is sent."""

    def tick(self, now_s: float) -> None:
        """Called about once a second, and more often under a short lease."""


class GrantLines:
    """One line per change of grant, and a few per lease in between."""

    def __init__(self, ev: Ev, max_rate_kw: float) -> None:
        self._ev = ev
        self._max_rate_kw = max_rate_kw
        self._grant_w = 0
        self._until_s = math.inf
        self._due_s = -math.inf

    def see(self, now_s: float) -> None:
        lease = self._ev.lease
        renewed = lease.grant_w and lease.until_s != self._until_s
        # The last line must be replaced well before it ends, and at once if it now ends too late.
        ending = self._until_s - now_s < lease.length_ms / 1500 or lease.until_s < self._until_s
        if lease.grant_w != self._grant_w or (renewed and ending):
            self._write()

    def tick(self, now_s: float) -> None:
        if now_s >= self._due_s:
            self._write()

    def _write(self) -> None:
        ev, lease = self._ev, self._ev.lease
        # In this order, a pause between the two readings can only shorten the lease.
        unix_s, now_s = time.time(), elapsed_s()
        until_s = unix_s + max(0.0, lease.until_s - now_s)
        grant_kw = min(lease.grant_w / 1000, self._max_rate_kw)
        line = f'"time": {unix_s:.6f}, "kw": {grant_kw}, "until": {until_s:.6f}'
        if bay := ev.footprint.bay:
            shape = ev.footprint.shape
            amps = math.floor(100 * lease.grant_w / (shape.pin_ratio * bay.voltage_v)) / 100
            line += f', "bay": {json.dumps(bay.name)}, "phases": {shape.phases}, "amps": {amps}'
        sys.stdout.write(f"{{{line}}}\n")
        sys.stdout.flush()
        self._grant_w, self._until_s = lease.grant_w, lease.until_s
        lease_ms = ev.call.lease_ms if ev.call else lease.length_ms
        self._due_s = now_s + (lease_ms / 1000 or MIN_LEASE_S) / 5


class Narrator:
    """Says what the car is doing, whenever that changes."""

    def __init__(self, ev: Ev, log: Notices) -> None:
        self._ev, self._log = ev, log
        self._said = ""

    def tell(self, now_s: float) -> None:
        self._log.flush()
        if (text := self._describe(self._ev, now_s)) != self._said:
            self._said = text
            if text:
                self._log.notify("grant", text)

    @staticmethod
    def _describe(ev: Ev, now_s: float) -> str:
        call, lease = ev.call, ev.lease
        if ev.demand.finished:
            return "the car has the energy that it asked for"
        if lease.grant_w:
            why = " (an equal share: too few EVs for reports)" if call and call.share_w else ""
            why = " (an equal share: the link to the station is slow)" if ev.is_slow else why
            why = " (the fallback: no word from the station)" if ev.falls_back else why
            return f"charging at {lease.grant_w / 1000:.2f} kW{why}"
        if call is None or now_s - (ev.answered_s or 0.0) > call.lease_ms / 2000:
            return "not charging: no lease from a station" if lease.length_ms else ""
        if call.waiting:
            return "joined; the station grants nothing new until earlier leases have ended"
        if ev.plugged and ev.is_benched:
            return "joined; the bays take turns, as equal shares for all would be too small to use"
        return "joined; no power for this car at present" if ev.plugged else "joined; no car"
