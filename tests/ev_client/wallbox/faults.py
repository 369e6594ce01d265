"""Random car parks of wallboxes with random habits and mishaps, judged by what the cars draw.

Run many seeds, or replay one with its events and its log.
"""

import argparse
import logging
import multiprocessing
import random
import sys
import tempfile
from pathlib import Path

from tqdm import tqdm

from bitcharge.coordinator.wallbox_simulator.habits import Meter, Ocpp, Unit
from tests.ev_client.wallbox.virtual import VirtualSite, kw

WIRINGS = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2", "L1", "L2")
EVENTS = 12
HABITS = {
    "refuses": [
        ("Absolute", "Recurring"),
        ("Relative",),
        ("TxProfile",),
        ("connector0",),
        ("level0",),
        ("connector0", "Absolute"),
    ],
    "counts_from_arrival": [True],
    "unit": [Unit.AMPS, Unit.WATTS],
    "meter": [Meter.POWER, Meter.CURRENT, Meter.ENERGY, Meter.NONE],
    "old_default_level": [0, 2],
    "reboot_loses": [("clock",)],
    "takes_time": [True],
    "clock_skew_s": [-300, 40],
    "zone_h": [2, -5],
    "ignores_zone": [True],
    "waits_for_start": [True],
    "ends_at_zero": [True],
    "boot_delay_s": [5],
    "stores_statuses": [True],
    "learns_offline_ids": [False],
    "reply_delay_s": [0.5],
    "car_delay_s": [0, 8],
    "car_phases": [1, 2],
    "car_amps": [10],
    "car_needs_kwh": [2, 40],
}


class Scenario:
    """Its boxes keep their zero through a reboot, and their cars follow within `--follow`."""

    def __init__(self, seed, folder, tell=lambda *_: None):
        self.random = draw = random.Random(seed)
        self.tell, self.amps = tell, draw.choice([16, 25, 32])
        kind, lease_s = draw.choice(["lines", "lines", "total", "meter"]), draw.choice([30, 60])
        sockets = [draw.choice([1, 1, 2]) for _ in range(draw.randint(2, 3))]
        self.limit_kw = 1000 if kind == "lines" else kw(self.amps + 10 * (kind == "meter"))
        wiring = self._wiring(sockets) if kind == "lines" else None
        site = self.site = VirtualSite(
            self.limit_kw, lease_s, {} if kind == "meter" else None, seed=seed, wiring=wiring
        )
        site.building_kw = kw(10) * (kind == "meter")
        site.run(5)
        tell(kind, self.amps, "A, lease", lease_s, wiring)
        for number, connectors in enumerate(sockets):
            habits = {name: draw.choice(of) for name, of in HABITS.items() if draw.random() < 0.25}
            if habits.get("counts_from_arrival"):
                # With a lost clock too, it would not keep its zero.
                habits.pop("reboot_loses", None)
            habits["ocpp"] = draw.choice(list(Ocpp))
            more = {
                "flags": {"remote_start": True, "keeps_zero": draw.random() < 0.5},
                "state": draw.choice([None, folder / str(number)]),
                "wishes": {"dwell_s": 30},
            }
            tell(number, connectors, habits, more)
            if wiring:
                site.box(str(number), **more, **habits)
            else:
                site.bay(connectors=connectors, **more, **habits)
        site.run(20)

    def _wiring(self, sockets):
        lines = [f"circuits.main.amps = {self.amps}"]
        fallbacks = [self.random.choice([0, 6, 8]) for _ in range(2)] + [0]
        for box, connectors in enumerate(sockets):
            wiring = self.random.choice(WIRINGS)
            lines += [
                f'bays.B{box}{n} = {{ circuit = "main", wiring = "{wiring}", box = "{box}", '
                f"connector = {n}, fallback_amps = {fallbacks[box] * (n == 1)} }}"
                for n in range(1, connectors + 1)
            ]
        return "\n".join(lines)

    def play(self):
        site, draw = self.site, self.random
        for _ in range(EVENTS):
            number = draw.randrange(len(site.bays))
            event = draw.choice(["car", "car", "car", "link", "reboot", "client", "station"])
            self.tell(site.now_s, number, event, [bay.box.draw_w for bay in site.bays])
            self._happen(site.bays[number], event)
            self._run(draw.choice([1, 5, 20, 50, 120 if site.wiring.circuits else 20]))
        self.tell(site.now_s, "all is mended, and one car is left")
        self._mend()

    def _happen(self, bay, event):
        if event == "car":
            number = self.random.choice(list(bay.box.connectors))
            (bay.unplug if bay.box.connectors[number].car else bay.plug_in)(number)
        elif event == "station":
            self.site.start_station()
        elif not bay.evs:
            bay.start_client()
        elif not bay.linked:
            bay.connect()
        else:
            {"link": bay.disconnect, "reboot": bay.reboot, "client": bay.kill_client}[event]()

    def _mend(self):
        site, last = self.site, self.random.choice(self.site.bays)
        for bay in site.bays:
            if not bay.linked:
                self._happen(bay, "link")
            for number in bay.box.connectors:
                if (bay, number) != (last, 1):
                    bay.unplug(number)
        last.plug_in()
        for _ in range(60):
            self._run(5)
            if last.amps >= min(last.box.car.wanted_amps, self.amps - 2) - 1:
                break
        else:
            raise AssertionError(f"the last car gets {last.amps} A: {last.state}")

    def _run(self, duration_s):
        site = self.site
        for _ in range(2 * duration_s):
            site.run(0.5, 0.5)
            assert site.fullest <= 1 and site.grid_kw <= self.limit_kw, f"over at {site.now_s} s"

    def close(self):
        for bay in self.site.bays:
            if bay.evs:
                bay.kill_client()


def violation(seed, tell=lambda *_: None):
    with tempfile.TemporaryDirectory() as folder:
        scenario = Scenario(seed, Path(folder), tell)
        try:
            scenario.play()
        except AssertionError as found:
            return f"seed {seed}: {found}"
        finally:
            scenario.close()
    return None


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.ev_client.wallbox.faults", description=__doc__
    )
    parser.add_argument("--seeds", type=int, default=1000, help="how many to run")
    parser.add_argument("--jobs", type=int, help="how many processes to use")
    parser.add_argument("--seed", type=int, help="replay this one")
    options = parser.parse_args()
    if options.seed is not None:
        logging.basicConfig(level=logging.INFO, format="    %(message)s", stream=sys.stdout)
        return print(violation(options.seed, print) or "no violation")
    with multiprocessing.Pool(options.jobs, initializer=logging.disable) as pool:
        results = pool.imap(violation, range(options.seeds))
        found = [text for text in tqdm(results, total=options.seeds, disable=None) if text]
    print(*found, f"{options.seeds} seeds, {len(found)} violations", sep="\n")
    sys.exit(1 if found else 0)


if __name__ == "__main__":
    main()
