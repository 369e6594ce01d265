"""Saves each bay's charge as it goes, and takes it up again after a restart."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.lease import Holding
from bitcharge.ev_client.state.store import Record, Store

SAVE_S = 10.0
SAVES_PER_LEASE = 5
# Without a wallbox to say so, a later start is taken to be another charge.
SAME_CHARGE_S = 3600.0


class Remembering(Protocol):
    """A charger that has a memory of its own."""

    def memo(self) -> Record: ...

    def recall(self, memo: Record, holding: Holding, until_s: float, now_s: float) -> None:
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
        self.ev, self.name = ev, bay.name if bay else ""
        self._place = bay.description if bay else ""
        self._charger, self._preferences = charger, preferences
        self._gap: _Gap | None = None

    def record(self, now_s: float) -> Record:
        ev, charger = self.ev, self._charger
        record: Record = {"charger": charger.memo()} if charger else {}
        if not (ev.state.plugged and (charger or not ev.leaving)):
            return record
        charge = ev.demand.bidder.charge
        zero_wh = self._gap.zero_wh if self._gap else None
        if not self._gap and charger and (register_wh := charger.register_wh(now_s)) is not None:
            zero_wh = register_wh - 1000 * charge.delivered_kwh
        return record | {
            "unix_s": ev.demand.clock_s(now_s),
            "charge": charge._asdict(),
            "claim": ev.demand.claim,
            "draw_w": ev.state.draw_w,
            "zero_wh": zero_wh,
            "place": self._place,
            "lease": (*ev.holding, ev.lease.until_s, ev.lease.length_ms),
        }

    def resume(self, record: Record, complete: bool, now_s: float) -> None:
        ev, charger, clock_s = self.ev, self._charger, self.ev.demand.clock_s(now_s)
        if ("charger" in record) != (charger is not None):
            return
        away_s = max(0.0, clock_s - record.get("unix_s", -math.inf))
        *held, until_s, length_ms = record.get("lease", (-math.inf, 0))
        holding = Holding()
        if complete and now_s < until_s and record["place"] == self._place:
            holding = Holding(*held)
        else:
            until_s = -math.inf
        if charger:
            # The lease may have been renewed since it was saved.
            charger.recall(record["charger"], holding, until_s + SAVE_S, now_s)
        if "charge" not in record or (charger is None and away_s > SAME_CHARGE_S):
            return
        charge, fresh = Charge(**record["charge"]), self._preferences.new_charge(clock_s)
        if charge.source != Source.STATED and _amount(charge) != _amount(fresh):
            # The flags give another need than they did.
            charge = charge._replace(
                source=fresh.source, energy_kwh=fresh.energy_kwh, depart_s=fresh.depart_s
            )
        if record["zero_wh"] is not None:
            self._gap = _Gap(
                record["zero_wh"], charge.delivered_kwh, now_s - away_s, charge.arrived_s
            )
        drawn_kwh = record["draw_w"] * min(away_s, length_ms / 1000) / 3.6e6
        charge = charge._replace(delivered_kwh=charge.delivered_kwh + drawn_kwh)
        ev.resume(Bidder(self._preferences, clock_s, charge), holding, until_s, length_ms, now_s)
        ev.demand.claim = record.get("claim", "")

    def recount(self, now_s: float) -> None:
        """Once the box's meter has been read, it tells what the car took while we were away."""
        gap, demand = self._gap, self.ev.demand
        if gap and demand.bidder.charge.arrived_s != gap.arrived_s:
            self._gap = None
        elif (
            gap and self._charger and (register_wh := self._charger.register_wh(now_s)) is not None
        ):
            self._gap, metered_kwh = None, (register_wh - gap.zero_wh) / 1000
            most_kwh = 2 * self._preferences.chosen.max_rate_kw * (now_s - gap.since_s + 60) / 3600
            # A meter that has been reset or replaced says nothing.
            if abs(metered_kwh - gap.delivered_kwh) <= most_kwh and metered_kwh >= 0:
                demand.bidder.recount(metered_kwh)


class _Gap(NamedTuple):
    """A time in which the energy was not counted."""

    zero_wh: float
    """What the box's meter would have read before the car took anything."""
    delivered_kwh: float
    since_s: float
    arrived_s: float


class Keeper:
    """A watcher of all the bays of a process."""

    def __init__(self, store: Store, bays: Sequence[KeptBay], now_s: float) -> None:
        self._store, self._bays = store, bays
        for bay in bays:
            if bay.name in store.found:
                bay.resume(store.found[bay.name], store.complete, now_s)
        self._seen: dict[str, tuple[object, ...]] = {}
        self._save(bays, now_s)

    def see(self, now_s: float) -> None:
        """The next process gives back what this one held, so it must never think that was more."""
        if changed := [bay for bay in self._bays if _gist(bay.ev) != self._seen[bay.name]]:
            self._save(changed, now_s)

    def tick(self, now_s: float) -> None:
        for bay in self._bays:
            bay.recount(now_s)
        lease_s = max(bay.ev.lease.length_ms for bay in self._bays) / 1000 or math.inf
        if now_s >= self._saved_s + min(SAVE_S, lease_s / SAVES_PER_LEASE):
            self._save(self._bays, now_s)

    def _save(self, bays: Sequence[KeptBay], now_s: float) -> None:
        gists = {bay.name: _gist(bay.ev) for bay in bays}
        left = any(gist[0] != self._seen.get(name, (None,))[0] for name, gist in gists.items())
        self._seen |= gists
        self._store.write({bay.name: bay.record(now_s) for bay in bays}, now_s, erases=left)
        if len(bays) == len(self._bays):
            self._saved_s = now_s


def _amount(charge: Charge) -> tuple[int, float]:
    return charge.source, charge.energy_kwh


def _gist(ev: Ev) -> tuple[object, ...]:
    """What is saved the moment that it changes: the car, its need, and what it holds."""
    car, demand = (ev.state.plugged, ev.state.car), ev.demand
    return car, demand.bidder.need, demand.claim, ev.holding, ev.leaving
