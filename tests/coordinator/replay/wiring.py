"""Run as `python -m tests.coordinator.replay.wiring FOLDER`, with ACN-Data's weeks."""

import csv
import json
import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

from bitcharge.common.site.site_file import read_site
from tests.support import run
from tests.trees import loads_w


def fullest(site, slots, phases=3):
    """The largest share of a limit that is taken in any slot, each a list of bay and watts."""
    most = 0.0
    for cars in slots:
        drawn = []
        for name, power_w in cars:
            bay = site.bays[name]
            legs = (bay.wiring or ("L1", "L2", "L3"))[:phases]
            volts = site.voltage_v * (3**0.5 if "-" in legs[0] else 1)
            most = max(most, power_w / len(legs) / volts / bay.max_amps)
            drawn.append((bay, legs, [power_w / len(legs)] * len(legs)))
        loads = loads_w(site, drawn)
        for name, circuit in site.circuits.items():
            amps = [loads.get((name, line), 0) / site.voltage_v for line in ("L1", "L2", "L3")]
            shares = [used / limit for used, limit in zip(amps, circuit.amps or (), strict=False)]
            shares += [loads.get((name, "total"), 0) / 1000 / (circuit.kw or 1e9)]
            most = max(most, *shares, (max(amps) - min(amps)) / (circuit.imbalance_amps or 1e9))
    return round(most, 9)


def printed(folder, log, column):
    """The slots of a `schedule.csv`, as `fullest` takes them."""
    with log.open() as file:
        bays = [row[column] for row in csv.DictReader(file)]
    slots = defaultdict(list)
    with (folder / "schedule.csv").open() as file:
        for row in csv.DictReader(file):
            slots[row["start"]].append((bays[int(row["session"]) - 1], 1000 * float(row["kw"])))
    return slots.values()


if __name__ == "__main__":
    for name in ("caltech", "jpl"):
        log, site = next(Path(sys.argv[1]).glob(f"acn-{name}-*.csv")), f"site-{name}.toml"
        for goal in ("energy", "drivers"):
            with TemporaryDirectory() as out:
                flags = ("--site", log.with_name(site), "--goal", goal, "--out", out, "--json")
                got = json.loads(run("coordinator", "replay", log, *flags, *sys.argv[2:]).stdout)
                peak = fullest(
                    read_site(log.with_name(site)), printed(Path(out), log, "station_id")
                )
            print(
                f"{name} {goal}: {got['delivered_kwh'] / got['demand_kwh']:.2%} of the energy, "
                f"{got['served_share']:.2%} of the drivers, {got['stranded']} stranded, "
                f"{got['pauses_per_session']:.2f} pauses; fullest limit {peak:.4%}; "
                f"hindsight {got['hindsight_kwh'] / got['demand_kwh']:.2%}",
                flush=True,
            )
