"""Plays a plan on the real station, EVs, wallbox logic, meter logic and store, and records it."""

import math
import random
import tempfile
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path

from bitcharge.common.site.wiring import Site
from bitcharge.common.tariff import Tariff
from bitcharge.ev_client.protocol.reason import reason_of
from bitcharge.ev_client.state.store import PROOF_NAME
from bitcharge.station.limits.tariff.feed import Reading
from tests.whole_site.back_end import BackEnd
from tests.whole_site.billing import BillingLink, warnings_kept_in
from tests.whole_site.build import build_site
from tests.whole_site.clients import EPOCH_S, Link
from tests.whole_site.pace import BUSY_S, Pace
from tests.whole_site.plan import LINES, OF_A_BOX, OF_THE_STATION, QUARTER_S, Kind, Metering
from tests.whole_site.record import Kept, Moment, Record, Socket

# Where there is a disk in memory, the stores do not wait for a real one.
MEMORY_DISK = Path("/dev/shm")


def play(plan, timeline=None):
    """A `timeline` is told of each event and of each change at the sockets."""
    with tempfile.TemporaryDirectory(dir=MEMORY_DISK if MEMORY_DISK.is_dir() else None) as folder:
        player = Player(plan, Path(folder), timeline)
        try:
            with warnings_kept_in(player.record.warnings):
                player.play()
        finally:
            player.close()
    return player.record


class Player:
    def __init__(self, plan, folder, timeline=None):
        self.plan = plan
        self.record = Record(plan)
        self.site, self._clients, self._boxes = build_site(plan, folder)
        self._folder = folder
        self._timeline = timeline
        self._noise = random.Random(plan.seed)
        self._pace = Pace(plan, self.site)
        self._places = {bay.name: place for place, bay in enumerate(plan.bays)}
        self._connectors = [
            self._boxes[bay.box.name].box.connectors[bay.connector] for bay in plan.bays
        ]
        self._cars = [None] * len(plan.bays)
        self._in_service = [bay.name not in plan.out_of_service for bay in plan.bays]
        self._circuits = plan.circuits
        self._under_way = {}
        """The mishaps that have begun and not ended, by their place in the record."""
        self._back_end = BackEnd(plan.billing.habits, self.record.books, lambda: self.now_s)
        for box in plan.billed_boxes:
            self._bill(box.name)
        self.record.sessions = {name: each.box.sessions for name, each in self._boxes.items()}
        self._events = deque(sorted(self._timetable(), key=lambda event: event[0]))
        # A plan's time 0 is a full hour of the drivers' clocks, as the oracle assumes.
        self._zero_s = self.site.now_s = (
            3600 * math.ceil((self.site.now_s + EPOCH_S) / 3600) - EPOCH_S
        )
        if timeline:
            timeline.clock = lambda: self.now_s
        self._arrange_market()
        self.site.start_station(first_run=True)
        self.site.after_step = self._observe
        self.site.tap = lambda data, to_station: self.record.wire.append((self.now_s, data))

    @property
    def now_s(self):
        return self.site.now_s - self._zero_s

    def play(self):
        self._arrange()
        self._step(1.0)
        while self.now_s < self.plan.end_s:
            while self._events and self._events[0][0] <= self.now_s:
                self._events.popleft()[1]()
                self._pace.note_change()
            event_s = self._events[0][0] if self._events else self.plan.end_s
            sockets = self.record.moments[-1].sockets
            starts_s = (each.start_s for each in self.plan.mishaps if each.start_s > self.now_s)
            mishap_s = min(starts_s, default=math.inf)
            times_s = (event_s - self.now_s, mishap_s - self.now_s)
            self._step(self._pace.next_step_s(sockets, self._under_way.values(), *times_s))
        self._note_kept_sessions()

    def _note_kept_sessions(self):
        for bay in self.plan.bays:
            box = self._boxes[bay.box.name]
            if box.client.archive and not box.box.unanswered:
                name = "" if self.plan.is_one_total else bay.name
                own = [each for each in box.client.archive.sessions() if each.bay == name]
                self.record.kept[bay.name] = [
                    Kept(each.energy_wh, each.is_estimate) for each in own
                ]

    def close(self):
        for client in self._clients.values():
            if client.evs:
                client.kill()

    def _bill(self, name):
        served = self._boxes[name]
        served.billing = BillingLink(self._back_end, name)
        served.box.boots_when_asked = True

    def _tell(self, text):
        if self._timeline:
            self._timeline.tell(text)

    def _timetable(self):
        for number, visit in enumerate(self.plan.visits):
            yield visit.start_s, partial(self._arrive, number, visit)
            yield visit.end_s, partial(self._leave, visit)
            if visit.need:
                yield visit.need.at_s, partial(self._state_need, visit)
        for place, mishap in enumerate(self.plan.mishaps):
            yield mishap.start_s, partial(self._begin, place, mishap)
            yield mishap.end_s, partial(self._end, place)
        for spell in self.plan.billing.spells:
            yield spell.start_s, partial(self._begin_trouble, spell.trouble)
            yield spell.end_s, partial(self._end_trouble, spell.trouble)

    def _step(self, step_s):
        site = self.site
        site.building_amps = self._building_amps()
        # A reading is a step old already, which after a long step is lag enough.
        site.meter_lag_s = self.plan.meter_lag_s if step_s <= BUSY_S else 0.0
        site.step(step_s)

    def _observe(self):
        sockets = tuple(map(_socket, self._connectors, self._cars, self._in_service))
        moments = self.record.moments
        if self._timeline and (not moments or sockets != moments[-1].sockets):
            self._tell(_describe(self.plan.bays, sockets))
        building_amps = tuple(self.site.building_amps.values())
        reasons = tuple(map(self._reason, self.plan.bays))
        if self._timeline and (not moments or reasons != moments[-1].reasons):
            self._tell("| because " + ", ".join(map(str, reasons)))
        billed = (box.name for box in self.plan.billed_boxes)
        unanswered = tuple(name for name in billed if self._boxes[name].box.unanswered)
        moment = Moment(self.now_s, sockets, self._circuits, building_amps, reasons, unanswered)
        moments.append(moment._replace(dimmed_kw=min(self._sizes({Kind.DIMMED}), default=None)))

    def _reason(self, bay):
        box = self._boxes[bay.box.name]
        if not box.is_served:
            return None
        return reason_of(box.evs[bay.connector - 1], self.site.now_s).value

    # The cars.

    def _arrive(self, number, visit):
        self._tell(f"a car comes to {visit.bay}: {visit.habits}")
        place = self._places[visit.bay]
        vars(self._connectors[place].habits).update(visit.habits)
        self._connectors[place].plug_in(self.site.now_s)
        self._cars[place] = number

    def _leave(self, visit):
        self._tell(f"the car leaves {visit.bay}")
        place = self._places[visit.bay]
        self._connectors[place].unplug(self.site.now_s)
        self._cars[place] = None

    def _state_need(self, visit):
        place = self._places[visit.bay]
        bay = self.plan.bays[place]
        box = self._boxes[bay.box.name]
        # Otherwise the driver's page does not answer, or says that no car is there.
        if box.is_served and (ev := box.evs[bay.connector - 1]).plugged:
            self._tell(f"the driver at {visit.bay} states {visit.need}")
            depart_s = ev.demand.clock_s(self.site.now_s) + 3600 * visit.need.within_h
            ev.demand.set_claim("a phone")
            ev.demand.state_need(visit.need.energy_kwh, depart_s)
            self.record.statements.append((self.now_s, place))

    # The mishaps.

    def _begin(self, place, mishap):
        self._tell(str(mishap))
        self._under_way[place] = replace(mishap, start_s=self.now_s, end_s=math.inf)
        self.record.mishaps.append(self._under_way[place])
        self._arrange()
        for name, box in self._boxes.items():
            if mishap.kind is Kind.POWER_CUT or (mishap.kind, mishap.target) == (
                Kind.BOX_REBOOT,
                name,
            ):
                box.reboot()
        if mishap.kind is Kind.POWER_CUT:
            # The computers boot anew, after which a store cannot vouch for its last writes.
            for proof in self._folder.glob(f"*/{PROOF_NAME}"):
                proof.unlink()

    def _end(self, place):
        mishap = self._under_way.pop(place)
        self._tell(f"over: {mishap}")
        mishaps = self.record.mishaps
        mishaps[mishaps.index(mishap)] = replace(mishap, end_s=self.now_s)
        self._arrange()

    def _begin_trouble(self, trouble):
        self._tell(trouble.value)
        self._back_end.begin(trouble)

    def _end_trouble(self, trouble):
        self._tell(f"over: {trouble.value}")
        self._back_end.end(trouble)

    def _sizes(self, kinds, target=""):
        """Of the mishaps of these kinds that are under way. Empty if there is none."""
        under_way = self._under_way.values()
        return [each.size for each in under_way if each.kind in kinds and each.target == target]

    def _arrange(self):
        """Put every part into the state that the mishaps under way call for."""
        site = self.site
        if self._sizes(OF_THE_STATION):
            site.station = None
        elif site.station is None:
            site.start_station()
        is_meter_lost = bool(self._sizes({Kind.METER_LOST}))
        site.meter_says = (lambda reading: None) if is_meter_lost else str
        self._arrange_limits()
        self._arrange_market()
        for name, box in self._boxes.items():
            box.reachable = not self._sizes(OF_A_BOX, name)
        for name, client in self._clients.items():
            self._arrange_client(name, client)

    def _arrange_market(self):
        site = self.site
        site.grid_says = "on" if self._sizes({Kind.DIMMED}) else "off"
        if self._sizes({Kind.TARIFF_LOST}):
            site.reading = Reading(problem="it is gone")
        elif prices := self.plan.prices:
            zero_s = round(self._zero_s + EPOCH_S)
            times_s = tuple(zero_s + QUARTER_S * at for at in range(len(prices)))
            site.reading = Reading(Tariff("the prices", times_s, prices))

    def _arrange_client(self, name, client):
        is_dead = self._sizes({Kind.CRASH}, name) or self._sizes({Kind.POWER_CUT})
        if is_dead and client.evs:
            client.kill()
        elif not is_dead and not client.evs:
            client.start()
        client.frozen = bool(self._sizes({Kind.FREEZE}, name))
        client.link = Link(
            up=not self._sizes({Kind.LINK_DOWN, Kind.LINK_ONE_WAY}, name),
            down=not self._sizes({Kind.LINK_DOWN}, name),
            delay_s=max(self._sizes({Kind.LINK_SLOW}, name), default=0.0),
            loss=max(self._sizes({Kind.LINK_LOSSY}, name), default=0.0),
        )
        for box in client.boxes:
            if box.linked and not box.reachable:
                box.disconnect()
            elif box.reachable and box.is_served and not box.linked:
                box.connect()

    def _arrange_limits(self):
        site = self.site
        self._circuits = tuple(map(self._as_it_stands, self.plan.circuits))
        if self.plan.is_one_total:
            site.limit_kw = self._circuits[0].kw
            return
        edited = {
            each.name: replace(site.wiring.circuits[each.name], amps=(each.amps,) * len(LINES))
            for each in self._circuits
        }
        site.limits = dict(Site(site.wiring.voltage_v, edited).limits)

    def _as_it_stands(self, circuit):
        share = min(self._sizes({Kind.LOWER_LIMIT}, circuit.name), default=1)
        if circuit.amps is None:
            return replace(circuit, kw=round(share * circuit.kw, 2))
        return replace(circuit, amps=round(share * circuit.amps, 1))

    def _building_amps(self):
        amps = dict(zip(LINES, self.plan.building_amps, strict=True))
        for mishap in self._under_way.values():
            if mishap.kind is Kind.BUILDING_STEP:
                amps |= {line: amps[line] + mishap.size for line in mishap.lines}
            elif mishap.kind is Kind.SUN:
                amps = {line: amps[line] - mishap.size for line in LINES}
            elif mishap.kind is Kind.BUILDING_NOISE:
                noise = [self._noise.uniform(0, mishap.size) for _ in LINES]
                if self.plan.metering is Metering.TOTAL:
                    noise = noise[:1] * len(LINES)
                amps = {line: amps[line] + more for line, more in zip(LINES, noise, strict=True)}
        return amps


def _socket(connector, number, is_in_service):
    car = connector.car
    if car is None:
        return Socket()
    most_amps = car.wanted_amps if is_in_service else 0.0
    return Socket(number, car.phases, most_amps > 0, connector.offered_amps, car.amps, most_amps)


def _describe(bays, sockets):
    """Such as `B0 3x16/16`: the pins, and the amps drawn and offered."""
    texts = [
        f"{each.pins}x{each.drawn_amps:.3g}/{each.offered_amps:g}" if each.pins else "-"
        for each in sockets
    ]
    return "| " + "".join(f"{bay.name} {text:<10}" for bay, text in zip(bays, texts, strict=True))
