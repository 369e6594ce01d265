"""Tells the person at the station's terminal what has changed.

It writes down no load. With empty bays among the members, any total may be one car's own.
"""

from bitcharge.common.process.notices import Notify
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.status import Phase, Status
from bitcharge.words import counted

MOST_NAMED = 6


class StationNarrator:
    def __init__(self, notify: Notify, settings: ProtocolSettings) -> None:
        self._notify = notify
        self._min_peers = settings.min_peers
        self._last: Status | None = None
        self._said = ""

    def tell(self, status: Status, waiting_s: float) -> None:
        last = self._last
        self._last = status
        if last and status.capacity_w != last.capacity_w:
            self._notify("capacity", f"capacity is now {status.capacity_w / 1000:g} kW")
        edits = _edits(last, status) if last else []
        if edits:
            self._notify("limits", "; ".join(edits))
        known = last.faults if last else ()
        new = [fault for fault in status.faults if fault not in known]
        if new:
            self._notify("fault", "; ".join(new))
        elif len(status.faults) < len(known):
            self._notify("fault", f"{'a' if status.faults else 'the'} fault has cleared")
        if status.phase is Phase.WAITING and not (last and last.phase is Phase.WAITING):
            self._notify(
                "waiting",
                f"waiting {waiting_s:.0f} s before raising any grant: cars may still hold leases "
                "of unknown size, from an earlier run or because they were lost on equal shares",
            )
        text = self._describe(status)
        if text != self._said:
            self._said = text
            self._notify("state", text)

    def _describe(self, status: Status) -> str:
        bays = counted(status.evs, "bay")
        if status.lost_evs:
            bays += f" (and {status.lost_evs} lost, with a share in reserve)"
        if status.phase is Phase.EQUAL_SHARES:
            asker = "--min-peers" if status.evs < self._min_peers else "a bay's own --min-peers"
            return f"{bays}, fewer than {asker}: equal shares, and no reports are collected"
        if status.phase in (Phase.EMPTY, Phase.WAITING):
            return f"{bays} connected"
        if status.phase is Phase.SETTLED and status.binding:
            many = len(status.binding) > MOST_NAMED
            names = f"{len(status.binding)} limits" if many else ", ".join(status.binding)
            return f"{bays}, settled, held back by {names}"
        return f"{bays}, {status.phase}"


def _edits(last: Status, status: Status) -> list[str]:
    """What has changed in the site file."""
    before, after = (
        {
            each.name: each.amount(each.rated_w)
            for each in one.limits
            if each.circuit and each.rated_w is not None
        }
        for one in (last, status)
    )
    return [
        f"the limit of {name} is now {after.get(name, 'lifted')}"
        for name in before | after
        if before.get(name) != after.get(name)
    ]
