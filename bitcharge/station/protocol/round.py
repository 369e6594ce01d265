"""One round: who has answered, and each circuit's sum so far. No single report is kept."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from bitcharge.common.wire.messages import Ack, Call, Report
from bitcharge.common.wire.tally import unpack_sum
from bitcharge.station.protocol.account import Posting
from bitcharge.station.protocol.membership import Seating


@dataclass(slots=True)
class Round:
    number: int
    calls: dict[str, Call]
    """By circuit."""
    awaited: set[bytes]
    """Tokens of the members that have yet to answer."""
    opened_s: float
    ready_s: float
    """When the first answer can be expected, which is later if the EVs must re-key."""
    progress_s: float
    """When the latest answer came, or `ready_s` if that is later."""
    repeat_gap_s: float
    repeated_s: float | None = None
    whole: bool = True
    """False once a member has gone without answering: then the masks cannot cancel."""
    answered_s: dict[bytes, float] = field(default_factory=dict)
    """By token, in order of arrival."""
    _packed_sums: dict[str, int] = field(default_factory=dict)
    _beyond_share: set[str] = field(default_factory=set)

    def add(self, answer: Report | Ack, circuit: str, now_s: float) -> bool:
        """Count an answer, unless it is a second one, for another round or of the wrong kind."""
        if answer.round != self.number or answer.token not in self.awaited:
            return False
        if isinstance(answer, Report) != (self.calls[circuit].share_w is None):
            return False
        if isinstance(answer, Report):
            sums = self._packed_sums
            sums[circuit] = sums.get(circuit, 0) + int.from_bytes(answer.masked, "little")
        elif not answer.within_share:
            self._beyond_share.add(circuit)
        self.awaited.remove(answer.token)
        self.answered_s[answer.token] = now_s
        if now_s > self.progress_s:
            self.progress_s = now_s
        return True

    def give_up_on(self, token: bytes) -> None:
        if token in self.awaited:
            self.awaited.remove(token)
            self.spoil()

    def spoil(self) -> None:
        """It is not to become the basis, whoever else answers."""
        self.whole = False

    def note_repeat(self, longest_gap_s: float, now_s: float) -> None:
        """The calls are sent again. Each repeat doubles the wait for the next."""
        self.repeated_s = now_s
        self.repeat_gap_s = min(2 * self.repeat_gap_s, longest_gap_s)

    def amend_call(self, circuit: str, scales: tuple[float, ...], renew: bool) -> Call:
        """Bring a call up to date with the cut, and return it."""
        self.calls[circuit] = replace(self.calls[circuit], scales=scales, renew=renew)
        return self.calls[circuit]

    @property
    def carried_a_cut(self) -> bool:
        return any(min(call.scales) < 1 for call in self.calls.values())

    @property
    def repeat_due_s(self) -> float:
        return max(self.progress_s, self.repeated_s or self.progress_s) + self.repeat_gap_s

    def postings(self, seatings: Mapping[str, Seating]) -> dict[str, Posting] | None:
        """What a whole round comes to, or None if the reports of a circuit do not add up."""
        postings = {}
        for circuit, call in self.calls.items():
            keys = seatings[circuit].keys
            unit = seatings[circuit].load_of_a_watt_without(call.benched)
            if call.share_w is not None:
                claim = tuple(call.share_w * part for part in unit)
                postings[circuit] = Posting(keys, claim, None, circuit not in self._beyond_share)
                continue
            total = unpack_sum(self._packed_sums[circuit], len(keys), len(unit))
            if total is None:
                return None
            postings[circuit] = Posting(keys, total.claim, total)
        return postings
