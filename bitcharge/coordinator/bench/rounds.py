"""Rounds per second: the real system, the same without masks, and the bare transport.

All the fleets are started once, in the same way. They then take short turns while the others are
suspended, so that whatever else the machine is doing weighs on them alike.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import psutil

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.bench.figures import Figure, Sizes
from bitcharge.coordinator.experiments.arrays import Floats
from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.live import start_experiment, wait_for_step
from bitcharge.coordinator.experiments.simulation import MAX_ROUNDS
from bitcharge.coordinator.live.children import Child, module
from bitcharge.coordinator.live.ports import free_port
from bitcharge.coordinator.live.site import START_TIMEOUT_S, LiveSite
from bitcharge.coordinator.live.traces import read_records

# The others' turns must be shorter than the silence after which an EV reconnects.
WARM_UP_S, TURN_S = 0.3, 0.8


class _Loop(NamedTuple):
    processes: list[psutil.Process]
    """The one that opens the rounds comes first."""
    round_times_s: Callable[[], Floats]

    def suspend(self) -> None:
        self.processes[0].suspend()
        time.sleep(0.05)  # Lets the answers to the open round arrive.
        for process in self.processes[1:]:
            process.suspend()

    def take_turn(self) -> float:
        for process in reversed(self.processes):
            process.resume()
        time.sleep(WARM_UP_S)
        start_s = elapsed_s()
        time.sleep(TURN_S)
        self.suspend()
        times_s = self.round_times_s()
        times_s = times_s[times_s >= start_s]
        return (len(times_s) - 1) / (times_s[-1] - times_s[0]) if len(times_s) > 1 else np.nan


def _suspended(children: list[Child], round_times_s: Callable[[], Floats]) -> _Loop:
    loop = _Loop([psutil.Process(child.process.pid) for child in children], round_times_s)
    loop.suspend()
    return loop


def _start_floor(site: LiveSite, evs: int) -> _Loop:
    command, times = [*module("coordinator.bench.floor"), free_port()], site.folder / "times"
    children = [site.start("the bare caller", [*command, "--answerers", evs, "--times", times])]
    children += [site.start("a bare answerer", command) for _ in range(evs)]
    site.wait_for(lambda: times.exists() and times.stat().st_size, "a round", START_TIMEOUT_S)
    return _suspended(children, lambda: np.fromfile(times, "<f8"))


def _start_fleet(site: LiveSite, evs: int, ev_command: list[str] | None) -> _Loop:
    experiment = Experiment.from_flags(None, evs, None, "daimd", "corrected", MAX_ROUNDS, 0)
    children = start_experiment(site, experiment, ev_command, lease_s=600)
    wait_for_step(site, site.trace_path(0), 20, lambda _: None)
    return _suspended(children, lambda: read_records(site.trace_path(0))["time_s"])


def measure(sizes: Sizes) -> Iterator[Figure]:
    with ExitStack() as stack:
        sites = [stack.enter_context(LiveSite()) for _ in range(3)]
        loops = [
            _start_fleet(sites[0], sizes.evs, None),
            _start_fleet(sites[1], sizes.evs, module("coordinator.bench.unmasked")),
            _start_floor(sites[2], sizes.evs),
        ]
        # The first turns follow a long suspension, which the fleets spend reconnecting.
        turns = [[loop.take_turn() for loop in loops] for _ in range(2 + 2 * sizes.repeats)][2:]
    real, unmasked, floor = np.array(turns).T
    evs = f"{sizes.evs} EVs"
    yield Figure("rounds_per_second", f"Rounds a second, {evs} on daimd", float(np.nanmedian(real)))
    yield Figure(
        "unmasked_rounds_per_second", "The same without masks", float(np.nanmedian(unmasked))
    )
    yield Figure("floor_rounds_per_second", "The same over bare ZeroMQ", float(np.nanmedian(floor)))
    floor_ratio = float(np.nanmedian(real / floor))
    yield Figure("floor_ratio", "Ours over bare ZeroMQ", floor_ratio)
    # Scripts may still read this key, from when the two were not started alike.
    yield Figure("crowded_floor_ratio", "The same, under its earlier key", floor_ratio)
    yield Figure(
        "masking_cost", "Part of the rounds lost to masks", 1 - float(np.nanmedian(real / unmasked))
    )
