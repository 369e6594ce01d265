"""Replay with a real station and one real `ev-client` process per car.

The cars' clocks are stepped from slot to slot as soon as the site has settled, so the result does
not depend on how busy this machine is. Leases, masks and sockets are the real ones.
"""

import json
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bitcharge.common.process.lines import LineReader
from bitcharge.coordinator.experiments.arrays import ev_seeds
from bitcharge.coordinator.experiments.workers import Advance
from bitcharge.coordinator.live.children import Child
from bitcharge.coordinator.live.site import MAX_EV_PROCESSES, LiveSite, check_live_size
from bitcharge.coordinator.replay.engine import RESTLESS_ROUNDS
from bitcharge.coordinator.replay.play import Method, play
from bitcharge.coordinator.replay.problem import Ints, Policy, Problem, Schedule
from bitcharge.coordinator.replay.slots import Slot, one_by_one
from bitcharge.errors import InputError

SLOT_TIMEOUT_S = 120.0
POLL_S = 0.005


class _Pipe:
    """Lines to and from a child."""

    def __init__(self, child: Child) -> None:
        assert child.process.stdin and child.process.stdout
        self.child, self._input = child, child.process.stdin
        self.output = LineReader(child.process.stdout.fileno())

    def send(self, line: str) -> None:
        # A child that has died is reported, with its reason, by the wait that follows.
        with suppress(BrokenPipeError):
            self._input.write(f"{line}\n".encode())


class _LiveCars:
    def __init__(self, site: LiveSite, problem: Problem, policy: Policy) -> None:
        self._site, self._problem, self._policy = site, problem, policy
        flags = ("--capacity", 0, "--piped-capacity", "--lease", 30, "--idle", 0.02)
        self._station = _Pipe(site.start_station(*flags, piped=True, lab=True))
        self._capacity_w = 0
        self._cars: dict[int, _Pipe] = {}
        self._grants_w: dict[int, int] = {}

    def allocate(self, slot: Slot) -> Ints:
        sessions = slot.sessions.tolist()
        self._swap_cars(sessions, slot)
        if slot.capacity_w != self._capacity_w:
            self._capacity_w = slot.capacity_w
            self._station.send(str(slot.capacity_w))
            self._site.wait_for(self._station.output.latest, "the station", SLOT_TIMEOUT_S, POLL_S)
        for session, usable_w in zip(sessions, slot.usable_w.tolist(), strict=True):
            self._cars[session].send(f"{slot.start_s} {usable_w} {self._grants_w.get(session, 0)}")
        by_mark: dict[int, dict[int, int]] = {}

        def agreed() -> dict[int, int] | None:
            for session, car in self._cars.items():
                for line in map(json.loads, car.output.read()):
                    if line["clock"] == slot.start_s:
                        by_mark.setdefault(line["mark"], {})[session] = line["w"]
            return next((one for one in by_mark.values() if len(one) == len(sessions)), None)

        self._grants_w = self._site.wait_for(agreed, "the cars to settle", SLOT_TIMEOUT_S, POLL_S)
        return np.array([self._grants_w[session] for session in sessions], np.int64)

    def _swap_cars(self, sessions: list[int], slot: Slot) -> None:
        leaving = [self._cars.pop(gone).child for gone in self._cars.keys() - set(sessions)]
        for child in leaving:
            self._site.stop(child)
        for session in sessions:
            if session not in self._cars:
                self._cars[session] = _Pipe(self._start_car(session, slot.start_s))
        # Their shares must be free before this slot is shared out.
        self._site.wait_for(
            lambda: all(child.process.poll() is not None for child in leaving),
            "a car to leave",
            SLOT_TIMEOUT_S,
            POLL_S,
        )

    def _start_car(self, session: int, clock_s: int) -> Child:
        problem, policy = self._problem, self._policy
        preferences = replace(
            policy.preferences,
            max_rate_kw=problem.rate_w.item(session) / 1000,
            min_rate_kw=problem.min_rate_w / 1000,
            seed=int(ev_seeds(policy.seed, np.array([session]))[0]),
        )
        if problem.silent_stay_h is not None:
            # The process would read a time of day on this machine's clock, and not on the log's.
            stay_h = problem.silent_stay_h.item(session)
            promise = replace(policy.promise, default_depart=None, default_stay_h=stay_h)
            preferences = replace(preferences, promise=promise)
        if policy.bids_by_need:
            preferences = replace(
                preferences,
                source=int(problem.source[session]),
                energy_kwh=float(problem.planned_kwh[session]),
                depart_s=float(problem.planned_s[session]),
            )
        flags = ("--stepped", clock_s, "--restless-rounds", RESTLESS_ROUNDS)
        place = (problem.bays[session].name, problem.car_phases) if problem.bays else None
        name = f"car {session + 1}"
        return self._site.start_ev(name, preferences, *flags, piped=True, place=place)


def replay_live(
    problem: Problem,
    policy: Policy,
    advance: Advance,
    site_file: Path | None = None,
    port: int | None = None,
) -> Schedule:
    at_once = problem.most_cars
    if at_once > MAX_EV_PROCESSES:
        raise InputError(
            f"--live starts a process per car, at most {MAX_EV_PROCESSES} at a time, and this log "
            f"has {at_once} plugged in at once. Leave out --live, or use --from and --to."
        )
    check_live_size(at_once)
    with LiveSite(site_file, port=port) as site:
        method = Method(partial(one_by_one, _LiveCars(site, problem, policy).allocate))
        (schedule,) = play(problem, method, [range(len(problem.start_s))], advance)
    assert schedule is not None
    return schedule
