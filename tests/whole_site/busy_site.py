"""Measure a busy car park: short stays on 24 bays of three owners, beside a noisy building."""

import argparse
import logging
import math
import random
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from tests.support import Site
from tests.whole_site.parks import (
    LINES,
    MAX_AMPS,
    Layout,
    LoopbackPark,
    NoisyBuilding,
    VirtualPark,
    lines_of,
)

BAYS = 24
OWNERS = 3
LIMIT_AMPS = 85
IMBALANCE_AMPS = 20
STAY_S = (240, 480)
EMPTY_S = (300, 1200)
ONE_PHASE_SHARE = 0.5
STEP_S = 0.5


@dataclass
class Visit:
    bay: int
    phases: int
    arrival_s: float
    departure_s: float
    wait_s: float = math.inf
    """Until its first amp."""


@dataclass
class Score:
    visits: list[Visit] = field(default_factory=list)
    drawn_amp_s: float = 0.0
    usable_amp_s: float = 0.0
    charging_s: float = 0.0
    """Summed over the boxes."""
    profiles: int = 0

    @property
    def used_share(self):
        return self.drawn_amp_s / self.usable_amp_s

    @property
    def median_wait_s(self):
        return median(visit.wait_s for visit in self.visits)

    @property
    def left_out(self):
        return sum(visit.wait_s == math.inf for visit in self.visits)

    def count(self, park, passed_s):
        """On each line, the usable current is the lesser of its room and what its cars can take."""
        wanted_amps = [0.0 for _ in LINES]
        for bay in range(park.layout.bays):
            if car := park.car(bay):
                self.charging_s += passed_s * (car.amps > 0)
                for line in lines_of(bay, car.phases):
                    wanted_amps[line] += MAX_AMPS
        for line, drawn_amps in enumerate(park.cars_amps()):
            room_amps = park.layout.amps - park.building_amps[line]
            usable_amps = min(room_amps, wanted_amps[line])
            self.usable_amp_s += usable_amps * passed_s
            # An overload earns nothing.
            self.drawn_amp_s += min(drawn_amps, usable_amps) * passed_s

    def __str__(self):
        worst_s = max(visit.wait_s for visit in self.visits if visit.wait_s < math.inf)
        return (
            f"{self.used_share:.1%} of the usable power. The first amp came after "
            f"{self.median_wait_s:.0f} s at the median and {worst_s:.0f} s at worst, and "
            f"{self.left_out} of {len(self.visits)} cars never charged. "
            f"{60 * self.profiles / self.charging_s:.1f} profiles a minute for each charging box."
        )


def draw_visits(duration_s, seed):
    """Only whole stays, so that every car has had its chance by the end."""
    lots = random.Random(seed)
    visits = []
    for bay in range(BAYS):
        arrival_s = lots.uniform(0, EMPTY_S[1] / 2)
        while (departure_s := arrival_s + lots.uniform(*STAY_S)) < duration_s:
            phases = 1 if lots.random() < ONE_PHASE_SHARE else 3
            visits.append(Visit(bay, phases, arrival_s, departure_s))
            arrival_s = departure_s + lots.uniform(*EMPTY_S)
    return sorted(visits, key=lambda visit: visit.arrival_s)


def play(park, duration_s, seed, score):
    """Add what happens to `score`."""
    building = NoisyBuilding(
        base_amps=20, noise_amps=2, step_amps=9, mean_on_s=60, mean_off_s=120, seed=seed
    )
    coming = draw_visits(duration_s, seed)
    score.visits += coming
    score.profiles -= park.profiles_written
    present = []
    start_s = park.now_s
    at_s = 0.0
    while coming or present:
        for visit in [each for each in present if each.departure_s <= at_s]:
            park.unplug(visit.bay)
            present.remove(visit)
        while coming and coming[0].arrival_s <= at_s:
            present.append(coming.pop(0))
            park.plug_in(present[-1].bay, present[-1].phases)
        park.building_amps = building.amps(at_s)
        park.step(STEP_S)
        before_s = at_s
        at_s = park.now_s - start_s
        score.count(park, at_s - before_s)
        for visit in present:
            if park.amps(visit.bay):
                visit.wait_s = min(visit.wait_s, at_s - visit.arrival_s)
    score.profiles += park.profiles_written


def measure(layout, duration_s, seeds, on_loopback=False):
    score = Score()
    for seed in seeds:
        if not on_loopback:
            play(VirtualPark(layout, seed), duration_s, seed, score)
            continue
        with (
            tempfile.TemporaryDirectory() as folder,
            Site(Path(folder)) as site,
            LoopbackPark(layout, site) as park,
        ):
            play(park, duration_s, seed, score)
    return score


def busy_layout(imbalance_amps, limit_amps=LIMIT_AMPS):
    return Layout(BAYS, limit_amps, imbalance_amps, metered=True, owners=OWNERS)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.whole_site.busy_site", description=__doc__
    )
    parser.add_argument("--loopback", action="store_true", help="real processes, in real time")
    parser.add_argument("--minutes", type=float, default=20, help="of each run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="one run for each")
    parser.add_argument("--amps", type=float, default=LIMIT_AMPS, help="the limit of each line")
    parser.add_argument(
        "--imbalance", type=float, nargs="+", default=[0, IMBALANCE_AMPS], help="amps; 0 is none"
    )
    options = parser.parse_args()
    logging.disable()
    for imbalance_amps in options.imbalance:
        layout = busy_layout(imbalance_amps or None, options.amps)
        score = measure(layout, 60 * options.minutes, options.seeds, options.loopback)
        title = f"Imbalance {imbalance_amps:g} A" if imbalance_amps else "No limit on imbalance"
        print(f"{title}: {score}", flush=True)


if __name__ == "__main__":
    main()
