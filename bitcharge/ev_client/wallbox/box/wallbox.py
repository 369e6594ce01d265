"""One wallbox: what it reports, sorted to its connectors, and the past told from the present."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from bitcharge.common.process.notices import Notices, quote
from bitcharge.ev_client.protocol.charger import ChargerState, Need, Pins
from bitcharge.ev_client.wallbox.box.clock import BoxClock
from bitcharge.ev_client.wallbox.box.profiles import Traits
from bitcharge.ev_client.wallbox.commands import WHOLE_BOX
from bitcharge.ev_client.wallbox.connector.appetite import Appetite
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.offers import TOLERANCE_S
from bitcharge.ev_client.wallbox.connector.presence import (
    BACKLOG_GAP_S,
    BOX_WITHHOLDS,
    CAR_DECLINES,
    CHARGING,
    PREPARING,
)
from bitcharge.ev_client.wallbox.events import Stamp, Values

OUR_CARD = "bitcharge"
MAX_SPARES = 8
MAX_TRANSACTION_ID = 2**31 - 1
LONGEST_TRANSACTION_S = 7 * 86_400
MAX_NEED_KWH = 300.0
NOTABLE_SKEW_S = 30.0
# A message that is older than this was stored while the box was offline.
STORED_S = 5.0
# How long after connecting a box may still be delivering old statuses.
BACKLOG_S = 120.0


class Wallbox:
    def __init__(
        self,
        bays: Mapping[int, Control],
        epoch_s: float,
        name: str = "",
        admits: Callable[[str], bool] = lambda card: True,
    ) -> None:
        """`bays` is by connector. `epoch_s` is the Unix time at which elapsed time was 0."""
        self.controls = dict(bays)
        self.spares: list[Control] = []
        """Connectors that are no bay. They get nothing, and what they take counts on the first."""
        self.first = bays[min(bays)]
        self.notices = Notices(name)
        self.clock = BoxClock(epoch_s)
        self.traits = Traits()
        self.connected_s = self.setup_s = math.inf
        self.queued = False
        """Whether the message in hand had been waiting for our answer to the one before."""
        self.unsure: set[int] = set()
        """The connectors whose status is to be asked for."""
        self.asked: dict[int, bool] = {}
        """Whether the box has agreed to say a connector's status, and has yet to."""
        self.names: dict[int, str] = {}
        """Each connector's transaction, where the box names them itself."""
        self._name, self.admits = name, admits
        self._last_id = 0
        self._rebooted = False
        self._metered: set[int] = set()
        self._status_stamps_s: dict[int, float] = {}
        self._starts: dict[int, Stamp] = {}

    @property
    def offset_s(self) -> float:
        """Turns elapsed time into the time to write in a profile."""
        return self.clock.readings_s[-self.traits.second_reading]

    def is_idle(self, now_s: float) -> bool:
        return not any(
            each.presence.running or each.offers.allowed_w(now_s) for each in self.controls.values()
        )

    def advance(self, number: int, now_s: float) -> None:
        control = self.controls[number]
        control.advance(now_s)
        if control is self.first:
            for spare in self.spares:
                spare.advance(now_s)

    def state(self, number: int) -> ChargerState:
        control = self.controls[number]
        state = control.state
        if control is self.first:
            for spare in self.spares:
                state = _with_spare(state, spare.state)
        return state

    def control(self, number: int, setup_s: float) -> Control | None:
        """That of a connector. One that is new to us gets its hold at `setup_s`."""
        if number > WHOLE_BOX and number not in self.controls and len(self.spares) < MAX_SPARES:
            notices = Notices(f"{self._name} connector {number}".strip())
            spare = self.controls[number] = Control(
                replace(self.first.rating, remote_start=False, fallback_amps=0), notices
            )
            spare.online = True
            self.spares.append(spare)
            self.setup_s = min(self.setup_s, setup_s)
        return self.controls.get(number)

    def connect(self, away_s: float, now_s: float) -> None:
        self.connected_s = now_s
        self._status_stamps_s.clear()
        for control in self.controls.values():
            control.online = True
            control.presence.reconnect(away_s)
            control.pacing.reset()

    def disconnect(self) -> None:
        for control in self.controls.values():
            control.online = False

    def replace_box(self, now_s: float) -> None:
        self.traits = Traits()
        self.boot("", now_s)

    def follow_wall_clock(self, epoch_s: float, now_s: float) -> None:
        if abs(epoch_s - self.clock.epoch_s) > 0.1 and self.is_idle(now_s):
            self.clock.epoch_s = epoch_s

    def plan_setup(self, at_s: float) -> None:
        self.setup_s = at_s

    def is_setup_due(self, now_s: float) -> bool:
        return now_s >= self.setup_s

    def begin_setup(self) -> None:
        self.setup_s = math.inf

    def note_queued(self, queued: bool) -> None:
        self.queued = queued

    def note_reach(self, lost: bool, changed: bool) -> None:
        for control in self.controls.values():
            if changed or lost != control.lost:
                control.lost, control.forgets = lost, self.traits.forgets
                control.changed()

    def confirm_holds(self) -> None:
        for number in self.traits.held & self.controls.keys():
            self.controls[number].has_hold = True

    def doubt_statuses(self) -> None:
        self.unsure.update(self.controls)

    def take_unsure(self) -> int | None:
        return self.unsure.pop() if self.unsure else None

    def status_promised(self, number: int, agreed: bool) -> None:
        self.asked[number] = agreed

    def name_transaction(self, number: int, name: str) -> None:
        self.names[number] = name

    def boot(self, model: str, now_s: float) -> None:
        """Nothing that was set before can be relied on."""
        before_s = self.offset_s
        if self.traits.model not in ("", model):
            self.traits = Traits()
        traits = self.traits
        traits.model = model
        self.clock.reset()
        self._shift(before_s, now_s)
        self._rebooted, self.setup_s = bool(traits.held), now_s
        traits.held, traits.is_read = set(), False
        for control in self.controls.values():
            control.has_hold, control.held_since_s = None, math.inf

    def time_to_tell(self, now_s: float) -> float:
        """A box may set its clock by this, which would move the end of its profiles."""
        clock = self.clock
        if not any(each.offers.allowed_w(now_s) for each in self.controls.values()):
            # Only if it does is a profile written by its old clock too long.
            if self.offset_s > clock.epoch_s and not self.traits.reading_proven:
                clock.reset()
            return now_s + clock.epoch_s
        guessing = clock.zone_s is None and not self.traits.reading_proven
        likeliest_s = min(clock.readings_s, key=lambda offset_s: abs(offset_s - clock.epoch_s))
        return now_s + (likeliest_s if guessing else self.offset_s)

    def status(self, number: int, status: str, stamp: Stamp | None, now_s: float) -> None:
        if (control := self.control(number, now_s)) is None:
            return
        presence, before = control.presence, control.presence.status
        if stamp:
            newest_s = self._status_stamps_s.get(number, -math.inf)
            older = stamp.unix_s < newest_s - TOLERANCE_S
            if older and now_s < self.connected_s + BACKLOG_S and not self.asked.pop(number, False):
                # It is of the past, unless the clock was set back: asking will tell.
                if status != before:
                    self.unsure.add(number)
                return
            self._status_stamps_s[number] = stamp.unix_s
            self.asked.pop(number, None)
            # A report of no change may carry the time at which the status began, long ago.
            if self.clock.is_current(stamp, now_s) or (presence.heard and status != before):
                self._observe(stamp, now_s, is_sample=False)
        was_running = presence.running
        presence.report(status, control.offers.withholds(now_s), now_s)
        control.changed()
        if was_running and not presence.running:
            control.end_transaction()
        elif status == CHARGING and before == CAR_DECLINES:
            control.car.appetite.began_drawing()
        elif status == BOX_WITHHOLDS and before == CAR_DECLINES:
            control.car.appetite.stopped_declining(now_s)

    def authorize(self, card: str, now_s: float) -> bool:
        asked = any(control.starter.tries for control in self.controls.values())
        if (asked and card.lower() == OUR_CARD) or self.admits(card):
            return True
        self.notices.warn(now_s, "Refused the card %s, which is not in --cards.", quote(card))
        return False

    def new_id(self, now_s: float) -> int:
        # Taken from the time, so that a restart does not hand out the same ids again.
        self._last_id = max(self._last_id + 1, int(now_s + self.clock.epoch_s) % MAX_TRANSACTION_ID)
        return self._last_id

    def start(
        self,
        number: int,
        new_id: int,
        admitted: bool,
        stamp: Stamp | None,
        now_s: float,
        found: bool = False,
        offline: bool = False,
    ) -> int:
        """Return the transaction's id: `new_id`, unless it is one that we know.

        One that is `found` began at some time before `stamp`.
        """
        if (control := self.control(number, now_s)) is None:
            return new_id
        control.presence.witnessed &= not offline
        if (known_id := control.presence.transaction_id) and stamp == self._starts.get(number, 0):
            return known_id  # It is sent again, because our answer was lost.
        presence = control.presence
        expected = presence.witnessed and presence.status == PREPARING
        stored = not expected and self.clock.moment_s(stamp, now_s) < now_s - STORED_S
        if stored:
            self.unsure.add(number)
        elif stamp:
            self._observe(stamp, now_s, is_sample=False)
        # A timestamp is cut to the second, and too early a start would make a profile too long.
        started_s = min(now_s, self.clock.moment_s(stamp, now_s) + 1)
        if stored and presence.confirmed and started_s < (presence.started_s or -math.inf):
            return new_id
        if stamp:
            self._starts[number] = stamp
        presence.start(new_id, started_s, stored, now_s)
        presence.barred, presence.fresh = not admitted, not (stored or found)
        presence.started_s = None if found else started_s
        control.end_transaction()
        control.starter.started(now_s)
        if presence.fresh:
            control.notices.info(now_s, "A car has started a charging session.")
        return new_id

    def admit(self, transaction_id: int, admitted: bool) -> None:
        """Its card has been judged only after it began."""
        for control in self.controls.values():
            if control.presence.transaction_id == transaction_id:
                control.presence.barred = not admitted
                control.car.appetite = Appetite(control.rating)
                control.changed()

    def need(
        self, number: int, energy_kwh: float | None, depart: Stamp | None, phases: int, now_s: float
    ) -> None:
        """The car has said what it still wants. Figures that no car can mean are left out."""
        if (control := self.control(number, now_s)) is None:
            return
        if not control.presence.plugged:
            self.status(number, PREPARING, None, now_s)
        car, depart_s = control.car, depart and depart.unix_s - self.clock.offset_s
        if car.phases.declared is None:
            control.offers.doubt()  # It waits for a profile, even one of zero.
        car.phases.declared = car.pins.declared = phases
        if energy_kwh is not None and 0 <= energy_kwh <= MAX_NEED_KWH:
            is_sane = depart_s is not None and 0 < depart_s - now_s < LONGEST_TRANSACTION_S
            car.need = Need(energy_kwh, depart_s if is_sane else None)
        control.changed()

    def stop(self, transaction_id: int, unplugged: bool, by_driver: bool, now_s: float) -> None:
        if (number := self._connector_of(transaction_id)) is None:
            self.unsure.update(self.controls)
            for control in self.controls.values():
                control.presence.maybe_over = True
            return
        control = self.controls[number]
        presence = control.presence
        if presence.running and presence.believe_s == math.inf:
            control.notices.info(now_s, "The charging session has ended.")
        withheld = presence.paused or (presence.running and control.offers.withholds(now_s))
        presence.stop(pause=withheld and not unplugged and presence.believe_s == math.inf)
        presence.barred |= by_driver and not withheld
        control.end_transaction()
        self.unsure.add(number)

    def _connector_of(self, transaction_id: int) -> int | None:
        presences = {number: control.presence for number, control in self.controls.items()}
        for number, each in presences.items():
            if transaction_id == (each.transaction_id or (not each.running and each.ended_id)) != 0:
                return number
        if transaction_id > 0:
            nameless = [
                n for n, each in presences.items() if each.running and not each.transaction_id
            ]
            return nameless[0] if len(presences) == 1 and nameless else None
        # One that began offline has no id on the box. Its stop follows its start.
        unconfirmed = [
            n for n, each in presences.items() if each.transaction_id and not each.confirmed
        ]
        return max(unconfirmed, key=lambda n: presences[n].transaction_id or 0, default=None)

    def samples(
        self,
        number: int,
        transaction_id: int | None,
        samples: Sequence[tuple[Stamp | None, Values]],
        now_s: float,
    ) -> None:
        if number == WHOLE_BOX:
            # The meter of the whole box will do for a single connector that has none of its own.
            if len(self.controls) > 1 or self._metered or not self.first.presence.running:
                return
            control: Control | None = self.first
        elif control := self.control(number, now_s):
            self._metered.add(number)
        if control is None or not samples or self._is_past(control, transaction_id, now_s):
            return
        # The last is the newest, and so says most about the clock.
        if (newest := samples[-1][0]) and control.presence.running:
            self._observe(newest, now_s, is_sample=True)
        control.changed()
        control.advance(now_s)
        for stamp, values in samples:
            believable = stamp and self.clock.is_believable(stamp, now_s)
            taken_s = self.clock.moment_s(stamp if believable else None, now_s)
            reading = control.car.meter.read(values, taken_s, control.car.phases.used)
            if now_s < self.connected_s + STORED_S:
                # It may have been stored, and its time cannot be told before the clock is known.
                control.car.meter.forget_base()
            if reading and taken_s >= self.connected_s - STORED_S:
                control.car.observe(reading, control.offers, self.traits.sample_interval_s, now_s)
                self.judge_hold(control, reading.power_w, reading.taken_s, now_s)

    def _is_past(self, control: Control, transaction_id: int | None, now_s: float) -> bool:
        presence = control.presence
        if presence.believe_s < math.inf and not presence.running:
            presence.believe_s = now_s + BACKLOG_GAP_S
            return True
        if transaction_id is None:
            return False
        if 0 < transaction_id <= MAX_TRANSACTION_ID:
            # One of our own ids is the time at which it began.
            age_s = now_s + self.clock.epoch_s - transaction_id - 1
            started_s = now_s - age_s if 0 <= age_s < LONGEST_TRANSACTION_S else None
            car = presence.car
            presence.mention(transaction_id, started_s, now_s)
            if presence.car != car:
                control.end_transaction()
            return transaction_id != presence.transaction_id
        return not presence.running

    def judge_hold(self, control: Control, power_w: float, taken_s: float, now_s: float) -> None:
        """A car that draws with no order shows that the hold does not hold."""
        traits = self.traits
        if power_w < control.rating.watts(3, 1) or control.offers.in_force(now_s):
            return
        just_booted = self._rebooted and taken_s < control.held_since_s + TOLERANCE_S
        if just_booted and not traits.forgets:
            traits.forgets = True
            self.notices.warn(
                now_s,
                "Wallbox fault: after a reboot it charged with no limit. From now on it is "
                "counted at its maximum while it is offline. Set a fallback of 0 A in the box.",
            )
        elif control.car.overdraw_w and traits.held and not traits.overriding:
            traits.overriding, traits.tidy, traits.hold, self.setup_s = True, False, None, now_s

    def _observe(self, stamp: Stamp, now_s: float, is_sample: bool) -> None:
        clock, before_s = self.clock, self.offset_s
        if not clock.is_believable(stamp, now_s):
            self.notices.warn(
                now_s, "The wallbox has the wrong date. Set it, or it may not charge."
            )
            return
        ahead_s = clock.most_ahead_s
        clock.observe(stamp, now_s, is_sample, self.queued)
        for control in self.controls.values():
            control.fallback.replace_by_s -= clock.most_ahead_s - ahead_s
        if self.offset_s != before_s:
            self._shift(before_s, now_s)
            if abs(clock.skew_s) > NOTABLE_SKEW_S:
                self.notices.info(
                    now_s,
                    "The wallbox's times are %+.0f s off. Profiles allow for it.",
                    clock.skew_s,
                )

    def _shift(self, before_s: float, now_s: float) -> None:
        for control in self.controls.values():
            control.offers.shift(before_s - self.offset_s, now_s)


def _with_spare(state: ChargerState, spare: ChargerState) -> ChargerState:
    if not spare.held_w:
        return state
    pins = state.pins
    if pins and spare.pins:
        # Its pins may be on other lines than the bay's.
        held_w, stuck_w = max(spare.pins.held_w), max(spare.pins.stuck_w)
        pins = Pins(
            pins.phases,
            tuple(each + held_w for each in pins.held_w),
            pins.draw_w,
            tuple(each + stuck_w for each in pins.stuck_w),
        )
    return replace(
        state,
        plugged=True,
        held_w=state.held_w + spare.held_w,
        # A request cannot be for both, so the bay's own car yields to one that cannot be stopped.
        usable_w=state.usable_w if state.plugged and not spare.stuck_w else 0,
        stuck_w=state.stuck_w + spare.stuck_w,
        pins=pins,
    )
