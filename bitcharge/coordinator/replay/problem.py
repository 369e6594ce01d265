"""A log cut into slots of the clock: what every way of sharing the limit is given and returns.

Power is in whole watts and energy in watt-slots (one watt for one slot). All sums are therefore
exact, and a schedule's rows add up to no more than the limit or a demand, just as they are printed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.process.flags import Flag, Group
from bitcharge.common.site.loads import LINES, PLAIN, TOTAL, UNEVEN
from bitcharge.common.site.wiring import ONE_TOTAL, WHOLE, Bay, Limits, Site
from bitcharge.coordinator.experiments.parking import Parking
from bitcharge.coordinator.experiments.supply import roots
from bitcharge.coordinator.replay.market import Market
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.bidding.need import SERVED_SHARE
from bitcharge.ev_client.bidding.preferences import Preferences, Promise, RuleChoice, UtilityChoice

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

DAY_S = 86_400
CARS = Group("The cars")
MONEY = Group("Prices")


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The numbers of each range, one range after the other."""
    shifts: Ints = np.repeat(starts - lengths.cumsum() + lengths, lengths)
    return shifts + np.arange(len(shifts))


@dataclass(frozen=True)
class Problem:
    slot_s: int
    start_s: Ints
    """Per slot, in Unix time. Slots with no car present are left out, so a gap costs nothing."""
    capacity_w: Ints
    """Per slot: the limit of all bays together."""
    arrival: Ints
    """Per session, in rising order: its first slot."""
    departure: Ints
    """Per session: the first slot in which the car is gone."""
    stay_s: Floats
    """Per session, as the log has it."""
    planned_s: Ints
    """Per session: the Unix time at which the car expects to leave."""
    planned_kwh: Floats
    """Per session: what the car expects to take."""
    source: Ints
    """Per session: the `Source` of those two."""
    demand_kwh: Floats
    """Per session: what it takes before it is full."""
    max_rate_w: int
    """Of any charger. A bay may give less."""
    min_rate_w: int = 0
    site: Site = ONE_TOTAL
    bays: Sequence[Bay] = ()
    """Per session, on a site with circuits."""
    car_phases: int = len(LINES)
    """A car uses this many of its bay's phases, or all if that has fewer."""
    generation_w: Ints | None = None
    """Per slot, where there are solar panels. `capacity_w` includes it."""
    sun_raises_roots: bool = False
    """Whether the root circuits are the site's connection, so that the sun comes on top of them."""
    market: Market | None = None
    silent_stay_h: Floats | None = None
    """Per session, with a default departure: how long that leaves a silent driver."""

    def repeated(self, capacities_w: Sequence[Ints]) -> "Problem":
        """This log over and over, days apart, and each time under the next of these capacities."""
        days = (self.start_s[-1] - self.start_s[0]) // DAY_S + 2
        shifts = dict.fromkeys(("start_s", "planned_s"), days * DAY_S)
        shifts |= dict.fromkeys(("arrival", "departure"), len(self.start_s))
        shifts |= dict.fromkeys(("stay_s", "planned_kwh", "source", "demand_kwh"), 0)
        times = np.arange(len(capacities_w))[:, None]
        columns = {name: (getattr(self, name) + by * times).ravel() for name, by in shifts.items()}
        for name in ("generation_w", "silent_stay_h"):
            if getattr(self, name) is not None:
                columns[name] = np.tile(getattr(self, name), len(times))
        bays = [*self.bays] * len(times)
        # The tariff has no prices for the later times.
        market = self.market if len(times) == 1 else None
        capacity_w = np.concatenate(capacities_w)
        return replace(self, capacity_w=capacity_w, bays=bays, market=market, **columns)

    @cached_property
    def solar_w(self) -> Ints:
        """Per slot."""
        return np.zeros_like(self.capacity_w) if self.generation_w is None else self.generation_w

    @cached_property
    def sun_shares(self) -> Floats:
        """For each of the site's limits: the share of the generation that comes on top of it.

        The panels feed all roots alike, and all lines of a root.
        """
        names = {root.name for root in roots(self.site)} if self.sun_raises_roots else set()
        limits = self.site.limits
        fed = [each for each in limits if each.circuit in names and each.part not in UNEVEN]
        shares = dict.fromkeys(limits, 0.0)
        for name in names:
            own = [limit for limit in fed if limit.circuit == name]
            lines = [limit for limit in own if limit.part != TOTAL and limits[limit]]
            shares |= {limit: 1 / len(names) for limit in own if limit.part == TOTAL}
            shares |= {limit: 1 / len(names) / len(lines) for limit in lines}
        return np.array([*shares.values()])

    def limits_w(self, slots: Ints) -> Ints:
        """A row for each of these slots, and a column for each of the site's limits."""
        sun_w = self.solar_w.take(slots, mode="clip")[:, None] * self.sun_shares
        return np.asarray(np.add(sun_w, [*self.site.limits.values()]), np.int64)

    def limits_in(self, slot: int) -> Limits:
        if not self.sun_raises_roots:
            return self.site.limits
        return dict(zip(self.site.limits, self.limits_w(np.array([slot]))[0].tolist(), strict=True))

    @cached_property
    def rate_w(self) -> Ints:
        """Per session: the most that its charger gives."""
        phases = self.car_phases
        bays_w = [bay.power_w(bay.max_amps, min(phases, bay.phases)) for bay in self.bays]
        return np.minimum(bays_w or np.full(len(self.arrival), self.max_rate_w), self.max_rate_w)

    @cached_property
    def parking(self) -> Parking:
        places = [(bay.circuit, bay.shape(self.car_phases)) for bay in self.bays]
        return Parking(self.site, places or [(WHOLE, PLAIN)] * len(self.arrival))

    @property
    def kwh_per_watt_slot(self) -> float:
        return self.slot_s / 3_600_000

    @cached_property
    def demand_watt_slots(self) -> Ints:
        # Rounded down, except for the error of binary fractions.
        return np.floor(self.demand_kwh / self.kwh_per_watt_slot + 1e-7).astype(np.int64)

    @cached_property
    def slots_at_full_rate(self) -> Ints:
        """Per session: for how long it charges if nothing holds it back."""
        slots: Ints = -(-self.demand_watt_slots // self.rate_w)
        return slots.clip(max=self.departure - self.arrival)

    @cached_property
    def charging_until(self) -> Ints:
        """Per session: the slot by which it and all before it are done, if none is held back."""
        return np.maximum.accumulate(self.arrival + self.slots_at_full_rate)

    def left_at_full_rate(self, sessions: Ints, slots: Ints) -> Ints:
        """The watt-slots that these still want at those slots, if nothing has held them back."""
        taken = (slots - self.arrival[sessions]) * self.rate_w[sessions]
        return self.demand_watt_slots[sessions] - taken

    @cached_property
    def next_change(self) -> Ints:
        """Per slot, and one past the last: the next in which a car arrives or the limit changes."""
        slots = len(self.start_s)
        changes = np.append(np.flatnonzero(np.diff(self.capacity_w)), slots) + 1
        ordered: Ints = np.sort(np.concatenate([self.arrival, changes]))
        return ordered[ordered.searchsorted(np.arange(slots + 1), "right")]

    def served(self, watt_slots: Ints | Floats) -> NDArray[np.bool_]:
        """Whether each session counts as fully served with this much energy."""
        enough = watt_slots * self.kwh_per_watt_slot >= SERVED_SHARE * self.demand_kwh
        return enough | (watt_slots >= self.demand_watt_slots)

    @property
    def most_cars(self) -> int:
        """How many are plugged in at the busiest moment."""
        gone = np.searchsorted(np.sort(self.departure), self.arrival, side="right")
        return int(np.max(np.arange(1, len(gone) + 1) - gone, initial=0))

    @property
    def out_of_reach(self) -> NDArray[np.bool_]:
        """The sessions that fall short even at the full rate for their whole stay."""
        return ~self.served((self.departure - self.arrival) * self.rate_w)


@dataclass(frozen=True)
class Schedule:
    """One entry for each session and slot with power, in the order of the slots."""

    session: NDArray[np.int32]
    slot: NDArray[np.int32]
    power_w: NDArray[np.int32]


@dataclass(frozen=True)
class Policy:
    """How the cars bid."""

    goal: Annotated[
        str,
        Flag(CARS, "--goal drivers|energy", "Serve the most drivers (default), or the most kWh."),
    ] = "drivers"
    seed: Annotated[int, Flag(CARS, "--seed N", "Of the cars' random choices. Default 0.")] = 0
    promise: Promise = field(default_factory=Promise)
    utility: UtilityChoice = field(default_factory=UtilityChoice)
    """If it has a kind, every car bids by it in place of its need."""
    rule: RuleChoice = field(default_factory=RuleChoice)
    when: Annotated[
        str,
        Flag(
            MONEY,
            "--when cheap|now",
            "Whether cars wait for cheap hours. Default cheap.",
            keyword=True,
        ),
    ] = "cheap"

    @property
    def bids_by_need(self) -> bool:
        return self.utility.kind is None

    @property
    def preferences(self) -> Preferences:
        return Preferences(
            goal=self.goal,
            promise=self.promise,
            utility=self.utility,
            rule=self.rule,
            when=self.when,
        )

    @property
    def remarks(self) -> list[str]:
        source = Source.DEFAULT if self.bids_by_need else None
        return replace(self.preferences, source=source).remarks
