"""What this EV may draw and until when, as the station's calls move it."""

import math
from typing import NamedTuple

from bitcharge.common.messages import Call

# Allows for a clock that runs up to 2% slower than the station's.
LEASE_PART = 0.98


class Answer(NamedTuple):
    """What we told the station in one round."""

    round: int
    sent_s: float
    wish_w: int
    """Becomes the target if the round is adopted."""
    grant_w: int
    target_w: int
    held_w: int
    """0 in an `Ack`, like `claim_w`: the station then books no figure of ours."""
    claim_w: int


NO_ANSWER = Answer(-1, -math.inf, 0, 0, 0, 0, 0)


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
        self.answer = NO_ANSWER
        self._basis = -1
        self._booked_w = 0
        self._cut_base_w = 0
        self._surely_booked_w = 0
        """The least that the station can have booked, whichever of our rounds it completed."""

    def expire(self, now_s: float) -> None:
        if now_s >= self.until_s:
            self.grant_w = 0

    def lower(self, limit_w: int) -> None:
        if limit_w < self.grant_w:
            self.grant_w = limit_w if limit_w >= self._min_rate_w else 0

    def aim_at(self, target_w: int) -> None:
        self.target_w = target_w
        self.lower(target_w)

    def follow(self, call: Call, now_s: float) -> None:
        """Act on a call of a new round, from a roster that we are in."""
        answer = self.answer
        self.expire(now_s)
        self._learn_basis(call)
        if call.basis != self._basis:
            self.target_w = self.grant_w
            return
        # Whoever misses a round is dropped, so being called again means that our answer arrived.
        if call.renew and call.round == answer.round + 1:
            # From when we sent it: this call may have waited in a queue for any length of time.
            self.until_s = answer.sent_s + LEASE_PART * call.lease_ms / 1000
            self.length_ms = call.lease_ms
            if call.raised and call.basis == answer.round:
                self.grant_w = min(answer.target_w, self.target_w)
            self.expire(now_s)
        self.obey_cut(call)
        if call.adopted == answer.round:
            self.aim_at(answer.wish_w)

    def obey_cut(self, call: Call) -> None:
        if call.scale < 1:
            self._learn_basis(call)
            if call.basis == self._basis:
                self.lower(int(self._cut_base_w * call.scale))

    def answered(self, answer: Answer) -> None:
        self.answer = answer
        if answer.held_w < self._surely_booked_w:
            self._surely_booked_w = answer.held_w

    def carried_w(self, call: Call) -> int:
        return self._booked_w if call.basis == self._basis else 0

    def returned_w(self, call: Call, now_s: float) -> int:
        # Once the lease has ended, the station may have freed our reserve already.
        is_back = call.basis != self._basis and now_s < self.until_s
        return self._surely_booked_w if is_back else 0

    def _learn_basis(self, call: Call) -> None:
        answer = self.answer
        if call.basis == answer.round and call.basis != self._basis:
            self._basis = call.basis
            self._booked_w = answer.claim_w if call.raised else answer.held_w
            self._surely_booked_w = self._booked_w
            self._cut_base_w = answer.target_w if call.raised else answer.grant_w
