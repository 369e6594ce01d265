"""A wallbox's side of OCPP, without I/O."""

import math
import secrets
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from bitcharge.coordinator.wallbox_simulator.connector import NO_ID, Connector, Transaction
from bitcharge.coordinator.wallbox_simulator.dialect import Dialect201
from bitcharge.coordinator.wallbox_simulator.habits import Cuts, Habits, Ocpp, Unit
from bitcharge.coordinator.wallbox_simulator.schedules import (
    TRANSACTION,
    Profile,
    Schedules,
    read_time,
)
from bitcharge.ev_client.wallbox.conversation.calls import (
    UNKNOWN_ACTION,
    UNREADABLE,
    Answer,
    BadFrame,
    Calls,
    Failure,
    Payload,
    Request,
)

MAX_STORED_SAMPLES = 50
HEARTBEAT_S = 60
TOP_LEVEL = 3
UNIT_NAMES = {Unit.AMPS: "Current", Unit.WATTS: "Power", Unit.BOTH: "Current,Power"}


class _Message(NamedTuple):
    action: str
    payload: Payload
    of: Transaction | None


def _verdict(ok: bool, otherwise: str = "Rejected") -> Payload:
    return {"status": "Accepted" if ok else otherwise}


class Box:
    def __init__(
        self, habits: Habits, epoch_s: float, bays: Mapping[int, Habits] | None = None
    ) -> None:
        """`epoch_s` is the Unix time at elapsed time 0. `bays` has each connector's habits."""
        self.habits = habits
        self.schedules = Schedules(habits)
        self.connectors = {
            number: Connector(
                self, number, (bays or {}).get(number, replace(habits) if number > 1 else habits)
            )
            for number in range(1, habits.connectors + 1)
        }
        self.writes = 0
        self._epoch_s = epoch_s
        self._calls: Calls | None = None
        self._queue: deque[_Message] = deque()
        self._unread: deque[tuple[float, str | bytes]] = deque()
        self._booted = not habits.boots
        self._silent_until_s = -math.inf
        self._is_deaf = False
        self._trigger_due: tuple[float, Request] | None = None
        self._heartbeat_s = self._held_back_s = -math.inf
        self._clock_lost_s, self._own_id = 0.0, secrets.randbelow(10**9)
        self._handlers = {
            "GetConfiguration": self._get_configuration,
            "ChangeConfiguration": self._change_configuration,
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profile,
            "TriggerMessage": self._trigger,
            "RemoteStartTransaction": self._remote_start,
            "RemoteStopTransaction": self._remote_stop,
        }
        self._dialect = None
        if habits.ocpp == Ocpp.V201:
            self._dialect = Dialect201(self.connectors, self.schedules, self._handlers)

    @property
    def online(self) -> bool:
        return self._calls is not None

    @property
    def draw_w(self) -> float:
        return sum(connector.draw_w for connector in self.connectors.values())

    def clock_s(self, now_s: float) -> float:
        return now_s + self._epoch_s + self.habits.clock_skew_s - self._clock_lost_s

    def stamp(self, now_s: float) -> str:
        moment = datetime.fromtimestamp(self.clock_s(now_s) + 3600 * self.habits.zone_h, UTC)
        return moment.replace(tzinfo=None if self.habits.zone_h else UTC).isoformat("T", "seconds")

    def post(self, action: str, payload: Payload, of: Transaction | None = None) -> None:
        if action == "MeterValues" and len(self._queue) >= MAX_STORED_SAMPLES:
            return
        if self._dialect is None:
            self._queue.append(_Message(action, payload, of))
            return
        if of and action == "StartTransaction":
            of.id = self._own_id = self._own_id + 1
        calls = self._dialect.calls(Request(action, payload), of, self.online)
        self._queue.extend(_Message(*request, of) for request, of in calls)

    def reboot(self, now_s: float) -> None:
        """After a power cut, which ends its connection. Each car that is there starts again."""
        self.disconnect(now_s)
        for connector in self.connectors.values():
            connector.stop("PowerLoss", now_s)
        if "profiles" in self.habits.reboot_loses:
            self.schedules.profiles.clear()
        if "clock" in self.habits.reboot_loses:
            self._clock_lost_s += self.clock_s(now_s) - 86_400
        self._booted = False
        for connector in self.connectors.values():
            connector.offered_amps = 0.0
            if connector.car and not self.habits.waits_for_start:
                connector.start("simulator", now_s)

    def connect(self, now_s: float) -> None:
        self._calls = Calls(self._on_call)
        stored, self._queue = self._queue, deque()
        self._heartbeat_s, self._held_back_s = now_s + HEARTBEAT_S, now_s + self.habits.boot_delay_s
        self._is_deaf = False
        self._silent_until_s = now_s + (0 if self._booted else self.habits.silent_s)
        if not self._booted:
            self.post(
                "BootNotification",
                {"chargePointVendor": "bitcharge", "chargePointModel": "simulator"},
            )
        for connector in self.connectors.values():
            if connector.untold:
                connector.tell_status(now_s)
        fresh = self._queue
        self._queue = deque([*(m for m in fresh if not m.of), *stored, *(m for m in fresh if m.of)])

    def disconnect(self, now_s: float) -> None:
        calls, self._calls = self._calls, None
        self._unread.clear()
        self._trigger_due = None
        if calls:
            calls.close(now_s)
        if not self.habits.stores_statuses:
            for connector in self.connectors.values():
                connector.untold |= any(each.action == "StatusNotification" for each in self._queue)
            self._queue = deque(message for message in self._queue if message.of)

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
        for connector in self.connectors.values():
            connector.advance(self.habits.sample_interval_s, now_s)
        if now_s >= self._heartbeat_s and (self.online or self.habits.stores_heartbeats):
            self._heartbeat_s = now_s + HEARTBEAT_S
            self.post("Heartbeat", {})
        if calls is None or not self.online:
            return []
        calls.expire(now_s)
        self._act_on_trigger(now_s)
        if self._queue and not calls.busy and now_s >= self._silent_until_s:
            self._call_next(calls, now_s)
        return calls.take_frames()

    def _on_call(self, request: Request, answer: Answer, now_s: float) -> None:
        is_early = now_s < self._silent_until_s
        self._is_deaf |= is_early and "deaf" in self.habits.early_call
        if is_early and "hangs_up" in self.habits.early_call:
            self.disconnect(now_s)
        elif request.action == "TriggerMessage" and self.habits.trigger_delay_s:
            self._trigger_due = (now_s + self.habits.trigger_delay_s, request)
            answer(_verdict(True))
        elif not self._is_deaf:
            self._handle(request, answer, now_s)

    def _act_on_trigger(self, now_s: float) -> None:
        if self._trigger_due and now_s >= self._trigger_due[0]:
            _, request = self._trigger_due
            self._trigger_due = None
            self._handle(request, lambda _answer: None, now_s)

    def _handle(self, request: Request, answer: Answer, now_s: float) -> None:
        handlers = self._dialect.handlers if self._dialect else self._handlers
        if request.action not in handlers:
            answer(UNKNOWN_ACTION)
            return
        try:
            answer(handlers[request.action](request.payload, now_s))
        except UNREADABLE:
            code = "FormatViolation" if self._dialect else "FormationViolation"
            answer(Failure(code, "Unreadable payload"))

    def _call_next(self, calls: Calls, now_s: float) -> None:
        for index, message in enumerate(self._queue):
            if message.of is None or now_s >= self._held_back_s:
                del self._queue[index]
                payload = message.payload
                if message.of and message.action in ("MeterValues", "StopTransaction"):
                    keeps_none = message.of.offline and not self.habits.learns_offline_ids
                    payload = payload | {"transactionId": NO_ID if keeps_none else message.of.id}
                calls.call(
                    Request(message.action, payload), partial(self._answered, message), now_s
                )
                return

    def _answered(self, message: _Message, reply: Payload | None, now_s: float) -> None:
        if reply is None and message.of and message.action != "MeterValues":
            self._queue.appendleft(message)
        if not reply:
            return
        if self.habits.needs_fraction and "." not in reply.get("currentTime", "."):
            self.disconnect(now_s)
            return
        if "currentTime" in reply and (self.habits.takes_time or self._clock_lost_s):
            told_s = read_time(reply["currentTime"], self.habits)
            self.habits.clock_skew_s, self._clock_lost_s = told_s - now_s - self._epoch_s, 0.0
        if message.action == "BootNotification":
            self._booted = True
            self._report_events(now_s)
            for connector in self.connectors.values():
                connector.tell_status(now_s)
        elif message.of and message.action == "StartTransaction":
            message.of.id = reply["transactionId"]

    def _report_events(self, now_s: float) -> None:
        when = {"timestamp": self.stamp(now_s)}
        if self.habits.security_events:
            self.post("SecurityEventNotification", {"type": "StartupOfTheDevice"} | when)
        for code in self.habits.faults:
            status = {"connectorId": 0, "status": "Available", "errorCode": code}
            self.post("StatusNotification", status | when)

    def _get_configuration(self, payload: Payload, now_s: float) -> Payload:
        known = {
            "ChargingScheduleAllowedChargingRateUnit": UNIT_NAMES[self.habits.unit],
            "ChargingScheduleMaxPeriods": self.habits.max_periods,
            "ChargeProfileMaxStackLevel": TOP_LEVEL,
            "MeterValueSampleInterval": self.habits.sample_interval_s,
            "NumberOfConnectors": len(self.connectors),
        }
        keys = payload.get("key") or list(known)
        if not self.habits.configurable:
            return {"unknownKey": keys}
        entries = [
            {"key": key, "readonly": key != "MeterValueSampleInterval", "value": str(known[key])}
            for key in keys
            if key in known
        ]
        return {"configurationKey": entries}

    def _change_configuration(self, payload: Payload, now_s: float) -> Payload:
        key, value = payload["key"], payload["value"]
        if self.habits.configurable and key == "MeterValueSampleInterval":
            self.habits.sample_interval_s = max(1, int(value))
            return _verdict(True)
        if self.habits.configurable and key == "MeterValuesSampledData":
            return _verdict(set(value.split(",")) <= self.connectors[1].meter.measurands)
        return _verdict(False, "NotSupported")

    def _takes(self, profile: Profile, given: Payload) -> bool:
        habits = self.habits
        traits = (profile.purpose, f"connector{profile.connector}", f"level{profile.level}")
        return (
            not {given["chargingProfileKind"], *traits} & set(habits.refuses)
            and habits.unit in (Unit.BOTH, given["chargingSchedule"]["chargingRateUnit"])
            and len(profile.periods) <= habits.max_periods
            and profile.level <= TOP_LEVEL
            and profile.connector in (0, *self.connectors)
        )

    def _read_profile(self, payload: Payload, now_s: float) -> Profile:
        """What a limit in watts comes to may depend on the car at that connector."""
        connector = self.connectors.get(payload["connectorId"])
        car_phases = connector.habits.car_phases if connector else self.habits.car_phases
        habits = replace(self.habits, car_phases=car_phases)
        return Profile.parse(payload, habits, self.clock_s(now_s))

    def _set_profile(self, payload: Payload, now_s: float) -> Payload:
        habits = self.habits
        given = payload["csChargingProfiles"]
        profile = self._read_profile(payload, now_s)
        if not self._takes(profile, given):
            return _verdict(False)
        if profile.purpose == TRANSACTION:
            connector = self.connectors[profile.connector]
            ours, offered_amps = connector.transaction, connector.offered_amps
            if ours is None or given.get("transactionId") != ours.id:
                return _verdict(False)
            amps = profile.periods[0][1]
            if amps < offered_amps and habits.cuts is Cuts.REJECT:
                return _verdict(False)
            ignored = amps < offered_amps and habits.cuts is Cuts.IGNORE
            jumps = habits.jumps_on_repeat and 0 < amps == offered_amps
            connector.stuck_amps = habits.max_amps if jumps else offered_amps * ignored
        self.schedules.install(profile)
        self.writes += 1
        return _verdict(True)

    def _clear_profile(self, payload: Payload, now_s: float) -> Payload:
        criteria = {} if self.habits.clears_all else payload
        return _verdict(self.habits.clears and self.schedules.clear(criteria), "Unknown")

    def _remote_start(self, payload: Payload, now_s: float) -> Payload:
        connector = self.connectors[payload.get("connectorId", 1)]
        if connector.car is None or connector.transaction:
            return _verdict(False)
        connector.start(payload["idTag"], now_s)
        if given := payload.get("chargingProfile"):
            wrapped = {"connectorId": connector.number, "csChargingProfiles": given}
            self.schedules.install(self._read_profile(wrapped, now_s))
        return _verdict(True)

    def _remote_stop(self, payload: Payload, now_s: float) -> Payload:
        for connector in self.connectors.values():
            if connector.transaction and connector.transaction.id == payload["transactionId"]:
                connector.stop("Remote", now_s)
                return _verdict(True)
        return _verdict(False)

    def _trigger(self, payload: Payload, now_s: float) -> Payload:
        wanted = payload["requestedMessage"] if self.habits.configurable else None
        for number, connector in self.connectors.items():
            if payload.get("connectorId", number) == number and wanted == "StatusNotification":
                connector.tell_status(now_s)
            elif payload.get("connectorId", number) == number and wanted == "MeterValues":
                connector.sample(now_s)
        return _verdict(wanted in ("StatusNotification", "MeterValues"), "NotImplemented")
