"""Large live fleets on one station, and a long run's memory."""

from collections.abc import Iterator

import psutil

from bitcharge.coordinator.bench.figures import Figure, Sizes
from bitcharge.coordinator.bench.reaction import MIB, cpu_s
from bitcharge.coordinator.bench.timeline import WatchedSite
from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.fleet import paper_fleet
from bitcharge.coordinator.experiments.live import start_experiment, wait_for_step
from bitcharge.coordinator.live.site import LiveSite, check_live_size
from bitcharge.coordinator.live.traces import count_records
from bitcharge.coordinator.report.output import progress

SOAK_EVS = 3


def _fleet_figures(evs: int) -> Iterator[Figure]:
    check_live_size(evs)
    fleet = paper_fleet(evs)
    with WatchedSite() as site:
        station = psutil.Process(site.start_with(fleet.default_capacity_kw()))
        timeline = site.timeline(fleet, site.start_settled(fleet, shared=True))
        # A search is the only time that a site of this kind runs its rounds back to back.
        rounds, used_s = count_records(site.trace_path(0)), cpu_s(station)
        site.set_capacity(fleet.default_capacity_kw() / 2)
        site.wait_until_settled(range(evs))
        rounds, used_s = count_records(site.trace_path(0)) - rounds, cpu_s(station) - used_s
        resident_mib = station.memory_info().rss / MIB
    key, label = f"live_{evs}", f"{evs:,} live EVs:"
    optimal_s = timeline.good_s(0.999)
    yield Figure(f"{key}_optimal_s", f"{label} seconds from the last start to 0.999", optimal_s)
    yield Figure(f"{key}_round_ms", f"{label} station's CPU ms per round", 1000 * used_s / rounds)
    yield Figure(f"{key}_station_rss_mib", f"{label} station's resident MiB", resident_mib)


def measure(sizes: Sizes) -> Iterator[Figure]:
    for evs in sizes.live_fleets:
        yield from _fleet_figures(evs)


def measure_soak(sizes: Sizes) -> Iterator[Figure]:
    rounds = sizes.soak_rounds
    experiment = Experiment.from_flags(None, SOAK_EVS, None, "daimd", "corrected", rounds, 0)
    with LiveSite() as site:
        children = start_experiment(site, experiment)
        station, ev = (psutil.Process(child.process.pid) for child in children[:2])
        wait_for_step(site, site.trace_path(0), rounds // 100, lambda _: None)
        before = [station.memory_info().rss, ev.memory_info().rss]
        with progress(rounds, "Soaking") as advance:
            wait_for_step(site, site.trace_path(0), rounds, advance)
        for name, process, was in zip(("station", "ev"), (station, ev), before, strict=True):
            label = f"{rounds:,} rounds: MiB that the {name} grew after the first 1%"
            yield Figure(f"soak_{name}_growth_mib", label, (process.memory_info().rss - was) / MIB)
