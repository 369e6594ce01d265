"""How fast an ordinary site reacts, and what it costs to start and to leave running."""

import time
from collections.abc import Iterator
from statistics import median

import psutil

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.bench.figures import Figure, Sizes
from bitcharge.coordinator.bench.timeline import WatchedSite
from bitcharge.coordinator.experiments.fleet import Fleet, weighted_fleet
from bitcharge.coordinator.live.children import Child
from bitcharge.coordinator.live.site import START_TIMEOUT_S
from bitcharge.coordinator.live.traces import read_records

MIB = 1 << 20
GOOD = 0.99


def cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def _idle(station: psutil.Process, evs: list[Child], duration_s: float) -> Iterator[Figure]:
    processes = [station, *(psutil.Process(child.process.pid) for child in evs)]
    before = [cpu_s(process) for process in processes]
    time.sleep(duration_s)
    used = [100 * (cpu_s(p) - was) / duration_s for p, was in zip(processes, before, strict=True)]
    resident = [process.memory_info().rss / MIB for process in processes]
    yield Figure("station_rss_mib", "Station, resident MiB", resident[0])
    yield Figure("ev_rss_mib", "Largest ev-client, resident MiB", max(resident[1:]))
    yield Figure("station_idle_percent", "Settled station, % of a core", used[0])
    yield Figure("ev_idle_percent", "Settled ev-client, % of a core", sum(used[1:]) / len(evs))
    yield Figure("site_idle_percent", "Settled site in all, % of a core", sum(used))


def _halve(site: WatchedSite, fleet: Fleet) -> dict[str, float]:
    full_kw, start_s = fleet.default_capacity_kw(), elapsed_s()
    half_kw = round(full_kw / 2, 1)
    site.set_capacity(half_kw)
    site.wait_until_settled(range(len(fleet)))
    timeline = site.timeline(fleet, start_s)
    within = timeline.load_kw <= half_kw + 1e-6
    site.set_capacity(full_kw)
    site.wait_until_settled(range(len(fleet)))
    return {
        "halved_respected_s": timeline.since_s(within),
        "halved_recovered_s": timeline.since_s(within & (timeline.efficiency >= GOOD)),
    }


def come_and_go(site: WatchedSite, others: Fleet, everyone: Fleet) -> dict[str, float]:
    index, trace = len(others), site.trace_path(len(others))
    preferences, place = (
        everyone.preferences(index, "search", "corrected", 0),
        site.place(everyone, index),
    )
    start_s = elapsed_s()
    visitor = site.start_ev("the visitor", preferences, "--trace", trace, place=place)
    site.wait_for(lambda: visitor.has_started, "an EV to start", START_TIMEOUT_S, 0.005)
    started_s = elapsed_s() - start_s
    site.wait_until_settled(range(len(everyone)))
    arrival, records = site.timeline(everyone, start_s), read_records(trace)
    joined_s = float(records["time_s"][0])
    settled_s = float(records["time_s"][records["settled"]][0])
    left_s = elapsed_s()
    site.stop(visitor)
    visitor.process.wait()
    site.wait_until_settled(range(len(others)))
    departure = site.timeline(others, left_s)
    trace.unlink()
    return {
        "ev_start_s": started_s,
        "arrival_recovered_s": arrival.good_s(GOOD),
        "join_recovered_s": arrival.good_s(GOOD) - (joined_s - start_s),
        "join_settled_s": settled_s - joined_s,
        "departure_recovered_s": departure.good_s(GOOD),
    }


LABELS = {
    "halved_respected_s": "Halved capacity: seconds until it is respected",
    "halved_recovered_s": "Halved capacity: seconds to 0.99 of the optimum",
    "ev_start_s": "Seconds for an ev-client to start",
    "arrival_recovered_s": "Arrival: seconds from launching it to 0.99",
    "departure_recovered_s": "Departure: seconds from SIGTERM to 0.99",
}


def measure(sizes: Sizes) -> Iterator[Figure]:
    everyone = weighted_fleet(sizes.evs + 1)
    # The visitor matters enough that the site falls below 0.99 until it has adjusted.
    everyone = everyone.changed(weight=[*everyone.weight[:-1], 10.0])
    others = everyone.changed(slice(sizes.evs))
    with WatchedSite() as site:
        start_s = elapsed_s()
        station = psutil.Process(site.start_with(others.default_capacity_kw()))
        yield Figure("station_start_s", "Seconds for the station to start", elapsed_s() - start_s)
        site.start_settled(others)
        yield from _idle(station, site.evs, sizes.idle_s)
        trials = [
            _halve(site, others) | come_and_go(site, others, everyone) for _ in range(sizes.repeats)
        ]
    for key, label in LABELS.items():
        values = [trial[key] for trial in trials]
        yield Figure(key, f"{label}, median", median(values))
        yield Figure(f"worst_{key}", f"{label}, worst", max(values))
