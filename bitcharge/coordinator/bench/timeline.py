"""A live site under its ordinary settings, and its grants over time as the EVs recorded them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.experiments.arrays import Floats
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.live.site import LiveSite, Place
from bitcharge.coordinator.live.traces import last_record, read_records

SETTLE_TIMEOUT_S = 180.0
MOST_MOMENTS = 5_000


class Timeline(NamedTuple):
    """One entry for the start, and one for each change of any grant after it."""

    after_s: Floats
    load_kw: Floats
    efficiency: Floats

    def good_s(self, efficiency: float) -> float:
        return self.since_s(self.efficiency >= efficiency)

    def since_s(self, good: NDArray[np.bool_]) -> float:
        """When the last bad stretch ended. NaN if it never did."""
        first_good = int(np.max(np.flatnonzero(~good), initial=-1)) + 1
        return float(self.after_s[first_good]) if first_good < len(good) else np.nan


class WatchedSite(LiveSite):
    capacity_kw: float | None = None

    def start_with(self, capacity_kw: float) -> int:
        """Start the station, and return its process id."""
        self._limit = self.folder / "capacity.txt"
        self.set_capacity(capacity_kw)
        return self.start_station("--capacity-file", self._limit).process.pid

    def set_capacity(self, capacity_kw: float) -> None:
        self.capacity_kw = round(capacity_kw, 1)
        fresh = self._limit.with_suffix(".new")
        fresh.write_text(f"{self.capacity_kw}\n")
        fresh.replace(self._limit)

    def place(self, fleet: Fleet, index: int) -> Place | None:
        return (fleet.bays[index], int(fleet.phases[index])) if self.site_file else None

    def start_settled(self, fleet: Fleet, shared: bool = False) -> float:
        """Start the EVs on `search`, and wait for them to settle. Return when the last started."""
        indices = range(len(fleet))
        preferences = [fleet.preferences(index, "search", "corrected", 0) for index in indices]
        places = [self.place(fleet, index) for index in indices]
        self.evs = self.start_fleet(fleet.ids, preferences, lambda _: None, shared, places=places)
        started_s = elapsed_s()
        self.wait_until_settled(indices)
        return started_s

    def wait_until_settled(self, present: Sequence[int]) -> None:
        """Until all of these EVs are at rest, on grants that fill the capacity if there is one."""
        asked_s = elapsed_s()

        def settled() -> bool:
            granted_kw = 0.0
            for index in present:
                record = last_record(self.trace_path(index))
                if record is None or not record["settled"] or record["time_s"] < asked_s:
                    return False
                granted_kw += record["grant_w"] / 1000
            most_kw = self.capacity_kw or granted_kw
            return 0.995 * most_kw < granted_kw <= most_kw + 1e-6

        self.wait_for(settled, "the fleet to settle", SETTLE_TIMEOUT_S, interval_s=0.25)

    def timeline(self, fleet: Fleet, start_s: float) -> Timeline:
        """Of a fleet whose EVs are the first so many that this site started."""
        steps = []
        for index in range(len(fleet)):
            records = read_records(self.trace_path(index))
            grants_kw = np.concatenate([[0.0], records["grant_w"] / 1000])
            changes = np.flatnonzero(np.diff(grants_kw))
            steps.append((records["time_s"][changes], grants_kw[np.append(0, changes + 1)]))
        moments = np.unique(np.concatenate([[start_s], *(times for times, _ in steps)]))
        moments = moments[moments >= start_s]
        # A large fleet changes its grants at too many moments to judge each.
        moments = moments[::-1][:: 1 + len(moments) // MOST_MOMENTS][::-1]
        columns = [kw[np.searchsorted(times, moments, side="right")] for times, kw in steps]
        grants_kw, best = (
            np.stack(columns, axis=1),
            solve(fleet, self.capacity_kw, site=self.wiring),
        )
        efficiency = [best.efficiency(float(fleet.payoff(row).sum())) for row in grants_kw]
        return Timeline(moments - start_s, grants_kw.sum(axis=1), np.array(efficiency))
