"""Tells the person at the station's terminal what has changed."""

from bitcharge.common.process.notices import Notify
from bitcharge.station.protocol.settings import PRIVATE_FROM_EVS, ProtocolSettings
from bitcharge.station.protocol.status import Phase, Status
from bitcharge.words import counted

FRESH_ROUNDS = 200


class Narrator:
    def __init__(self, notify: Notify, settings: ProtocolSettings) -> None:
        self._notify = notify
        self._min_peers = settings.min_peers
        self._last: Status | None = None
        self._said = ""
        self._joined_round = 0

    def tell(self, status: Status, waiting_s: float) -> None:
        last, self._last = self._last, status
        if last and status.evs != last.evs:
            self._joined_round = status.rounds
        if last and status.capacity_w != last.capacity_w:
            self._notify("capacity", f"capacity is now {status.capacity_w / 1000:g} kW")
        if status.faults != (last.faults if last else ()):
            self._notify("fault", "; ".join(status.faults) or "the fault has cleared")
        if status.phase is Phase.WAITING and not (last and last.phase is Phase.WAITING):
            self._notify(
                "waiting",
                f"waiting {waiting_s:.0f} s before raising any grant: cars may still hold leases "
                "of unknown size, from an earlier run or because they were lost on equal shares",
            )
        if (text := self._describe(status)) != self._said:
            self._said = text
            self._notify("state", text)

    def _describe(self, status: Status) -> str:
        evs = counted(status.evs, "EV")
        if status.lost_evs:
            evs += f" (and {status.lost_evs} lost, with a share in reserve)"
        if status.phase is Phase.EQUAL_SHARES:
            asker = "--min-peers" if status.evs < self._min_peers else "an EV's own --min-peers"
            return f"{evs}, fewer than {asker}: equal shares, and no reports are collected"
        if status.phase in (Phase.EMPTY, Phase.WAITING):
            return f"{evs} connected"
        # The total of one or two cars says too much about each to be written down. So may the total
        # just after others have joined them.
        shared = status.phase is Phase.SETTLED or status.rounds > self._joined_round + FRESH_ROUNDS
        if status.evs < PRIVATE_FROM_EVS or not shared or status.granted_w is None:
            return f"{evs}, {status.phase}"
        return (
            f"{evs}, {status.phase}: {status.granted_w / 1000:.1f} of "
            f"{status.capacity_w / 1000:g} kW granted, Gamma {status.gamma:.3g}"
        )
