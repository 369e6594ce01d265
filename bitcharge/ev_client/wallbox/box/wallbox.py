"""One wallbox: it sorts reports to their connectors, and sets old, stored ones aside.

The conversation calls a method here for each typed report. What to send is up to `Writer`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from bitcharge.common.process.notices import Notices, quote
from bitcharge.ev_client.protocol.charger import ChargerState, Hindrance, Need
from bitcharge.ev_client.wallbox.box.clock import BoxClock
from bitcharge.ev_client.wallbox.box.connectors import Connectors, with_other_load
from bitcharge.ev_client.wallbox.box.displaced import DisplacedOrders
from bitcharge.ev_client.wallbox.box.ids import (
    LONGEST_TRANSACTION_S,
    MAX_TRANSACTION_ID,
    TransactionIds,
    connector_of,
    start_of,
)
from bitcharge.ev_client.wallbox.box.profiles import Traits
from bitcharge.ev_client.wallbox.box.statuses import StatusInquiry
from bitcharge.ev_client.wallbox.box.timekeeper import Timekeeper
from bitcharge.ev_client.wallbox.commands import OUR_CARD, WHOLE_BOX
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.hold import Reach
from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S
from bitcharge.ev_client.wallbox.connector.status import Status
from bitcharge.ev_client.wallbox.connector.transaction import Origin
from bitcharge.ev_client.wallbox.events import Sample, Stamp, StopReason
from bitcharge.ev_client.wallbox.logbook.book import Logbook

MAX_NEED_KWH = 300.0
# A message that is older than this was stored while the box was offline.
STORED_S = 5.0
# Less than this on one phase may be the box itself, or a car's electronics.
CHARGING_AMPS = 3


class RefusedCard(NamedTuple):
    card: str
    at_s: float


class Wallbox:
    def __init__(
        self,
        bays: Mapping[int, Control],
        epoch_s: float,
        name: str = "",
        admits: Callable[[str], bool] = lambda card: True,
    ) -> None:
        """`bays` is by connector. `epoch_s` is the Unix time at which elapsed time was 0."""
        self.admits = admits
        self.notices = Notices(name)
        self.clock = BoxClock(epoch_s)
        self.traits = Traits()
        self.logbook = Logbook(self.clock, self.notices)
        self.refused_card: RefusedCard | None = None
        """The last one."""
        self.connected_s = math.inf
        self._connectors = Connectors(bays, name)
        self.time = Timekeeper(self.clock, self._connectors, self.notices)
        self._displaced = DisplacedOrders(bays, self.notices)
        self._statuses = StatusInquiry()
        self._ids = TransactionIds()
        self._setup_s = math.inf
        self._had_hold_before_boot = False
        self._meters_connectors = False
        """Whether it has sent meter values for a connector, and not just for the whole box."""

    @property
    def controls(self) -> Mapping[int, Control]:
        return self._connectors.by_number

    @property
    def first(self) -> Control:
        return self._connectors.first

    @property
    def spares(self) -> Sequence[Control]:
        return self._connectors.spares

    @property
    def names(self) -> Mapping[int, str]:
        return self._ids.names

    def advance(self, number: int, now_s: float) -> None:
        self._connectors.advance(number, now_s)
        self._displaced.advance(now_s)

    def state(self, number: int) -> ChargerState:
        state = self._connectors.state(number)
        for reserve in self._displaced.reserves(number):
            state = with_other_load(state, reserve)
        return state

    def find_or_add_control(self, number: int, setup_s: float) -> Control | None:
        """That of a connector. One that is new to us is added, and gets its hold at `setup_s`."""
        if self._connectors.can_add(number):
            self._connectors.add_spare(number)
            self._setup_s = min(self._setup_s, setup_s)
        return self.controls.get(number)

    def add_bay(self, number: int, control: Control, now_s: float) -> None:
        """The connector may have been a spare. It is then found anew, as after a restart."""
        self._connectors.add_bay(number, control)
        self._displaced.add_bay(number, control)
        if self.first.online:
            control.connect(away_s=0.0)
            self.plan_setup(now_s)

    # The link, and setting the box up.

    def connect(self, away_s: float, now_s: float) -> None:
        self.connected_s = now_s
        self._displaced.connect(now_s)
        self._statuses.connect(now_s)
        self.time.note_backlog()
        for control in self._connectors:
            control.connect(away_s)

    def disconnect(self) -> None:
        for control in self._connectors:
            control.set_reach(Reach.OFFLINE)

    def note_reach(self, if_online: Reach, changed: bool) -> None:
        """`changed` is whether anything was said."""
        for control in self._connectors:
            reach = if_online if control.online else Reach.OFFLINE
            if changed or reach is not control.reach:
                control.hold.note_forgetfulness(self.traits.forgets)
                control.set_reach(reach)

    def suspect_other_box(self, now_s: float) -> None:
        """The box that speaks from now on may not be the one that holds our orders."""
        self._displaced.suspect_other_box(now_s)

    def replace_box(self, now_s: float) -> None:
        """A box with another id has taken this one's place."""
        self.traits = Traits()
        self.clock.forget_guess()
        self.boot("", now_s)

    def boot(self, model: str, now_s: float) -> None:
        """Nothing that was set before can be relied on."""
        is_other_model = self.traits.model not in ("", model)
        if is_other_model:
            self.traits = Traits()
        self.time.boot(is_other_model, now_s)
        self.time.note_backlog()
        self._had_hold_before_boot = bool(self.traits.held)
        self.traits.boot(model)
        self.plan_setup(now_s)
        for control in self._connectors:
            control.hold.boot()

    def plan_setup(self, at_s: float) -> None:
        self._setup_s = at_s

    def is_setup_due(self, now_s: float) -> bool:
        return now_s >= self._setup_s

    def begin_setup(self) -> None:
        self._setup_s = math.inf

    def confirm_holds(self) -> None:
        for number in self.traits.held & self.controls.keys():
            self.controls[number].hold.confirm()

    def doubt_orders(self) -> None:
        """The box may have lost them, so each is sent again."""
        for control in self._connectors:
            control.offers.doubt()

    # Statuses.

    def status(self, number: int, status: Status, stamp: Stamp | None, now_s: float) -> None:
        control = self.find_or_add_control(number, now_s)
        if control is None:
            return
        is_change = status != control.presence.status
        if stamp and self._statuses.is_past(number, stamp, now_s):
            # Unless the clock was set back, which asking will show.
            if is_change:
                self._statuses.doubt([number])
            return
        if stamp:
            self._statuses.note_current(number, stamp)
            # A report of no change may carry the time at which the status began, long ago.
            if self.clock.is_current(stamp, now_s) or (control.presence.heard and is_change):
                self.time.observe(stamp, now_s)
            else:
                self.time.set_aside(stamp, now_s)
        control.report(status, now_s)

    def doubt_statuses(self) -> None:
        self._statuses.doubt(self.controls)

    def take_unsure(self) -> int | None:
        """A connector whose status is to be asked for."""
        return self._statuses.take_unsure()

    def status_promised(self, number: int, agreed: bool) -> None:
        self._statuses.note_answer(number, agreed)

    # Transactions.

    @property
    def has_list_of_cards(self) -> bool:
        """Without one, even a charge with no card is admitted."""
        return not self.admits("")

    def authorize(self, card: str, now_s: float) -> bool:
        asked_to_start = any(control.car.starter.tries for control in self._connectors)
        if (asked_to_start and card.lower() == OUR_CARD) or self.admits(card):
            return True
        self.notices.warn(now_s, "Refused the card %s, which is not in --cards.", quote(card))
        self.note_refusal(card, now_s)
        return False

    def note_refusal(self, card: str, now_s: float) -> None:
        self.refused_card = RefusedCard(card, now_s)

    def note_card(self, admitted: bool) -> None:
        """A card was shown at no named connector. Whose it was is known if just one car waits."""
        waiting = [each for each in self._connectors if each.presence.awaits_card]
        if admitted or len(waiting) == 1:
            for control in waiting:
                control.note_card(admitted)

    def note_waiting_start(self, number: int, now_s: float) -> None:
        """The box has reported a start, which cannot be answered yet."""
        control = self.controls.get(number)
        if control and not control.presence.running:
            control.car.starter.postpone(now_s)

    def new_id(self, now_s: float) -> int:
        return self._ids.hand_out(now_s + self.clock.epoch_s)

    def name_transaction(self, number: int, name: str) -> None:
        self._ids.note_name(number, name)

    def start(
        self,
        number: int,
        new_id: int,
        admitted: bool,
        stamp: Stamp | None,
        now_s: float,
        found: bool = False,
        offline: bool = False,
        cardless: bool = False,
    ) -> int:
        """Return the transaction's id: `new_id`, unless it is one that we know.

        One that is `found` began at some time before `stamp`. `offline` is whether the box says
        that it stored the report, and `cardless` whether it began with no card shown.
        """
        control = self.find_or_add_control(number, now_s)
        if control is None:
            return new_id
        presence = control.presence
        if offline:
            presence.note_gap()
        if presence.transaction_id and self._ids.is_repeated(number, stamp):
            return presence.transaction_id
        origin = Origin.EARLIER if found else Origin.FRESH
        if not presence.expects_start and self.clock.moment_s(stamp, now_s) < now_s - STORED_S:
            origin = Origin.STORED
            self._statuses.doubt([number])
        if stamp and origin is Origin.STORED:
            self.time.set_aside(stamp, now_s)
        elif stamp:
            self.time.observe(stamp, now_s)
        # A timestamp is cut to the second, and too early a start would make a profile too long.
        started_s = min(now_s, self.clock.moment_s(stamp, now_s) + 1)
        if origin is Origin.STORED and presence.transaction.is_newer_than(started_s):
            return new_id
        if stamp:
            self._ids.note_start(number, stamp)
        refusal = Hindrance.NOT_STARTED if cardless else Hindrance.CARD_REFUSED
        control.start(
            new_id, None if found else started_s, origin, None if admitted else refusal, now_s
        )
        self._displaced.advance(now_s)
        return new_id

    def admit(self, transaction_id: int, admitted: bool) -> None:
        """Its card has been judged only after it began."""
        for control in self._connectors:
            if control.presence.transaction_id == transaction_id:
                control.admit(admitted)

    def note_past_stop(self, number: int, transaction_id: int) -> None:
        """The stop has come of a transaction that its connector no longer has."""
        self._displaced.note_stop(number, transaction_id)

    def stop(self, transaction_id: int, reason: StopReason, now_s: float) -> None:
        number = connector_of(transaction_id, self.controls)
        for each, control in self.controls.items():
            # A box may end a transaction under an id that we never gave it.
            ended_id = control.presence.transaction_id if each == number else None
            self._displaced.note_stop(each, ended_id or transaction_id)
        if number is None:
            self.doubt_statuses()
            for control in self._connectors:
                control.presence.transaction.suspect_end()
        else:
            self.controls[number].stop(reason, now_s)
            self._statuses.doubt([number])

    def need(
        self, number: int, energy_kwh: float | None, depart: Stamp | None, phases: int, now_s: float
    ) -> None:
        """The car has said what it still wants."""
        control = self.find_or_add_control(number, now_s)
        if control is None:
            return
        if not control.presence.plugged:
            control.report(Status.PREPARING, now_s)
        control.declare(phases, self._sane_need(energy_kwh, depart, now_s))

    def _sane_need(
        self, energy_kwh: float | None, depart: Stamp | None, now_s: float
    ) -> Need | None:
        """Figures that no car can mean are left out."""
        if energy_kwh is None or not 0 <= energy_kwh <= MAX_NEED_KWH:
            return None
        if depart is None:
            return Need(energy_kwh, None)
        depart_s = depart.unix_s - self.clock.offset_s
        return Need(energy_kwh, depart_s if 0 < depart_s - now_s < LONGEST_TRANSACTION_S else None)

    # Meter values.

    def samples(
        self,
        number: int,
        transaction_id: int | None,
        samples: Sequence[Sample],
        now_s: float,
    ) -> None:
        if transaction_id is not None and transaction_id > 0:
            self._displaced.note_reading(number, transaction_id, now_s)
        control = self._metered_control(number, now_s)
        if control is None or not samples:
            return
        if not self._place_samples(control, transaction_id, now_s):
            return
        # The last is the newest, and so says most about the clock.
        newest_stamp = samples[-1].stamp
        if newest_stamp and control.presence.running:
            self.time.observe(newest_stamp, now_s, is_sample=True)
        control.changed()
        control.advance(now_s)
        for sample in samples:
            self._read(control, sample, now_s)

    def _metered_control(self, number: int, now_s: float) -> Control | None:
        if number == WHOLE_BOX:
            # The meter of the whole box will do for a single connector that has none of its own.
            will_do = len(self.controls) == 1 and not self._meters_connectors
            return self.first if will_do and self.first.presence.running else None
        control = self.find_or_add_control(number, now_s)
        if control:
            self._meters_connectors = True
        return control

    def _place_samples(self, control: Control, transaction_id: int | None, now_s: float) -> bool:
        """Take in the transaction that they name, and return whether they are of the present."""
        presence = control.presence
        if presence.in_backlog and not presence.running:
            presence.transaction.backlog_goes_on(now_s)
            return False
        if transaction_id is None:
            return True
        if not 0 < transaction_id <= MAX_TRANSACTION_ID:
            return presence.running
        control.mention(transaction_id, start_of(transaction_id, self.clock.epoch_s, now_s), now_s)
        return transaction_id == presence.transaction_id

    def _read(self, control: Control, sample: Sample, now_s: float) -> None:
        car = control.car
        stamp = sample.stamp
        is_believable = stamp is not None and self.clock.is_believable(stamp, now_s)
        taken_s = self.clock.moment_s(stamp, now_s) if is_believable else now_s
        reading = car.meter.read(sample.values, taken_s, car.phases.used)
        if now_s < self.connected_s + STORED_S:
            # It may have been stored, and its time cannot be told before the clock is known.
            car.meter.forget_base()
        if reading and taken_s >= self.connected_s - STORED_S:
            car.observe(reading, control.offers, self.traits.sample_interval_s, now_s)
            self.judge_hold(control, reading.power_w, reading.taken_s, now_s)

    def judge_hold(self, control: Control, power_w: float, taken_s: float, now_s: float) -> None:
        """A car that draws with no order shows that the box has lost the hold, or overrides it."""
        traits = self.traits
        if power_w < control.rating.watts(CHARGING_AMPS, 1) or control.offers.in_force(now_s):
            return
        before_setup = taken_s < control.hold.since_s + TOLERANCE_S
        if self._had_hold_before_boot and before_setup and not traits.forgets:
            traits.note_forgetful()
            self.notices.warn(
                now_s,
                "Wallbox fault: after a reboot it charged with no limit. From now on it is "
                "counted at its maximum while it is offline. Set a fallback of 0 A in the box.",
            )
        elif control.car.overdraw and traits.held and not traits.overriding:
            traits.note_hold_outranked()
            self.plan_setup(now_s)
