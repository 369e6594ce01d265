"""Play the busiest days of a real log through the live classes, on 14 rotated bays.

Every driver states the true need. One run asks how long cars wait beside room on a metered site
with a limit on imbalance. The other sets the live classes beside `coordinator replay`.
"""

import argparse
import json
import logging
import math
import random
import tempfile
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from bitcharge.coordinator.logs import LogOptions, read_log
from tests.support import run
from tests.whole_site.parks import (
    LINES,
    MIN_AMPS,
    VOLTAGE_V,
    Layout,
    NoisyBuilding,
    VirtualPark,
    lines_of,
)

BAYS = 14
# Each has the lease that the manual advises for it.
METERED = Layout(BAYS, 25, imbalance_amps=20, metered=True, lease_s=60)
PLAIN = Layout(BAYS, 16, lease_s=300)
DAY_S = 86_400
# Times are rounded down to the slots of `replay`, so that both play the very same stays.
SLOT_S = 300
SERVED_SHARE = 0.95
# Steps are short for a while after any change, so that the waits are the site's and not ours.
SHORT_STEP_S = 2.0
SHORTEST_STEP_S = 1.0
LONG_STEPS_PER_LEASE = 6
LONGEST_STEP_S = 30.0
LIVELY_S = 16.0
LASTING_ROOM_S = 60.0


@dataclass
class Stay:
    bay: int
    phases: int
    arrival_s: float
    """From the midnight before the first day, as is the departure."""
    departure_s: float
    energy_kwh: float
    delivered_kwh: float = 0.0
    starts: int = 0
    is_charging: bool = False
    has_stated: bool = False
    room_since_s: float | None = None
    has_usable_room: bool = False


def busiest_days(sessions, days):
    """The midnight that begins the days in a row whose arrivals took the most energy."""
    kwh_by_day = Counter()
    for session in sessions:
        kwh_by_day[session.arrival_s // DAY_S] += session.energy_kwh
    first = max(kwh_by_day, key=lambda day: sum(kwh_by_day[day + n] for n in range(days)))
    return first * DAY_S


def park_sessions(sessions, midnight_s, days, one_phase_share, seed):
    """Each takes a free bay at random. One that finds none drives on."""
    bay_lots = random.Random(seed)
    phase_lots = random.Random(f"phases {seed}")
    free_from_s = [0.0] * BAYS
    stays = []
    for session in sessions:
        arrival_s = (session.arrival_s - midnight_s) // SLOT_S * SLOT_S
        departure_s = (session.departure_s - midnight_s) // SLOT_S * SLOT_S
        free = [bay for bay in range(BAYS) if free_from_s[bay] < arrival_s]
        if free and arrival_s < min(departure_s, days * DAY_S) and session.energy_kwh:
            bay = bay_lots.choice(free)
            free_from_s[bay] = departure_s
            phases = 1 if phase_lots.random() < one_phase_share else 3
            stays.append(Stay(bay, phases, arrival_s, departure_s, session.energy_kwh))
    return stays


def has_room(layout, line_amps, lines):
    """Whether one more car's minimum on those lines would keep every limit."""
    after_amps = [line_amps[line] + MIN_AMPS * (line in lines) for line in LINES]
    if any(after_amps[line] > layout.amps for line in lines):
        return False
    # A car that makes the imbalance no worse is never held back by it.
    allowed_amps = max(layout.imbalance_amps or math.inf, max(line_amps) - min(line_amps))
    return max(after_amps) - min(after_amps) <= allowed_amps + 1e-9


class Run:
    """Plays stays, and adds up the time for which their cars want power and draw none."""

    def __init__(self, layout, stays, building, seed, park=None):
        self.stays = stays
        self.park = park or VirtualPark(layout, seed)
        self.waiting_s = 0.0
        self.beside_room_s = 0.0
        self.beside_usable_room_s = 0.0
        """Room that the building's noise would not take back within seconds."""
        self.beside_lasting_room_s = 0.0
        self.resting_s = 0.0
        """Rests after a pause count here, and in none of the four above."""
        self.resting_beside_room_s = 0.0
        self._building = building
        self._coming = list(stays)
        self._present = []
        self._start_s = self.park.now_s
        self._changed_s = 0.0
        self._seen = None

    @property
    def at_s(self):
        return self.park.now_s - self._start_s

    def play(self):
        while self._coming or any(self._wants_power(stay) for stay in self._present):
            self._come_and_go()
            if self._building:
                self.park.building_amps = self._building.amps(self.at_s)
            before_s = self.at_s
            self.park.step(self._step_s())
            line_amps = self.park.line_amps()
            for stay in self._present:
                self._state_need(stay)
                self._follow_car(stay)
                self._count_wait(stay, line_amps, self.at_s - before_s)
        return self

    def _come_and_go(self):
        for stay in [each for each in self._present if each.departure_s <= self.at_s]:
            self.park.unplug(stay.bay)
            self._present.remove(stay)
            self._changed_s = self.at_s
        while self._coming and self._coming[0].arrival_s <= self.at_s:
            stay = self._coming.pop(0)
            self.park.plug_in(stay.bay, stay.phases, stay.energy_kwh)
            self._present.append(stay)
            self._changed_s = self.at_s

    def _step_s(self):
        offers_amps = [box.offered_amps for box in self.park.boxes]
        seen = (offers_amps, self._building and self._building.peak_amps)
        if seen != self._seen:
            self._seen = seen
            self._changed_s = self.at_s
        # Longer steps would make cars press in at the same moment, and later than they do live.
        if any(stay.has_usable_room for stay in self._present):
            return SHORTEST_STEP_S
        if self.at_s < self._changed_s + LIVELY_S:
            return SHORT_STEP_S
        # Cars come and go where a slot begins. A rounding error must not leave a step of nothing.
        to_next_slot_s = max(SLOT_S - self.at_s % SLOT_S, 0.001)
        return min(self.park.layout.lease_s / LONG_STEPS_PER_LEASE, LONGEST_STEP_S, to_next_slot_s)

    def _wants_power(self, stay):
        return self.park.car(stay.bay).wanted_amps > 0

    def _state_need(self, stay):
        """As the driver's page does, once the EV knows of the car."""
        ev = self.park.site.bays[stay.bay].ev
        if ev.state.plugged and not stay.has_stated:
            departure_s = ev.demand.clock_s(self._start_s + stay.departure_s)
            ev.demand.state_need(stay.energy_kwh, departure_s)
            stay.has_stated = True

    def _follow_car(self, stay):
        car = self.park.car(stay.bay)
        stay.delivered_kwh = min(car.charged_kwh, stay.energy_kwh)
        stay.starts += car.amps > 0 and not stay.is_charging
        stay.is_charging = car.amps > 0

    def _count_wait(self, stay, line_amps, passed_s):
        stay.has_usable_room = False
        if stay.is_charging or not self._wants_power(stay):
            stay.room_since_s = None
            return
        lines = lines_of(stay.bay, stay.phases)
        is_beside_room = has_room(self.park.layout, line_amps, lines)
        if self._is_resting(stay):
            stay.room_since_s = None
            self.resting_s += passed_s
            self.resting_beside_room_s += passed_s * is_beside_room
            return
        self.waiting_s += passed_s
        if not is_beside_room:
            stay.room_since_s = None
            return
        if stay.room_since_s is None:
            stay.room_since_s = self.at_s
        self.beside_room_s += passed_s
        stay.has_usable_room = has_room(self.park.layout, self._peak_amps(), lines)
        self.beside_usable_room_s += passed_s * stay.has_usable_room
        if self.at_s >= stay.room_since_s + LASTING_ROOM_S:
            self.beside_lasting_room_s += passed_s

    def _peak_amps(self):
        """Each line as it is, but with the building's noise at its highest."""
        building_amps = self._building.peak_amps if self._building else self.park.building_amps
        return [sum(pair) for pair in zip(building_amps, self.park.cars_amps(), strict=True)]

    def _is_resting(self, stay):
        """The one thing that is asked of the EV, since a rest cannot be seen from outside."""
        demand = self.park.site.bays[stay.bay].ev.demand
        rested_s = demand.charge.stopped_s + demand.charge.rest_s
        return stay.starts > 0 and demand.clock_s(self.park.now_s) < rested_s

    def figures(self):
        """Under the names that `coordinator replay --json` gives them."""
        stays = self.stays
        served = sum(each.delivered_kwh >= SERVED_SHARE * each.energy_kwh for each in stays)
        return {
            "sessions": len(stays),
            "demand_kwh": sum(each.energy_kwh for each in stays),
            "delivered_kwh": sum(each.delivered_kwh for each in stays),
            "served_share": served / len(stays),
            "pauses_per_session": sum(max(0, each.starts - 1) for each in stays) / len(stays),
        }


def replayed(layout, stays, midnight_s, *more_flags):
    """The figures of `coordinator replay` for the same stays in the same bays."""

    def stamp(at_s):
        return f"{datetime.fromtimestamp(midnight_s + at_s, UTC):%Y-%m-%d %H:%M}"

    rows = ["arrival,departure,energy_kwh,bay"]
    for stay in stays:
        times = f"{stamp(stay.arrival_s)},{stamp(stay.departure_s)}"
        rows.append(f"{times},{stay.energy_kwh},B{stay.bay}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "log.csv").write_text("\n".join(rows))
        (folder / "site.toml").write_text(layout.site_text())
        flags = ("--site", "site.toml", "--min-rate", 3 * MIN_AMPS * VOLTAGE_V / 1000, "--json")
        result = run("coordinator", "replay", "log.csv", *flags, *more_flags, cwd=folder)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def describe(figures):
    return (
        f"{figures['delivered_kwh'] / figures['demand_kwh']:.1%} of {figures['demand_kwh']:.0f} "
        f"kWh, {figures['served_share']:.1%} of {figures['sessions']} drivers served, "
        f"{figures['pauses_per_session']:.2f} pauses a session"
    )


def flats_building(seed):
    return NoisyBuilding(
        base_amps=3, noise_amps=1, step_amps=6, mean_on_s=600, mean_off_s=3000, seed=seed
    )


def report_waits(stays, seed):
    live = Run(METERED, stays, flats_building(seed), seed).play()
    print("25 A, imbalance 20 A, a third of the cars on one phase, and a metered building")
    print(f"  live:   {describe(live.figures())}")
    print(
        f"  Cars waited {live.waiting_s / 60:.0f} min, rests aside: "
        f"{live.beside_room_s / live.waiting_s:.2%} of it beside room, "
        f"{live.beside_usable_room_s / live.waiting_s:.2%} beside room that was no mere trough of "
        "the building's noise, and "
        f"{live.beside_lasting_room_s / live.waiting_s:.2%} beside room that had lasted a minute."
    )
    print(
        f"  They rested {live.resting_s / 60:.0f} min, "
        f"{live.resting_beside_room_s / 60:.0f} of them beside room.",
        flush=True,
    )


def report_beside_replay(stays, midnight_s, seed):
    ideal = replayed(PLAIN, stays, midnight_s)
    live = Run(PLAIN, stays, None, seed).play().figures()
    print("16 A, three-phase cars, and no building")
    print(f"  replay: {describe(ideal)}")
    print(f"  live:   {describe(live)}")
    print(
        f"  That is {live['delivered_kwh'] / ideal['delivered_kwh']:.3f} of replay's energy, with "
        f"{live['pauses_per_session'] - ideal['pauses_per_session']:+.2f} pauses a session.",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.whole_site.real_logs", description=__doc__
    )
    parser.add_argument("logs", metavar="LOG", type=Path, nargs="+")
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1, help="of bays, phases and the building")
    parser.add_argument("--only", choices=["waits", "replay"], help="make just one of the two runs")
    options = parser.parse_args()
    logging.disable()
    for path in options.logs:
        sessions = read_log(path, LogOptions()).sessions
        midnight_s = busiest_days(sessions, options.days)
        first_day = datetime.fromtimestamp(midnight_s, UTC).date()
        print(f"{path.name}: the arrivals of {options.days} days from {first_day}")
        if options.only != "waits":
            stays = park_sessions(sessions, midnight_s, options.days, 0, options.seed)
            report_beside_replay(stays, midnight_s, options.seed)
        if options.only != "replay":
            stays = park_sessions(sessions, midnight_s, options.days, 1 / 3, options.seed)
            report_waits(stays, options.seed)


if __name__ == "__main__":
    main()
