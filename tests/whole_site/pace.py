"""Chooses each step of virtual time: short while anything moves, and long while nothing does.

A long step must not itself be a mishap, so it ends before a lease, an order or a reading would.
"""

import math

from tests.whole_site.plan import OF_A_POOR_LINK, Kind, Metering

SHORT_S = 1.0
SHORTEST_S = 0.5
BUSY_S = 2.0
SHORT_FOR_S = 3.0
BUSY_FOR_S = 16.0
"""After a change, by when the cars have followed it and the raises that waited have begun."""
ESTIMATE_FALLS_S = 30.0
GROWTH = 2.4
"""A box's reading is believed for 2.5 times the gap before it."""
SHORTEST_BELIEF_S = 14.0
LEAD_IN_S = (7.0, 2.0, 1.0)
"""Steps end this long before a mishap, which then meets leases and readings that are fresh."""
LEASE_SHARE_WITH_CARS = 0.35
"""A lease counts from the answer before the last, so two steps and a tail must fit in it."""
LEASE_SHARE_OF_A_RENEWAL = 0.24
"""A waiting car's fallback is written anew in the last quarter of each lease."""
SHARE_OF_A_TIMEOUT = 0.9
VISIBLE_AMPS = 2.0


class Pace:
    def __init__(self, plan, site):
        self._plan = plan
        self._site = site
        self._changed_s = site.now_s
        self._step_s = SHORT_S
        self._seen = None

    def note_change(self):
        self._changed_s = self._site.now_s

    def next_step_s(self, sockets, mishaps, event_in_s, mishap_in_s):
        """`mishaps` are those that are under way, and the times are until the next of each."""
        self._look_for_change(sockets)
        if any(box.is_in_conversation for box in self._site.bays):
            return SHORTEST_S
        step_s = min(
            self._by_calm_s(), self._longest_s(sockets, mishaps), self._plan.longest_step_s
        )
        marks_s = (mishap_in_s - lead_s for lead_s in LEAD_IN_S)
        until_s = min([event_in_s, *(each for each in marks_s if each >= SHORTEST_S)])
        step_s = min(step_s, max(until_s, SHORTEST_S))
        self._step_s = self._before_an_order_ends_s(step_s)
        return self._step_s

    def _look_for_change(self, sockets):
        offers = [
            (each.offered_amps, math.ceil(each.drawn_amps / VISIBLE_AMPS)) for each in sockets
        ]
        # A grant can move some seconds before any offer does.
        grants = [ev.lease.grant_w // self._plan.voltage_v for ev in self._site.evs]
        if (offers, grants) != self._seen:
            self._seen = (offers, grants)
            self.note_change()

    def _by_calm_s(self):
        site = self._site
        calm_s = site.now_s - self._changed_s
        if calm_s < SHORT_FOR_S or (site.station and site.station.in_round):
            return SHORT_S
        if calm_s < BUSY_FOR_S:
            return BUSY_S
        return min(calm_s - BUSY_FOR_S / 2, max(SHORTEST_BELIEF_S, GROWTH * self._step_s))

    def _longest_s(self, sockets, mishaps):
        plan = self._plan
        kinds = {mishap.kind for mishap in mishaps}
        if kinds & OF_A_POOR_LINK:
            return SHORT_S
        # In the slow lane, a long step would look like a link that stalls.
        if Kind.BUILDING_NOISE in kinds or any(ev.is_slow for ev in self._site.evs):
            return BUSY_S
        if any(_is_timing_a_trial(ev, self._site.now_s) for ev in self._site.evs):
            return BUSY_S
        # A box waits only some seconds for the answer to a message that is being delivered.
        if any(box.billing and box.billing.is_delivering for box in self._site.bays):
            return BUSY_S
        has_cars = any(socket.car is not None for socket in sockets)
        longest_s = plan.lease_s * (LEASE_SHARE_WITH_CARS if has_cars else SHARE_OF_A_TIMEOUT)
        pairs = zip(plan.bays, sockets, strict=True)
        if any(bay.fallback_amps and each.pins and not each.offered_amps for bay, each in pairs):
            longest_s = plan.lease_s * LEASE_SHARE_OF_A_RENEWAL
        if plan.metering is Metering.NONE:
            return longest_s
        if any(meter._building.is_overloaded() for meter in self._site.meters):
            return BUSY_S
        # The estimate of the building falls only after several readings of a site at rest.
        is_settling = self._site.now_s < self._changed_s + ESTIMATE_FALLS_S
        if is_settling and any(each.wants_power and not each.offered_amps for each in sockets):
            longest_s = min(longest_s, 2 * BUSY_S)
        if Kind.METER_LOST in kinds and any(socket.offered_amps for socket in sockets):
            return 2 * BUSY_S
        return min(longest_s, SHARE_OF_A_TIMEOUT * plan.meter_timeout_s)

    def _before_an_order_ends_s(self, step_s):
        now_s = self._site.now_s
        boxes = [served.box for served in self._site.bays]
        while step_s > SHORT_S and any(_moves(box, now_s, step_s + SHORT_S) for box in boxes):
            step_s = max(SHORT_S, 0.7 * step_s)
        return step_s


def _is_timing_a_trial(ev, now_s):
    """An unmeasured car presses in only after it has seen room in one call after another."""
    is_heard = ev.answered_s is not None and now_s < ev.answered_s + BUSY_S
    return is_heard and ev.trial.has_chance


def _moves(box, now_s, within_s):
    """Whether a limit of this box changes by itself in that time."""
    clock_s = box.clock_s(now_s)
    limit_amps = box.schedules.limit_amps
    return any(
        limit_amps(number, clock_s, connector.transaction.started_s)
        != limit_amps(number, clock_s + within_s, connector.transaction.started_s)
        for number, connector in box.connectors.items()
        if connector.transaction
    )
