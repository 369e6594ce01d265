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
from bitcharge.ev_client.protocol.reason import Reason, reason_of
from bitcharge.ev_client.protocol.stages import EvStage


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
        ev = self._ev
        lease = ev.lease
        # In this order, a pause between the two readings can only shorten the lease.
        unix_s = time.time()
        now_s = elapsed_s()
        until_s = unix_s + max(0.0, lease.until_s - now_s)
        grant_kw = min(lease.grant_w / 1000, self._max_rate_kw)
        line = f'"time": {unix_s:.6f}, "kw": {grant_kw}, "until": {until_s:.6f}'
        if bay := ev.footprint.bay:
            shape = ev.footprint.shape
            amps = math.floor(100 * lease.grant_w / (shape.pin_ratio * bay.voltage_v)) / 100
            line += f', "bay": {json.dumps(bay.name)}, "phases": {shape.phases}, "amps": {amps}'
        sys.stdout.write(f"{{{line}}}\n")
        sys.stdout.flush()
        self._grant_w = lease.grant_w
        self._until_s = lease.until_s
        lease_ms = ev.call.lease_ms if ev.call else lease.length_ms
        self._due_s = now_s + (lease_ms / 1000 or MIN_LEASE_S) / 5


REASON_WORDS = {
    Reason.BOX_OFFLINE: "the wallbox is not connected",
    Reason.OUT_OF_SERVICE: "the bay is out of service",
    Reason.BOX_FAULT: "the wallbox shows a fault, or takes no orders",
    Reason.NO_CAR: "no car",
    Reason.CARD_REFUSED: "the card was refused",
    Reason.ENDED: "the charge was ended at the wallbox or by the back end",
    Reason.NOT_STARTED: "the wallbox has not started a charge",
    Reason.FULL: "the car takes nothing: it is full, or has paused by itself",
    Reason.FALLBACK: "the fallback holds, as there is no word from the station",
    Reason.NO_STATION: "no word from the station, so no lease is renewed",
    Reason.STARTING: "the station grants nothing new until earlier leases have ended",
    Reason.OFFERED: "the car has not started to take it",
    Reason.FASTEST: "the car has all that it can take",
    Reason.TAKES_LESS: "the car has left power unused, so it is offered less",
    Reason.EQUAL_SHARE: "an equal share, as too few bays report; "
    "if it is too small to use, the bays take turns",
    Reason.CHEAPER_LATER: "the car waits for a cheaper hour, and takes only spare solar power",
    Reason.RESTING: "the car rests after a pause",
    Reason.MEASURING: "the lines that the car uses have yet to be measured",
    Reason.NO_ROOM: "the limit is too low for this car",
    Reason.GRID_OPERATOR: "the grid operator's limit holds the cars back",
    Reason.BUILDING: "the building takes the power",
    Reason.IMBALANCE: "the limit on imbalance between the lines holds the car back",
    Reason.RESERVED: "power is reserved for bays that do not report",
    Reason.WAITING: "the power is held for other cars",
    Reason.SHARING: "power is short",
    Reason.MET: "the car has the energy that it asked for",
    Reason.OVERDUE: "power is short, and the stated departure has passed",
    Reason.ADJUSTING: "the power is being shared out anew",
}
# The other cause of an equal share. A driver need not tell them apart, but an owner can mend this.
SLOW_LINK_WORDS = "an equal share, as the link to the station is slow"
# Of a car that charges. Each would only add a line to every start and every change of rate.
_GO_WITHOUT_SAYING = {Reason.OFFERED, Reason.FASTEST, Reason.ADJUSTING}


class Narrator:
    """Says what the car is doing, whenever that changes."""

    def __init__(self, ev: Ev, log: Notices) -> None:
        self._ev = ev
        self._log = log
        self._said = ""

    def tell(self, now_s: float) -> None:
        self._log.flush()
        text = self._describe(now_s)
        if text and text != self._said:
            self._log.notify("grant", text)
        self._said = text

    def _describe(self, now_s: float) -> str:
        ev = self._ev
        reason = reason_of(ev, now_s)
        why = REASON_WORDS[reason]
        if ev.demand.wants_nothing:
            return why
        if reason is Reason.EQUAL_SHARE and ev.stage is EvStage.SLOW:
            why = SLOW_LINK_WORDS
        if ev.lease.grant_w:
            charging = f"charging at {ev.lease.grant_w / 1000:.2f} kW"
            return charging if reason in _GO_WITHOUT_SAYING else f"{charging}: {why}"
        if ev.hears_station(now_s):
            return f"joined; {why}"
        # Before the first lease, the link tells of its search for the station.
        return f"not charging: {why}" if ev.lease.length_ms else ""
