"""Branch and bound: split the allocations into regions until no region can beat the best found."""

import heapq
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from bitcharge.common.site.wiring import Site
from bitcharge.coordinator.experiments.arrays import Floats, Indices
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.optimum.relaxation import Region, Relaxation, Relaxed
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.errors import InputError

EXACT = 1e-15
CLOSE_ENOUGH = 1e-6
"""The search ends when the bound is within this share of the payoff, or when its work is done."""
MOST_WORK = 5_000_000
"""In responses of one EV. Work, unlike time, gives the same answer on every machine."""
OVERHEAD_IN_EVS = 600
NOTHING = 1e-12


@dataclass(frozen=True)
class Optimum:
    allocation_kw: Floats
    payoff: float
    """The total payoff of `allocation_kw`."""
    bound: float
    """No allocation that fits has a higher total payoff than this."""

    @property
    def gap(self) -> float:
        """The largest share by which `payoff` can fall short of the true optimum."""
        return 1 - self.payoff / self.bound if self.bound > NOTHING else 0.0

    def efficiency(self, payoff: float) -> float:
        """Equation 2. Where nothing can be gained, losing nothing counts as 1 and a loss as 0."""
        if self.payoff <= NOTHING:
            return float(payoff >= -NOTHING)
        return 1.0 if self.payoff < payoff <= self.bound else payoff / self.payoff


def solve(fleet: Fleet, capacity_kw: float | None = None, *, site: Site | None = None) -> Optimum:
    """The best allocation: exact for concave payoffs, and otherwise with a proven `bound`."""
    if capacity_kw is not None and not 0 <= capacity_kw < np.inf:
        raise InputError(f"The capacity must be a number of kW from 0 up, not {capacity_kw}.")
    if site and site.circuits:
        # scipy takes longer to import than most runs on one total take.
        from bitcharge.coordinator.experiments.optimum.circuits import Programme

        return Optimum(*Programme(Supply(fleet, capacity_kw, site)).solve())
    capacity_kw = fleet.default_capacity_kw() if capacity_kw is None else capacity_kw
    return _Tree(Relaxation(fleet, capacity_kw)).search()


class _Tree:
    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._fleet = relaxation, relaxation.fleet
        self._best_kw, self._best = np.zeros(len(self._fleet)), 0.0
        self._open: list[tuple[float, int, Region, Relaxed]] = []
        self._tickets = count()

    @property
    def _to_beat(self) -> float:
        return self._best * (1 + CLOSE_ENOUGH) + NOTHING

    def search(self) -> Optimum:
        relaxation = self._relaxation
        if not len(relaxation.lumpy):
            relaxed = relaxation.relax(relaxation.everything(), EXACT)
            assert relaxed is not None, "taking nothing always fits"
            self._offer(relaxed.rate_kw)
            return Optimum(self._best_kw, self._best, max(relaxed.bound, self._best))
        self._explore(relaxation.everything())
        most_responses = MOST_WORK / (len(self._fleet) + OVERHEAD_IN_EVS)
        while self._bound() > self._to_beat and relaxation.responses < most_responses:
            _, _, region, relaxed = heapq.heappop(self._open)
            for part in self._split(region, relaxed):
                self._explore(part)
        bound = self._bound()
        self._polish(self._best_kw, EXACT)
        return Optimum(self._best_kw, self._best, max(bound, self._best))

    def _bound(self) -> float:
        """Regions are dropped once they cannot pass `_to_beat`, so that bounds all of those."""
        return max(-self._open[0][0], self._to_beat) if self._open else self._to_beat

    def _explore(self, region: Region) -> None:
        relaxed = self._relaxation.relax(region, CLOSE_ENOUGH / 10, self._to_beat)
        if relaxed is None:
            return
        heapq.heappush(self._open, (-relaxed.bound, next(self._tickets), region, relaxed))
        if self._offer(rate_kw := self._filled(relaxed)) | self._offer(relaxed.rate_kw):
            self._polish(rate_kw, CLOSE_ENOUGH / 10)

    def _filled(self, relaxed: Relaxed) -> Floats:
        """Hand out what is left in turn, since a blend would leave every tied EV half on."""
        under = relaxed.under
        more_kw = np.maximum(relaxed.over.rate_kw - under.rate_kw, 0.0)
        left_kw = self._relaxation.room_kw - under.load_kw - (more_kw.cumsum() - more_kw)
        return np.asarray(under.rate_kw + np.clip(left_kw, 0.0, more_kw))

    def _offer(self, rate_kw: Floats) -> bool:
        """Keep an allocation that fits if it is the best so far, less rates that earn nothing."""
        payoffs = self._fleet.payoff(rate_kw)
        payoff = float(np.maximum(payoffs, 0.0).sum())
        if payoff <= self._best:
            return False
        self._best_kw, self._best = np.where(payoffs > 0, rate_kw, 0.0), payoff
        return True

    def _polish(self, rate_kw: Floats, precision: float) -> None:
        """Share the capacity best among the EVs past their bend, which is a concave problem."""
        relaxation = self._relaxation
        everything, past = relaxation.everything(), rate_kw >= relaxation.bend_kw
        rate_kw = np.where(rate_kw >= relaxation.on_kw, rate_kw, 0.0)
        low_kw = np.where(past, relaxation.bend_kw, rate_kw)
        high_kw = np.where(past, everything.high_kw, rate_kw)
        region = replace(everything, low_kw=low_kw, high_kw=high_kw)
        if relaxed := relaxation.relax(region, precision, self._best):
            self._offer(relaxed.rate_kw)

    def _split(self, region: Region, relaxed: Relaxed) -> tuple[Region, Region]:
        """Split on a number of EVs that is not whole, or else where the blend is most untrue."""
        relaxation, share = self._relaxation, relaxed.over_share
        under, over = relaxation.counts(relaxed.under), relaxation.counts(relaxed.over)
        blended = under + share * (over - under)
        broken = np.abs(blended - blended.round())
        if broken.max() > 1e-9:
            group = int(broken.argmax())
            return _split_count(region, group, int(blended[group]))
        rate_kw = relaxed.rate_kw
        ev = int((relaxed.payoffs - self._fleet.payoff(rate_kw)).argmax())
        low_kw, high_kw = sorted((relaxed.under.rate_kw[ev], relaxed.over.rate_kw[ev]))
        if low_kw < relaxation.on_kw[ev] <= high_kw:
            up_to_kw, from_kw = relaxation.off_kw[ev], relaxation.on_kw[ev]
        else:
            margin_kw = (high_kw - low_kw) / 10
            up_to_kw = from_kw = np.clip(rate_kw[ev], low_kw + margin_kw, high_kw - margin_kw)
        return self._split_rate(region, ev, up_to_kw, from_kw)

    def _split_rate(
        self, region: Region, ev: int, up_to_kw: float, from_kw: float
    ) -> tuple[Region, Region]:
        # Identical EVs can swap rates, so it is enough to look at those in falling order.
        twins = _twins(self._fleet, ev)
        later, earlier = twins[twins >= ev], twins[twins <= ev]
        low_kw, high_kw = region.low_kw.copy(), region.high_kw.copy()
        high_kw[later] = np.minimum(high_kw[later], up_to_kw)
        low_kw[earlier] = np.maximum(low_kw[earlier], from_kw)
        return replace(region, high_kw=high_kw), replace(region, low_kw=low_kw)


def _split_count(region: Region, group: int, at_most: int) -> tuple[Region, Region]:
    fewest, most = region.fewest.copy(), region.most.copy()
    most[group], fewest[group] = at_most, at_most + 1
    return replace(region, most=most), replace(region, fewest=fewest)


def _twins(fleet: Fleet, ev: int) -> Indices:
    if fleet.custom:
        return np.array([ev])
    same = fleet.kinds == fleet.kinds[ev]
    for column in (fleet.max_rate_kw, fleet.eta, fleet.chi, fleet.psi, fleet.price, fleet.weight):
        same &= np.isnan(column) if np.isnan(column[ev]) else column == column[ev]
    return np.flatnonzero(same)
