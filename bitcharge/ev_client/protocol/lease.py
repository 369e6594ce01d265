"""What this EV may draw and until when, as the station's calls move it."""

import math
from dataclasses import dataclass

from bitcharge.common.wire.messages import Call

# Allows for a clock that runs up to 2% slower than the station's.
LEASE_PART = 0.98


@dataclass(slots=True)
class Answer:
    """What we last told the station."""

    round: int = -1
    sent_s: float = -math.inf
    wish_w: int = 0
    """Becomes the target if the round is adopted."""
    grant_w: int = 0
    target_w: int = 0
    held_w: int = 0
    claim_w: int = 0


class Lease:
    def __init__(self, min_rate_w: int) -> None:
        self.grant_w = 0
        self.until_s = -math.inf
        self.target_w = 0
        """The grant that we may rise to once everyone's claims fit."""
        self.length_ms = 0
        """The length of the last lease that a station gave us."""
        self._min_rate_w = min_rate_w
        self.forget_station()

    def forget_station(self) -> None:
        """Start with a station that has no books on us. The grant runs on."""
        self.answer = Answer()
        self._basis = -1
        self._booked_w = 0
        self._cut_base_w = 0
        self._surely_booked_w = 0
        """The least that the station can have booked, whichever of our rounds it completed."""

    def expire(self, now_s: float) -> None:
        if now_s >= self.until_s:
            self.grant_w = 0

    def aim_at(self, target_w: int) -> None:
        self.target_w = target_w
        if target_w < self.grant_w:
            self.grant_w = target_w

    def follow(self, call: Call, now_s: float) -> None:
        """Act on a call of a new round, from a roster that we are in."""
        answer = self.answer
        if call.basis == answer.round:
            self._book(call)
        if call.basis == self._basis and call.renew and call.round == answer.round + 1:
            # Whoever misses a round is dropped, so being called again means our answer arrived.
            if call.raised and call.basis == answer.round:
                self.grant_w = min(answer.target_w, self.target_w)
            elif now_s >= self.until_s:
                self.grant_w = 0
            # From when we sent it: this call may have waited in a queue for any length of time.
            self.until_s = answer.sent_s + LEASE_PART * call.lease_ms / 1000
            self.length_ms = call.lease_ms
        if now_s >= self.until_s:
            self.grant_w = 0
        if call.scale < 1:
            self.obey_cut(call)
        if call.basis != self._basis:
            self.target_w = self.grant_w
        elif call.adopted == answer.round:
            self.aim_at(answer.wish_w)

    def obey_cut(self, call: Call) -> None:
        if call.basis == self.answer.round:
            self._book(call)
        limit_w = int(self._cut_base_w * call.scale)
        if call.scale < 1 and call.basis == self._basis and limit_w < self.grant_w:
            self.grant_w = limit_w if limit_w >= self._min_rate_w else 0

    def report(self, call: Call, wish_w: int, held_w: int, now_s: float) -> tuple[int, ...]:
        """Note our answer, and give the tally's grant, held, claim, carried and returned."""
        answer = self.answer
        answer.round, answer.sent_s, answer.wish_w = call.round, now_s, wish_w
        answer.grant_w, answer.target_w = self.grant_w, self.target_w
        answer.held_w = held_w = held_w if held_w > self.grant_w else self.grant_w
        answer.claim_w = held_w if held_w > self.target_w else self.target_w
        if held_w < self._surely_booked_w:
            self._surely_booked_w = held_w
        if call.basis == self._basis:
            return self.grant_w, held_w, answer.claim_w, self._booked_w, 0
        # Once the lease has ended, the station may have freed our reserve already.
        returned_w = self._surely_booked_w if now_s < self.until_s else 0
        return self.grant_w, held_w, answer.claim_w, 0, returned_w

    def acknowledge(self, call: Call, now_s: float) -> None:
        """Note an answer without figures, for which the station books none."""
        self.answer = Answer(call.round, now_s, grant_w=self.grant_w, target_w=self.target_w)
        self._surely_booked_w = 0

    def _book(self, call: Call) -> None:
        """Our last answer has become the basis."""
        answer, self._basis = self.answer, call.basis
        self._booked_w = self._surely_booked_w = answer.claim_w if call.raised else answer.held_w
        self._cut_base_w = answer.target_w if call.raised else answer.grant_w
