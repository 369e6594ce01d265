"""A wallbox of either version that says only what a test makes it say."""

import itertools
import json

from bitcharge.common.process.notices import Notices
from bitcharge.coordinator.wallbox_simulator.habits import Ocpp
from bitcharge.ev_client.wallbox import WallboxSettings
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.conversation.central import CentralSystem
from bitcharge.ev_client.wallbox.conversation.fields import format_time
from tests.ev_client.wallbox.virtual import EPOCH_S


class ScriptedBox:
    def __init__(self, ocpp, connectors=1):
        rating = WallboxSettings(9000).rating
        bays = {number: Control(rating, Notices()) for number in range(1, connectors + 1)}
        self.ocpp = ocpp
        self.now_s = 1000.0
        self.box = Wallbox(bays, EPOCH_S)
        self.central = CentralSystem(self.box)
        self.central.connect("box", self.now_s, f"ocpp{ocpp}")
        self._sequence = itertools.count()

    @property
    def stamp(self):
        return format_time(EPOCH_S + self.now_s)

    def send(self, message):
        """Return the frames that follow, parsed."""
        self.central.receive(json.dumps(message), self.now_s)
        return [json.loads(frame) for frame in self.central.poll(self.now_s)]

    def call(self, action, payload):
        """Return the answer's whole frame."""
        return self.send([2, "1", action, payload])[0]

    def start(self):
        if self.ocpp == Ocpp.V16:
            start = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": self.stamp}
            self.call("StartTransaction", start)
        else:
            self._event("Started", evse={"id": 1})

    def meter(self, *entries):
        """Each entry is a list of sampled values. Return the power that is then believed."""
        values = [{"timestamp": self.stamp, "sampledValue": entry} for entry in entries]
        if self.ocpp == Ocpp.V16:
            answer = self.call("MeterValues", {"connectorId": 1, "meterValue": values})
        else:
            answer = self._event("Updated", meterValue=values)
        assert answer == [3, "1", {}]
        reading = self.box.first.car.reading(self.now_s)
        return reading and reading.power_w

    def _event(self, kind, **more):
        event = {
            "eventType": kind,
            "seqNo": next(self._sequence),
            "triggerReason": "ChargingStateChanged",
            "timestamp": self.stamp,
            "transactionInfo": {"transactionId": "a", "chargingState": "Charging"},
        }
        return self.call("TransactionEvent", event | more)
