"""A session's bay, and what its driver said."""

import pytest

from bitcharge.coordinator.logs import LogOptions, read_log
from bitcharge.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(header, *rows, columns=(), **asked):
        lines = [f"arrival;departure;energy (kWh);{header}"]
        for day, row in enumerate(rows, 14):
            lines.append(f"2024-03-{day} 08:00;2024-03-{day} 17:00;9;{row}")
        (path := tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
        return read_log(path, LogOptions(columns=columns), **asked)

    return read


def test_the_bay_is_the_column_that_holds_the_sites_bays_however_spelled(read):
    rows = ("x-1;7;7.0", "x-2;7;a 1", "x-3;7;4", "x-4;7;NORTH  wing", "x-5;7;B9", "x-6;7;")
    log = read("station;site;plats", *rows, bays=["7", "A-1", "04", "North wing"])
    assert [session.bay for session in log.sessions] == ["7", "A-1", "04", "North wing"]
    assert [row.reason for row in log.skipped] == [
        "the site file has no bay 'B9'",
        "the bay is missing",
    ]
    assert log.columns["bay"] == "plats"


def test_doubts_about_the_bay_matter_only_with_a_site(read):
    log = ("station;space", "1;2", "2;1")
    assert len(read(*log).sessions) == 2
    for bays in (["1", "2"], ["A1"]):
        with pytest.raises(InputError, match="--column bay=NAME"):
            read(*log, bays=bays)
    assert read(*log, bays=["1", "2"], columns=("bay=space",)).sessions[0].bay == "2"


def test_a_driver_is_silent_without_a_need_or_a_claim(read):
    rows = ("12,5;16:00;TRUE", "14000;16:00;False", ";;True", "lots;15:00;")
    log = read("kWhRequested;requestedDeparture;claimed", *rows, stated=True)
    assert [
        (s.stated_kwh, s.stated_departure_s and (s.stated_departure_s - s.arrival_s) / 3600)
        for s in log.sessions
    ] == [(12.5, 8), (None, None), (None, None), (None, 7)]
    assert log.sessions[1].estimated_departure_s is not None
    assert any("line 5: the requested energy cannot be read" in note for note in log.notices)


def test_doubts_about_stated_needs_matter_only_when_they_are_asked_for(read):
    for log in (("requested kWh;target kWh", "5;6"), ("a;b", "5;6")):
        assert read(*log).sessions[0].stated_kwh is None
        with pytest.raises(InputError, match="--column requested=NAME"):
            read(*log, stated=True)
    assert read("a;b", "5;6", stated=True, columns=("requested=b",)).sessions[0].stated_kwh == 6
