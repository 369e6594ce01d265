"""Turns one connector's grants into orders, and what is known of it into a charger's state.

News of the connector comes in through methods, `advance` lets time pass, and `state` only tells.
"""

import math

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.protocol.charger import ChargerState, Hindrance, Need, Pins
from bitcharge.ev_client.wallbox.connector.car import Car
from bitcharge.ev_client.wallbox.connector.fallback import Fallback
from bitcharge.ev_client.wallbox.connector.grant import Grant
from bitcharge.ev_client.wallbox.connector.hold import Hold, HoldState, Reach
from bitcharge.ev_client.wallbox.connector.load import ConnectorLoad, Parts
from bitcharge.ev_client.wallbox.connector.offers import CLOCK_MARGIN_S, Offers, Order, endless
from bitcharge.ev_client.wallbox.connector.pacing import Pacing, order_end_s
from bitcharge.ev_client.wallbox.connector.presence import Presence
from bitcharge.ev_client.wallbox.connector.remarks import Remarks
from bitcharge.ev_client.wallbox.connector.status import OUT_OF_ORDER, SUSPENDED, Status
from bitcharge.ev_client.wallbox.connector.stuck import StuckOffer
from bitcharge.ev_client.wallbox.connector.transaction import Origin
from bitcharge.ev_client.wallbox.events import StopReason
from bitcharge.ev_client.wallbox.settings import Rating

# A box that takes no order gives up its share, and asks again after this many times the patience.
REFUSAL_CYCLE = 10
# Time alone changes the state slowly, and an old one only holds power for a little longer.
STATE_LASTS_S = 0.45


class Control:
    def __init__(self, rating: Rating, notices: Notices) -> None:
        self.rating = rating
        self.notices = notices
        self.grant = Grant()
        self.presence = Presence()
        self.car = Car(rating)
        self.offers = Offers(rating)
        self.pacing = Pacing(rating.follow_s)
        self.fallback = Fallback(rating.fallback_amps > 0)
        self.hold = Hold()
        self.reach = Reach.OFFLINE
        self.state = ChargerState(plugged=False, held_w=0, draw_w=0)
        """How things stood at the last `advance`."""
        self._state_ends_s = -math.inf
        self._stuck = StuckOffer(rating, self.hold)
        self._remarks = Remarks(notices)
        self._car_key = (self.presence.car, self.presence.plugged)
        self._ends_at_a_switch = False
        """Whether the box has ended a transaction on being told fewer phases."""

    @property
    def tail_s(self) -> float:
        """How long the car may go on drawing after an order ends."""
        return self.rating.follow_s + CLOCK_MARGIN_S

    @property
    def online(self) -> bool:
        return self.reach is not Reach.OFFLINE

    @property
    def lasting(self) -> bool:
        """Whether the last order outlasts its transaction."""
        return self.hold.lasting

    @property
    def has_hold(self) -> bool | None:
        """None until the box has been asked."""
        if self.hold.state is HoldState.UNASKED:
            return None
        return self.hold.state is HoldState.TAKEN

    # What the EV wants.

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        if not self.grant.is_mere_renewal(grant_w, phases, now_s):
            self._state_ends_s = -math.inf
        self.grant.update(grant_w, until_s, phases, now_s)

    def plan_fallback(self, power_w: int, phases: int, silence_s: float) -> None:
        # A watt more undoes the rounding down of the bay's power.
        amps = self.rating.amps(power_w + 1, phases)
        self.fallback.plan(min(amps, self.rating.fallback_amps), silence_s)

    def wanted(self, now_s: float, offset_s: float = 0.0) -> Order:
        """The order for the present grant, ending on a whole second of a clock `offset_s` ahead."""
        grant = self.grant
        pins = grant.pins or self.car.counted_pins
        amps = 0 if now_s < grant.used_elsewhere_until_s else self.rating.amps(grant.power_w, pins)
        end_s = order_end_s(grant.until_s, grant.lease_s, self.tail_s)
        if not amps or end_s <= now_s or pins < self.car.counted_pins or self.presence.barred:
            return endless(0, self.rating)
        end_s = math.floor(end_s + offset_s) - offset_s
        return Order(amps, self.car.phases.stated(pins), pins, end_s)

    def is_start_due(self, now_s: float) -> bool:
        if not self.car.starter.is_due(self.presence, now_s):
            return False
        # A box that has ended a transaction at zero would only end the next one too.
        return self.wanted(now_s).amps > 0 or not self.presence.paused

    def start_asked(self, now_s: float) -> None:
        self.car.starter.asked(now_s)
        self.presence.restart_asked()

    # What the box reports.

    def connect(self, away_s: float) -> None:
        if not self.online:
            self.reach = Reach.UNRESPONSIVE
        self.presence.reconnect(away_s)
        self.pacing.reset()
        if self.car.starved_by_box:
            # The offer that the box seemed to withhold may never have reached it.
            self.car.reset_appetite()

    def set_reach(self, reach: Reach) -> None:
        self.reach = reach
        self.changed()

    def note_hold(self, has_hold: bool, now_s: float) -> None:
        self.offers.doubt()
        self.hold.answered(has_hold, now_s)

    def report(self, status: Status, now_s: float) -> None:
        was_running = self.presence.running
        declined = self.presence.status is Status.CAR_DECLINES
        self.presence.report(status, self.offers.withholds(now_s), now_s)
        self.changed()
        if was_running and not self.presence.running:
            self._forget_orders()
        elif declined and status is Status.CHARGING:
            self.car.appetite.began_drawing()
        elif declined and status is Status.BOX_WITHHOLDS:
            self.car.appetite.stopped_declining(now_s)

    def start(
        self,
        transaction_id: int,
        started_s: float | None,
        origin: Origin,
        bar: Hindrance | None,
        now_s: float,
    ) -> None:
        self.presence.start(transaction_id, started_s, origin, now_s)
        self.presence.set_bar(bar)
        self._forget_orders()
        self.car.starter.started(now_s)
        if bar is None:
            self.car.note_card(admitted=True)
        if origin is Origin.FRESH:
            self.notices.info(now_s, "A car has started a charging session.")

    def mention(self, transaction_id: int, started_s: float | None, now_s: float) -> None:
        car_before = self.presence.car
        self.presence.mention(transaction_id, started_s, now_s)
        if self.presence.car != car_before:
            self._forget_orders()

    def admit(self, admitted: bool) -> None:
        """The card has been judged after the transaction began."""
        self.presence.set_bar(None if admitted else Hindrance.CARD_REFUSED)
        # That the car took nothing while it was barred says nothing of what it wants.
        self.car.reset_appetite()
        self.changed()

    def note_card(self, admitted: bool) -> None:
        """A card has been judged while the car waits for one."""
        self.car.note_card(admitted)
        self.changed()

    def start_over(self) -> None:
        """Our orders had no effect, so that the car took nothing says nothing of what it wants."""
        self.offers.doubt()
        self.car.reset_appetite()
        self.changed()

    def declare(self, phases: int, need: Need | None) -> None:
        """The car has spoken for itself."""
        if self.car.phases.declared is None:
            self.offers.doubt()  # It waits for a profile, even one of zero.
        self.car.phases.declare(phases)
        if need:
            self.car.state_need(need)
        self.changed()

    def stop(self, reason: StopReason, now_s: float) -> None:
        presence = self.presence
        if presence.running and not presence.in_backlog:
            self.notices.info(now_s, "The charging session has ended.")
        withheld = presence.paused or (presence.running and self.offers.withholds(now_s))
        is_still_there = reason is not StopReason.UNPLUGGED and not presence.in_backlog
        if reason is StopReason.OTHER and presence.heard and not withheld:
            self._note_end_by_box(now_s)
        presence.stop(pause=withheld and is_still_there)
        if reason is StopReason.DRIVER and not withheld and not presence.barred:
            presence.set_bar(Hindrance.ENDED)
        self._forget_orders()

    def _note_end_by_box(self, now_s: float) -> None:
        phases = self.car.phases
        # The end may come right behind the answer to an order, before any `advance`.
        phases.offered(self.offers.in_force(now_s), now_s)
        if phases.is_switching(now_s):
            # The car comes back as a new one, so its own record of this would be lost.
            self._ends_at_a_switch = True

    def _forget_orders(self) -> None:
        """An order belongs to one transaction, so it is gone when that ends or another starts."""
        self.offers.end_transaction()
        self.pacing.reset()
        self.changed()

    def changed(self) -> None:
        """Call after anything is learnt of the connector."""
        self._state_ends_s = -math.inf
        car_key = (self.presence.car, self.presence.plugged)
        if car_key != self._car_key:
            self._car_key = car_key
            self.car = Car(self.rating)
            if self._ends_at_a_switch:
                self.car.phases.stop_stating()

    # What time does.

    def advance(self, now_s: float) -> None:
        if now_s < self._state_ends_s:
            return
        self.presence.advance(now_s)
        self.changed()
        self._advance_fallback(now_s)
        self._advance_car(now_s)
        self._count_time_without_limit(now_s)
        self._advance_stuck(now_s)
        self._remark(now_s)
        self.state = self._assess(now_s)
        self._state_ends_s = now_s + min(STATE_LASTS_S, self.rating.follow_s / 4)

    def _advance_fallback(self, now_s: float) -> None:
        presence = self.presence
        is_known = presence.heard and self.reach is Reach.IN_CONTROL
        if is_known and not (presence.running or presence.in_backlog):
            self.fallback.end()  # It went with its transaction.
        if self.fallback.is_loose(now_s):
            self.offers.fallback_until(now_s + STATE_LASTS_S)

    def _advance_car(self, now_s: float) -> None:
        if self.presence.plugged:
            self.car.advance(self.offers.in_force(now_s), self.presence, now_s)
        self.car.widen(self.offers, now_s)
        if not self.presence.running:
            self.car.expire_overdraw(now_s)

    @property
    def _is_unlimited(self) -> bool:
        return self.hold.state is HoldState.REFUSED and not self.offers.has_order

    def _count_time_without_limit(self, now_s: float) -> None:
        presence = self.presence
        if not presence.running:
            return
        began_before_hold = (presence.transaction.started_s or -math.inf) <= self.hold.since_s
        if self._is_unlimited:
            self.offers.unlimited(now_s)
        elif began_before_hold and self.online and presence.status not in SUSPENDED:
            self.offers.unlimited(min(now_s, self.hold.since_s))

    def _advance_stuck(self, now_s: float) -> None:
        order = self.offers.in_force(now_s)
        wanted = self.wanted(now_s)
        self._stuck.advance(order, wanted, self.reach, self.pacing.failures > 0, now_s)
        if self._is_unlimited and self.presence.plugged:
            self._stuck.note_unlimited()
        stuck_w = max(self.car.overdraw_w, self._watts(self._stuck.by_fault))
        self._remarks.on_fault(stuck_w, self._watts(wanted), now_s)

    def _remark(self, now_s: float) -> None:
        if not self.presence.plugged:
            return
        car = self.car
        self._remarks.on_appetite(car.usable_w(), self.state.usable_w, car.appetite.asleep, now_s)
        if car.phases.pins.has_hidden_current:
            self._remarks.on_hidden_current(self.rating.neutral, now_s)
        waits_in_vain = self._obstacle() is None and self._awaits_start(now_s)
        if waits_in_vain and not self.rating.remote_start:
            self._remarks.on_no_start(self.presence.paused, now_s)

    # How things stand. Nothing below changes anything.

    def _assess(self, now_s: float) -> ChargerState:
        presence = self.presence
        car = self.car
        load = ConnectorLoad(presence, self.offers, car, self.online, self.lasting, now_s)
        order = self.offers.in_force(now_s)
        stuck = self._stuck.reserve(order, self.reach, presence.running)
        parts = load.parts(self.grant, stuck)
        draw_w = load.draw_w()
        return ChargerState(
            # Only a member of the fleet can have power reserved.
            plugged=presence.plugged or any(parts.stuck_w),
            held_w=sum(parts.held_w),
            draw_w=draw_w,
            usable_w=self._usable_w(order, now_s),
            stuck_w=sum(parts.stuck_w),
            pins=self._pins(parts, draw_w) if self.rating.by_pin else None,
            car=presence.car,
            guessed=not load.is_read(),
            need=car.need,
            steps_w=self.rating.steps_w(car.counted_pins),
            probing=car.appetite.probing,
            rising=load.may_be_rising(),
            hindrance=self._hindrance(now_s),
            withheld_since_s=presence.withheld_since_s if self.online and not draw_w else math.inf,
        )

    def _pins(self, parts: Parts, draw_w: int) -> Pins:
        least_w, most_w = self.car.spread(draw_w, parts.held_w)
        return Pins(self.car.phases.pins.count, parts.held_w, least_w, parts.stuck_w, most_w)

    def _watts(self, order: Order) -> int:
        return self.rating.watts(order.amps, order.pins)

    def _usable_w(self, order: Order | None, now_s: float) -> int | None:
        car = self.car
        fallback_w = self.rating.watts(self.offers.fallback_amps(now_s), car.counted_pins)
        if not self.presence.plugged:
            # The bay may be in the fleet only for what is stuck, and then asks for nothing.
            may_be_stuck = self.state.stuck_w or car.overdraw or self.hold.forgotten_at_boot
            return 0 if may_be_stuck or fallback_w else None
        if self._takes_orders(now_s):
            return car.usable_w()
        if self.rating.by_pin and order is None:
            # Its old share is reserved as stuck. A bid for that would be for all the bay's lines,
            # and could pause other cars for one that cannot be started.
            return fallback_w
        kept = order or self._stuck.kept_share(self.reach)
        least_w = car.gauge.least_share_w if kept.amps else 0
        return max(self._watts(kept), least_w, fallback_w)

    def _takes_orders(self, now_s: float) -> bool:
        if self._obstacle():
            return False
        if self._awaits_start(now_s):
            return self.car.starter.is_trying(now_s)
        if self.pacing.failing_since_s is None:
            return True
        patience_s = self.rating.patience_s
        return (now_s - self.pacing.failing_since_s) % (REFUSAL_CYCLE * patience_s) < patience_s

    def _obstacle(self) -> Hindrance | None:
        """What keeps any order from giving the car power."""
        presence = self.presence
        # The car may have left while the box was away, and must not outbid those that are here.
        just_back = self.reach is not Reach.IN_CONTROL and not presence.heard
        if just_back or not self.online:
            return Hindrance.BOX_OFFLINE
        if presence.status in OUT_OF_ORDER:
            return Hindrance.BOX_FAULT
        return presence.bar

    def _awaits_start(self, now_s: float) -> bool:
        """Whether the box has had the time to start a transaction by itself, and has not."""
        presence = self.presence
        if presence.running:
            return False
        return presence.paused or now_s > presence.status_s + self.rating.patience_s

    def _hindrance(self, now_s: float) -> Hindrance | None:
        hindrance = self._hindrance_by_box(now_s)
        if hindrance is Hindrance.NOT_STARTED and self.car.card_refused:
            return Hindrance.CARD_REFUSED
        return hindrance

    def _hindrance_by_box(self, now_s: float) -> Hindrance | None:
        presence = self.presence
        obstacle = Hindrance.BOX_OFFLINE if self.reach is Reach.SILENT else self._obstacle()
        if obstacle:
            return obstacle
        if presence.running:
            is_faulty = self.pacing.failures or self.car.starved_by_box
            return Hindrance.BOX_FAULT if is_faulty else None
        if not presence.plugged:
            return Hindrance.ENDED if presence.status is Status.FINISHING else None
        # We restart a paused car as soon as it is granted power, so the box is not what it lacks.
        will_restart = presence.paused and self.car.starter.is_trying(now_s)
        return None if will_restart else Hindrance.NOT_STARTED
