"""Turns one connector's grants into orders, and what is known of it into a charger's state."""

import math

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.protocol.charger import ChargerState, Pins
from bitcharge.ev_client.wallbox.connector.car import Car, exceeds
from bitcharge.ev_client.wallbox.connector.fallback import Fallback
from bitcharge.ev_client.wallbox.connector.offers import CLOCK_MARGIN_S, Offers, Order
from bitcharge.ev_client.wallbox.connector.pacing import Pacing, order_end_s
from bitcharge.ev_client.wallbox.connector.presence import (
    BOX_WITHHOLDS,
    CAR_DECLINES,
    OUT_OF_ORDER,
    Presence,
)
from bitcharge.ev_client.wallbox.connector.readings import Reading
from bitcharge.ev_client.wallbox.connector.starter import Starter
from bitcharge.ev_client.wallbox.settings import Rating

# A box that takes no order gives up its share, and asks again after this many times the patience.
REFUSAL_CYCLE = 10
# Time alone changes the state slowly, and an old one only holds power for a little longer.
STATE_LASTS_S = 0.45


class Control:
    def __init__(self, rating: Rating, notices: Notices) -> None:
        self.rating = rating
        self.notices = notices
        self.tail_s = rating.follow_s + CLOCK_MARGIN_S
        self.presence = Presence()
        self.offers = Offers(rating)
        self.pacing = Pacing(rating.follow_s)
        self.car, self.starter = Car(rating), Starter(rating)
        self.fallback = Fallback(rating.fallback_amps > 0)
        self.online = False
        self.lost = True
        """Whether the box is offline, does not answer, or is back but not yet under control."""
        self.forgets = False
        """Whether the box has been seen to charge without a limit after a reboot."""
        self.has_hold: bool | None = None
        """Whether the box has accepted a zero that applies without us. None until it is asked."""
        self.held_since_s = math.inf
        self.lasting = False
        """Whether the last order was written so that it outlasts its transaction."""
        self.lease_s = 0.0
        self._grant_w, self._until_s = 0, -math.inf
        self._grant_pins: int | None = None
        self._nothing = self._share = Order(0, rating.phases, rating.phases, math.inf)
        self._steps_w = {pins: rating.steps_w(pins) for pins in range(1, rating.phases + 1)}
        self._car_key = (0, False)
        self._cut_since_s: float | None = None
        self._faulty = self._asleep = False
        self._state, self._state_ends_s = ChargerState(False, 0, 0), -math.inf

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        if until_s != self._until_s:
            self.lease_s = until_s - now_s
        if (grant_w, phases) != (self._grant_w, self._grant_pins) or self._until_s <= now_s:
            self._state_ends_s = -math.inf
        self._grant_w, self._until_s, self._grant_pins = grant_w, until_s, phases

    def changed(self) -> None:
        """Call after anything is learnt of the connector."""
        self._state_ends_s = -math.inf
        if (key := (self.presence.car, self.presence.plugged)) != self._car_key:
            self._car_key, self.car, self.starter = key, Car(self.rating), Starter(self.rating)

    def end_transaction(self) -> None:
        self.offers.end_transaction()
        self.pacing.reset()
        self.changed()

    def wanted(self, now_s: float, offset_s: float = 0.0) -> Order:
        """The order for the present grant, ending on a whole second of a clock `offset_s` ahead."""
        pins = self._grant_pins or self.car.counted_pins
        amps = self.rating.amps(self._grant_w, pins)
        end_s = order_end_s(self._until_s, self.lease_s, self.tail_s)
        if not amps or end_s <= now_s or pins < self.car.counted_pins or self.presence.barred:
            return self._nothing
        end_s = math.floor(end_s + offset_s) - offset_s
        return Order(amps, self.car.phases.stated(pins), pins, end_s)

    def advance(self, now_s: float) -> None:
        if now_s >= self._state_ends_s:
            self._state = self._assess(now_s)
            self._state_ends_s = now_s + min(STATE_LASTS_S, self.rating.follow_s / 4)

    @property
    def state(self) -> ChargerState:
        return self._state

    @property
    def has_started(self) -> bool:
        presence = self.presence
        is_ready = not presence.barred and presence.status not in OUT_OF_ORDER
        return is_ready and (presence.running or presence.paused)

    def plan_fallback(self, power_w: int, phases: int, silence_s: float) -> None:
        # A watt more undoes the rounding down of the bay's power.
        self.fallback.amps = min(self.rating.amps(power_w + 1, phases), self.rating.fallback_amps)
        self.fallback.silence_s = silence_s

    def note_hold(self, has_hold: bool, now_s: float) -> None:
        self.offers.doubt()
        self.has_hold = has_hold
        self.held_since_s = min(self.held_since_s, now_s)

    def is_start_due(self, now_s: float) -> bool:
        if not self.starter.is_due(self.presence, now_s):
            return False
        # A box that has ended a transaction at zero would only end the next one too.
        return self.wanted(now_s).amps > 0 or not self.presence.paused

    def start_asked(self, now_s: float) -> None:
        self.starter.asked(now_s)
        self.presence.resuming = self.presence.paused

    def _assess(self, now_s: float) -> ChargerState:
        presence = self.presence
        presence.advance(now_s)
        self.changed()
        car = self.car
        if presence.heard and not (self.lost or presence.running or presence.believe_s < math.inf):
            self.fallback.end()  # It went with its transaction.
        if self.fallback.is_loose(now_s):
            self.offers.fallback_until(now_s + STATE_LASTS_S)
        if presence.plugged:
            car.advance(self.offers.in_force(now_s), presence, now_s)
        if self.rating.by_pin:
            self.offers.widen(car.counted_pins, now_s)
        order = self.offers.in_force(now_s)
        held_w, draw_w = self._held_and_draw(order, now_s)
        stuck = self._stuck(order, now_s)
        stuck_w = max(car.overdraw_w, self._watts(stuck))
        # The grant counts even before it is passed on, since that may happen at any moment.
        grant_w = self._grant_w if now_s < self._until_s and presence.plugged else 0
        pins = self._pins(grant_w, draw_w, stuck, now_s) if self.rating.by_pin else None
        held_w = sum(pins.held_w) if pins else max(held_w, grant_w, stuck_w)
        stuck_w = sum(pins.stuck_w) if pins else stuck_w
        # Only a member of the fleet can have power reserved.
        plugged = presence.plugged or stuck_w > 0
        usable_w = self._usable_w(order, now_s)
        guessed = not self._is_read(now_s)
        return ChargerState(
            plugged=plugged,
            held_w=held_w,
            draw_w=draw_w,
            usable_w=usable_w,
            stuck_w=stuck_w,
            pins=pins,
            car=presence.car,
            guessed=guessed,
            need=car.need,
            steps_w=self._steps_w[car.counted_pins],
            probing=car.appetite.probing,
            rising=self._may_be_rising(now_s),
        )

    def _is_read(self, now_s: float) -> bool:
        """Whether the last reading still shows the draw, so that a site's meter may count on it."""
        reading = self.car.reading(now_s)
        if reading is None or not self.online or self.offers.is_outdated(reading.since_s, now_s):
            return False
        return self.car.is_measured(self.presence, now_s)

    def _standing_reading(self, now_s: float) -> Reading | None:
        """The last reading, unless the box has since said that nothing flows.

        Power that is worked out from energy goes on showing a stopped car for half a minute.
        """
        presence = self.presence
        has_stopped = presence.status == BOX_WITHHOLDS and not self.car.is_measured(presence, now_s)
        if not (self.online and presence.running) or has_stopped:
            return None
        return self.car.reading(now_s)

    def _may_be_rising(self, now_s: float) -> bool:
        reading = self.car.reading(now_s)
        return reading is None or self.offers.may_rise_after(reading.since_s)

    def _watts(self, order: Order) -> int:
        return self.rating.watts(order.amps, order.pins)

    @property
    def _unlimited(self) -> bool:
        return self.has_hold is False and not self.offers.has_order

    def _held_and_draw(self, order: Order | None, now_s: float) -> tuple[int, int]:
        presence = self.presence
        car = self.car
        if not presence.running:
            car.overdraw_w = car.overdraw_w if car.reading(now_s) else 0
            held_w = self.offers.allowed_w(now_s) if self.lasting else 0
            return held_w, car.draw_w(order, presence, now_s) if car.overdraw_w else 0
        found_running = (presence.started_s or -math.inf) <= self.held_since_s
        if self._unlimited:
            self.offers.unlimited(now_s)
        elif found_running and self.online and presence.status not in (BOX_WITHHOLDS, CAR_DECLINES):
            self.offers.unlimited(min(now_s, self.held_since_s))
        held_w = self.offers.allowed_w(now_s)
        draw_w = car.draw_w(order, presence, now_s)
        if exceeds(draw_w, held_w) and not car.overdraw_w:
            draw_w = held_w
        reading = self._standing_reading(now_s)
        if reading and exceeds(reading.power_w, held_w):
            # Time is up, but the meter has yet to show that the car has followed.
            held_w = math.ceil(reading.power_w)
        return held_w, draw_w

    def _pins(self, grant_w: int, draw_w: int, stuck: Order, now_s: float) -> Pins:
        rating, car, volts = self.rating, self.car, self.rating.voltage_v
        counts = self.presence.running or self.lasting
        allowed_a = self.offers.allowed_amps(now_s) if counts else [0] * rating.phases
        # An order from before the car was measured is no reason to hold the pins that it leaves.
        allowed_a = [amps * (pin < car.counted_pins) for pin, amps in enumerate(allowed_a)]
        reading = self._standing_reading(now_s)
        shown_a: tuple[float, ...] = (0.0,) * rating.phases
        if reading and (reading.lines_a or exceeds(reading.power_w, volts * sum(allowed_a))):
            shown_a = reading.most_a(rating)
        grant_pins = self._grant_pins or rating.phases
        held_w, stuck_w = [], []
        for pin, (allowed, shown) in enumerate(zip(allowed_a, shown_a, strict=True)):
            over_a = car.overdraw_a[pin] if car.overdraw_w else 0.0
            stuck_a = max(over_a, stuck.amps * (pin < stuck.pins), car.pins.leaks_a[pin])
            stuck_a = max(stuck_a, self.offers.fallback_amps(now_s))
            held_a = shown if exceeds(shown * volts, allowed * volts) else allowed
            stuck_w.append(int(stuck_a * volts))
            held_w.append(
                max(int(held_a * volts), stuck_w[-1], grant_w // grant_pins * (pin < grant_pins))
            )
        least_w, most_w = car.spread(draw_w, held_w)
        return Pins(car.pins.count, tuple(held_w), least_w, tuple(stuck_w), most_w)

    def _stuck(self, order: Order | None, now_s: float) -> Order:
        """What the box may be offering against our will."""
        wanted, stuck = self.wanted(now_s), self._nothing
        if order and self._is_uncut(order, wanted, now_s):
            stuck = order
        elif order is None:
            self._cut_since_s = None
        everything = self._nothing._replace(amps=self.rating.max_amps)
        if self._unlimited and self.presence.plugged:
            stuck = everything
        self._tell_fault(max(self.car.overdraw_w, self._watts(stuck)), wanted, now_s)
        if not self.lost:
            self._share = order or self._nothing
        elif self.forgets:
            return everything
        elif order:
            self._share = order
        elif self._share.load > stuck.load and self.presence.running and not self.rating.keeps_zero:
            # It may reboot and come up with no limit, which we would not hear of.
            return self._share
        return stuck

    def _is_uncut(self, order: Order, wanted: Order, now_s: float) -> bool:
        """Whether the order should have been lowered, and we cannot lower it."""
        if order.amps <= wanted.amps:
            self._cut_since_s = None
            return False
        if self._cut_since_s is None:
            self._cut_since_s = now_s
        overdue = now_s > self._cut_since_s + self.rating.follow_s
        return overdue or self.pacing.failures > 0 or not self.online

    def _tell_fault(self, stuck_w: int, wanted: Order, now_s: float) -> None:
        if stuck_w:
            self.notices.warn(
                now_s,
                "Wallbox fault: it should keep to %.2f kW but may be drawing %.2f kW. "
                "That stays reserved, and the other cars make room.",
                self._watts(wanted) / 1000,
                stuck_w / 1000,
            )
        elif self._faulty:
            self.notices.info(now_s, "The wallbox is within its limit again.")
        self._faulty = stuck_w > 0

    def _usable_w(self, order: Order | None, now_s: float) -> int | None:
        usable_w, before_w = self.car.usable_w(), self._state.usable_w
        fallback_w = self.rating.watts(self.offers.fallback_amps(now_s), self.car.counted_pins)
        if not self.presence.plugged:
            stuck = self._state.stuck_w or self.car.overdraw_w or self.forgets or fallback_w
            return 0 if stuck else None
        if self.car.appetite.asleep and not self._asleep:
            self.notices.warn(
                now_s,
                "The car has not woken after a pause. It is offered power again now and then. "
                "If it is not full, its driver should unlock it, or plug it in again.",
            )
        elif usable_w == 0 and before_w != 0:
            self.notices.info(now_s, "The car takes nothing, so its share goes back for now.")
        elif usable_w and before_w != 0 and usable_w < (before_w or math.inf):
            self.notices.info(
                now_s, "The car needs no more than %.2f kW. The rest goes back.", usable_w / 1000
            )
        self._asleep = self.car.appetite.asleep
        if self._takes_orders(now_s):
            return usable_w
        if self.rating.by_pin and order is None:
            # Its old share is reserved as stuck. A bid for that would be for all the bay's lines,
            # and could pause other cars for one that cannot be started.
            return fallback_w
        kept = order or (self._share if self.lost and not self.rating.keeps_zero else self._nothing)
        least_w = 0 if self.rating.by_pin or not kept.amps else self.rating.min_w
        return max(self._watts(kept), least_w, fallback_w)

    def _takes_orders(self, now_s: float) -> bool:
        presence, patience_s = self.presence, self.rating.patience_s
        # The car may have left while the box was away, and must not outbid those that are here.
        if self.lost and not presence.heard:
            return False
        if not self.online or presence.status in OUT_OF_ORDER or presence.barred:
            return False
        if not presence.running and (presence.paused or now_s > presence.status_s + patience_s):
            if not self.rating.remote_start:
                self.notices.warn(
                    now_s,
                    "A car is plugged in, but the wallbox %s. Show it a card, set it to start "
                    "by itself, or give ev-client --remote-start.",
                    "ended its session at a pause" if presence.paused else "has not started it",
                )
            return self.starter.is_trying(now_s)
        since_s = self.pacing.failing_since_s
        return since_s is None or (now_s - since_s) % (REFUSAL_CYCLE * patience_s) < patience_s
