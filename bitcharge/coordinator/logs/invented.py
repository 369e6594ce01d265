"""A log for a car park that has none yet, in the shape of real ones.

The shapes are rounded from public logs: Norwegian flats (Sørensen et al. 2021), JPL and Caltech
(ACN-Data, Lee, Li and Low 2019), and the City of Boulder's public chargers.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bitcharge.coordinator.logs.log import INVENTED, ORIGIN
from bitcharge.errors import InputError

HEADER = ("arrival", "departure", "energy_kwh", "bay", ORIGIN)
DAY_MIN = 24 * 60
SHORTEST_MIN, LONGEST_MIN = 20, 7 * DAY_MIN
BATTERY_KWH = 90.0
SLOW_RATE = 0.53
"""Of the charger's, for a car that takes 16 A where it is offered 32."""
IDLE_H = 0.085
"""Of each stay. A replay rounds it by up to a slot."""
MOST_TRIES = 10
"""For each session. A car that finds every bay taken drives on."""


class Drivers(NamedTuple):
    """Those who come at about one time of day, for about as long."""

    share: float
    arrival_h: float
    arrival_spread_h: float
    stay_h: float
    stay_spread: float
    """Of its logarithm."""
    appetite: float
    """Their energy, against that of the others."""


class Kind(NamedTuple):
    title: str
    visits: float
    """To a bay in a week."""
    energy_kwh: float
    energy_spread: float
    """Of its logarithm."""
    slow_share: float
    """Of the cars."""
    fast_rate: float
    """What the others take at most, of the charger's rate."""
    weekend: float
    """The traffic of a Saturday or Sunday, against a working day's."""
    drivers: tuple[Drivers, ...]
    """The largest group comes first."""


KINDS = {
    "flats": Kind(
        "flats",
        visits=4,
        energy_kwh=12.5,
        energy_spread=0.8,
        slow_share=0.62,
        fast_rate=1.0,
        weekend=0.9,
        drivers=(
            Drivers(0.33, 16.5, 1.2, 15.5, 0.22, 1.0),
            Drivers(0.33, 16.0, 2.4, 2.3, 0.75, 2.5),
            Drivers(0.27, 20.7, 1.7, 11.3, 0.22, 1.0),
            Drivers(0.07, 14.0, 3.0, 26.0, 0.45, 1.2),
        ),
    ),
    "work": Kind(
        "a workplace",
        visits=7,
        energy_kwh=12.0,
        energy_spread=0.8,
        slow_share=0.0,
        fast_rate=0.9,
        weekend=0.3,
        drivers=(
            Drivers(0.45, 7.0, 1.0, 9.2, 0.15, 1.15),
            Drivers(0.38, 13.8, 2.3, 3.0, 0.5, 0.65),
            Drivers(0.15, 8.5, 1.2, 5.5, 0.4, 1.0),
            Drivers(0.02, 20.0, 1.5, 5.0, 0.5, 0.7),
        ),
    ),
    "public": Kind(
        "public charging",
        visits=14,
        energy_kwh=7.0,
        energy_spread=0.7,
        slow_share=0.45,
        fast_rate=0.95,
        weekend=1.0,
        drivers=(Drivers(0.9, 13.0, 3.5, 1.5, 0.7, 1.0), Drivers(0.1, 18.0, 3.0, 9.0, 0.5, 1.6)),
    ),
}


@dataclass(frozen=True)
class CarPark:
    kind: Kind
    bays: int
    first_day: datetime
    days: int
    sessions: int
    energy_kwh: float
    """The mean of a session."""
    max_rate_kw: float
    arrival_h: float
    """Of the largest group. The others move with it, and likewise for the stay."""
    stay_h: float


def invented_rows(park: CarPark, seed: int) -> list[tuple[str, ...]]:
    """In order of arrival, under `HEADER`. The same seed gives the same rows."""
    random = np.random.default_rng(seed)
    arrival, departure, appetite = np.array(sorted(_parked(park, random))).T
    wishes = appetite * random.lognormal(0, park.kind.energy_spread, len(appetite))
    is_slow = random.random(len(wishes)) < park.kind.slow_share
    rates_kw = park.max_rate_kw * np.where(is_slow, SLOW_RATE, park.kind.fast_rate)
    most_kwh = np.minimum(rates_kw * ((departure - arrival) / 60 - IDLE_H), BATTERY_KWH)
    energies_kwh = _energies_kwh(park, wishes, most_kwh)
    origin = f"{INVENTED} for {park.kind.title}"
    free_from = [(0.0, bay) for bay in range(1, park.bays + 1)]
    rows: list[tuple[str, ...]] = []
    for came, left, kwh in zip(arrival.tolist(), departure.tolist(), energies_kwh, strict=True):
        bay = free_from[0][1]
        heapq.heapreplace(free_from, (left, bay))
        times = (f"{park.first_day + timedelta(minutes=at):%Y-%m-%d %H:%M}" for at in (came, left))
        rows.append((*times, f"{kwh:.2f}", f"bay-{bay}", origin))
    return rows


def _parked(park: CarPark, random: np.random.Generator) -> list[tuple[int, int, float]]:
    taken = np.zeros(park.days * DAY_MIN + LONGEST_MIN, np.int32)
    parked = []
    for _ in range(MOST_TRIES):
        for came, left, appetite in _visits(park, random):
            if taken[came:left].max() < park.bays:
                taken[came:left] += 1
                parked.append((came, left, appetite))
                if len(parked) == park.sessions:
                    return parked
    raise InputError(
        f"--bays {park.bays} have room for only about {len(parked):,} of these {park.sessions:,} "
        "sessions. Give more --bays, fewer --visits or --sessions, or a shorter --stay."
    )


def _visits(park: CarPark, random: np.random.Generator) -> Iterator[tuple[int, int, float]]:
    """The minutes of arrival and departure, and the appetite."""
    count, groups, main = max(park.sessions, 100), np.array(park.kind.drivers), park.kind.drivers[0]
    weekdays = (np.arange(park.days) + park.first_day.weekday()) % 7
    traffic = np.where(weekdays < 5, 1.0, park.kind.weekend)
    day = random.choice(park.days, count, p=traffic / traffic.sum())
    _, hour, spread_h, stay_h, spread, appetite = random.choice(groups, count, p=groups[:, 0]).T
    hour = random.normal(hour + park.arrival_h - main.arrival_h, spread_h) % 24
    stay_h = stay_h * park.stay_h / main.stay_h * random.lognormal(0, spread)
    came = (day * DAY_MIN + hour * 60).astype(int)
    left = came + (stay_h * 60).clip(SHORTEST_MIN, LONGEST_MIN).astype(int)
    return zip(came.tolist(), left.tolist(), appetite.tolist(), strict=True)


def _energies_kwh(
    park: CarPark, wishes: NDArray[np.float64], most_kwh: NDArray[np.float64]
) -> list[float]:
    """The wishes, scaled to the mean that was asked for. No car gets more than its stay allows."""
    if most_kwh.mean() < park.energy_kwh:
        raise InputError(
            f"In these stays a car can take {most_kwh.mean():.1f} kWh on average, and not "
            f"{park.energy_kwh:g}. Lower --energy, or raise --max-rate or --stay."
        )
    scales = np.geomspace(park.energy_kwh / wishes.mean(), (most_kwh / wishes).max(), 200)
    means_kwh = [np.minimum(scale * wishes, most_kwh).mean() for scale in scales]
    scale = np.interp(park.energy_kwh, means_kwh, scales)
    energies_kwh: list[float] = np.minimum(scale * wishes, most_kwh).tolist()
    return energies_kwh
