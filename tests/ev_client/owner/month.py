"""A month of a garage in virtual time, with crashes and outages. Is each session kept once?

The judge is each simulated box's own meter. Run it as: python -m tests.ev_client.owner.month
"""

import argparse
import heapq
import itertools
import logging
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from bitcharge.coordinator.wallbox_simulator.habits import Ocpp
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite

DAY_S = 86_400
LEASE_S = 3600
LONGEST_STEP_S = 600
STEPS_AFTER_AN_EVENT_S = (1, 1, 4, 20)
ROTATIONS = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2")
HABITS = (
    {},
    {"ocpp": Ocpp.V201},
    {"learns_offline_ids": False},
    {"ocpp": Ocpp.V201, "stores_statuses": True},
    {"clock_skew_s": -300, "stores_statuses": True},
)


class Visit(NamedTuple):
    bay: str
    card: str
    arrived_s: float
    left_s: float
    energy_wh: int


def site_text(bays):
    """The first two boxes have two sockets each."""
    lines = [f"circuits.main.amps = {4 * bays}", "[bays]"]
    for number in range(bays):
        box, connector = (number // 2, number % 2 + 1) if number < 4 else (number - 2, 1)
        lines.append(
            f'B{number + 1} = {{ circuit = "main", wiring = "{ROTATIONS[number % 3]}", '
            f'box = "box{box}", connector = {connector} }}'
        )
    return "\n".join(lines)


class Garage:
    def __init__(self, folder, bays, days, seed):
        self.draw = random.Random(seed)
        self.site = VirtualSite(None, LEASE_S, seed=seed, wiring=site_text(bays))
        self.site.after_step = lambda: None
        self.client = self.site.client(flags={"keeps_zero": True}, state=folder)
        self.client.kept_days = days + 10
        self.visits = []
        self.counts = Counter()
        self.end_s = self.site.now_s + days * DAY_S
        self._events = []
        self._order = itertools.count()
        box_ids = dict.fromkeys(bay.box for bay in self.site.wiring.bays.values())
        for box_id, habits in zip(box_ids, itertools.cycle(HABITS)):
            box = self.site.named_box(self.client, box_id, **habits)
            self._after(self.draw.uniform(0, 4 * DAY_S), self._cut_off, box)
            for bay in box.bays:
                self._after(self.draw.uniform(60, DAY_S), self._arrive, box, bay)
        self._after(self.draw.uniform(0, DAY_S), self._crash)
        self.client.start()

    def play(self):
        """Until the last car has left and all is mended. Return what was kept."""
        self._settle()
        with tqdm(total=round(self.end_s - self.site.now_s), disable=None, leave=False) as bar:
            while self._events:
                start_s = self.site.now_s
                at_s, _, act, arguments = heapq.heappop(self._events)
                while self.site.now_s < at_s:
                    self._step(min(LONGEST_STEP_S, max(at_s - self.site.now_s, 1)))
                act(*arguments)
                self._settle()
                bar.update(round(self.site.now_s - start_s))
        self._step(LONGEST_STEP_S)
        self._step(LONGEST_STEP_S)
        kept = list(self.client.archive.sessions())
        self.client.kill()
        return kept

    def _settle(self):
        for step_s in STEPS_AFTER_AN_EVENT_S:
            self._step(step_s)

    def _step(self, step_s):
        self.site.step(step_s)
        for box in self.site.bays:
            box.frames.clear()
            box.writes.clear()

    def _after(self, delay_s, act, *arguments):
        """Nothing new begins after the end."""
        at_s = self.site.now_s + delay_s
        if at_s < self.end_s or act in (self._leave, self._reconnect, self._restart):
            heapq.heappush(self._events, (at_s, next(self._order), act, arguments))

    def _arrive(self, box, bay):
        connector = box.box.connectors[bay.connector]
        connector.habits.car_phases = self.draw.choice([1, 3])
        connector.habits.battery_kwh = self.draw.uniform(3, 40)
        card = f"card{self.draw.randrange(20)}"
        connector.plug_in(self.site.now_s, card)
        self.counts["sessions that began offline"] += not box.linked
        begun = Visit(bay.name, card, self.site.now_s, 0.0, connector.meter.register_wh)
        self._after(self.draw.uniform(600, 14 * 3600), self._leave, box, bay, begun)
        self._perhaps_lose_the_answer(box)

    def _leave(self, box, bay, begun):
        connector = box.box.connectors[bay.connector]
        energy_wh = connector.meter.register_wh - begun.energy_wh
        self.visits.append(begun._replace(left_s=self.site.now_s, energy_wh=energy_wh))
        connector.unplug(self.site.now_s)
        self.counts["sessions that ended offline"] += not box.linked
        self._after(self.draw.uniform(120, 1.5 * DAY_S), self._arrive, box, bay)
        self._perhaps_lose_the_answer(box)

    def _perhaps_lose_the_answer(self, box):
        """The ev-client dies when it has read the start or the stop, and has yet to answer it."""
        if not box.linked or self.draw.random() > 0.05:
            return
        now_s = self.site.now_s
        for _ in range(10):
            frames = box.box.poll(now_s)
            for frame in frames:
                box.central.receive(frame, now_s)
            if any("Transaction" in frame for frame in frames):
                break
            for frame in box.central.poll(now_s):
                box.box.receive(frame, now_s)
        self.counts["crashes before an answer"] += 1
        self.client.kill()
        self.client.start()

    def _cut_off(self, box):
        self.counts["outages of a box"] += 1
        box.reachable = False
        if box.linked:
            box.disconnect()
        self._after(self.draw.choice([60, 4 * 3600, 2 * DAY_S]), self._reconnect, box)

    def _reconnect(self, box):
        box.reachable = True
        if box.is_served:
            box.connect()
        self._after(self.draw.uniform(0, 8 * DAY_S), self._cut_off, box)

    def _crash(self):
        self.counts["other crashes"] += 1
        self.client.kill()
        self._after(self.draw.choice([1, 600, 6 * 3600]), self._restart)

    def _restart(self):
        self.client.start()
        self._after(self.draw.uniform(0, 2 * DAY_S), self._crash)


def faults(visits, kept):
    """Where what was kept is not what happened."""
    if len(kept) != len(visits):
        yield f"{len(visits)} sessions took place, and {len(kept)} were kept"
    for visit, session in zip(sorted(visits, key=_place), sorted(kept, key=_place), strict=False):
        times_s = (session.arrived_s - visit.arrived_s, session.left_s - visit.left_s)
        is_right = (
            (session.bay, session.card) == (visit.bay, visit.card)
            and abs(session.energy_wh - visit.energy_wh) <= 1
            and not session.is_estimate
            # A box's clock may be minutes off, which only a fresh report can show.
            and all(abs(each_s - EPOCH_S) < 310 for each_s in times_s)
        )
        if not is_right:
            yield f"{visit} was kept as {session}"


def _place(session):
    return session.bay, session.arrived_s


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.ev_client.owner.month")
    parser.add_argument("--bays", type=int, default=14)
    parser.add_argument("--days", type=int, default=31)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        garage = Garage(Path(folder), options.bays, options.days, options.seed)
        found = list(faults(garage.visits, garage.play()))
    energy_kwh = sum(visit.energy_wh for visit in garage.visits) / 1000
    print(*(f"{count} {what}" for what, count in garage.counts.items()), *found[:20], sep="\n")
    print(f"{len(garage.visits)} sessions of {energy_kwh:.0f} kWh, {len(found)} kept wrongly")
    sys.exit(1 if found else 0)


if __name__ == "__main__":
    main()
