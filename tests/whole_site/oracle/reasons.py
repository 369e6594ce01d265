"""Invariant 8: the reason that a bay gives for its power is true.

A bay learns of a change with a delay, so a reason is false only if it has been given for `LAG_S`
and was true at no moment of that time. The keywords are those of `docs/reference.md`.
"""

from itertools import groupby, pairwise

from tests.whole_site.oracle.history import TAIL_S
from tests.whole_site.oracle.lines import Load
from tests.whole_site.oracle.room import Room, counted, counted_pins
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.oracle.waiting import LATER_RESTS_S, nobody_may_be_raised
from tests.whole_site.plan import (
    MIN_AMPS,
    OF_A_BOX,
    OF_AN_OWNER,
    OF_THE_STATION,
    QUARTER_S,
    Kind,
    Metering,
)

LAG_S = 60.0
CLOUD_S = 300.0
"""Waiting cars keep the sun's power for this long after it has gone (`docs/drivers.md`)."""
DAY_S = 86_400
FEWEST_MOMENTS = 5
"""The product cannot act within a step, however long it is."""


def check(history, verdict):
    for place, bay in enumerate(history.plan.bays):
        for reason, moments in groupby(history.moments, lambda each, at=place: each.reasons[at]):
            if reason is None:
                continue
            for window in _windows(list(moments)):
                if any(history.awaits_back_end(bay, each.at_s) for each in window):
                    continue
                verdict.tried(Check.REASON)
                # The last moment is the likeliest to be true.
                views = (View(history, each, place) for each in reversed(window))
                if not any(map(IS_TRUE[reason], views)):
                    text = f"{bay.name} has said {reason} since {window[0].at_s:.0f} s"
                    verdict.breach(Check.REASON, window[-1].at_s, text)


def _windows(moments):
    window = []
    for moment in moments:
        window.append(moment)
        if moment.at_s >= window[0].at_s + LAG_S and len(window) >= FEWEST_MOMENTS:
            yield window
            window = []


class View:
    """One bay at one moment. Each method says whether one claim about it holds."""

    def __init__(self, history, moment, place):
        self._history = history
        self._moment = moment
        self._place = place
        self._plan = history.plan
        self._at_s = moment.at_s
        self._bay = history.plan.bays[place]
        self._socket = moment.sockets[place]

    def _mishaps(self, kinds, within_s):
        outages = self._history.outages(self._bay, self._at_s - within_s, self._at_s)
        return [each for each in outages if each.kind in kinds]

    def is_empty(self):
        return self._socket.car is None

    def box_is_offline(self):
        return bool(self._mishaps(OF_A_BOX, TAIL_S))

    def station_is_not_heard(self):
        return bool(self._mishaps(OF_AN_OWNER | OF_THE_STATION, TAIL_S))

    def nobody_may_be_raised(self):
        return nobody_may_be_raised(self._history, self._at_s)

    def is_on_equal_share(self):
        return self._history.is_on_equal_share(self._bay, self._at_s)

    def box_withholds_its_offer(self):
        """With no neutral, the watts of 6 A are too few for a two-phase car if a box pools them."""
        is_pooled = self._bay.box.habits.get("pools_watts") and not self._bay.neutral
        return bool(is_pooled) and self._socket.pins == 2 and not self._socket.offered_amps

    def takes_nothing(self):
        return not self.is_empty() and not self._socket.wants_power

    def leaves_its_offer(self):
        return self._socket.offered_amps > 0 and self._socket.drawn_amps < 1

    def has_its_top_rate(self):
        socket = self._socket
        return socket.offered_amps >= min(self._bay.max_amps, socket.most_amps) > 0

    def has_left_power_unused(self):
        """To a box that gives only a total, a car on fewer phases has left the others' power."""
        socket = self._socket
        has_idle_pins = socket.pins < counted_pins(self._bay, socket)
        return has_idle_pins or socket.most_amps < self._bay.max_amps

    def rests(self):
        """Invariant 5 judges how long a rest may be."""
        earlier = self._history.between(self._at_s - LATER_RESTS_S[-1] - TAIL_S, self._at_s)
        sockets = (each.sockets[self._place] for each in earlier)
        had_an_offer = any(each.car == self._socket.car and each.offered_amps for each in sockets)
        return had_an_offer and not self._socket.offered_amps

    def is_out_of_service(self):
        return self._bay.name in self._plan.out_of_service

    def is_unmeasured(self):
        """A car is measured only while it charges, and then soon."""
        earlier = self._history.between(self._at_s - 2 * TAIL_S, self._at_s)
        has_charged = all(each.sockets[self._place].drawn_amps for each in earlier)
        return not (self.is_empty() or has_charged or self._plan.is_one_total)

    def awaits_a_slow_reading(self):
        """A box that reports only energy is slow to show that its car has followed a cut."""
        lately = self._history.between(self._at_s - LAG_S, self._at_s)
        return any(
            before.sockets[place].offered_amps > after.sockets[place].offered_amps
            for place, bay in enumerate(self._plan.bays)
            if bay.box.habits.get("meter") == "energy" and place != self._place
            for before, after in pairwise(lately)
        )

    def _more(self):
        """The car's next step, with what rounding may leave over.

        A car that draws nothing may start on any number of pins, so each is a load of its own.
        """
        socket = self._socket
        if not socket.drawn_amps:
            amps = max(MIN_AMPS, socket.offered_amps)
            return [Load(self._bay, pins + 1, amps) for pins in range(len(self._bay.wiring))]
        pins = counted_pins(self._bay, socket)
        # In a limit on power, what rounding leaves over may be an amp on each of three phases.
        has_total = any(circuit.kw is not None for circuit in self._moment.circuits)
        has_total = has_total or self._moment.dimmed_kw is not None
        left_over_amps = 3 / pins if has_total else 1
        # Between two lines, a car shares each with other cars, which round by themselves.
        if len(self._bay.wiring[0].split("-")) == 2 or not self._bay.neutral:
            left_over_amps = max(left_over_amps, 2)
        return [counted(self._bay, socket, socket.offered_amps + 1 + left_over_amps)]

    def _room(self):
        return Room(self._history, self._at_s)

    def _others(self, room):
        return [room.held(other) for other in room.others(self._place)]

    def _fits_alone(self):
        room = self._room()
        return all(room.fits([more]) for more in self._more())

    def is_held_back(self):
        room = self._room()
        return not all(room.fits([more], beside=self._others(room)) for more in self._more())

    def has_a_limit_above_it(self):
        """While a meter is silent, the limit stays where its last readings left it."""
        is_silent = self._history.during(self._at_s, self._at_s, {Kind.METER_LOST})
        return self.is_held_back() or bool(is_silent)

    def has_no_room_alone(self):
        return not self._fits_alone() or self.nobody_may_be_raised()

    def others_have_the_power(self):
        room = self._room()
        held = (*self._others(room), *room.reserves)
        return self.is_held_back() and any(load.amps and load.bay != self._bay for load in held)

    def building_has_the_power(self):
        is_there = self._plan.metering is not Metering.NONE and any(self._moment.building_amps)
        return is_there and not self._fits_alone()

    def power_is_reserved(self):
        return any(load.amps for load in self._room().reserves) and not self._fits_alone()

    def operator_holds_it_back(self):
        return self._moment.dimmed_kw is not None and self.is_held_back()

    def may_pay_less_later(self):
        """It has a known departure, an hour before then is cheaper, and it takes only the sun."""
        plan, at_s = self._plan, self._at_s
        has_tariff = plan.prices and not self._history.during(at_s, at_s, {Kind.TARIFF_LOST})
        if self.is_empty() or not has_tariff or self._bay.name in plan.with_priority:
            return False
        if self._socket.drawn_amps and not self._may_have_surplus():
            return False
        price = plan.price_at(at_s)
        times_s = range(int(at_s), int(self._known_departure_s()), QUARTER_S)
        lowest = min(map(plan.price_at, times_s[1:]), default=price + 1)
        # Where the sun may come, an hour that costs the same is worth waiting for too.
        return lowest < price or (lowest == price and self._has_seen_sun(DAY_S))

    def _may_have_surplus(self):
        """A lost bay's reserve is taken to be in the meter's reading, so it can hide a sunset."""
        history, since_s = self._history, self._at_s - CLOUD_S - LAG_S
        losses = history.during(since_s, self._at_s, OF_AN_OWNER | OF_A_BOX)
        since_s = min([since_s, *(each.start_s for each in losses)])
        return self._has_seen_sun(self._at_s - since_s)

    def _has_seen_sun(self, within_s):
        return bool(self._history.during(self._at_s - within_s, self._at_s, {Kind.SUN}))

    def _known_departure_s(self):
        """At the latest. It is the present if none is known."""
        visit = self._plan.visits[self._socket.car]
        if self._plan.waits_eagerly or visit.habits.get("car_needs_kwh"):
            return self._at_s + DAY_S
        has_spoken = visit.need and visit.need.at_s <= self._at_s
        return visit.need.at_s + 3600 * visit.need.within_h if has_spoken else self._at_s

    def imbalance_holds_it_back(self):
        room = self._room()
        return not all(room.is_balanced([more], self._others(room)) for more in self._more())


def never(_):
    """No simulated box asks for a card, or is stopped by its driver."""
    return False


IS_TRUE = {
    "box_offline": View.box_is_offline,
    "out_of_service": View.is_out_of_service,
    "box_fault": View.box_withholds_its_offer,
    "no_car": View.is_empty,
    "card_refused": never,
    "ended": never,
    "not_started": never,
    "full": View.takes_nothing,
    "fallback": View.station_is_not_heard,
    "no_station": View.station_is_not_heard,
    "starting": View.nobody_may_be_raised,
    "offered": View.leaves_its_offer,
    "fastest": View.has_its_top_rate,
    "takes_less": View.has_left_power_unused,
    "equal_share": View.is_on_equal_share,
    "resting": View.rests,
    "measuring": View.is_unmeasured,
    "no_room": View.has_no_room_alone,
    "grid_operator": View.operator_holds_it_back,
    "cheaper_later": View.may_pay_less_later,
    "building": View.building_has_the_power,
    "imbalance": View.imbalance_holds_it_back,
    "reserved": View.power_is_reserved,
    "waiting": View.others_have_the_power,
    "sharing": View.has_a_limit_above_it,
    "met": View.is_held_back,
    "overdue": View.is_held_back,
    "adjusting": View.awaits_a_slow_reading,
}
