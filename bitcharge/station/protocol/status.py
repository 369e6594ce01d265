"""What the station can tell its operator: totals, and nothing about any one car."""

from dataclasses import dataclass
from enum import StrEnum

from bitcharge.common.site.wiring import CAPACITY, Limit
from bitcharge.station.protocol.states import State
from bitcharge.station.protocol.station import Station


class Phase(StrEnum):
    EMPTY = "empty"
    """No car is connected."""
    WAITING = "waiting"
    """Nobody is raised until leases that the station cannot account for have ended."""
    SEARCHING = "searching"
    SETTLED = "settled"
    EQUAL_SHARES = "equal_shares"
    """Too few cars to hide one among the others, so no reports are collected."""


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
    rounds: int
    incomplete_rounds: int
    rejected_messages: int
    faults: tuple[str, ...] = ()
    """What is wrong at present, in words for the operator."""


def drawn_w(station: Station, limit: Limit = CAPACITY) -> int | None:
    """How much of a limit the connected cars draw. None while some of them send no reports."""
    books = station.ledger.books
    return round(limit.used_w(books.drawn[limit.circuit])) if _is_reported(station, limit) else None


def granted_w(station: Station, limit: Limit = CAPACITY) -> int | None:
    """How much of it the grants take, with what is reserved for lost cars."""
    grants = station.ledger.books.reported_grants
    return round(limit.used_w(grants[limit.circuit])) if _is_reported(station, limit) else None


def _is_reported(station: Station, limit: Limit) -> bool:
    return all(
        station.ledger.accounts[circuit].basis.total
        for circuit in station.fleet.seatings
        if limit.circuit in station.site.paths[circuit]
    )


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


def status_of(station: Station, now_s: float) -> Status:
    failed = ("the reports do not add up: an EV is faulty, so nobody can be raised",)
    return Status(
        phase=_phase(station, now_s),
        capacity_w=station.site.most_w(station.ledger.stated),
        granted_w=granted_w(station),
        draw_w=drawn_w(station),
        gamma=max(station.allocator.steering.prices.values(), default=0.0),
        evs=sum(len(seating.keys) for seating in station.fleet.seatings.values()),
        lost_evs=station.ledger.lost_evs,
        rounds=station.allocator.step,
        incomplete_rounds=station.counts["incomplete rounds"],
        rejected_messages=station.counts["rejected messages"],
        faults=failed if station.state is State.FAULTY else (),
    )
