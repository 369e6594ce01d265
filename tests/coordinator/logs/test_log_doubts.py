"""Nothing in a log is misread in silence: it is refused, skipped with a reason, or noted."""

import random

import pytest

from bitcharge.coordinator.logs import LogOptions, read_log
from bitcharge.errors import InputError
from bitcharge.tables.table import MAX_BYTES, MAX_ROWS

HEADER = "start,end,kWh\n"
GOOD = "".join(f"2024-03-1{day} 08:00,2024-03-1{day} 12:00,1{day}.5\n" for day in range(4))


def hours(log):
    return [(session.departure_s - session.arrival_s) / 3600 for session in log.sessions]


def arrivals(log):
    return [log.clock.local(session.arrival_s).isoformat() for session in log.sessions]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2024-03-14 08:00,,5", "departure is missing"),
        ("2024-03-14 08:00,2024-03-14 07:00,5", "before the arrival"),
        ("2024-03-14 08:00,2024-03-14 08:00,25", "left when it arrived"),
        ("2024-03-14 08:00,2042-03-14 09:00,5", "over 60 days"),
        ("2024-03-14 08:00,9999-12-31 23:59,5", "years 1990 to 2099"),
        ("1970-01-01 00:00,2024-03-14 09:00,5", "years 1990 to 2099"),
        ("0001-01-01 00:00,0001-01-01 01:00,5", "not a date"),
        ("2042-03-14 08:00,2042-03-14 09:00,5", "over a year from the rest"),
        ("2024-02-30 08:00,2024-03-01 09:00,5", "not a date"),
        ("2024-03-14 08:00 XYZ,2024-03-14 09:00,5", "not a date"),
        ("2024-03-14 08:00,2024-03-14 09:00,NaN", "energy is missing"),
        ("2024-03-14 08:00,2024-03-14 09:00,1e999", "not a finite number"),
        ("2024-03-14 08:00,2024-03-14 09:00,\u22125", "negative"),
        ("2024-03-14 08:00,2024-03-14 09:00,65535", "over 2,000 kWh"),
        ("2024-03-14 08:00,2024-03-14 09:00,5 kW", "not in kWh"),
        ("2024-03-14 08:00,2024-03-14 09:00,7,5", "4 cells for 3 columns"),
        ("Total,,48", "totals"),
    ],
)
def test_unusable_row_is_skipped_with_its_line_and_reason(save, row, reason):
    log = read_log(save(f"{HEADER}\n{row}\n{GOOD}"))
    assert [session.row for session in log.sessions] == [2, 3, 4, 5]
    [skipped] = log.skipped
    assert reason in skipped.reason
    assert "line 3 (data row 1)" in str(skipped)


def test_last_row_of_a_broken_download_is_skipped(save):
    rows = GOOD.replace("\n", ",A,B\n")
    log = read_log(save(f"start,end,kWh,site,bay\n{rows}2024-03-14 08:00,2024-03-14 09:00,1"))
    assert ["cut short" in skipped.reason for skipped in log.skipped] == [True]


def test_row_with_no_energy_is_a_session(save):
    log = read_log(save(f"{HEADER}2024-03-14 08:00,2024-03-14 09:00,0\n{GOOD}"))
    assert (log.sessions[-1].row, log.sessions[-1].energy_kwh, log.skipped) == (1, 0, ())


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (HEADER + "03/04/2024 08:00,03/04/2024 12:00,5", "--date-order", {"date_order": "dmy"}),
        (HEADER + "24-04-03 08:00,24-04-03 12:00,5", "--date-order", {"date_order": "YMD"}),
        (
            HEADER + "03/04/2024 08:00,03/04/2024 12:00,5\n13/04/2024 08:00,04/14/2024 12:00,5",
            "--date-order",
            {"date_order": "dmy"},
        ),
        (
            "start,end,energy\n2024-04-03 08:00,2024-04-03 12:00,500",
            "--energy-unit",
            {"energy_unit": "Wh"},
        ),
        (HEADER + "2024-04-03 08:00,2024-04-03 12:00,7400", "--energy-unit", {"energy_unit": "Wh"}),
        ("start,duration,kWh\n2024-04-03 08:00,4,5", "--duration-unit", {"duration_unit": "hours"}),
        (
            "start,end,kWh A,kWh B\n2024-04-03 08:00,2024-04-03 12:00,5,6",
            "--column energy=",
            {"columns": ("energy=KWH a",)},
        ),
        (
            "Title\nx,y,z,w\n2024-04-03,08:00,2024-04-03 12:00,5",
            "--column arrival=",
            {"columns": ("arrival=x+y", "departure=z", "energy=w")},
        ),
        (
            "2024-04-03 08:00,2024-04-03 12:00,5",
            "--column arrival=",
            {"columns": ("arrival=column 1", "departure=column 2", "energy=column 3")},
        ),
    ],
)
def test_ambiguity_is_refused_with_the_flag_that_settles_it(save, text, flag, options):
    with pytest.raises(InputError, match=flag):
        read_log(save(text))
    log = read_log(save(text), LogOptions(**options))
    assert (arrivals(log), hours(log)) == (["2024-04-03T08:00:00"], [4])


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "03/04/2024 22:00,04/04/2024 06:00,5",
        HEADER + "04/03/2024 10:00 PM,04/04/2024 6:00 AM,5",
        HEADER + "03.04.2024 22:00,03.04.2024 23:00,5",
        "start (mm/dd/yyyy),end,kWh\n04/03/2024 22:00,04/03/2024 23:00,5",
    ],
)
def test_date_order_that_the_file_shows_is_used_and_stated(save, text):
    log = read_log(save(text))
    assert arrivals(log) == ["2024-04-03T22:00:00"]
    assert "first" in log.notices[0]


def test_requested_energy_stands_in_only_with_a_notice(save):
    log = read_log(save("start,end,requested kWh\n" + GOOD))
    assert "'requested kWh' stands in" in log.notices[0]


def test_date_with_no_time_is_midnight_with_a_notice(save):
    log = read_log(save(f"{HEADER}{GOOD}2024-03-14,2024-03-14 09:00,5"))
    assert hours(log)[-1] == 9
    assert "midnight" in log.notices[0]


def test_one_stray_decimal_comma_does_not_make_the_rest_thousands(save):
    energies = ["1.234", "1.868", "7,5"]
    rows = "".join(f"2024-03-14 08:00;2024-03-14 12:00;{energy}\n" for energy in energies)
    log = read_log(save("start;end;kWh\n" + rows))
    assert [session.energy_kwh for session in log.sessions] == [1.234, 1.868, 7.5]


def test_repeated_rows_are_kept_and_noted(save):
    log = read_log(save(HEADER + GOOD + HEADER + GOOD))
    assert (len(log.sessions), log.skipped) == (8, ())
    assert "repeats an earlier row (4 in all)" in log.notices[0]


def test_offsets_give_the_true_stay_and_the_moment_that_clocks_change(save):
    log = read_log(save(HEADER + "2024-03-30 22:00+01:00,2024-03-31 08:00+02:00,5"))
    assert hours(log) == [9]
    later = [log.clock.local(log.sessions[0].arrival_s + h * 3600).isoformat() for h in (3, 4)]
    assert later == ["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00"]


def test_zone_columns_give_the_true_stay(save):
    header = "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
    assert hours(read_log(save(header + "2024-11-02 22:00,PDT,2024-11-03 08:00,PST,5"))) == [11]


def test_timezone_flag_resolves_the_hour_that_passes_twice(save):
    path = save(f"{HEADER}{GOOD}2024-10-27 02:45,2024-10-27 02:15,1")
    assert "--timezone" in read_log(path).skipped[0].reason
    assert hours(read_log(path, LogOptions(timezone="europe/oslo")))[-1] == 0.5


def test_from_and_to_include_their_days_in_local_time(save, machine_in_berlin):
    starts = ["09 23:59", "10 00:00", "11 23:59", "12 00:00"]
    rows = "".join(f"2024-06-{start}-07:00,2024-06-13 08:00-07:00,5\n" for start in starts)
    path = save(f"{HEADER}{rows}2024-06-20 08:00-07:00,,5")
    log = read_log(path, LogOptions(first_day="2024-06-10", last_day="2024-06-11"))
    assert ([session.row for session in log.sessions], log.skipped) == ([2, 3], ())
    with pytest.raises(InputError, match="from 2024-06-09 to 2024-06-20"):
        read_log(path, LogOptions(first_day="2025-01-01"))


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"columns": ("arrival",)}, "--column"),
        ({"columns": ("colour=x",)}, "--column"),
        ({"first_day": "03/04/2024"}, "--from"),
        ({"first_day": "2024-03-02", "last_day": "2024-03-01"}, "--from"),
        ({"timezone": "../Mars"}, "--timezone"),
        ({"encoding": "base64"}, "--encoding"),
        ({"decimal": "dot"}, "--decimal"),
    ],
)
def test_bad_flag_is_named(options, flag):
    with pytest.raises(InputError, match=flag):
        LogOptions(**options)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (HEADER, "no sessions"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 and no more", "not a workbook"),
        ("[{}]", "empty records"),
        ("<html><table>", "web page"),
        ('{"_items": [{"connectionTime": ', "not valid JSON"),
        (HEADER + "2024-03-14,2024-03-15,5", "no time of day"),
        (HEADER + GOOD.replace(".", ","), "like most rows"),
        (HEADER + "a,b,c\n" * (MAX_ROWS + 100), "limit of 200,000 rows"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_file_that_is_no_log_is_refused_with_the_cause(save, content, cause):
    with pytest.raises(InputError, match=cause):
        read_log(save(content))


def test_missing_huge_and_folder_paths_are_refused(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    for name, cause in (("huge.csv", "50 MB"), ("absent.csv", "No such file"), ("", "directory")):
        with pytest.raises(InputError, match=cause):
            read_log(tmp_path / name)


def test_damaged_log_never_crashes_and_accounts_for_its_rows(save):
    chance = random.Random(1)
    read = 0
    for _ in range(300):
        data = bytearray((HEADER + GOOD).encode())
        for _ in range(chance.randint(1, 4)):
            data[chance.randrange(len(data))] = chance.choice(b'0129,;:"\n-+.e\xe9\x00 ')
        try:
            log = read_log(save(bytes(data)))
        except InputError:
            continue
        read += 1
        rows = sorted(item.row for item in (*log.sessions, *log.skipped))
        assert rows == list(range(1, len(rows) + 1))
    assert read > 100


def daily_totals(last_name, last_cells, midnight=""):
    header = f"Day,Duration (minutes),Energy (kWh),{last_name}\n"
    rows = [
        f"2024-03-{14 + day}{midnight},{300 + 17 * day},{40 - 3 * day}.5,{cell}\n"
        for day, cell in enumerate(last_cells)
    ]
    return header + "".join(rows)


@pytest.mark.parametrize(
    "text",
    [
        daily_totals("Time in Faulted State (hours)", ["0.00"] * 4),
        daily_totals("Time in Faulted State (hours)", ["0.00", "1.25", "0.00", "0.50"]),
        daily_totals("Time in Faulted State", ["0:00:00", "1:25:00", "0:10:00", "0:00:00"]),
        daily_totals("Out of order from outages [min]", ["0.00", "1.25", "2.10", "0.50"]),
        daily_totals("Plugged in (hours)", ["5.10", "6.25", "7.10", "6.50"]),
        daily_totals("Start fee", ["1.50", "2.00", "0.50", "1.00"]),
        daily_totals("Start time", ["00:00"] * 4),
        daily_totals("Sessions", "4736", midnight=" 00:00:00"),
    ],
    ids=lambda text: text.split("\n")[0].split(",")[-1],
)
def test_daily_totals_are_refused(save, text):
    with pytest.raises(InputError, match="--column arrival="):
        read_log(save(text))


@pytest.mark.parametrize(
    ("name", "cell", "columns"),
    [
        ("Time in", "8.30", ()),
        ("Start (h)", "08:30", ()),
        ("Start (h)", "8.30", ("arrival=Start (h)+Day",)),
    ],
)
def test_a_time_of_day_beside_its_date_is_still_an_arrival(save, name, cell, columns):
    log = read_log(save(daily_totals(name, [cell] * 4)), LogOptions(columns=columns))
    assert (log.first_arrival.hour, log.first_arrival.minute) == (8, 30)


def test_arrivals_at_midnight_are_read_once_their_column_is_named(save):
    path = save(daily_totals("Sessions", "4736", midnight=" 00:00:00"))
    assert len(read_log(path, LogOptions(columns=("arrival=Day",))).sessions) == 4
