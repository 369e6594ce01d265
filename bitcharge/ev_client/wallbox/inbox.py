"""Answers to the calls that a wallbox makes."""

from collections.abc import Callable

from bitcharge.ev_client.wallbox.boxclock import BoxClock, format_time, parse_time
from bitcharge.ev_client.wallbox.calls import Calls, Handler, Payload
from bitcharge.ev_client.wallbox.connector import BOX_WITHHOLDS, CAR_DECLINES, CHARGING
from bitcharge.ev_client.wallbox.control import Control
from bitcharge.ev_client.wallbox.notices import Notices, quote
from bitcharge.ev_client.wallbox.profiles import CONNECTOR
from bitcharge.ev_client.wallbox.setup import USUAL_INTERVAL_S

HEARTBEAT_S = 60
NOTABLE_SKEW_S = 30.0
# A call that follows our last answer this closely had been waiting for it.
QUEUE_GAP_S = 0.5
MAX_TRANSACTION_ID = 2**31 - 1
# Who may charge is for the wallbox to decide: this is a load manager.
WELCOME = {"idTagInfo": {"status": "Accepted"}}


class Inbox:
    def __init__(
        self, control: Control, clock: BoxClock, notices: Notices, on_boot: Callable[[float], None]
    ) -> None:
        self.sample_interval_s = USUAL_INTERVAL_S
        self._control = control
        self._connector = control.connector
        self._clock = clock
        self._notices = notices
        self._on_boot = on_boot
        self._last_id = 0
        self._has_own_meter = False
        handlers: dict[str, Handler] = {
            "BootNotification": self._boot,
            "Heartbeat": self._heartbeat,
            "StatusNotification": self._status,
            "StartTransaction": self._start,
            "StopTransaction": self._stop,
            "MeterValues": self._meter_values,
            "Authorize": lambda *_: WELCOME,
            "DataTransfer": lambda *_: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda *_: {},
            "FirmwareStatusNotification": lambda *_: {},
        }
        self.calls = Calls(handlers)

    def _boot(self, payload: Payload, now_s: float) -> Payload:
        before_s = self._clock.offset_s
        self._clock.reset()
        self._control.offers.shift(before_s - self._clock.offset_s, now_s)
        self._on_boot(now_s)
        return {"status": "Accepted", "interval": HEARTBEAT_S, **self._heartbeat(payload, now_s)}

    def _heartbeat(self, _payload: Payload, now_s: float) -> Payload:
        # To the nearest second, so that a box that copies it is not always behind.
        return {"currentTime": format_time(round(now_s + self._clock.epoch_s))}

    def _status(self, payload: Payload, now_s: float) -> Payload:
        connector, status = self._connector, str(payload["status"])
        if payload.get("errorCode", "NoError") != "NoError":
            self._notices.warn(now_s, "The wallbox reports %s.", quote(payload["errorCode"]))
        if not self._is_ours(payload, now_s):
            return {}
        before, was_running = connector.status, connector.running
        is_current = self._clock.is_current(parse_time(payload.get("timestamp")) or 0.0, now_s)
        # A report of no change may carry the time at which the status began, long ago.
        if is_current or (connector.heard and status != before):
            self._stamp(payload, now_s, is_sample=False)
        connector.report(status, now_s)
        if was_running and not connector.running:
            self._control.new_transaction()
        elif status == CHARGING and before == CAR_DECLINES:
            self._control.car.appetite.began_drawing()
        elif status == BOX_WITHHOLDS and before == CAR_DECLINES:
            self._control.car.appetite.stopped_declining(now_s)
        return {}

    def _start(self, payload: Payload, now_s: float) -> Payload:
        # Taken from the time, so that a restart does not hand out the same ids again.
        unix_s = int(now_s + self._clock.epoch_s)
        self._last_id = max(self._last_id + 1, unix_s % MAX_TRANSACTION_ID)
        if self._is_ours(payload, now_s):
            self._stamp(payload, now_s, is_sample=False)
            self._connector.start(self._last_id)
            self._control.new_transaction()
            self._notices.info(now_s, "A car has started a charging session.")
        return {"transactionId": self._last_id, **WELCOME}

    def _stop(self, payload: Payload, now_s: float) -> Payload:
        self._connector.stop(int(payload["transactionId"]))
        if not self._connector.running:
            self._control.new_transaction()
            self._notices.info(now_s, "The charging session has ended.")
        return WELCOME if "idTag" in payload else {}

    def _meter_values(self, payload: Payload, now_s: float) -> Payload:
        control, ours = self._control, self._is_ours(payload, now_s)
        self._has_own_meter |= ours
        # Connector 0 is the whole box, which will do if the connector has no meter of its own.
        stands_in = payload["connectorId"] == 0 and self._connector.running
        if not ours and (self._has_own_meter or not stands_in):
            return {}
        transaction_id = payload.get("transactionId")
        if isinstance(transaction_id, int) and 0 < transaction_id <= MAX_TRANSACTION_ID:
            self._connector.mention(transaction_id)
        values = payload["meterValue"]
        # The last is the newest, and so says most about the clock.
        if values:
            self._stamp(values[-1], now_s, is_sample=True)
        for value in values:
            taken_s = self._taken_s(value, now_s)
            reading = control.car.meter.read(
                value["sampledValue"], taken_s, control.car.phases.used
            )
            if reading:
                order, allowed_w = control.offers.in_force(now_s), control.offers.allowed_w
                control.car.observe(
                    reading, order, allowed_w(reading.since_s), self.sample_interval_s
                )
        return {}

    def _is_ours(self, payload: Payload, now_s: float) -> bool:
        number = int(payload["connectorId"])
        if number > CONNECTOR:
            self._notices.warn(
                now_s, "Only connector 1 is managed. The wallbox's others are held at zero."
            )
        return number == CONNECTOR

    def _taken_s(self, value: Payload, now_s: float) -> float:
        stamp_s = parse_time(value.get("timestamp"))
        if stamp_s is None or not self._clock.is_believable(stamp_s, now_s):
            return now_s
        return min(now_s, stamp_s - self._clock.offset_s)

    def _stamp(self, payload: Payload, now_s: float, is_sample: bool) -> None:
        clock, stamp_s = self._clock, parse_time(payload.get("timestamp"))
        if stamp_s is None:
            return
        if not clock.is_believable(stamp_s, now_s):
            self._notices.warn(
                now_s, "The wallbox has the wrong date. Set it, or it may not charge."
            )
            return
        before_s = clock.offset_s
        queued = now_s < self.calls.answered_s + self._control.pacing.delay_s + QUEUE_GAP_S
        clock.observe(stamp_s, now_s, is_sample, queued)
        if clock.offset_s != before_s:
            self._control.offers.shift(before_s - clock.offset_s, now_s)
            if abs(clock.skew_s) > NOTABLE_SKEW_S:
                self._notices.info(
                    now_s,
                    "The wallbox's clock is %+.0f s off. Profiles allow for it.",
                    clock.skew_s,
                )
