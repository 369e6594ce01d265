"""One identity towards one run of a station, and what has passed under it."""

import math
from dataclasses import dataclass, field

from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import Ack, Call, Join, Report, SlowShare

JOIN_INTERVAL_S = 0.25


@dataclass(slots=True)
class Session:
    run: bytes
    token: bytes
    """Those of the join, at hand for every round."""
    join: Join
    masker: Masker
    heard_s: float
    asked_s: float = -math.inf
    """When we last asked to join."""
    asking_since_s: float = math.inf
    """When we first did, if the station has given no sign of hearing it."""
    round: int = -1
    """The newest that we have acted on."""
    reply: Report | Ack | None = None
    """Our answer to it."""
    acks: dict[int, float] = field(default_factory=dict)
    """In the slow lane: when we acknowledged each round that the station has yet to confirm."""
    acknowledged: tuple[int, bool] | None = None
    """The share in the last of those, and whether we were within it."""

    def ask(self, now_s: float) -> bool:
        """Return whether a join is due."""
        self.heard_s = now_s
        if now_s - self.asked_s < JOIN_INTERVAL_S * 0.9:
            return False
        self.asked_s, self.asking_since_s = now_s, min(self.asking_since_s, now_s)
        return True

    def share_in(self, call: Call) -> SlowShare | None:
        return next((share for share in call.slow if share.key == self.masker.key), None)

    def confirm(self, heard: int) -> float:
        """When we sent the acknowledgement that the station says it has heard."""
        self.acks = {number: sent_s for number, sent_s in self.acks.items() if number >= heard}
        return self.acks.get(heard, -math.inf)
