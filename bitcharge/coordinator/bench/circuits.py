"""Car parks with circuits and keys: an arrival, a station's restart, and empty bays."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.bench.figures import Figure, Sizes
from bitcharge.coordinator.bench.reaction import GOOD, MIB, come_and_go, cpu_s
from bitcharge.coordinator.bench.timeline import WatchedSite
from bitcharge.coordinator.experiments.fleet import Fleet, weighted_fleet
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.coordinator.live.ports import free_port
from bitcharge.coordinator.live.site import START_TIMEOUT_S, check_live_size
from bitcharge.coordinator.live.traces import read_records
from bitcharge.ev_client.bidding.preferences import Preferences

ROTATIONS = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2")
LARGE_SITE_LEASE_S = 60


@contextmanager
def _car_park(bays: int, circuits: int) -> Iterator[WatchedSite]:
    """Rows of bays under one main circuit. The main one binds, and so does every other row."""
    rows = circuits - 1
    lines = [f"circuits.main.amps = {6 * bays}"]
    for row in range(rows):
        amps = (5 + 4 * (row % 2)) * bays // rows
        lines.append(f'circuits.row{row} = {{ parent = "main", amps = {amps} }}')
    for bay in range(bays):
        place = f'circuit = "row{bay % rows}", wiring = "{ROTATIONS[bay // rows % 3]}"'
        lines.append(f'bays.B{bay} = {{ {place}, max_amps = 32, box = "box{bay}" }}')
    with TemporaryDirectory(prefix="bitcharge-") as folder:
        path = Path(folder, "site.toml")
        path.write_text("\n".join(lines))
        with WatchedSite(path, keyed=True) as site:
            yield site


def _cars(site: WatchedSite) -> tuple[Fleet, Fleet]:
    """All but a visitor, who matters enough to move a small site below 0.99, and all."""
    count = len(site.wiring.bays)
    fleet = weighted_fleet(count)
    phases = [*np.resize([3, 1, 3, 3, 1, 2, 3], count - 1), 3]
    fleet = fleet.changed(weight=[*fleet.weight[:-1], 10.0], phases=phases)
    fleet = Supply(fleet, None, site.wiring).fleet
    return fleet.changed(slice(count - 1)), fleet


def _arrival(sizes: Sizes) -> Iterator[Figure]:
    with _car_park(sizes.evs + 1, 5) as site:
        others, everyone = _cars(site)
        site.start_station()
        site.start_settled(others)
        trials = [come_and_go(site, others, everyone) for _ in range(sizes.repeats)]
    label = f"{sizes.evs} EVs on 5 circuits: seconds to {GOOD} from"
    for key, since in (("arrival", "launching one more"), ("join", "its first round")):
        times_s = [trial[f"{key}_recovered_s"] for trial in trials]
        yield Figure(f"circuits_{key}_s", f"{label} {since}, median", median(times_s))
        yield Figure(f"worst_circuits_{key}_s", f"{label} {since}, worst", max(times_s))


def _large(bays: int, circuits: int, repeats: int) -> Iterator[Figure]:
    check_live_size(bays)
    with _car_park(bays, circuits) as site:
        others, everyone = _cars(site)
        station = site.start_station("--lease", LARGE_SITE_LEASE_S)
        timeline = site.timeline(others, site.start_settled(others, shared=True))
        process, visits = psutil.Process(station.process.pid), []
        for _ in range(repeats):
            used_s = cpu_s(process)
            settled_s = come_and_go(site, others, everyone)["join_settled_s"]
            visits.append((settled_s, (cpu_s(process) - used_s) / 2))
        start_s = elapsed_s()
        site.restart_station(station)
        site.wait_until_settled(range(len(others)))
        since = [read_records(site.trace_path(index)) for index in range(len(others))]
    back_s = max(each["time_s"][each["time_s"] > start_s][0] for each in since) - start_s
    grants_w = [each["grant_w"][np.searchsorted(each["time_s"], start_s) - 1 :] for each in since]
    key, label = f"site_{bays}_{circuits}", f"{bays:,} keyed bays on {circuits} circuits:"
    for name, what, value in (
        ("good_s", f"seconds from the last start to {GOOD}", timeline.good_s(GOOD)),
        ("arrival_s", "seconds to settle after an arrival", median(s for s, _ in visits)),
        ("arrival_cpu_s", "station's CPU seconds for one", median(s for _, s in visits)),
        ("restart_s", "seconds until all answer a restarted station", back_s),
        ("restart_stops", "cars that it stopped", sum(w[0] > 0 == w.min() for w in grants_w)),
    ):
        yield Figure(f"{key}_{name}", f"{label} {what}", float(value))


def _empty(bays: int, duration_s: float) -> Iterator[Figure]:
    with _car_park(bays, 5) as site:
        station = site.start_station()
        flags = ("--site", site.site_file, "--ocpp-port", free_port())
        client = site.start_ev("the bays", Preferences(), *flags)
        joined = f"{bays} bays, settled"
        site.wait_for(lambda: joined in station.log.read_text(), "the bays", START_TIMEOUT_S)
        processes = [psutil.Process(child.process.pid) for child in (station, client)]
        before_s = list(map(cpu_s, processes))
        time.sleep(duration_s)
        label = f"{bays} empty bays in one ev-client:"
        for name, process, was_s in zip(("station", "client"), processes, before_s, strict=True):
            percent = 100 * (cpu_s(process) - was_s) / duration_s
            yield Figure(f"empty_{name}_percent", f"{label} the {name}'s % of a core", percent)
        resident_mib = processes[1].memory_info().rss / MIB
        yield Figure("empty_client_rss_mib", f"{label} its resident MiB", resident_mib)


def measure(sizes: Sizes) -> Iterator[Figure]:
    yield from _arrival(sizes)
    if find_spec("ocpp"):
        yield from _empty(2 * sizes.evs, 2 * sizes.idle_s)


def measure_large(sizes: Sizes) -> Iterator[Figure]:
    for circuits in sizes.large_circuits:
        yield from _large(sizes.live_fleets[-1], circuits, min(sizes.repeats, 5))
