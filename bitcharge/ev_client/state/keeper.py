"""Saves each bay's charge as it goes, and takes it up again after a restart."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.lease import Holding
from bitcharge.ev_client.state.store import Record, Store
from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.stored.reader import BadRecord, read

logger = logging.getLogger("bitcharge")

SAVE_S = 10.0
SAVES_PER_LEASE = 5
# Without a wallbox to say so, a later start is taken to be another charge.
SAME_CHARGE_S = 3600.0


class Remembering(Protocol):
    """A charger that has a memory of its own."""

    def memo(self) -> schema.Box: ...

    def recall(self, memo: schema.Box, holding: Holding, until_s: float, now_s: float) -> None:
        """The box may be offering that grant until `until_s`, which is past if it is not known."""

    def register_wh(self, now_s: float) -> float | None:
        """Its energy meter, if that has been read lately."""


class KeptBay:
    def __init__(
        self,
        ev: Ev,
        charger: Remembering | None,
        preferences: Preferences,
    ) -> None:
        bay = ev.footprint.bay
        self.ev = ev
        self.name = bay.name if bay else ""
        self._place = bay.description if bay else ""
        self._charger = charger
        self._preferences = preferences
        self._gap: _Gap | None = None

    def record(self, now_s: float) -> Record:
        bay: schema.Bay = {"charger": self._charger.memo()} if self._charger else {}
        # Without a wallbox, an EV that is stopped on purpose has ended its charge.
        has_ended = self.ev.leaving and not self._charger
        if has_ended:
            return {**bay}
        if not self.ev.state.plugged:
            lease = self.ev.lease
            return {**bay, "empty_lease": schema.EmptyLease(lease.until_s, lease.length_ms)}
        return {**bay, **self._stay(now_s)}

    def _stay(self, now_s: float) -> schema.Stay:
        ev = self.ev
        charge = ev.demand.bidder.charge
        holding = ev.holding
        stay: schema.Stay = {
            "unix_s": ev.demand.clock_s(now_s),
            "charge": _stored_charge(charge),
            "claim": ev.demand.claim,
            "draw_w": ev.state.draw_w,
            "zero_wh": self._zero_wh(charge, now_s),
            "place": self._place,
            "lease": schema.Lease(
                run=holding.run,
                grant_w=holding.grant_w,
                phases=holding.phases,
                booked=holding.booked,
                until_s=ev.lease.until_s,
                length_ms=ev.lease.length_ms,
            ),
        }
        if ev.demand.bidder.when != self._preferences.when:
            stay["when"] = ev.demand.bidder.when
        return stay

    def _zero_wh(self, charge: Charge, now_s: float) -> float | None:
        if self._gap:
            return self._gap.zero_wh
        register_wh = self._charger.register_wh(now_s) if self._charger else None
        return None if register_wh is None else register_wh - 1000 * charge.delivered_kwh

    def resume(self, record: Record, complete: bool, now_s: float) -> None:
        """Take up as much of the record as can be read. The next save replaces it."""
        try:
            bay = read(schema.Bay, record)
        except BadRecord as problem:
            self._warn_set_aside("record", problem)
            return
        box = bay.get("charger")
        if (box is None) != (self._charger is None):
            self._warn_set_aside("record", f"it was saved {'with' if box else 'without'} a wallbox")
            return
        stay = self._readable_stay(record)
        holding = Holding()
        until_s = -math.inf
        if stay and complete and now_s < stay["lease"].until_s and stay["place"] == self._place:
            holding = _holding(stay["lease"])
            until_s = stay["lease"].until_s
        if self._charger and box:
            # The lease may have been renewed since it was saved.
            self._charger.recall(box, holding, until_s + SAVE_S, now_s)
        if stay:
            self._resume_stay(stay, holding, until_s, now_s)
        elif complete and (lease := bay.get("empty_lease")) and now_s < lease.until_s:
            # A join names a running lease. Were that only done with a car, it would give it away.
            self.ev.lease.resume(0, lease.until_s, lease.length_ms)

    def _readable_stay(self, record: Record) -> schema.Stay | None:
        if record.keys().isdisjoint(schema.Stay.__required_keys__):
            return None  # The bay was empty.
        try:
            return read(schema.Stay, record)
        except BadRecord as problem:
            self._warn_set_aside("charge", problem)
            return None

    def _warn_set_aside(self, part: str, problem: object) -> None:
        logger.warning(
            "The saved %s of %s cannot be used (%s), so it is set aside. "
            "A car there counts as a new one, and its driver has to state the need again.",
            part,
            f"bay {self.name}" if self.name else "this bay",
            problem,
        )

    def _resume_stay(
        self, stay: schema.Stay, holding: Holding, until_s: float, now_s: float
    ) -> None:
        clock_s = self.ev.demand.clock_s(now_s)
        away_s = max(0.0, clock_s - stay["unix_s"])
        if self._charger is None and away_s > SAME_CHARGE_S:
            return
        charge = _charge(stay["charge"])
        fresh = self._preferences.new_charge(clock_s)
        if charge.source != Source.STATED and _amount(charge) != _amount(fresh):
            # The flags give another need than they did.
            charge = charge._replace(
                source=fresh.source, energy_kwh=fresh.energy_kwh, depart_s=fresh.depart_s
            )
        if stay["zero_wh"] is not None:
            since_s = now_s - away_s
            self._gap = _Gap(stay["zero_wh"], charge.delivered_kwh, since_s, charge.arrived_s)
        length_ms = stay["lease"].length_ms
        drawn_kwh = stay["draw_w"] * min(away_s, length_ms / 1000) / 3.6e6
        charge = charge._replace(delivered_kwh=charge.delivered_kwh + drawn_kwh)
        bidder = Bidder(self._preferences, clock_s, charge)
        bidder.choose_when(stay.get("when", bidder.when))
        self.ev.resume(bidder, holding, until_s, length_ms, now_s)
        self.ev.demand.set_claim(stay.get("claim", ""))

    def recount(self, now_s: float) -> None:
        """Once the box's meter has been read, it tells what the car took while we were away."""
        gap = self._gap
        bidder = self.ev.demand.bidder
        if gap is None or bidder.charge.arrived_s != gap.arrived_s:
            self._gap = None
            return
        register_wh = self._charger.register_wh(now_s) if self._charger else None
        if register_wh is None:
            return
        self._gap = None
        metered_kwh = (register_wh - gap.zero_wh) / 1000
        most_kwh = 2 * self._preferences.full_rate_kw * (now_s - gap.since_s + 60) / 3600
        # A meter that has been reset or replaced says nothing.
        if abs(metered_kwh - gap.delivered_kwh) <= most_kwh and metered_kwh >= 0:
            bidder.recount(metered_kwh)


class _Gap(NamedTuple):
    """A time in which the energy was not counted."""

    zero_wh: float
    """What the box's meter would have read before the car took anything."""
    delivered_kwh: float
    since_s: float
    arrived_s: float


class Keeper:
    """A watcher of all the bays of a process."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._bays: list[KeptBay] = []
        self._found = dict(store.found)
        self._saved_s = -math.inf
        self._seen: dict[str, tuple[object, ...]] = {}
        self._saved_until_s: dict[str, float] = {}
        """When each bay's lease ends, by its record."""

    def add(
        self, ev: Ev, charger: Remembering | None, preferences: Preferences, now_s: float
    ) -> None:
        """Before the first save, the bay takes up what the last process has left of it."""
        bay = KeptBay(ev, charger, preferences)
        self._bays.append(bay)
        if bay.name in self._found:
            bay.resume(self._found[bay.name], self._store.complete, now_s)
        if self._seen:
            self._save([bay], now_s)

    def save_all(self, now_s: float) -> None:
        """The first time, this replaces all that the last process has left."""
        self._found = {}
        self._save(self._bays, now_s)

    def see(self, now_s: float) -> None:
        """The next process gives back what this one held, so it must never think that was more."""
        if changed := [bay for bay in self._bays if _gist(bay.ev) != self._seen[bay.name]]:
            self._save(changed, now_s)

    def tick(self, now_s: float) -> None:
        for bay in self._bays:
            bay.recount(now_s)
        lease_s = max(bay.ev.lease.length_ms for bay in self._bays) / 1000 or math.inf
        is_due = now_s >= self._saved_s + min(SAVE_S, lease_s / SAVES_PER_LEASE)
        if is_due or any(map(self._has_outrun_its_record, self._bays)):
            self.save_all(now_s)

    def _has_outrun_its_record(self, bay: KeptBay) -> bool:
        """The first renewal after a silence adds more to a lease than the next process expects."""
        return bay.ev.lease.until_s > self._saved_until_s[bay.name] + SAVE_S

    def _save(self, bays: Sequence[KeptBay], now_s: float) -> None:
        gists = {bay.name: _gist(bay.ev) for bay in bays}
        left = any(gist[0] != self._seen.get(name, (None,))[0] for name, gist in gists.items())
        self._seen |= gists
        self._saved_until_s |= {bay.name: bay.ev.lease.until_s for bay in bays}
        self._store.write({bay.name: bay.record(now_s) for bay in bays}, now_s, erases=left)
        if len(bays) == len(self._bays):
            self._saved_s = now_s


def _stored_charge(charge: Charge) -> schema.Charge:
    return {
        "arrived_s": charge.arrived_s,
        "since_s": charge.since_s,
        "source": charge.source,
        "energy_kwh": charge.energy_kwh,
        "depart_s": charge.depart_s,
        "delivered_kwh": charge.delivered_kwh,
        "on": charge.on,
        "stopped_s": charge.stopped_s,
        "rest_s": charge.rest_s,
        "stops": charge.stops,
    }


def _charge(stored: schema.Charge) -> Charge:
    return Charge(
        arrived_s=stored["arrived_s"],
        since_s=stored["since_s"],
        source=stored["source"],
        energy_kwh=stored["energy_kwh"],
        depart_s=stored["depart_s"],
        delivered_kwh=stored["delivered_kwh"],
        on=stored["on"],
        stopped_s=stored["stopped_s"],
        rest_s=stored["rest_s"],
        stops=stored["stops"],
    )


def _holding(lease: schema.Lease) -> Holding:
    return Holding(run=lease.run, grant_w=lease.grant_w, phases=lease.phases, booked=lease.booked)


def _amount(charge: Charge) -> tuple[int, float]:
    return charge.source, charge.energy_kwh


def _gist(ev: Ev) -> tuple[object, ...]:
    """What is saved the moment that it changes: the car, its need, and what it holds."""
    car = (ev.state.plugged, ev.state.car)
    bidder = ev.demand.bidder
    return car, bidder.need, bidder.when, ev.demand.claim, ev.holding, ev.leaving
