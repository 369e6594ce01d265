"""What this EV may draw and until when, as the station's calls move it.

The *grant* is what the car may draw, and the *target* is what it has been allocated. A lowering
takes effect at once. For a raise the EV first *claims* its target, and rises only when a call says
that everyone's claims fit. The *basis* is the last round that every EV answered: what the station
has *booked* for us is what we said in it, and a cut is a share of that.
"""

import math
import random
from dataclasses import dataclass, replace
from typing import Final, NamedTuple

from bitcharge.common.wire.messages import Call, SlowShare
from bitcharge.ev_client.protocol.footprint import Footprint, reshaped_w
from bitcharge.ev_client.protocol.hookup import Packed

# Allows for a clock that runs up to 2% slower than the station's.
LEASE_PART = 0.98
# Cars at their minimum can give nothing short of a stop. If that has made a cut fall short, the
# others give this many times their part of the rest.
CUT_DEPTH = 4
# The others have this many rounds to give enough, before lots decide which cars stop.
ROUNDS_WITHOUT_LOTS = 2
# On average, lots stop this many times the cars that must stop, so that few draws are needed.
LOT_MARGIN = 1.5
# Where rounds are quicker than this, each stops fewer cars, and the cut ends when enough have.
LOT_ROUND_S = 0.1
FIRST_FALLBACK_LEASE_S = 60.0
# A car that has waited this long for its whole target starts at its minimum, if that fits. Most
# hand-overs are over sooner, and take one write to the box instead of two.
START_SMALL_AFTER_S = 30.0


@dataclass(slots=True)
class LastAnswer:
    """What we last told the station."""

    round: Final[int] = -1
    sent_s: Final[float] = -math.inf
    wish_w: Final[int] = 0
    """Becomes the target if the round is adopted."""
    grant_w: Final[int] = 0
    target_w: Final[int] = 0
    held: Final[Packed] = 0
    claim: Final[Packed] = 0


class Holding(NamedTuple):
    """What a process that takes the place of this one needs, to go on under the same lease."""

    run: str = ""
    """The station's, in hexadecimal."""
    grant_w: int = 0
    phases: int | None = None
    booked: Packed = 0


class Lease:
    def __init__(self, min_rate_w: int, footprint: Footprint, seed: bytes) -> None:
        self.grant_w = 0
        self.until_s = -math.inf
        self.target_w = 0
        """The grant that we may rise to once everyone's claims fit."""
        self.length_ms = 0
        """The length of the last lease that a station gave us."""
        self._min_rate_w = min_rate_w
        self._footprint = footprint
        self._seed = seed
        self.forget_booking()

    def forget_booking(self) -> None:
        """Forget what the station has booked for us. The grant runs on."""
        self.answer = LastAnswer()
        self._basis = -1
        self._booked: Packed = 0
        self._may_rise = False
        """Whether the claims of the basis fit, on every part that the car loads."""
        self._waits_since_s = math.inf
        """Since when the car has had a target and no grant."""
        self._cut_base_w = 0
        """What the basis counted for the car. A cut leaves it a share of this."""
        self._cuts = 0
        """How many bases in a row have called a cut."""
        self.surely_booked: Packed = 0
        """The least that the station can have booked, whichever of our rounds it completed."""

    def inherit_booking(self, booked: Packed) -> None:
        """The station has booked this much for a process that died, whose place we take."""
        self.surely_booked = booked

    def resume(self, grant_w: int, until_s: float, length_ms: int) -> None:
        """Go on under the lease of a process that died."""
        self.grant_w = grant_w
        self.target_w = grant_w
        self.until_s = until_s
        self.length_ms = length_ms

    def set_min_rate(self, min_rate_w: int) -> None:
        self._min_rate_w = min_rate_w

    def expire(self, now_s: float) -> None:
        if now_s >= self.until_s:
            self.grant_w = 0

    def aim_at(self, target_w: int) -> None:
        self.target_w = target_w
        if target_w < self.grant_w:
            self.grant_w = target_w

    def reshape(self, phases: int | None) -> None:
        """The car uses other pins than was thought. No line may get more than it was booked for."""
        old = self._footprint.shape
        self._footprint.set_phases(phases)
        is_booked = self._footprint.is_booked_for(old)

        def same_current_w(power_w: int) -> int:
            return reshaped_w(power_w, old, self._footprint.shape) if is_booked else 0

        self.grant_w = same_current_w(self.grant_w)
        self.target_w = same_current_w(self.target_w)
        self._cut_base_w = same_current_w(self._cut_base_w)
        self.answer = replace(
            self.answer,
            wish_w=same_current_w(self.answer.wish_w),
            grant_w=same_current_w(self.answer.grant_w),
            target_w=same_current_w(self.answer.target_w),
        )

    def follow(self, call: Call, now_s: float) -> None:
        """Act on a call of a new round, from a roster that we are in."""
        answer = self.answer
        is_answer_booked = call.basis == answer.round
        if is_answer_booked:
            self._book(call)
        # Whoever misses a round is dropped, so being called again means our answer arrived.
        has_answer_arrived = call.round == answer.round + 1
        if call.renew and has_answer_arrived and call.basis == self._basis:
            if is_answer_booked and self._may_rise:
                # No more than we claimed in that answer, and no more than we are still allocated.
                self.grant_w = min(answer.target_w, self.target_w)
            elif now_s >= self.until_s:
                self.grant_w = 0
            # From when we sent it: this call may have waited in a queue for any length of time.
            self.until_s = answer.sent_s + LEASE_PART * call.lease_ms / 1000
            self.length_ms = call.lease_ms
        if now_s >= self.until_s:
            self.grant_w = 0
        if call.scales[self._footprint.place] < 1:
            self.obey_cut(call, now_s)
        if call.basis != self._basis:
            # The station's books rest on a round that we have not booked, so we may not rise.
            self.target_w = self.grant_w
        elif call.adopted == answer.round:
            self.aim_at(answer.wish_w)

    def follow_share(self, call: Call, share: SlowShare, power_w: int, sent_s: float) -> None:
        """Act on a call in the slow lane, which confirms what we sent at `sent_s`."""
        self.until_s = max(self.until_s, sent_s + LEASE_PART * call.lease_ms / 1000)
        self.length_ms = call.lease_ms
        self.aim_at(power_w)
        if share.may_rise and sent_s > -math.inf:
            self.grant_w = power_w

    def fall_back(self, power_w: int, now_s: float) -> None:
        """Grant ourselves what the station has set aside. Our answers then account for it."""
        self.forget_booking()
        self.grant_w = power_w
        self.target_w = power_w
        self.until_s = now_s + LEASE_PART * (self.length_ms / 1000 or FIRST_FALLBACK_LEASE_S)

    def obey_cut(self, call: Call, now_s: float) -> None:
        if call.basis == self.answer.round:
            self._book(call)
        scale = call.scales[self._footprint.place]
        if scale >= 1 or call.basis != self._basis:
            return
        limit_w = int(self._cut_base_w * scale)
        if limit_w >= self.grant_w:
            return
        # A cut that comes with a renewal is firm: no car may keep its minimum against it.
        is_firm = call.renew
        if is_firm or not self._min_rate_w:
            self.grant_w = limit_w if limit_w >= self._min_rate_w else 0
        elif self._loses_lot(call, limit_w, now_s):
            self.grant_w = 0
        else:
            deeper_w = int(self._cut_base_w * scale**CUT_DEPTH) if self._cuts > 1 else limit_w
            self.grant_w = min(self.grant_w, max(deeper_w, self._min_rate_w))

    def _loses_lot(self, call: Call, limit_w: int, now_s: float) -> bool:
        """Until a cut is firm, a car keeps its minimum by a chance that makes the sum fit."""
        lots = self._cuts - ROUNDS_WITHOUT_LOTS
        if limit_w >= self._min_rate_w or lots < 1:
            return False
        # The chance grows from lot to lot, or a small excess might outlast them all.
        needed = 1 - (limit_w / self._min_rate_w) ** (LOT_MARGIN * lots)
        stop_chance = min(needed, (now_s - self.answer.sent_s) / LOT_ROUND_S)
        return self._lot(call) < stop_chance

    def _lot(self, call: Call) -> float:
        """From 0 to 1, and the same however often a call is repeated."""
        return random.Random(self._seed + call.basis.to_bytes(8, "little")).random()

    def lets_others_start(self, call: Call) -> bool:
        """Whether to leave our raise out of this round's claim.

        Nobody rises until all claims fit, so one slow charger holds up every raise. Meanwhile,
        every second round asks only for the cars that have nothing, and every fourth for some of
        those.
        """
        is_held_up = call.basis == self._basis and not self._may_rise
        if not is_held_up or call.round % 2 == 0:
            return False
        return self.grant_w > 0 or (call.round % 4 == 3 and self._lot(call) < 0.5)

    def report(
        self, call: Call, wish_w: int, held: Packed, claims_raise: bool, now_s: float
    ) -> tuple[Packed, Packed, Packed, Packed, Packed]:
        """Note our answer, and give the tally's grant, held, claim, carried and returned."""
        footprint = self._footprint
        is_waiting = self.target_w > 0 and not self.grant_w and not call.waiting
        self._waits_since_s = min(self._waits_since_s, now_s) if is_waiting else math.inf
        target_w = self.target_w
        if not claims_raise:
            target_w = self.grant_w
        elif self._min_rate_w and now_s >= self._waits_since_s + START_SMALL_AFTER_S:
            target_w = min(self._min_rate_w, target_w)
        grant = footprint.load(self.grant_w)
        if held != grant:
            held = footprint.larger(held, grant)
        claim = held
        if target_w != self.grant_w:
            claim = footprint.larger(held, footprint.load(target_w))
        self.answer = LastAnswer(call.round, now_s, wish_w, self.grant_w, target_w, held, claim)
        if held != self.surely_booked:
            self.surely_booked = footprint.smaller(self.surely_booked, held)
        if call.basis == self._basis:
            return grant, held, claim, self._booked, 0
        # Once the lease has ended, the station may have freed our reserve already.
        returned = self.surely_booked if now_s < self.until_s else 0
        return grant, held, claim, 0, returned

    def acknowledge(self, call: Call, now_s: float) -> None:
        """Note an answer without figures, for which the station books none.

        It wishes for its share, since the round may be adopted for other circuits.
        """
        self.answer = LastAnswer(call.round, now_s, self.target_w, self.grant_w, self.target_w)
        self.surely_booked = 0

    def _book(self, call: Call) -> None:
        """Our last answer has become the basis."""
        answer = self.answer
        footprint = self._footprint
        if call.basis != self._basis:
            self._cuts = self._cuts + 1 if call.scales[footprint.place] < 1 else 0
        self._basis = call.basis
        self._may_rise = (call.raised & footprint.bits) == footprint.bits
        self._cut_base_w = answer.target_w if self._may_rise else answer.grant_w
        if call.raised == footprint.every_bit:
            self._booked = answer.claim
        else:
            self._booked = footprint.where(call.raised, answer.claim, answer.held)
        self.surely_booked = self._booked
