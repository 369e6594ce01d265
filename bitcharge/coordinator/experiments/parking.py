"""Arrays of cars on a site: each car hears its signal, and each circuit gives its load."""

from collections.abc import Iterable, Sequence
from copy import copy
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bitcharge.common.site.loads import UNEVEN, Shape
from bitcharge.common.site.wiring import (
    CAPACITY,
    ONE_TOTAL,
    WHOLE,
    Limit,
    Limits,
    Loads,
    Site,
    with_balance,
)
from bitcharge.common.units import ROUNDING_SLACK_W
from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import Floats, Indices
from bitcharge.station.pricing.network import PHASORS, Network, Weights
from bitcharge.station.pricing.steering import Steering


class Parking:
    """Where each car stands, as its bay's circuit and its shape. On one total, all stand alike."""

    def __init__(self, site: Site = ONE_TOTAL, places: Sequence[tuple[str, Shape]] = ()) -> None:
        self.site = site
        self.balances = any(limit.part in UNEVEN for limit in site.limits)
        """Whether the site limits the imbalance between lines."""
        numbers = {place: at for at, place in enumerate(dict.fromkeys(places))}
        self._places = list(numbers)
        self._circuits = list(dict.fromkeys(circuit for circuit, _ in numbers))
        self._place = np.array([numbers[place] for place in places], np.intp)
        shares = np.array([shape.shares for _, shape in numbers]).reshape(-1, len(site.no_load))
        circuits = np.array([self._circuits.index(circuit) for circuit, _ in numbers], np.intp)
        self.shares: Floats = shares[self._place]
        """For each car, what one watt of it puts on each part of a load."""
        self._cells = circuits[self._place, None] * shares.shape[1] + np.arange(shares.shape[1])
        self._network: Network | None = None
        """That in which the cars' groups were last looked up."""
        self._weights: dict[tuple[Limit, ...], list[Weights]] = {}
        self._rows = {limit: row for row, limit in enumerate((CAPACITY, *site.limits))}
        self._phasors = np.array(
            [
                shares[:, limit.parts]
                @ np.array(PHASORS[: len(limit.parts)], complex)
                * [limit.circuit in site.paths[own] for own, _ in numbers]
                for limit in self._rows
            ]
        )

    def only(self, cars: Indices) -> "Parking":
        """That of some of the cars. It is much quicker than making one afresh."""
        some = copy(self)
        some._network = None
        some._place = self._place[cars]
        if self.site.circuits:
            some._cells = self._cells.take(cars, 0)
            some.shares = self.shares.take(cars, 0)
        return some

    def signal(self, steering: Steering) -> Signal:
        """For a `Rule`. On a site with circuits, a field in which the cars differ is an array."""
        if not self.site.circuits:
            return steering.signal
        if (network := steering.network) is not self._network:
            groups = np.array([network.groups[circuit][shape] for circuit, shape in self._places])
            present, self._group = np.unique(groups[self._place], return_inverse=True)
            self._network, self._groups = network, present.tolist()
        fields: list[Any] = [
            values[0] if values.count(values[0]) == len(values) else np.array(values)[self._group]
            for values in zip(*map(steering.signal_of, self._groups), strict=True)
        ]
        return Signal(*fields)

    def loads(self, power_w: Floats) -> Loads:
        """The sums that the station would see of these whole watts."""
        if not self.site.circuits:
            return {WHOLE: (int(np.add.reduce(power_w)),)}
        parts_w = np.ceil(power_w[:, None] * self.shares - ROUNDING_SLACK_W)
        size = len(self._circuits) * parts_w.shape[1]
        sums_w = np.bincount(self._cells.ravel(), parts_w.ravel(), size).astype(np.int64)
        rows = sums_w.reshape(len(self._circuits), -1).tolist()
        return dict(zip(self._circuits, map(tuple, rows), strict=True))

    @property
    def known(self) -> NDArray[np.bool_]:
        """Whether each car's lines are known. Any other counts on more lines than it uses."""
        return np.asarray(self.shares[:, 1 : -len(UNEVEN)].sum(axis=1) < 1.01)

    def balanced(self, limits: Limits, drawn_w: Floats) -> Limits:
        """The limits that a station steers by while the cars draw this. See `with_balance`."""
        if not self.balances:
            return limits
        return with_balance(limits, self.site.totals(self.loads(drawn_w * self.known)))

    def uses_w(self, limits: Limits, power_w: Floats) -> list[float]:
        """What this takes of each limit. Of one on imbalance, that is the difference of lines."""
        totals, raised = self.site.totals(self.loads(power_w)), self.balanced(limits, power_w)
        return [each.used_w(totals[each.circuit]) - raised[each] + limits[each] for each in limits]

    def phasors(self, limits: Iterable[Limit]) -> NDArray[np.complex128]:
        """A row for each limit: what one watt of each car adds. It holds the size of the sum."""
        return self._phasors.take([self._rows[each] for each in limits], 0).take(self._place, 1)

    def weights(self, limits: Iterable[Limit]) -> list[Weights]:
        """For each car, the `phasors` that are not 0, each with the index of its limit."""
        if (key := tuple(limits)) not in self._weights:
            places = self._phasors.take([self._rows[each] for each in key], 0).T.tolist()
            self._weights[key] = [tuple(filter(itemgetter(1), enumerate(on))) for on in places]
        return [*map(self._weights[key].__getitem__, self._place.tolist())]

    def limit_rows(self, limits: Limits) -> tuple[Any, Floats]:
        """The `phasors`, and each row's kW. One on imbalance is on its line less each other."""
        rows, most_w = [], []
        for limit, limit_w in limits.items():
            own = self.phasors([limit])
            others = [limit._replace(part=part) for part in UNEVEN if part != limit.part]
            lessened = own - self.phasors(others) * self.known if limit.part in UNEVEN else own
            rows += list(lessened)
            most_w += [limit_w] * len(lessened)
        return np.array(rows, complex), np.array(most_w) / 1000
