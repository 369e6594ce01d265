"""One identity towards one run of a station, and what has passed under it."""

import math

from bitcharge.common.wire.masking import Masker
from bitcharge.common.wire.messages import Ack, Call, Join, Report, SlowShare

JOIN_INTERVAL_S = 0.25
# A message that is to bring on the next join may come a little early.
SHORTEST_JOIN_GAP_S = 0.9 * JOIN_INTERVAL_S


class StationSession:
    def __init__(self, join: Join, masker: Masker, now_s: float) -> None:
        self.join = join
        self.run = join.run
        self.token = join.token
        self.masker = masker
        self.heard_s = now_s
        self.asking_since_s = math.inf
        """When we first asked to join, if the station has given no sign of hearing it."""
        self.call: Call | None = None
        """The newest that we have acted on."""
        self.round = -1
        """That of `call`."""
        self.reply: Report | Ack | None = None
        """Our answer to `call`, to be sent again if it is repeated. The slow lane keeps none."""
        self._asked_s = -math.inf
        self._acks_sent_s: dict[int, float] = {}
        """In the slow lane: when we acknowledged each round that the station has yet to confirm."""
        self._last_ack: tuple[int, bool] | None = None
        """The share in the last of those, and whether we were within it."""

    def hear(self, now_s: float) -> None:
        self.heard_s = now_s

    def is_join_due(self, now_s: float) -> bool:
        return now_s - self._asked_s >= SHORTEST_JOIN_GAP_S

    def note_join(self, now_s: float) -> None:
        self._asked_s = now_s
        self.asking_since_s = min(self.asking_since_s, now_s)

    def note_refusal(self) -> None:
        """A refusal shows that our joins get through."""
        self.asking_since_s = math.inf

    def note_call(self, call: Call, reply: Report | Ack | None, now_s: float) -> None:
        self.call = call
        self.round = call.round
        self.reply = reply
        self.heard_s = now_s
        self.asking_since_s = math.inf

    def slow_share(self, call: Call) -> SlowShare | None:
        """Ours, if the call gives us one."""
        for share in call.slow:
            if share.key == self.masker.key:
                return share
        return None

    def accept_slow_lane(self, call: Call, now_s: float) -> None:
        self._acks_sent_s = {call.round: now_s}
        self._last_ack = None

    def ack_sent_s(self, round_number: int) -> float:
        return self._acks_sent_s.get(round_number, -math.inf)

    def forget_acks_before(self, round_number: int) -> None:
        self._acks_sent_s = {
            number: sent_s for number, sent_s in self._acks_sent_s.items() if number >= round_number
        }

    def has_acked_lately(self, share_w: int, is_within: bool, gap_s: float, now_s: float) -> bool:
        """Whether we have told the station just this within the last `gap_s`."""
        last_sent_s = max(self._acks_sent_s.values(), default=-math.inf)
        return (share_w, is_within) == self._last_ack and now_s < last_sent_s + gap_s

    def note_ack(self, share_w: int, is_within: bool, now_s: float) -> None:
        self._last_ack = (share_w, is_within)
        self._acks_sent_s[self.round] = now_s
