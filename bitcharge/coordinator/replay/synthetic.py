"""Made-up charging logs of any length, for the example, the tests and the benchmark."""

import csv
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

FIRST_DAY = datetime(2025, 3, 3)  # A Monday.
WEEKEND_TRAFFIC = 0.3
RATE_KW = 6.6
TYPICAL_KWH = 9.5

# Share of the sessions, then the mean and spread of the hour of arrival, then the typical stay.
DRIVERS = np.array(
    [
        (0.60, 8.3, 1.2, 8.0),  # Commuters.
        (0.30, 13.0, 2.5, 2.5),  # Visitors.
        (0.10, 19.0, 1.5, 11.0),  # Cars left overnight.
    ]
)


def write_log(
    path: Path, sessions: int, days: int, seed: int = 0, bays: Sequence[str] = ()
) -> None:
    """Write the log of a workplace's car park. The same seed gives the same file.

    With `bays`, each driver takes any that is free, and leaves again if none is.
    """
    random = np.random.default_rng(seed)
    traffic = np.where(np.arange(days) % 7 < 5, 1.0, WEEKEND_TRAFFIC)
    day = random.choice(days, sessions, p=traffic / traffic.sum())
    _, hour, spread_h, typical_h = random.choice(DRIVERS, sessions, p=DRIVERS[:, 0]).T
    arrival_h = 24 * day + random.normal(hour, spread_h, sessions).clip(0, 23.9)
    stay_h = (typical_h * random.lognormal(0, 0.3, sessions)).clip(0.75, 20)
    estimate_h = stay_h * random.lognormal(-0.05, 0.25, sessions)
    wish_kwh = (TYPICAL_KWH * random.lognormal(0, 0.6, sessions)).clip(1, 60)
    # A log records what a car got, which is no more than its stay allowed.
    energy_kwh = np.minimum(wish_kwh, 0.9 * RATE_KW * (stay_h - 0.1))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["arrival", "departure", "estimated_departure", "energy_kwh", *["bay"][: len(bays)]]
        )
        free_from_h = np.zeros(len(bays))
        for i in arrival_h.argsort():
            times = [_time(arrival_h[i] + later_h) for later_h in (0, stay_h[i], estimate_h[i])]
            row = [*times, f"{energy_kwh[i]:.2f}"]
            if len(free := np.flatnonzero(free_from_h <= arrival_h[i])):
                bay = int(random.choice(free))
                free_from_h[bay] = arrival_h[i] + stay_h[i]
                writer.writerow([*row, bays[bay]])
            elif not bays:
                writer.writerow(row)


def tight_capacity_kw(sessions: int, days: int) -> float:
    """A limit under which such a log's cars compete all through a working day."""
    per_working_day = sessions / days * 7 / (5 + 2 * WEEKEND_TRAFFIC)
    return float(max(round(per_working_day * TYPICAL_KWH / 11), 1))


def _time(hours: float) -> str:
    return f"{FIRST_DAY + timedelta(hours=hours):%Y-%m-%d %H:%M}"
