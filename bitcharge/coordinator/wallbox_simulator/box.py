"""A wallbox's side of OCPP 1.6J, without I/O."""

import math
from collections import deque
from datetime import UTC, datetime

from bitcharge.coordinator.wallbox_simulator.car import Car
from bitcharge.coordinator.wallbox_simulator.habits import Cuts, Habits, Meter, Unit
from bitcharge.coordinator.wallbox_simulator.meter import BoxMeter
from bitcharge.coordinator.wallbox_simulator.schedules import TRANSACTION, Profile, Schedules
from bitcharge.ev_client.wallbox.calls import BadFrame, Calls, OnReply, Payload, Request

PILOT_MIN_AMPS = 6
OFFLINE_BACKLOG = 50
UNIT_NAMES = {Unit.AMPS: "Current", Unit.WATTS: "Power", Unit.BOTH: "Current,Power"}


def _verdict(ok: bool, otherwise: str = "Rejected") -> Payload:
    return {"status": "Accepted" if ok else otherwise}


def _no_reply(reply: Payload | None, now_s: float) -> None:
    pass


class Box:
    def __init__(self, habits: Habits, epoch_s: float) -> None:
        """`epoch_s` is the Unix time at which elapsed time was 0."""
        self.habits = habits
        self.schedules = Schedules(habits)
        self.car: Car | None = None
        self.offered_amps = 0.0
        self.status = "Available"
        self.writes = 0
        self._epoch_s = epoch_s
        self._meter = BoxMeter(habits)
        self._calls: Calls | None = None
        self._queue: deque[tuple[Request, OnReply]] = deque(maxlen=OFFLINE_BACKLOG)
        self._unread: deque[tuple[float, str | bytes]] = deque()
        self._booted = not habits.boots
        self._transaction_id: int | None = None
        self._sampled_s = -math.inf
        self._stuck_amps = 0.0

    @property
    def draw_w(self) -> float:
        return self.car.draw_w if self.car else 0.0

    def plug_in(self, now_s: float) -> None:
        if self.car:
            return
        self.car = Car(self.habits)
        self._set_status("Preparing", now_s)
        start = {"connectorId": 1, "idTag": "simulator", "meterStart": self._meter.register_wh}
        self._post("Authorize", {"idTag": "simulator"})
        self._post("StartTransaction", start | {"timestamp": self._stamp(now_s)}, self._started)

    def unplug(self, now_s: float) -> None:
        if self._transaction_id is not None:
            stop = {"transactionId": self._transaction_id, "meterStop": self._meter.register_wh}
            self._post("StopTransaction", stop | {"timestamp": self._stamp(now_s)})
        self.car, self._transaction_id, self._stuck_amps = None, None, 0.0
        self.schedules.clear({"chargingProfilePurpose": TRANSACTION})
        self._set_status("Available", now_s)

    def connect(self, now_s: float) -> None:
        self._calls = Calls(
            {
                "GetConfiguration": self._get_configuration,
                "ChangeConfiguration": self._change_configuration,
                "SetChargingProfile": self._set_profile,
                "ClearChargingProfile": self._clear_profile,
                "TriggerMessage": self._trigger,
            }
        )
        if not self._booted:
            names = {"chargePointVendor": "bitcharge", "chargePointModel": "simulator"}
            self._calls.call(Request("BootNotification", names), self._registered, now_s)

    def disconnect(self, now_s: float) -> None:
        calls, self._calls = self._calls, None
        self._unread.clear()
        if calls:
            calls.close(now_s)

    def receive(self, frame: str | bytes, now_s: float) -> None:
        self._unread.append((now_s + self.habits.reply_delay_s, frame))

    def poll(self, now_s: float) -> list[str]:
        """Let time pass, and return the frames to send."""
        calls = self._calls
        while calls and self._unread and self._unread[0][0] <= now_s:
            try:
                calls.receive(self._unread.popleft()[1], now_s)
            except BadFrame:
                continue
        self._charge(now_s)
        if calls is None:
            return []
        calls.expire(now_s)
        if self._queue and not calls.busy:
            calls.call(*self._queue.popleft(), now_s)
        frames, calls.outbox = calls.outbox, []
        return frames

    def _charge(self, now_s: float) -> None:
        self.offered_amps = 0.0
        if self.car and self._transaction_id is not None:
            amps = max(self.schedules.limit_amps(self._clock_s(now_s)), self._stuck_amps)
            self.offered_amps = amps if amps >= PILOT_MIN_AMPS else 0.0
            self.car.advance(self.offered_amps, now_s)
            if self.car.amps:
                self._set_status("Charging", now_s)
            else:
                self._set_status("SuspendedEV" if self.offered_amps else "SuspendedEVSE", now_s)
        self._meter.advance(self.car, now_s)
        if self.car and now_s >= self._sampled_s + self.habits.sample_interval_s:
            self._sample(now_s)

    def _clock_s(self, now_s: float) -> float:
        return now_s + self._epoch_s + self.habits.clock_skew_s

    def _stamp(self, now_s: float) -> str:
        return datetime.fromtimestamp(self._clock_s(now_s), UTC).isoformat(timespec="seconds")

    def _post(self, action: str, payload: Payload, on_reply: OnReply = _no_reply) -> None:
        self._queue.append((Request(action, payload), on_reply))

    def _set_status(self, status: str, now_s: float, again: bool = False) -> None:
        if status != self.status or again:
            self.status = status
            payload = {"connectorId": 1, "errorCode": "NoError", "status": status}
            self._post("StatusNotification", payload | {"timestamp": self._stamp(now_s)})

    def _sample(self, now_s: float) -> None:
        if self.habits.meter is not Meter.NONE and self._transaction_id is not None:
            self._sampled_s = now_s
            value = {"timestamp": self._stamp(now_s), "sampledValue": self._meter.samples()}
            payload = {"connectorId": 1, "transactionId": self._transaction_id}
            self._post("MeterValues", payload | {"meterValue": [value]})

    def _registered(self, reply: Payload | None, now_s: float) -> None:
        self._booted = bool(reply)
        if reply:
            self._set_status(self.status, now_s, again=True)

    def _started(self, reply: Payload | None, now_s: float) -> None:
        if reply:
            self._transaction_id = reply["transactionId"]
            if self.car is None:
                self.unplug(now_s)
        elif self.car and self._transaction_id is None:
            self.car = None
            self.plug_in(now_s)

    def _get_configuration(self, payload: Payload, now_s: float) -> Payload:
        known = {
            "ChargingScheduleAllowedChargingRateUnit": UNIT_NAMES[self.habits.unit],
            "ChargingScheduleMaxPeriods": self.habits.max_periods,
            "ChargeProfileMaxStackLevel": 3,
            "MeterValueSampleInterval": self.habits.sample_interval_s,
        }
        keys = payload.get("key") or list(known)
        if not self.habits.configurable:
            return {"unknownKey": keys}
        return {
            "configurationKey": [
                {
                    "key": key,
                    "readonly": key != "MeterValueSampleInterval",
                    "value": str(known[key]),
                }
                for key in keys
                if key in known
            ]
        }

    def _change_configuration(self, payload: Payload, now_s: float) -> Payload:
        key, value = payload["key"], payload["value"]
        if self.habits.configurable and key == "MeterValueSampleInterval":
            self.habits.sample_interval_s = max(1, int(value))
            return _verdict(True)
        if self.habits.configurable and key == "MeterValuesSampledData":
            return _verdict(set(value.split(",")) <= self._meter.measurands)
        return _verdict(False, "NotSupported")

    def _set_profile(self, payload: Payload, now_s: float) -> Payload:
        habits, clock_s, given = self.habits, self._clock_s(now_s), payload["csChargingProfiles"]
        profile = Profile.parse(payload, habits.voltage_v, clock_s)
        wrong_unit = habits.unit not in (Unit.BOTH, given["chargingSchedule"]["chargingRateUnit"])
        if wrong_unit or len(profile.periods) > habits.max_periods:
            return _verdict(False)
        if profile.purpose == TRANSACTION:
            ours = self._transaction_id
            if ours is None or given.get("transactionId", ours) != ours:
                return _verdict(False)
            amps = profile.amps(clock_s) or 0.0
            if amps < self.offered_amps and habits.cuts is Cuts.REJECT:
                return _verdict(False)
            ignored = amps < self.offered_amps and habits.cuts is Cuts.IGNORE
            jumps = habits.jumps_on_repeat and 0 < amps == self.offered_amps
            self._stuck_amps = habits.max_amps if jumps else self.offered_amps * ignored
        self.schedules.install(profile)
        self.writes += 1
        return _verdict(True)

    def _clear_profile(self, payload: Payload, now_s: float) -> Payload:
        return _verdict(self.schedules.clear(payload), "Unknown")

    def _trigger(self, payload: Payload, now_s: float) -> Payload:
        wanted = payload["requestedMessage"] if self.habits.configurable else None
        if wanted == "StatusNotification":
            self._set_status(self.status, now_s, again=True)
        elif wanted == "MeterValues":
            self._sample(now_s)
        return _verdict(wanted in ("StatusNotification", "MeterValues"), "NotImplemented")
