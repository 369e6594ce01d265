"""From a log and the flags to a problem in slots, and what the user should know about it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bitcharge.common.site.loads import LINES
from bitcharge.common.site.wiring import WHOLE, Circuit
from bitcharge.common.tariff import Tariff
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.coordinator.experiments.supply import roots_kw
from bitcharge.coordinator.logs import (
    Log,
    Session,
    Steps,
    read_capacity,
    read_log,
    read_prices,
    read_solar,
)
from bitcharge.coordinator.logs.draws import grown
from bitcharge.coordinator.logs.prices import covering
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.market import Market
from bitcharge.coordinator.replay.problem import Ints, Problem, ranges
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.bidding.need import SERVED_SHARE
from bitcharge.tables.times import DAY_S, parse_stamp
from bitcharge.words import counted

MAX_SLOTS = 1_200_000
MAX_CAR_SLOTS = 12_000_000
"""Of all stays together. With 5-minute slots that is a million hours."""


@dataclass(frozen=True)
class Scenario:
    """Everything about a replay but the fixed limit, which `size` varies."""

    flags: Flags
    log: Log
    unlimited: Problem
    """Under the capacity tables alone, if there are any."""
    notices: tuple[str, ...]
    """What was assumed."""
    warnings: tuple[str, ...]
    """What makes the result misleading unless a flag is changed."""

    @classmethod
    def read(cls, flags: Flags) -> Self:
        return cls.of(flags, log_of(flags))

    @classmethod
    def of(cls, flags: Flags, log: Log) -> Self:
        options = flags.log_options
        problem = in_slots(log, flags)
        _check_bays(problem)
        notices = [*log.notices, *_origin_notices(log, flags), *_plan_notices(log, flags)]
        for path in flags.capacity_files:
            table = read_capacity(path, log, options)
            lowest_w = np.minimum(problem.capacity_w, _per_slot_w(table, problem))
            problem = replace(problem, capacity_w=lowest_w)
            notices += table.notices
        if flags.solar:
            solar = read_solar(flags.solar, log, options)
            problem = replace(problem, generation_w=_per_slot_w(solar, problem))
            notices += solar.notices
        warnings = [*log.warnings(), *_warnings(problem)]
        if flags.grow <= 1:
            warnings += _double_bookings(problem, log)
        if flags.tariff:
            tariff = read_prices(flags.tariff, log, options)
            whole = covering(tariff, problem.start_s[0], problem.start_s[-1] + problem.slot_s)
            market = Market.of(whole, flags.feed_in, problem.start_s, problem.slot_s)
            problem = replace(problem, market=market)
            notices += [tariff.describe(), *tariff.notices, *_waiting_notices(problem, flags)]
            warnings += _tariff_warnings(tariff, whole, flags)
        most_sun_w = problem.solar_w.max()
        if flags.capacity and watts_down(flags.capacity) + most_sun_w < problem.min_rate_w:
            warnings.append("--capacity is below --min-rate, so no car can charge under it.")
        return cls(flags, log, problem, tuple(notices), tuple(warnings))

    def under(self, capacity_kw: float | None) -> Problem:
        """None leaves the limit to the tables: with only solar power, the grid gives nothing."""
        flags = self.flags
        has_total = capacity_kw is not None or bool(flags.capacity_files)
        if capacity_kw is None:
            capacity_kw = MAX_CAPACITY_KW if flags.capacity_files or flags.site_file else 0
        grid_w = np.minimum(self.unlimited.capacity_w, watts_down(capacity_kw))
        return replace(
            self.unlimited,
            capacity_w=grid_w + self.unlimited.solar_w,
            sun_raises_roots=bool(flags.solar and flags.site_file and not has_total),
        )

    def sized(self, capacity_kw: float) -> Problem:
        """With this limit, or on a site with its root circuits scaled to carry this much."""
        site = self.flags.site
        if not site.circuits:
            return self.under(capacity_kw)
        scale = capacity_kw / roots_kw(site)
        circuits = {name: _scaled(circuit, scale) for name, circuit in site.circuits.items()}
        return replace(self.under(None), site=replace(site, circuits=circuits))


def log_of(flags: Flags) -> Log:
    stated = flags.plan_on == "stated"
    log = read_log(flags.file, flags.log_options, bays=flags.site.bays, stated=stated)
    return log if flags.grow == 1 else grown(log, flags.grow, flags.policy.seed)


def _origin_notices(log: Log, flags: Flags) -> Iterator[str]:
    if log.origin:
        yield f"These sessions are {log.origin}. None was measured."
    if flags.grow < 1:
        yield f"Only {flags.grow:g} of the log's cars are played, drawn at random."
    elif flags.grow > 1:
        bays = " Each has a charger of its own, wired like its model's." * bool(flags.site_file)
        yield f"There are {flags.grow:g} times the log's cars, drawn from its like days.{bays}"


def _scaled(circuit: Circuit, scale: float) -> Circuit:
    def up(limit: float) -> float:
        """To the figure that is printed, so that a site file with it gives the same replay."""
        return math.ceil(round(limit * scale * 100, 6)) / 100

    if circuit.parent != WHOLE:
        return circuit
    amps = circuit.amps and tuple(map(up, circuit.amps))
    return replace(circuit, amps=amps, kw=circuit.kw and up(circuit.kw))


def in_slots(log: Log, flags: Flags) -> Problem:
    slot_s, sessions = flags.slot_s, log.sessions
    offset_s = log.clock.offset_s(sessions[0].arrival_s)

    def slots(times_s: list[float]) -> Ints:
        return np.asarray((np.array(times_s) + offset_s) // slot_s, np.int64)

    arrival = slots([session.arrival_s for session in sessions])
    departure = slots([session.departure_s for session in sessions])
    stays_h = _silent_stays_h(log, flags)
    plans = (_plan(each, flags, stay_h) for each, stay_h in zip(sessions, stays_h, strict=True))
    sources, planned_kwh, planned_s = zip(*plans, strict=True)
    occupied = _occupied(arrival, departure, log.name)
    return Problem(
        slot_s=slot_s,
        start_s=occupied * slot_s - offset_s,
        capacity_w=np.full(len(occupied), watts_down(MAX_CAPACITY_KW)),
        arrival=np.searchsorted(occupied, arrival),
        departure=np.searchsorted(occupied, departure),
        planned_s=slots(list(planned_s)) * slot_s - offset_s,
        planned_kwh=np.array(planned_kwh, float),
        source=np.array(sources, np.int64),
        stay_s=np.array([session.departure_s - session.arrival_s for session in sessions]),
        demand_kwh=np.array([session.energy_kwh for session in sessions], float),
        max_rate_w=flags.max_rate_w,
        min_rate_w=flags.min_rate_w,
        site=flags.site,
        bays=[flags.site.bays[session.bay] for session in sessions if flags.site_file],
        car_phases=flags.car_phases or len(LINES),
        silent_stay_h=np.array(stays_h) if flags.policy.promise.default_depart else None,
    )


def _check_bays(problem: Problem) -> None:
    if (rate_w := problem.rate_w.min()) < problem.min_rate_w:
        raise InputError(
            f"--min-rate {problem.min_rate_w / 1000:g} is above the {rate_w / 1000:g} kW that bay "
            f"{problem.bays[int(problem.rate_w.argmin())].name} gives. Lower it, or check max_amps."
        )


def _double_bookings(problem: Problem, log: Log) -> Iterator[str]:
    free_from: dict[str, int] = {}
    early = []
    for index, bay in enumerate(problem.bays):
        if problem.arrival[index] < min(free_from.get(bay.name, 0), problem.departure[index]):
            early.append(log.sessions[index])
        free_from[bay.name] = max(free_from.get(bay.name, 0), problem.departure[index])
    if early:
        yield (
            f"{counted(len(early), 'session')} began in a bay that was still taken, first data row "
            f"{early[0].row} in {early[0].bay}. Each is played as if it had a charger of its own "
            "there. If a box has two connectors, give each its own bay."
        )


def _silent_stays_h(log: Log, flags: Flags) -> list[float]:
    """Per session: the default stay, or the time to the default departure on the log's clock."""
    promise = flags.policy.promise
    depart = parse_stamp(promise.default_depart or "")
    if depart is None or depart.time_s is None:
        return [promise.default_stay_h] * len(log.sessions)
    stays_h = []
    for session in log.sessions:
        wall_s = log.clock.wall_s(session.arrival_s)
        depart_s = log.clock.unix_s(wall_s + DAY_S - (wall_s - depart.time_s) % DAY_S)
        stays_h.append((depart_s - session.arrival_s) / 3600)
    return stays_h


def _plan(session: Session, flags: Flags, silent_stay_h: float) -> tuple[int, float, float]:
    """The need that a car bids on: its source, its kWh and its departure."""
    if flags.plan_on in ("actual", "estimated"):
        estimate_s = session.estimated_departure_s if flags.plan_on == "estimated" else None
        return Source.EXACT, session.energy_kwh, estimate_s or session.departure_s
    if flags.plan_on == "stated" and session.stated_kwh and session.stated_departure_s:
        return Source.STATED, session.stated_kwh, session.stated_departure_s
    depart_s = round(session.arrival_s + 3600 * silent_stay_h, 3)
    return Source.DEFAULT, flags.policy.promise.default_energy_kwh, depart_s


def _occupied(arrival: Ints, departure: Ints, name: str) -> Ints:
    """The slots of the clock in which a car arrives or is present."""
    ends = np.maximum.accumulate(np.maximum(departure, arrival + 1))
    starts = np.maximum(arrival, np.append(arrival[0], ends[:-1]))
    added = ends - starts
    for count, most, what in (
        (added.sum(), MAX_SLOTS, "has cars present in"),
        ((departure - arrival).sum(), MAX_CAR_SLOTS, "has stays that add up to"),
    ):
        if count > most:
            raise InputError(
                f"{name} {what} {count:,} slots, and a replay takes at most {most:,}. "
                "Give a longer --slot, or replay a part with --from and --to."
            )
    return ranges(starts, added)


def _per_slot_w(steps: Steps, problem: Problem) -> Ints:
    lowest_kw = (steps.lowest_kw(at_s, at_s + problem.slot_s) for at_s in problem.start_s.tolist())
    return np.fromiter((watts_down(min(kw, MAX_CAPACITY_KW)) for kw in lowest_kw), np.int64)


def _plan_notices(log: Log, flags: Flags) -> list[str]:
    promise = flags.policy.promise
    by = (
        f"by {promise.default_depart}"
        if promise.default_depart
        else f"in {promise.default_stay_h:g} h"
    )
    if flags.plan_on == "silent":
        return [f"No driver states a need. Each plans on {promise.default_energy_kwh:g} kWh {by}."]
    if flags.plan_on == "stated":
        silent = len(log.sessions) - log.statements
        return [
            f"{silent:,} of {len(log.sessions):,} drivers did not state both an energy and a "
            f"departure. They plan on {promise.default_energy_kwh:g} kWh {by}."
        ]
    missing = sum(session.estimated_departure_s is None for session in log.sessions)
    if flags.plan_on != "estimated" or not missing:
        return []
    if missing == len(log.sessions):
        raise InputError(
            f"--plan-on estimated: {log.name} has no estimated departures. "
            "Name their column with --column estimated=NAME, or leave --plan-on out."
        )
    return [f"Sessions with no estimated departure plan on the actual one: {missing:,} of them."]


def _waiting_notices(problem: Problem, flags: Flags) -> Iterator[str]:
    policy = flags.policy
    if policy.when == "now":
        return
    if not (policy.bids_by_need and policy.preferences.may_wait):
        yield "No car waits for cheap hours: that takes a need, and a rule like search."
    elif Source.DEFAULT in problem.source and not policy.promise.default_depart:
        yield "Silent drivers do not wait for cheap hours. With --default-depart 07:00 they would."


def _tariff_warnings(tariff: Tariff, whole: Tariff, flags: Flags) -> Iterator[str]:
    if whole is not tariff:
        yield (
            f"{tariff.name} has no prices for some or all of the log's time. Those days borrow its "
            "own, by weekday if it covers a week, so their costs are not what was paid."
        )
    if flags.feed_in > max(tariff.prices):
        yield (
            f"--feed-in {flags.feed_in:g} is above every price of the tariff. "
            "It is for a kWh, and not in cents."
        )


def _warnings(problem: Problem) -> Iterator[str]:
    stay_h = problem.stay_s / 3600
    rate_kw, count = problem.rate_w / 1000, len(stay_h)
    flag, charger = "max_amps", "their bay"
    if problem.max_rate_w in problem.rate_w:
        flag, charger = "--max-rate", f"--max-rate {problem.max_rate_w / 1000:g} kW"
    needed_kwh = SERVED_SHARE * problem.demand_kwh
    too_fast = (needed_kwh > rate_kw * stay_h) & (stay_h > 0)
    if too_fast.any():
        rates_kw = problem.demand_kwh[too_fast] / stay_h[too_fast]
        yield (
            f"{too_fast.sum():,} of {count:,} sessions took more power than {charger} "
            f"allows (typically {np.median(rates_kw):,.1f} kW, at most {rates_kw.max():,.1f}), "
            f"so no limit can serve them. If the chargers are faster, raise {flag}."
        )
    if (cut := problem.out_of_reach & ~too_fast).any():
        yield (
            f"{cut.sum():,} of {count:,} sessions cannot be served under any limit once their stay "
            f"is rounded to a --slot of {problem.slot_s / 60:g} minutes at this {flag}. "
            "A shorter slot is closer to the log."
        )
