"""One connector of the simulated wallbox, with its car and its transaction."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from bitcharge.coordinator.wallbox_simulator.car import Car
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Meter
from bitcharge.coordinator.wallbox_simulator.meter import BoxMeter
from bitcharge.coordinator.wallbox_simulator.schedules import TRANSACTION, Schedules
from bitcharge.ev_client.wallbox.conversation.calls import Payload

PILOT_MIN_AMPS = 6
NO_ID = -1


@dataclass
class Transaction:
    started_s: float
    """On the box's clock."""
    offline: bool
    id: int = NO_ID
    # The rest is for OCPP 2.0.1.
    state: str = "EVConnected"
    asked: bool = False
    sequence: Iterator[int] = field(default_factory=itertools.count)


class Host(Protocol):
    """What a connector needs of its box."""

    schedules: Schedules

    @property
    def online(self) -> bool: ...

    def clock_s(self, now_s: float) -> float: ...

    def stamp(self, now_s: float) -> str: ...

    def post(self, action: str, payload: Payload, of: Transaction | None = None) -> None: ...


class Connector:
    def __init__(self, box: Host, number: int, habits: Habits) -> None:
        self.number, self.habits = number, habits
        self.car: Car | None = None
        self.transaction: Transaction | None = None
        self.meter = BoxMeter(habits)
        self.offered_amps = self.stuck_amps = 0.0
        self.status = "Available"
        self.untold = False
        """Whether its status has changed while the box was offline."""
        self._box = box
        self._sampled_s = -math.inf
        self._phases = habits.phases
        self._switched_s = -math.inf

    @property
    def draw_w(self) -> float:
        return self.car.draw_w if self.car else 0.0

    def plug_in(self, now_s: float, card: str = "simulator") -> None:
        if self.car is None:
            self.car = Car(self.habits)
            self._set_status("Preparing", now_s)
            if not self.habits.waits_for_start:
                self.start(card, now_s)

    def unplug(self, now_s: float) -> None:
        self.stop("EVDisconnected", now_s)
        self.car = None
        self._set_status("Available", now_s)

    def start(self, card: str, now_s: float) -> None:
        box = self._box
        self.transaction = Transaction(box.clock_s(now_s), offline=not box.online)
        start = {"connectorId": self.number, "idTag": card, "meterStart": self.meter.register_wh}
        box.post("Authorize", {"idTag": card})
        box.post("StartTransaction", start | {"timestamp": box.stamp(now_s)}, self.transaction)

    def stop(self, reason: str, now_s: float) -> None:
        box = self._box
        if self.transaction:
            stop = {"meterStop": self.meter.register_wh, "timestamp": box.stamp(now_s)}
            box.post("StopTransaction", stop | {"reason": reason}, self.transaction)
        self.transaction, self.stuck_amps = None, 0.0
        box.schedules.clear({"chargingProfilePurpose": TRANSACTION, "connectorId": self.number})

    def advance(self, sample_interval_s: float, now_s: float) -> None:
        box, car, transaction, amps = self._box, self.car, self.transaction, 0.0
        if transaction:
            amps = box.schedules.limit_amps(self.number, box.clock_s(now_s), transaction.started_s)
            amps = min(max(amps, self.stuck_amps), self.habits.max_amps)
        ends = self.habits.ends_at_zero and self.offered_amps and amps < PILOT_MIN_AMPS
        self.offered_amps = amps if amps >= PILOT_MIN_AMPS else 0.0
        self._pause_to_switch(now_s)
        if car:
            car.advance(self.offered_amps, now_s)
        if ends:
            self.stop("Other", now_s)
        if car and not self.transaction:
            car.amps = 0.0
            self._set_status("Preparing", now_s)
        elif car:
            suspended = "SuspendedEV" if self.offered_amps else "SuspendedEVSE"
            self._set_status("Charging" if car.amps else suspended, now_s)
        self.meter.advance(car, now_s)
        if now_s >= self._sampled_s + sample_interval_s:
            self.sample(now_s)

    def _pause_to_switch(self, now_s: float) -> None:
        phases = self._box.schedules.phases(self.number)
        if self.offered_amps and phases != self._phases:
            self._phases = phases
            self._switched_s = now_s
        if now_s < self._switched_s + self.habits.switch_pause_s:
            self.offered_amps = 0.0

    def tell_status(self, now_s: float) -> None:
        payload = {"connectorId": self.number, "errorCode": "NoError", "status": self.status}
        self.untold = not (self._box.online or self.habits.stores_statuses)
        if not self.untold:
            self._box.post("StatusNotification", payload | {"timestamp": self._box.stamp(now_s)})

    def sample(self, now_s: float, even_if_empty: bool = False) -> None:
        if (even_if_empty or self.habits.meter is not Meter.NONE) and self.transaction:
            self._sampled_s = now_s
            value = {"timestamp": self._box.stamp(now_s), "sampledValue": self.meter.samples()}
            payload = {"connectorId": self.number, "meterValue": [value]}
            self._box.post("MeterValues", payload, self.transaction)

    def _set_status(self, status: str, now_s: float) -> None:
        if status != self.status:
            self.status = status
            self.tell_status(now_s)
