"""Writes one connector's orders as profiles, and learns from what becomes of them."""

import math

from bitcharge.ev_client.wallbox.box.profiles import (
    BACKDATE_S,
    FAR_BACKDATE_S,
    order_profile,
    with_fallback,
)
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import RECURRING, RELATIVE, TRANSACTION, Form, Profile
from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S, Order
from bitcharge.ev_client.wallbox.connector.presence import BOX_WITHHOLDS, CAR_DECLINES

# A first refusal may just mean that the box had not yet filed its transaction.
FILING_S = 0.5
SECOND_CHANCE_S = 2.0
# How long to wait for the id of a transaction that is under way, before doing without.
ID_WAIT_S = 6.0
# A sample's timestamp may be cut to the second, and must not fall before the time that it is for.
SAMPLE_MARGIN_S = 0.1
# The range of time that a box gets to say that it offers something.
TAKE_UP_S = (3.0, 6.0)
# The manual advises 60 s or more. Less is left of that when it gets here: it counts from the last
# round, and allows for a slow clock.
SHORT_LEASE_S = 50.0


class Writer:
    def __init__(self, box: Wallbox, number: int) -> None:
        self.number = number
        self.sample_s = math.inf
        """When to ask for a meter value."""
        self._box, self._control = box, box.controls[number]
        self._form: Form | None = None
        self._forms: list[Form] = []
        self._chances = 0
        self._sure_from_s = math.inf
        self._doubted: tuple[int | None, set[Form]] = (None, set())
        self._nameless_s: float | None = None
        self._lease_noted = self._fallback_noted = False
        self._void_s = self._sent_void_s = math.inf
        """From when the order gives nothing, if we are wrong about how the box reads times."""
        self._offered_s, self._switches = 0.0, 0

    @property
    def _refused(self) -> set[Form]:
        """Refusals for a transaction that may be over say nothing of the box, and end with it."""
        presence, traits = self._control.presence, self._box.traits
        if presence.fresh:
            return traits.refused
        if self._doubted[0] != (presence.transaction_id or 0):
            self._doubted = (presence.transaction_id or 0, set(traits.refused))
        return self._doubted[1]

    def want_sample(self) -> None:
        self.sample_s = -math.inf

    def is_sample_due(self, now_s: float) -> bool:
        return now_s >= self.sample_s

    def sample_asked(self) -> None:
        self.sample_s = math.inf

    def reconsider(self) -> None:
        """The box has been set up again."""
        single, fallback = len(self._box.controls) == 1, self._control.rating.fallback_amps > 0
        self._forms = self._box.traits.order_forms(single, fallback)
        if self._control.lasting:
            self._control.offers.doubt()

    def due(self, now_s: float) -> Order | None:
        control, presence = self._control, self._control.presence
        if not (presence.running or control.lasting) or presence.believe_s < math.inf:
            self._nameless_s = None
            return None
        self._test_reading(now_s)
        self._plan_deciding_sample()
        if (form := self._choose(now_s)) is None:
            return None
        order = control.wanted(now_s if presence.running else math.inf, self._box.offset_s)
        if order.amps and not self._can_end(form):
            order = order._replace(end_s=math.inf)
        self._form = form
        renews = control.fallback.is_due(self._fallback_amps, control.lease_s, now_s)
        standing = None if renews else control.offers.standing
        return order if control.pacing.is_due(order, standing, control.lease_s, now_s) else None

    def _plan_deciding_sample(self) -> None:
        """Until it has come, a car on one phase keeps two lines from the others."""
        sure_from_s = self._control.car.pins.sure_from_s
        if sure_from_s != self._sure_from_s:
            self._sure_from_s = sure_from_s
            self.sample_s = min(self.sample_s, sure_from_s + SAMPLE_MARGIN_S)

    @property
    def _fallback_amps(self) -> int:
        wanted = self._form and self._form.falls_back and not self._control.presence.barred
        return self._control.fallback.amps if wanted else 0

    def urgency(self, order: Order, now_s: float) -> tuple[bool, float]:
        """Lowest first: a cut, and otherwise the connector that has waited longest."""
        standing, pacing = self._control.offers.in_force(now_s), self._control.pacing
        is_cut = standing is not None and order.amps < standing.amps and not pacing.failures
        return not is_cut, pacing.sent_s

    def _choose(self, now_s: float) -> Form | None:
        control, refused = self._control, self._refused
        named = control.presence.transaction_id is not None
        if named or control.lasting:
            self._nameless_s = None
        elif self._nameless_s is None:
            self._nameless_s = self.sample_s = now_s
        if self._nameless_s is not None and now_s < self._nameless_s + ID_WAIT_S:
            return None
        for _ in range(2):
            for form in self._forms:
                if form not in refused and (
                    form.purpose != TRANSACTION or (named and not control.lasting)
                ):
                    return form
            refused.clear()
        return None

    def _can_end(self, form: Form) -> bool:
        counts_from_start = form.kind == RELATIVE and self._box.traits.second_reading
        unknown_start = counts_from_start and self._control.presence.started_s is None
        return self._box.traits.can_end(form) and not unknown_start

    def write(self, order: Order, now_s: float) -> Profile:
        """The profile for the order that `due` gave, which counts from now on."""
        assert self._form is not None
        control = self._control
        control.offers.sent(order, now_s)
        control.pacing.sent(order, now_s)
        profile = self._profile(order, self._form, control.presence.started_s, now_s)
        from_s = control.fallback.sent(self._fallback_amps, control.lease_s, now_s)
        if amps := self._fallback_amps:
            # An order must not end late, and a fallback must not begin early.
            from_s += self._box.clock.epoch_s + self._box.clock.most_ahead_s
            profile = with_fallback(profile, order._replace(amps=amps), control.rating, from_s)
        if self._form.purpose == TRANSACTION:
            return profile._replace(transaction_id=control.presence.transaction_id)
        return profile

    def for_start(self, now_s: float) -> Profile | None:
        """On every second try, an order to start with: a box may not start while at zero."""
        control, traits = self._control, self._box.traits
        order = control.wanted(now_s, self._box.offset_s)
        form = next((form for form in self._forms if form not in traits.refused), None)
        if not (control.presence.paused and control.starter.tries % 2 and order.amps and form):
            return None
        if form.purpose != TRANSACTION or not traits.can_end(form):
            return None
        control.offers.sent(order, now_s)
        control.offers.accepted(now_s)
        control.offers.end_transaction()
        return self._profile(order, form, now_s, now_s)

    def _profile(self, order: Order, form: Form, started_s: float | None, now_s: float) -> Profile:
        box, offset_s = self._box, self._box.offset_s
        over_hold, from_start = box.traits.lies_over_hold(form), box.traits.second_reading
        if form.kind == RELATIVE:
            # It counts from the start of the transaction, or on some boxes from its arrival.
            start_s = started_s if from_start and started_s is not None else now_s
            ends_s = (-math.inf if started_s is None else started_s) + order.end_s - now_s
            self._sent_void_s = now_s if from_start or started_s is None else ends_s
        else:
            back_s = BACKDATE_S if order.end_s < math.inf and over_hold else FAR_BACKDATE_S
            start_s = math.floor(now_s + offset_s) - back_s - offset_s
            self._sent_void_s = now_s if len(box.clock.readings_s) > 1 else math.inf
        profile = order_profile(order, form, self.number, self._control.rating, start_s, over_hold)
        guarded = form.kind == RECURRING or (form.kind == RELATIVE and from_start)
        if guarded and profile.duration_s:
            valid_to_s = math.ceil(order.end_s + max(box.clock.readings_s))
            profile = profile._replace(valid_to_s=valid_to_s)
        return profile._replace(start_s=round(start_s + offset_s))

    def _test_reading(self, now_s: float) -> None:
        """Where a box may read times in two ways, try the other if it offers nothing."""
        control, traits, form = self._control, self._box.traits, self._form
        if traits.reading_proven or now_s < self._void_s - TOLERANCE_S or form is None:
            return
        if control.offers.standing is None or not control.offers.in_force(now_s):
            return
        control.advance(now_s)
        status, follow_s = control.presence.status, control.rating.follow_s
        wait_s = max(2 * follow_s, TAKE_UP_S[0])
        if status == BOX_WITHHOLDS:
            wait_s = min(max(follow_s, TAKE_UP_S[0]), TAKE_UP_S[1])
        elif control.car.drawing:
            # Under the first reading a Relative profile works for a while on any box.
            conclusive = form.kind != RELATIVE or traits.second_reading
            traits.reading_proven = conclusive and now_s > self._offered_s + follow_s
            return
        elif status == CAR_DECLINES and form.kind == RELATIVE:
            return
        if now_s >= self._offered_s + wait_s * (1 + self._switches // 2):
            traits.second_reading = not traits.second_reading
            self._switches, self._void_s = min(self._switches + 1, 6), math.inf
            for each in self._box.controls.values():
                each.offers.doubt()

    def accepted(self, now_s: float) -> None:
        assert self._form is not None
        control, form, traits = self._control, self._form, self._box.traits
        fresh = control.offers.standing is None
        before, order = control.offers.in_force(now_s), control.offers.accepted(now_s)
        control.pacing.succeeded(now_s)
        control.fallback.accepted()
        control.lasting = form.purpose != TRANSACTION and bool(
            order.amps or control.presence.running
        )
        control.presence.confirmed |= form.purpose == TRANSACTION and control.presence.running
        self._void_s = self._sent_void_s
        if fresh or before is None:
            self._offered_s = now_s
        if order.amps:
            control.starter.tries = 0
            self._note_form(form, order, now_s)
            traits.accepted.add(form)
        if order.amps != (before.amps if before else 0):
            self._limit_changed(order, now_s)
        # The next order can go only now, and has to arrive before this one ends.
        if now_s + control.pacing.delay_s > order.end_s and control.pacing.delay_s > 1:
            control.notices.warn(
                now_s,
                "The wallbox took %.1f s to answer, so its profiles may run out before they are "
                "renewed. Give the station a longer --lease.",
                control.pacing.delay_s,
            )

    def _note_form(self, form: Form, order: Order, now_s: float) -> None:
        notices = self._control.notices
        if form not in self._box.traits.accepted and form != self._forms[0]:
            notices.info(now_s, "The wallbox takes its limit as %s.", describe(form))
        if self._control.rating.fallback_amps and not (form.falls_back or self._fallback_noted):
            self._fallback_noted = True
            notices.info(
                now_s, "The wallbox cannot hold a fallback, so it has one only through ev-client."
            )
        if order.end_s == math.inf:
            notices.warn(
                now_s,
                "The wallbox takes no profile that ends by itself, so its lease cannot end: if "
                "ev-client stops, the car goes on at its last limit. Leave room for it under the "
                "site's limit, or ask its maker for firmware with full smart charging.",
            )

    def refused(self, answer: str, now_s: float) -> None:
        assert self._form is not None
        control, form, traits = self._control, self._form, self._box.traits
        order = control.offers.refused()
        if order.phases != control.rating.phases:
            control.car.phases.stop_stating()
        elif form not in traits.accepted and self._try_next(form, now_s):
            return
        control.pacing.failed(now_s)
        control.notices.warn(now_s, "Wallbox fault: it answered %s to %d A.", answer, order.amps)
        if form.purpose == TRANSACTION and not control.offers.has_order:
            # The transaction may have another id than we think, which a meter value would show.
            control.presence.confirmed, self.sample_s = False, now_s

    def _try_next(self, form: Form, now_s: float) -> bool:
        """Return whether a form is left to try."""
        refused, pacing = self._refused, self._control.pacing
        if self._chances == 0:
            self._chances = 1
            pacing.wait(now_s + FILING_S)
            return True
        refused.add(form)
        following = next((each for each in self._forms if each not in refused), None)
        if following and following.purpose != form.purpose == TRANSACTION and self._chances == 1:
            self._chances = 2
            refused.clear()
            pacing.wait(now_s + SECOND_CHANCE_S)
        elif pacing.failures:
            return False
        return following is not None

    def unanswered(self, now_s: float) -> None:
        control = self._control
        control.pacing.failed(now_s)
        control.offers.doubt()
        control.lasting |= self._form is not None and self._form.purpose != TRANSACTION
        if control.online:
            control.notices.warn(now_s, "Wallbox fault: no answer to a charging profile.")
        else:
            control.offers.disconnected()

    def _limit_changed(self, order: Order, now_s: float) -> None:
        control = self._control
        reading = control.car.reading(now_s)
        if not 0 < self._box.traits.sample_interval_s <= control.rating.follow_s:
            # The next sample is too far off to show whether the car has followed.
            self.sample_s = now_s + control.rating.follow_s + 1
        elif reading is None or reading.lines_a:
            # Other cars may be waiting for the reading that shows it, and most cars are quick.
            self.sample_s = min(self.sample_s, now_s + control.rating.follow_s / 4)
        if order.amps and control.lease_s < SHORT_LEASE_S and not self._lease_noted:
            self._lease_noted = True
            control.notices.info(
                now_s,
                "With so short a lease, the wallbox gets a new profile every few seconds. "
                "To spare a real one's flash memory, give the station a longer --lease.",
            )


def describe(form: Form) -> str:
    return f"{form.purpose}, {form.kind}, in {form.unit}, at stack level {form.level}"
