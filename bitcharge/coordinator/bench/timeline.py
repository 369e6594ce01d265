"""A live site under its ordinary settings, and its grants over time as the EVs recorded them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.process.clock import elapsed_s
from bitcharge.coordinator.experiments.arrays import Floats
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.live.site import LiveSite
from bitcharge.coordinator.live.traces import last_record, read_records

SETTLE_TIMEOUT_S = 180.0


class Timeline(NamedTuple):
    """One entry for the start, and one for each change of any grant after it."""

    after_s: Floats
    load_kw: Floats
    efficiency: Floats

    def since_s(self, good: NDArray[np.bool_]) -> float:
        """When the last bad stretch ended. NaN if it never did."""
        first_good = int(np.max(np.flatnonzero(~good), initial=-1)) + 1
        return float(self.after_s[first_good]) if first_good < len(good) else np.nan


class WatchedSite(LiveSite):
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

    def wait_until_settled(self, present: Sequence[int]) -> None:
        """Until all of these EVs are at rest, on grants that fill the present capacity."""
        asked_s = elapsed_s()

        def settled() -> bool:
            granted_kw = 0.0
            for index in present:
                record = last_record(self.trace_path(index))
                if record is None or not record["settled"] or record["time_s"] < asked_s:
                    return False
                granted_kw += record["grant_w"] / 1000
            return 0.995 * self.capacity_kw < granted_kw <= self.capacity_kw + 1e-6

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
        columns = [kw[np.searchsorted(times, moments, side="right")] for times, kw in steps]
        grants_kw, best = np.stack(columns, axis=1), solve(fleet, self.capacity_kw)
        efficiency = [best.efficiency(float(fleet.payoff(row).sum())) for row in grants_kw]
        return Timeline(moments - start_s, grants_kw.sum(axis=1), np.array(efficiency))
