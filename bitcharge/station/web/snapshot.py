"""A status and its time, as one line on the pipe from the station to its web process."""

import json
from dataclasses import dataclass
from typing import Self

from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import (
    Counters,
    GridStatus,
    LimitStatus,
    Phase,
    Status,
    TariffStatus,
)

# The round loop publishes about four times a second, so this much silence means that it is stuck.
STALE_AFTER_S = 5.0


@dataclass(frozen=True)
class Snapshot:
    status: Status
    time_s: float
    """On `elapsed_s`, which all processes of a machine share."""

    def is_stale(self, now_s: float) -> bool:
        return now_s - self.time_s > STALE_AFTER_S

    def encode(self) -> bytes:
        return json.dumps([vars(self.status), self.time_s]).encode() + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> Self:
        fields, time_s = json.loads(line)
        fields.update(
            phase=Phase(fields["phase"]),
            counters=Counters._make(fields["counters"]),
            faults=tuple(fields["faults"]),
            hints=tuple(fields["hints"]),
            grid=fields["grid"] and GridStatus._make(fields["grid"]),
            tariff=fields["tariff"] and _tariff(TariffStatus._make(fields["tariff"])),
            limits=tuple(map(LimitStatus._make, fields["limits"])),
            reserves_w={ReservedFor(cause): w for cause, w in fields["reserves_w"].items()},
        )
        return cls(Status(**fields), time_s)


def _tariff(decoded: TariffStatus) -> TariffStatus:
    return decoded._replace(prices=tuple(decoded.prices))


def state_of(latest: Snapshot | None, now_s: float) -> str:
    """The keyword of the page's headline: the phase, unless there is more to say."""
    if latest is None:
        return "starting"
    if latest.is_stale(now_s):
        return "stuck"
    status = latest.status
    return "adjusting" if status.phase is Phase.SETTLED and status.following else status.phase.value
