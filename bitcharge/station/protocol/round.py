"""One round: who has answered, and the sum so far. No single report is kept."""

from dataclasses import dataclass

from bitcharge.common.wire.messages import Ack, Call, Report


@dataclass(slots=True)
class Round:
    call: Call
    awaited: set[bytes]
    """Tokens of the members that have yet to answer."""
    opened_s: float
    progress_s: float
    """When the latest answer came, or when the first can be expected if that is later."""
    repeat_gap_s: float
    repeated_s: float | None = None
    packed_sum: int = 0
    all_within_share: bool = True
    whole: bool = True
    """False once a member has gone without answering: then the masks cannot cancel."""

    def add(self, answer: Report | Ack, now_s: float) -> bool:
        """Count an answer, unless it is a second one, for another round or of the wrong kind."""
        if answer.round != self.call.round or answer.token not in self.awaited:
            return False
        if isinstance(answer, Report) and self.call.share_w is None:
            self.packed_sum += int.from_bytes(answer.masked, "little")
        elif isinstance(answer, Ack) and self.call.share_w is not None:
            self.all_within_share &= answer.within_share
        else:
            return False
        self.awaited.remove(answer.token)
        if now_s > self.progress_s:
            self.progress_s = now_s
        return True

    def give_up_on(self, token: bytes) -> None:
        if token in self.awaited:
            self.awaited.remove(token)
            self.whole = False

    @property
    def repeat_due_s(self) -> float:
        return max(self.progress_s, self.repeated_s or self.progress_s) + self.repeat_gap_s
