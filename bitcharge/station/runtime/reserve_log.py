"""Tells the log what power is reserved for. Like the narrator, it writes down no load."""

from bitcharge.common.process.notices import Notify
from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import Status

# Every car that starts or turns down has a reserve for a few seconds, which is no news.
LASTING_S = 20.0


class ReserveLog:
    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._since_s: dict[ReservedFor, float] = {}
        self._told: list[ReservedFor] = []

    def tell(self, status: Status, now_s: float) -> None:
        self._since_s = {cause: self._since_s.get(cause, now_s) for cause in status.reserves_w}
        lasting = [cause for cause, since_s in self._since_s.items() if now_s > since_s + LASTING_S]
        if lasting == self._told:
            return
        self._told = lasting
        if lasting:
            causes = ", and for ".join(cause.words for cause in lasting)
            self._notify("reserve", f"power is reserved for {causes}; their ev-clients say which")
        else:
            self._notify("reserve", "the reserved power is free again")
