"""What the station can tell its operator: totals, and nothing about any one car."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from bitcharge.common.site.loads import TOTAL, UNEVEN, Load
from bitcharge.common.site.wiring import CAPACITY, Limit, Limits, Loads
from bitcharge.station.protocol.reserves import ReservedFor, Reserves
from bitcharge.station.protocol.states import State
from bitcharge.station.protocol.station import Station
from bitcharge.words import counted


class Phase(StrEnum):
    EMPTY = "empty"
    """No bay is connected."""
    WAITING = "waiting"
    """Nobody is raised until leases that the station cannot account for have ended."""
    SEARCHING = "searching"
    SETTLED = "settled"
    EQUAL_SHARES = "equal_shares"
    """Too few cars to hide one among the others, so no reports are collected."""


class Use(NamedTuple):
    """How many watts of a limit the cars take. None while some of them send no reports."""

    draw_w: int | None
    granted_w: int | None
    """With what is reserved for lost cars."""
    unmetered_w: int = 0
    """What may be flowing that `draw_w` lacks, as to a lost bay or a box that is offline.

    Without reports, it is all that is booked.
    """
    waiting_s: float = 0.0
    """For how long cars that the station has not heard from may still hold leases."""
    spare_phases_w: int = 0
    """Of a total's `unmetered_w`, what flows only if unmeasured cars use all their phases."""
    reserved_w: int = 0
    """Of `granted_w` and of `unmetered_w`, what is for bays outside the rosters."""
    across_w: int = 0
    """Of `draw_w`, the part at a right angle to the voltage, from cars between two lines."""


UseOf = Callable[[Limit], Use]


class GridStatus(NamedTuple):
    """What the grid operator asks for."""

    limit_w: int | None = None
    """On what the cars import. None while they are not dimmed."""
    surplus_w: int = 0
    """What the site would export without the cars. It comes on top."""
    is_lost: bool = False
    """Whether they are dimmed because the operator's signal is lost."""
    is_lowest: bool = False
    """Whether this sets the limit of all bays together."""


class TariffStatus(NamedTuple):
    description: str = ""
    """The unit and the range that were understood. Empty while no tariff has been read."""
    currency: str = ""
    start_unix_s: float = 0.0
    prices: tuple[float, ...] = ()
    """Of a kWh, for each published quarter of an hour from then. None while it is at fault."""
    surplus_w: int = 0
    """The solar power that waiting cars may take."""

    @property
    def price(self) -> float | None:
        return self.prices[0] if self.prices else None


class LimitStatus(NamedTuple):
    circuit: str
    part: str
    unit_w: float
    """The watts of one amp, or of one kW for a total."""
    rated_w: int | None
    """As the operator states it. None if only a meter needs this limit."""
    left_w: int
    """For the cars, beside the building."""
    granted_w: int | None
    draw_w: int | None
    binds: bool
    """Whether it holds some car back."""
    reserved_w: int = 0
    """See `Reserves`. Some of it may be part of `granted_w`."""

    @property
    def name(self) -> str:
        if self.part.startswith("uneven"):
            return f"{self.circuit} imbalance {self.part[-2:]}"
        return f"{self.circuit} {self.part}" if self.circuit else "the capacity"

    def amount(self, power_w: int) -> str:
        return f"{round(power_w / self.unit_w, 1):,.10g} {'kW' if self.part == TOTAL else 'A'}"


class Counters(NamedTuple):
    """What has happened since the station started. These only rise."""

    rounds: int
    incomplete_rounds: int
    rejected_messages: int


@dataclass(frozen=True)
class Status:
    phase: Phase
    capacity_w: int
    granted_w: int | None
    """The sum of the grants, with what is reserved for lost cars. None without reports."""
    draw_w: int | None
    """The sum of what the connected cars draw. None without reports."""
    gamma: float
    evs: int
    lost_evs: int
    """Cars that stopped answering and may still hold a lease."""
    counters: Counters
    faults: tuple[str, ...] = ()
    """What is wrong at present, in words for the operator."""
    following: bool = False
    """Whether raises wait for cars that have yet to follow a lowering."""
    limits: tuple[LimitStatus, ...] = ()
    parents: Mapping[str, str] = field(default_factory=dict)
    """Of each circuit, in the order of a printed tree."""
    reserves_w: Mapping[ReservedFor, int] = field(default_factory=dict)
    """Of the whole site, for each cause that has any."""
    hints: tuple[str, ...] = ()
    """What may not be as the operator meant it, though nothing has failed."""
    grid: GridStatus | None = None
    """None without `--grid-limit`."""
    tariff: TariffStatus | None = None
    """None without `--tariff`."""

    @property
    def reserved_w(self) -> int:
        return sum(self.reserves_w.values())

    @property
    def binding(self) -> list[str]:
        return [
            "the grid operator" if self.is_the_operator_s(each) else each.name
            for each in self.limits
            if each.binds
        ]

    @property
    def is_held_back_by_operator(self) -> bool:
        return any(each.binds and self.is_the_operator_s(each) for each in self.limits)

    def is_the_operator_s(self, limit: LimitStatus) -> bool:
        return not limit.circuit and self.grid is not None and self.grid.is_lowest


def use_of(station: Station, limit: Limit, now_s: float) -> Use:
    ledger, paths = station.ledger, station.site.paths
    books = ledger.books
    waiting_s = ledger.waiting_s(now_s)
    unreported = (name for name in station.fleet.seatings if not ledger.accounts[name].basis.total)
    if any(limit.circuit in paths[name] for name in unreported):
        booked = books.granted[limit.circuit]
        return Use(None, None, round(limit.used_w(booked)), waiting_s, _spare_phases_w(booked))

    def used_w(loads: Loads) -> int:
        return round(limit.used_w(loads[limit.circuit]))

    return Use(
        draw_w=used_w(books.drawn),
        granted_w=used_w(books.reported_grants),
        unmetered_w=used_w(books.unmetered),
        waiting_s=waiting_s,
        spare_phases_w=_spare_phases_w(books.unmetered[limit.circuit]),
        reserved_w=used_w(books.reserved),
        across_w=round(limit.across_w(books.drawn[limit.circuit])),
    )


def _spare_phases_w(unmetered: Load) -> int:
    """An unmeasured car is uneven on at least two lines, and one on a single line on just one."""
    if len(unmetered) < len(UNEVEN):
        return 0
    uneven_w = unmetered[-len(UNEVEN) :]
    return min(2 * (sum(uneven_w) - max(uneven_w)), 2 * unmetered[0] // 3)


def _phase(station: Station, now_s: float) -> Phase:
    seatings = station.fleet.seatings.values()
    if station.ledger.waiting_s(now_s):
        return Phase.WAITING
    if not seatings:
        return Phase.EMPTY
    if not any(seating.masked for seating in seatings):
        return Phase.EQUAL_SHARES
    return (
        Phase.SETTLED if station.allocator.settled and not station.cut.needed else Phase.SEARCHING
    )


def _faults(station: Station, awaits_meter: bool) -> Iterator[str]:
    site = station.site
    if station.state is State.FAULTY:
        yield "the reports do not add up: an EV is faulty, so nobody can be raised"
    if slow := len(station.fleet.slow):
        yield f"a slow link leaves {counted(slow, 'bay')} on an equal share; its own log says so"
    fallbacks = site.by_circuit(station.bookkeeper.fallbacks.loads)
    # Until a meter has been read, nobody knows what its limit leaves for the cars.
    if fallbacks and not awaits_meter:
        for limit in site.exceeded(station.ledger.limits, fallbacks)[:1]:
            yield f"the fallbacks of unheard bays exceed {limit}; lower their fallback_amps"


def _above_w(power_w: int | None, base_w: int) -> int | None:
    return max(0, power_w - base_w) if power_w else power_w


def status_of(
    station: Station, now_s: float, rated: Limits | None = None, awaits_meter: bool = False
) -> Status:
    """`rated` are the limits before any building's load was taken off."""
    site = station.site
    phase = _phase(station, now_s)
    prices = station.allocator.steering.prices
    rated = station.ledger.stated if rated is None else rated
    reserves = Reserves(site, station.ledger)
    # A price outlasts the cars that it was found for.
    is_priced = phase in (Phase.SEARCHING, Phase.SETTLED)
    limits = []
    for limit, most_w in station.ledger.limits.items():
        use = use_of(station, limit, now_s)
        left_w = max(0, station.ledger.stated[limit])
        # The ledger raises an imbalance limit by the least loaded line. People take that line off.
        lightest_w = most_w - left_w
        limits.append(
            LimitStatus(
                circuit=limit.circuit,
                part=limit.part,
                unit_w=1000 if limit.part == TOTAL else site.voltage_v,
                rated_w=rated.get(limit),
                left_w=left_w,
                granted_w=_above_w(use.granted_w, lightest_w),
                draw_w=_above_w(use.draw_w, lightest_w),
                binds=is_priced and prices.get(limit, 0.0) > 0,
                reserved_w=sum(reserves.on(limit).values()),
            )
        )
    total = use_of(station, CAPACITY, now_s)
    return Status(
        phase=phase,
        capacity_w=site.most_w(station.ledger.stated),
        granted_w=total.granted_w,
        draw_w=total.draw_w,
        gamma=max(prices.values(), default=0.0),
        evs=sum(len(seating.keys) for seating in station.fleet.seatings.values())
        + len(station.fleet.slow),
        lost_evs=station.ledger.lost_evs,
        counters=Counters(
            rounds=station.allocator.step,
            incomplete_rounds=station.incomplete_rounds,
            rejected_messages=station.reception.rejected_messages,
        ),
        faults=tuple(_faults(station, awaits_meter)),
        following=station.state is State.FOLLOWING,
        reserves_w=reserves.on(CAPACITY),
        limits=tuple(limits),
        parents={name: circuit.parent for name, circuit in site.circuits.items()},
    )
