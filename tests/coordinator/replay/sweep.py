"""Run as `python -m tests.coordinator.replay.sweep lies|shuffled LOG KW [MIN_KW]`."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.scenario import Scenario, in_slots
from bitcharge.ev_client.bidding.charge import Source
from tests.coordinator.replay.problems import played

GROUPS, WEEKS = 10, 6


def lies(scenario, limit_kw):
    """Each tenth of the drivers who state a need lies in turn, among honest ones."""
    honest = scenario.under(limit_kw)
    speakers = np.flatnonzero(honest.source == Source.STATED)
    arrived_s = honest.start_s[honest.arrival]
    promise = scenario.flags.policy.promise
    told = {
        "as in the log": {},
        "leaving in an hour": {"planned_s": arrived_s + 3600},
        "half the stay": {"planned_s": (arrived_s + honest.planned_s) / 2},
        "half the energy": {"planned_kwh": honest.planned_kwh / 2},
        "nothing": {
            "source": Source.DEFAULT,
            "planned_kwh": promise.default_energy_kwh,
            "planned_s": arrived_s + 3600 * promise.default_stay_h,
        },
    }
    for name, lie in told.items():
        served = energy_kwh = 0
        for group in range(GROUPS if lie else 1):
            liars = speakers[group::GROUPS] if lie else speakers
            lying = np.isin(np.arange(len(arrived_s)), liars)
            said = {field: np.where(lying, lie[field], getattr(honest, field)) for field in lie}
            got = played(replace(honest, **said))
            served += got.served[liars].sum()
            energy_kwh += got.energy_kwh[liars].sum()
        energy_share = energy_kwh / honest.demand_kwh[speakers].sum()
        print(f"{name}: {energy_share:.1%} of the energy, {served / len(speakers):.1%} served")


def moved(session, by_s):
    times = ("arrival_s", "departure_s", "stated_departure_s")
    return replace(session, **{t: getattr(session, t) + by_s for t in times if getattr(session, t)})


def shuffled(scenario, limit_kw):
    """New weeks of sessions drawn from the log, each moved by up to half an hour."""
    log = scenario.log
    for plan in ("actual", "stated"):
        figures = []
        for seed in range(WEEKS):
            random = np.random.default_rng(seed)
            drawn = random.choice(log.sessions, len(log.sessions))
            sessions = [moved(session, random.uniform(-1800, 1800)) for session in drawn]
            week = replace(log, sessions=sorted(sessions, key=lambda session: session.arrival_s))
            problem = in_slots(week, replace(scenario.flags, plan_on=plan))
            got = played(replace(problem, capacity_w=problem.capacity_w * 0 + int(limit_kw * 1000)))
            stranded = got.stranded.sum() / (problem.stay_s >= 4 * 3600).sum()
            figures.append((got.served_share, stranded, got.pauses.mean(), got.pauses.max()))
        mean, (_, stranded, pauses, most) = np.mean(figures, axis=0), np.max(figures, axis=0)
        print(f"{plan}: {mean[0]:.1%} served, and at worst", end=" ")
        print(f"{stranded:.1%} stranded, {pauses:.2f} pauses a session, {most:g} in one")


if __name__ == "__main__":
    kind, path, limit, *least = sys.argv[1:]
    flags = Flags(Path(path), min_rate=float(least[0]) if least else 1.248, plan_on="stated")
    {"lies": lies, "shuffled": shuffled}[kind](Scenario.read(flags), float(limit))
