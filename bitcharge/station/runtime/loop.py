"""The life of a `station serve` process: sockets, clock and limits around the protocol."""

import math
from collections.abc import Callable
from dataclasses import replace

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.lifetime import Lifetime
from bitcharge.common.process.notices import Notices
from bitcharge.common.wire.codec import BadMessage, OtherVersion, codec_for
from bitcharge.common.wire.messages import Broadcast, Join
from bitcharge.common.wire.transport import StationSockets
from bitcharge.station.limits.source import LimitSource
from bitcharge.station.protocol.station import Station
from bitcharge.station.protocol.status import Status, status_of
from bitcharge.station.runtime.enrolled import Enrolled
from bitcharge.station.runtime.narrator import StationNarrator
from bitcharge.station.runtime.reserve_log import ReserveLog

RECEIVE_WAIT_S = 0.02
LIMITS_INTERVAL_S = 0.05
STATUS_INTERVAL_S = 0.24


class StationLoop:
    def __init__(
        self,
        station: Station,
        sockets: StationSockets,
        source: LimitSource,
        enrolled: Enrolled | None,
        publish: Callable[[Status], None] | None,
        log: Notices,
    ) -> None:
        self._station = station
        self._sockets = sockets
        self._source = source
        self._enrolled = enrolled
        self._publish = publish
        self._log = log
        self._narrator = StationNarrator(log.notify, station.settings)
        self._reserve_log = ReserveLog(log.notify)
        self._codec = codec_for(station.site)
        self._faults: tuple[str, ...] = ()
        self._due_s = self._limits_due_s = self._status_due_s = -math.inf

    def run(self, lifetime: Lifetime) -> None:
        station = self._station
        while True:
            now_s = self._receive()
            if now_s >= self._due_s or not station.in_round:
                if lifetime.over:
                    return
                self._tick(now_s)
                self._due_s = min(station.due_s(now_s), self._limits_due_s)
                # The wait starts anew with each message, so it is short while they are coming.
                longest_s = RECEIVE_WAIT_S if station.in_round else math.inf
                self._sockets.wait_for(min(max(self._due_s - now_s, 0.0), longest_s) + 0.001)

    def _receive(self) -> float:
        received = self._sockets.receive()
        now_s = elapsed_s()
        if received is None:
            return now_s
        data, sender = received
        try:
            reply = self._codec.decode_reply(data)
        except OtherVersion as bad:
            self._station.reception.reject("version", f"turned an EV away: {bad}", greet=True)
            return now_s
        except BadMessage as bad:
            self._station.reception.reject("garbage", f"ignored a message: {bad}")
            return now_s
        # ZeroMQ checks a key only while connecting, so a revoked one would go on delivering.
        if self._enrolled is None or sender in self._enrolled.keys:
            if broadcasts := self._station.receive(reply, sender, now_s):
                self._send(broadcasts)
        elif isinstance(reply, Join):
            self._station.reception.refuse(reply.key, "revoked")
        return now_s

    def _send(self, broadcasts: list[Broadcast]) -> None:
        for broadcast in broadcasts:
            self._sockets.send(self._codec.encode(broadcast))

    def _tick(self, now_s: float) -> None:
        station = self._station
        source = self._source
        if now_s >= self._limits_due_s:
            self._limits_due_s = now_s + LIMITS_INTERVAL_S
            limits, self._faults = source.read(now_s)
            station.set_limits(limits, now_s, source.ceilings, source.building, source.is_dimmed)
            if source.tariff:
                station.set_market(source.tariff.market)
            if source.site_file:
                station.set_site(source.site_file.site)
        self._send(station.tick(now_s))
        if now_s >= self._status_due_s:
            self._status_due_s = now_s + STATUS_INTERVAL_S
            if self._enrolled and self._enrolled.refresh(now_s):
                station.keep_only(self._enrolled.keys, now_s)
            status = status_of(station, now_s, source.rated, source.awaits_meter)
            faults = self._faults + status.faults
            status = replace(status, faults=faults, hints=source.hints, grid=source.grid)
            if source.tariff:
                status = replace(status, tariff=source.tariff.status)
            self._narrator.tell(status, station.ledger.waiting_s(now_s))
            self._reserve_log.tell(status, now_s)
            self._log.flush()
            if self._publish:
                self._publish(status)
