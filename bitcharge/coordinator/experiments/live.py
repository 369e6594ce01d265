"""Runs an experiment with real processes, and gives the history that a simulation would."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bitcharge.coordinator.experiments.arrays import Floats
from bitcharge.coordinator.experiments.experiment import Experiment
from bitcharge.coordinator.experiments.history import History, Recorder
from bitcharge.coordinator.experiments.simulation import log_remarks
from bitcharge.coordinator.live.children import Child
from bitcharge.coordinator.live.site import Advance, LiveSite
from bitcharge.coordinator.live.traces import (
    RECORD,
    Records,
    count_records,
    last_record,
    read_records,
)
from bitcharge.coordinator.report.output import progress
from bitcharge.ev_client.bidding.rules import named_rule

# Long, so that a busy machine does not make the station drop an EV in the middle of a run.
LEASE_S = 30
STALL_TIMEOUT_S = 120.0
CHUNK_ROUNDS = 2_000


def run_live(experiment: Experiment, port: int | None = None) -> History:
    log_remarks(experiment.fleet, experiment.algo, experiment.rule, experiment.tuning)
    evs = len(experiment.fleet)
    with LiveSite(experiment.site_path, port=port) as site:
        start_experiment(site, experiment)
        traces = [site.trace_path(index) for index in range(evs)]
        with progress(experiment.rounds, "Running") as advance:
            wait_for_step(site, traces[0], experiment.rounds, advance)
        for path in traces:
            site.wait_for(partial(_has_ended, path), "the last grants", STALL_TIMEOUT_S)
        return _history(experiment, traces)


def start_experiment(
    site: LiveSite,
    experiment: Experiment,
    ev_command: Sequence[str] | None = None,
    lease_s: float = LEASE_S,
) -> list[Child]:
    """Return the station, and then the EVs. Rounds begin once all have asked to join."""
    fleet, stated_kw = experiment.fleet, experiment.supply.stated_kw
    places = (
        list(zip(fleet.bays, map(int, fleet.phases), strict=True)) if experiment.site_path else []
    )
    preferences = [experiment.preferences(index) for index in range(len(fleet))]
    station = site.start_station(
        *(() if stated_kw is None else ("--capacity", stated_kw)),
        *("--lease", lease_s, "--expect", len(fleet), "--steps", experiment.rounds),
        lab=True,
    )
    with progress(len(fleet), "Starting", unit="EV") as advance:
        evs = site.start_fleet(fleet.ids, preferences, advance, command=ev_command, places=places)
    return [station, *evs]


def wait_for_step(site: LiveSite, trace: Path, last_step: int, advance: Advance) -> None:
    step = 0

    def steps_done() -> int:
        record = last_record(trace)
        return 0 if record is None else int(record["step"]) - step

    while step < last_step:
        done = site.wait_for(steps_done, "the next round", STALL_TIMEOUT_S, interval_s=0.1)
        advance(done)
        step += done


def _has_ended(trace: Path) -> bool:
    record = last_record(trace)
    return record is not None and bool(record["settled"])


class _Cursor:
    """Walks through one EV's trace a chunk at a time, so that memory does not grow with a run."""

    def __init__(self, path: Path) -> None:
        self._path, self._next = path, 0
        self._records = np.empty(0, RECORD)

    def at(self, steps: range) -> Records:
        """The last record of each of these steps: that of the round which completed it."""
        while not len(self._records) or self._records["step"][-1] <= steps[-1]:
            more = read_records(self._path, self._next, CHUNK_ROUNDS)
            if not len(more):
                break
            self._next += len(more)
            self._records = np.concatenate([self._records, more])
        places = np.maximum(np.searchsorted(self._records["step"], steps, side="right") - 1, 0)
        found, self._records = self._records[places], self._records[places[0] :]
        return found


def _outcomes_w(rows: Records) -> Floats:
    """What each round but the last two gave each EV.

    A round's outcome is in force two rounds later: one to lower, and one to raise. By then a rule
    that never rests may be lowering again, and that belongs to the next round's outcome.
    """
    aimed_w = rows["target_w"][1:-1]
    overtaken = rows["target_w"][2:] < aimed_w
    return np.where(overtaken, aimed_w, np.minimum(rows["grant_w"][2:], aimed_w))


def _history(experiment: Experiment, traces: list[Path]) -> History:
    fleet, rounds = experiment.fleet, experiment.rounds
    recorder, cursors = Recorder(experiment.supply, rounds), [*map(_Cursor, traces)]
    changed_round, previous_kw = 0, np.zeros(len(fleet))
    for first in range(0, rounds, CHUNK_ROUNDS):
        count = min(CHUNK_ROUNDS, rounds - first)
        rows = np.stack([cursor.at(range(first, first + count + 2)) for cursor in cursors], axis=1)
        grants_kw = np.minimum(_outcomes_w(rows) / 1000, fleet.max_rate_kw)
        for row in range(count):
            if changed := not np.array_equal(grants_kw[row], previous_kw):
                changed_round, previous_kw = first + row + 1, grants_kw[row]
            gamma, requests_kw = float(rows["gamma"][row].max()), rows["request_w"][row] / 1000
            recorder.record(gamma, requests_kw, previous_kw if changed else None)
    restless = named_rule(experiment.algo, experiment.rule).restless
    at_rest = not restless and 0 < changed_round < rounds
    return recorder.history(
        rounds / _duration_s(traces[0], rounds), changed_round if at_rest else None
    )


def _duration_s(trace: Path, rounds: int) -> float:
    """From the first call to the one that follows the last round."""
    times = np.memmap(trace, RECORD, "r", shape=count_records(trace))
    return float(times["time_s"][np.searchsorted(times["step"], rounds)] - times["time_s"][0])
