"""Logs that are invented, grown or drawn anew."""

from collections import Counter
from statistics import fmean

import pytest

from bitcharge.coordinator.commands.log import LogFlags, command
from bitcharge.coordinator.logs import read_log
from bitcharge.coordinator.logs.draws import grown, redrawn
from bitcharge.errors import InputError


@pytest.fixture
def invent(tmp_path):
    def invent(kind="work", bays=20, days=14, **flags):
        command(LogFlags(kind, bays, tmp_path / "log.csv", days, **flags))
        return read_log(tmp_path / "log.csv", bays=[f"bay-{n + 1}" for n in range(bays)])

    return invent


def on_weekends(log):
    return sum(log.clock.local(each.arrival_s).weekday() >= 5 for each in log.sessions)


@pytest.mark.parametrize("kind", ["flats", "work", "public"])
def test_invented_log_has_the_figures_asked_for_and_fits_its_bays(invent, kind):
    log = invent(kind, bays=12, sessions=150, energy=6)
    assert (len(log.sessions), log.skipped) == (150, ())
    assert fmean(each.energy_kwh for each in log.sessions) == pytest.approx(6, rel=0.005)
    assert log.origin.startswith("invented")
    free_from_s = {}
    for each, stay_h in zip(log.sessions, log.stays_h, strict=True):
        assert each.arrival_s >= free_from_s.get(each.bay, 0)
        assert each.energy_kwh <= 6.656 * stay_h
        free_from_s[each.bay] = each.departure_s


def test_invented_log_follows_from_its_seed(invent):
    assert invent(seed=1).sessions == invent(seed=1).sessions != invent(seed=2).sessions


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"kind": "depot"}, "--kind"),
        ({"bays": 1, "sessions": 2000}, "--bays"),
        ({"energy": 80}, "--energy"),
        ({"visits": 3, "sessions": 9}, "--visits"),
        ({"start": "soon"}, "--start"),
    ],
)
def test_figures_that_cannot_be_met_are_named_and_write_nothing(invent, tmp_path, flags, named):
    with pytest.raises(InputError, match=named):
        invent(**flags)
    assert not list(tmp_path.iterdir())


def test_growth_keeps_the_cars_and_adds_others_on_like_days(invent):
    log = invent()
    more = grown(log, 2, seed=0)
    assert set(log.sessions) < set(more.sessions)
    assert len({each.row for each in more.sessions}) == 2 * len(log.sessions)
    assert on_weekends(more) == pytest.approx(2 * on_weekends(log), abs=1)
    days = Counter((each.arrival_s // 86_400, each.energy_kwh) for each in more.sessions)
    assert len(days) > 0.95 * len(more.sessions), "a twin on the same day gains no diversity"
    assert more == grown(log, 2, seed=0) != grown(log, 2, seed=1)


def test_growth_below_one_keeps_some_of_the_cars(invent):
    log = invent(sessions=100)
    fewer = grown(log, 0.25, seed=0).sessions
    assert len(set(fewer) & set(log.sessions)) == len(fewer) == 25


def test_a_log_of_one_session_can_grow_and_be_drawn_anew(invent):
    log = invent(sessions=1, energy=1)
    assert len(grown(log, 3, seed=0).sessions) == 3
    assert redrawn(log, seed=0) == log


def test_a_log_drawn_anew_has_the_same_arrivals_by_other_drivers(invent):
    log = invent()
    other = redrawn(log, seed=0)
    pairs = list(zip(log.sessions, other.sessions, strict=True))
    assert all(one.arrival_s == two.arrival_s for one, two in pairs)
    assert sum(one.energy_kwh != two.energy_kwh for one, two in pairs) > 0.8 * len(pairs)
