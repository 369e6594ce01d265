"""Writes one connector's orders as profiles, and learns from what becomes of them.

`due` gives the order to send, `write` its profile, and one of `accepted`, `refused` and
`unanswered` takes the outcome. One order is under way at a time.
"""

import math

from bitcharge.ev_client.wallbox.box.forms import FormSearch
from bitcharge.ev_client.wallbox.box.profiles import (
    BACKDATE_S,
    FAR_BACKDATE_S,
    describe,
    order_profile,
    with_fallback,
)
from bitcharge.ev_client.wallbox.box.time_trial import TimeTrial
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.box.watts import WattSpread
from bitcharge.ev_client.wallbox.commands import RECURRING, RELATIVE, TRANSACTION, Form, Profile
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.offers import Order, endless

# How long to wait for the id of a transaction that is under way, before doing without.
ID_WAIT_S = 6.0
# A sample's timestamp may be cut to the second, and must not fall before the time that it is for.
SAMPLE_MARGIN_S = 0.1
# The manual advises 60 s or more. Less is left of that when it gets here: it counts from the last
# round, and allows for a slow clock.
SHORT_LEASE_S = 50.0


class Writer:
    def __init__(self, box: Wallbox, number: int) -> None:
        self.number = number
        self._box = box
        self._control = box.controls[number]
        self._search = FormSearch(box, self._control)
        self._time_trial = TimeTrial(box, self._control)
        self._spread = WattSpread(box, self._control)
        self._form: Form | None = None
        """That of the order that is due, or under way."""
        self._sample_s = math.inf
        """When to ask for a meter value."""
        self._pins_sure_from_s = math.inf
        self._sampled_status_s = math.inf
        self._unnamed_since_s: float | None = None
        self._lease_noted = False
        self._fallback_noted = False

    def serves(self, control: Control) -> bool:
        return control is self._control

    def reconsider(self) -> None:
        """The box has been set up again."""
        self._search.reconsider()
        if self._control.lasting:
            self._control.offers.doubt()

    # Meter values.

    def want_sample(self) -> None:
        self._sample_s = -math.inf

    def is_sample_due(self, now_s: float) -> bool:
        return now_s >= self._sample_s

    def sample_asked(self) -> None:
        self._sample_s = math.inf

    def _plan_deciding_sample(self) -> None:
        """Until it has come, a car on one phase keeps two lines from the others."""
        sure_from_s = self._control.car.phases.pins.sure_from_s
        if sure_from_s != self._pins_sure_from_s:
            self._pins_sure_from_s = sure_from_s
            self._sample_s = min(self._sample_s, sure_from_s + SAMPLE_MARGIN_S)

    def _plan_first_sample(self, form: Form) -> None:
        """A meter may stop a car that overloads a line before its box has shown us why."""
        status_s = self._control.presence.status_s
        if self._spread.may_overload(form) and status_s != self._sampled_status_s:
            self._sampled_status_s = status_s
            self.want_sample()

    def _plan_sample_after_change(self, now_s: float) -> None:
        follow_s = self._control.rating.follow_s
        reading = self._control.car.reading(now_s)
        if not 0 < self._box.traits.sample_interval_s <= follow_s:
            # The next sample is too far off to show whether the car has followed.
            self._sample_s = now_s + follow_s + 1
        elif reading is None or reading.lines_a:
            # Other cars may be waiting for the reading that shows it, and most cars are quick.
            self._sample_s = min(self._sample_s, now_s + follow_s / 4)

    # What to send.

    def due(self, now_s: float) -> Order | None:
        """Let time pass, and return the order to send, if any."""
        control = self._control
        presence = control.presence
        if self._form and presence.plugged and not (presence.running or presence.barred):
            self._time_trial.session_ended(self._form, now_s)
        if presence.in_backlog or not (presence.running or control.lasting):
            self._unnamed_since_s = None
            return None
        if self._form:
            self._time_trial.advance(self._form, now_s)
            self._spread.advance(self._form, now_s)
            self._plan_first_sample(self._form)
        self._plan_deciding_sample()
        form = None if self._wait_for_id(now_s) else self._search.choose()
        if form is None:
            return None
        self._form = form
        order = self._wanted(form, now_s)
        lease_s = control.grant.lease_s
        renews = control.fallback.is_due(self._fallback_amps, lease_s, now_s)
        to_keep = None if renews else control.offers.confirmed
        return order if control.pacing.is_due(order, to_keep, lease_s, now_s) else None

    def _wait_for_id(self, now_s: float) -> bool:
        """Ask for a meter value, which names its transaction. Return whether to go on waiting."""
        if self._control.presence.transaction_id is not None or self._control.lasting:
            self._unnamed_since_s = None
            return False
        if self._unnamed_since_s is None:
            self._unnamed_since_s = now_s
            self._sample_s = now_s
        return now_s < self._unnamed_since_s + ID_WAIT_S

    def _wanted(self, form: Form, now_s: float) -> Order:
        control = self._control
        if not control.presence.running:
            # The last order has outlasted its transaction, and must not greet the next car.
            return endless(0, control.rating)
        order = control.wanted(now_s, self._box.clock.profile_offset_s)
        return order if self._can_end(form) else order._replace(end_s=math.inf)

    def _can_end(self, form: Form) -> bool:
        start_is_unknown = self._control.presence.transaction.started_s is None
        if start_is_unknown and self._counts_from_start(form):
            return False
        return self._box.traits.can_end(form)

    def _counts_from_start(self, form: Form) -> bool:
        """A Relative profile counts from its transaction's start, or on some boxes its arrival.

        `TimeGuess` says which of the two we take this box to do.
        """
        return form.kind == RELATIVE and self._box.clock.guess.second_way

    @property
    def _fallback_amps(self) -> int:
        if self._form and self._form.falls_back and not self._control.presence.barred:
            return self._control.fallback.wanted.amps
        return 0

    def urgency(self, order: Order, now_s: float) -> tuple[bool, float]:
        """Lowest first: a cut, and otherwise the connector that has waited longest."""
        standing = self._control.offers.in_force(now_s)
        pacing = self._control.pacing
        is_cut = standing is not None and order.amps < standing.amps and not pacing.failures
        return not is_cut, pacing.sent_s

    def write(self, order: Order, now_s: float) -> Profile:
        """The profile for the order that `due` gave, which counts from now on."""
        assert self._form is not None
        control = self._control
        transaction = control.presence.transaction
        fallback_amps = self._fallback_amps
        control.offers.sent(order, now_s)
        control.pacing.sent(order, now_s)
        self._time_trial.sent(order, self._form, transaction.started_s, now_s)
        fallback_s = control.fallback.sent(fallback_amps, control.grant.lease_s, now_s)
        profile = self._profile(order, self._form, transaction.started_s, now_s)
        if fallback_amps:
            # An order must not end late, and a fallback must not begin early.
            fallback_s += self._box.clock.epoch_s + self._box.clock.most_ahead_s
            fallback = self._as_spread(order)._replace(amps=fallback_amps)
            profile = with_fallback(profile, fallback, control.rating, fallback_s)
        if self._form.purpose == TRANSACTION:
            return profile._replace(transaction_id=transaction.id)
        return profile

    def for_start(self, now_s: float) -> Profile | None:
        """On every second try, an order to start with: a box may not start while at zero."""
        control = self._control
        order = control.wanted(now_s, self._box.clock.profile_offset_s)
        is_second_try = control.car.starter.tries % 2 == 1
        if not (control.presence.paused and is_second_try and order.amps):
            return None
        form = self._search.for_new_transaction()
        if form is None or form.purpose != TRANSACTION or not self._box.traits.can_end(form):
            return None
        # It counts, but the new transaction still gets an order of its own.
        control.offers.assume_accepted(order, now_s)
        control.offers.end_transaction()
        self._time_trial.sent(order, form, now_s, now_s)
        return self._profile(order, form, now_s, now_s)

    def _profile(self, order: Order, form: Form, started_s: float | None, now_s: float) -> Profile:
        clock = self._box.clock
        offset_s = clock.profile_offset_s
        over_hold = self._box.traits.lies_over_hold(form)
        if form.kind != RELATIVE:
            back_s = BACKDATE_S if order.end_s < math.inf and over_hold else FAR_BACKDATE_S
            start_s = math.floor(now_s + offset_s) - back_s - offset_s
        elif self._counts_from_start(form) and started_s is not None:
            start_s = started_s
        else:
            start_s = now_s
        expires = self._box.traits.needs_duration(form)
        rating = self._control.rating
        profile = order_profile(self._as_spread(order), form, self.number, rating, start_s, expires)
        # These two could apply after their time: by recurring, or by being counted from later on.
        if profile.duration_s and (form.kind == RECURRING or self._counts_from_start(form)):
            valid_to_s = math.ceil(order.end_s + max(clock.possible_offsets_s))
            profile = profile._replace(valid_to_s=valid_to_s)
        return profile._replace(start_s=round(start_s + offset_s), phases=order.phases)

    def _as_spread(self, order: Order) -> Order:
        """The order with the phases that its watts are to be worked out for."""
        return order._replace(phases=self._spread.phases(order.phases))

    # What becomes of it.

    def accepted(self, now_s: float) -> None:
        assert self._form is not None
        control = self._control
        form = self._form
        before = control.offers.in_force(now_s)
        self._time_trial.accepted(before is None or control.offers.confirmed is None, now_s)
        order = control.offers.accepted(now_s)
        control.pacing.succeeded(now_s)
        control.fallback.accepted()
        running = control.presence.running
        control.hold.note_order(lasting=form.purpose != TRANSACTION and (running or order.amps > 0))
        if form.purpose == TRANSACTION and running:
            control.presence.transaction.confirm()
        if order.amps:
            control.car.starter.succeeded()
            self._remark_on_form(form, order, now_s)
            self._box.traits.note_accepted(form)
        if order.amps != (before.amps if before else 0):
            self._plan_sample_after_change(now_s)
            self._remark_on_lease(order, now_s)
        self._remark_on_delay(order, now_s)

    def refused(self, answer: str, now_s: float) -> None:
        assert self._form is not None
        control = self._control
        form = self._form
        order = control.offers.refused()
        if order.phases != control.rating.phases:
            control.car.phases.stop_stating()
        elif form not in self._box.traits.accepted and self._search.try_next(form, now_s):
            return
        control.pacing.failed(now_s)
        control.notices.warn(now_s, "Wallbox fault: it answered %s to %d A.", answer, order.amps)
        if form.purpose == TRANSACTION and not control.offers.has_order:
            # The transaction may have another id than we think, which a meter value would show.
            control.presence.transaction.doubt_id()
            self._sample_s = now_s

    def misaddressed(self) -> None:
        """It was refused for naming another connector's transaction, which is no fault."""
        self._control.offers.refused()

    def unanswered(self, now_s: float) -> None:
        control = self._control
        control.pacing.failed(now_s)
        control.offers.doubt()
        if self._form and self._form.purpose != TRANSACTION:
            control.hold.note_order(lasting=True)
        if control.online:
            control.notices.warn(now_s, "Wallbox fault: no answer to a charging profile.")
        else:
            control.offers.disconnected()

    def _remark_on_form(self, form: Form, order: Order, now_s: float) -> None:
        notices = self._control.notices
        if form not in self._box.traits.accepted and form != self._search.forms[0]:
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

    def _remark_on_lease(self, order: Order, now_s: float) -> None:
        if order.amps and self._control.grant.lease_s < SHORT_LEASE_S and not self._lease_noted:
            self._lease_noted = True
            self._control.notices.info(
                now_s,
                "With so short a lease, the wallbox gets a new profile every few seconds. "
                "To spare a real one's flash memory, give the station a longer --lease.",
            )

    def _remark_on_delay(self, order: Order, now_s: float) -> None:
        """The next order can go only once this one is answered, and has to come before it ends."""
        delay_s = self._control.pacing.delay_s
        if now_s + delay_s > order.end_s and delay_s > 1:
            self._control.notices.warn(
                now_s,
                "The wallbox took %.1f s to answer, so its profiles may run out before they are "
                "renewed. Give the station a longer --lease.",
                delay_s,
            )
