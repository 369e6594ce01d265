"""Logs that might have been: with more cars, or another run of the same days."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bitcharge.coordinator.logs.log import Log, Session
from bitcharge.errors import InputError
from bitcharge.tables.times import DAY_S

MOST_SESSIONS = 500_000
SEASON_DAYS = 14
"""Days that lie further apart are not alike: seasons change, and sites grow."""
NEAR_SHARE = 0.03
"""Of the arrivals by time of day: so many before and after one are at about its time."""
JITTER_S = 900
"""Even the same driver does not come at the same minute."""


def grown(log: Log, factor: float, seed: int) -> Log:
    """With this many times the cars. The added ones are numbered on from the log's last row."""
    random = np.random.default_rng(abs(seed))
    have = len(log.sessions)
    count = max(round(factor * have), 1)
    if count > max(have, MOST_SESSIONS):
        raise InputError(
            f"--grow {factor:g} gives {count:,} sessions, and the most is {MOST_SESSIONS:,}. "
            "Lower it, or take a part of the log with --from and --to."
        )
    if count <= have:
        kept = np.sort(random.choice(have, count, replace=False))
        return _with(log, [log.sessions[index] for index in kept])
    # Each car is drawn as often as any other, so that the energy grows as the cars do.
    donors = np.resize(random.permutation(have), count - have)
    return _with(log, [*log.sessions, *_on_like_days(log, donors, random)])


def redrawn(log: Log, seed: int) -> Log:
    """The same arrivals, each by a driver who came at about that time on a like day.

    Arrivals are not drawn anew, since that would bring more cars at once than the site has bays.
    """
    random = np.random.default_rng(abs(seed))
    day, time_s = np.divmod(_wall_s(log), DAY_S)
    kind = (day - day.min()) // (2 * SEASON_DAYS) * 2 + _is_working(day)
    sessions = []
    for each in np.unique(kind):
        like = np.flatnonzero(kind == each)
        like = like[time_s[like].argsort(kind="stable")]
        ranks, reach = np.arange(len(like)), math.ceil(NEAR_SHARE * len(like))
        near = random.integers((ranks - reach).clip(min=0), (ranks + reach + 1).clip(max=len(like)))
        for index, donor in zip(like, like[near], strict=True):
            own = log.sessions[index]
            sessions.append(
                replace(_moved(log.sessions[donor], own.arrival_s, own.row), bay=own.bay)
            )
    return _with(log, sessions)


def _wall_s(log: Log) -> NDArray[np.float64]:
    return np.array([log.clock.wall_s(each.arrival_s) for each in log.sessions], float)


def _is_working(days: NDArray[Any]) -> NDArray[np.bool_]:
    return np.is_busday(days.astype(np.int64).astype("datetime64[D]"))


def _with(log: Log, sessions: list[Session]) -> Log:
    return replace(log, sessions=tuple(sorted(sessions, key=lambda each: each.arrival_s)))


def _on_like_days(
    log: Log, donors: NDArray[np.int64], random: np.random.Generator
) -> list[Session]:
    """Each of these sessions again, at about its time of day on another day of the same kind."""
    wall_s = _wall_s(log)
    day = (wall_s // DAY_S).astype(np.int64)
    days, traffic = np.unique(day, return_counts=True)
    is_working = _is_working(days)
    moved_s = wall_s[donors] + random.integers(-JITTER_S, JITTER_S + 1, len(donors))
    for own, works in zip(days, is_working, strict=True):
        like = (is_working == works) & (abs(days - own) <= SEASON_DAYS) & (days != own)
        if like.any():
            # By their traffic, so that a holiday stays quiet.
            odds = traffic[like] / traffic[like].sum()
            moving = day[donors] == own
            moved_s[moving] += (random.choice(days[like], moving.sum(), p=odds) - own) * DAY_S
    # The tables of capacity and of sun need not reach beyond the log.
    outside = (moved_s < wall_s.min()) | (moved_s > wall_s.max())
    moved_s[outside] = wall_s[donors][outside]
    first_row = max(each.row for each in log.sessions) + len(log.skipped) + 1
    pairs = zip(donors.tolist(), moved_s.tolist(), strict=True)
    return [
        _moved(log.sessions[donor], log.clock.unix_s(at_s), row)
        for row, (donor, at_s) in enumerate(pairs, first_row)
    ]


def _moved(session: Session, arrival_s: float, row: int) -> Session:
    by_s = arrival_s - session.arrival_s
    estimate_s, stated_s = session.estimated_departure_s, session.stated_departure_s
    return replace(
        session,
        row=row,
        arrival_s=arrival_s,
        departure_s=session.departure_s + by_s,
        estimated_departure_s=estimate_s and estimate_s + by_s,
        stated_departure_s=stated_s and stated_s + by_s,
    )
