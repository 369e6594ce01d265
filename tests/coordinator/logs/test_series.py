"""Capacity tables and solar series, laid over a log."""

from datetime import datetime, timedelta

import pytest

from bitcharge.coordinator.logs import LogOptions, read_capacity, read_log, read_solar
from bitcharge.errors import InputError


@pytest.fixture
def log(save):
    return read_log(save("start,end,kWh\n2024-06-14 00:00+02:00,2024-06-16 23:00+02:00,5", "log"))


def at(steps, log, *hours):
    """The kW in the five minutes from each hour, counted from the log's first midnight."""
    starts_s = [log.sessions[0].arrival_s + hour * 3600 for hour in hours]
    return [steps.lowest_kw(start_s, start_s + 300) for start_s in starts_s]


@pytest.mark.parametrize(
    "text",
    [
        "time,kw\n08:00,7.5\n18:00,30\n",
        "18:00,30\n08:00,7.5",
        "08:00;7,5\n18:00;30\n",
        "# Offices open\n8:00 7.5  # lifts\n18:00 30\n",
        "time kW\n08:00 7.5 kW\n18:00 30 kW\n",
        "KAPAZITÄT (KW)\tUHRZEIT\n7,50\t08.00\n30\t18.00\n",
        "Time,Limit (W)\n12 AM,30000\n8 AM,7500\n6:00 PM,30000\n",
        "hour,POWER\n8,7.5\n18,30\n",
        "from,to,kW\n00:00,08:00,30\n08:00,17:59,7.5\n18:00,24:00,30\n",
        "time,kW\n06:00Z,7.5\n16:00Z,30\n",
        "time,kW,note\n08:00,7.5,meter #2\n18:00,30,\n",
    ],
)
def test_daily_capacity_repeats_however_it_is_written(save, log, text):
    steps = read_capacity(save(text), log)
    assert at(steps, log, 1, 7.9, 8, 17.9, 18, 56) == [30, 30, 7.5, 7.5, 30, 7.5]


@pytest.mark.parametrize(
    "text", ["7.5", "7,5\r\n", "\ufeff 7.5 kW", "75e-1", "kW\n7.5\n", "kW\n7,5"]
)
def test_single_number_holds_throughout(save, log, text):
    assert at(read_capacity(save(text), log), log, 0, 60) == [7.5, 7.5]


@pytest.mark.parametrize(
    "times",
    [
        ("2024-06-14 00:00", "2024-06-15 12:00"),
        ("2024-06-13T22:00:00Z", "2024-06-15T10:00:00Z"),
        ("14.06.2024", "15.06.2024 12:00"),
        ("06/14/2024,12:00 AM", "06/15/2024,12:00 PM"),
        ("1718316000", "1718445600"),
    ],
)
def test_dated_capacity_holds_until_its_next_row(save, log, times):
    steps = read_capacity(save("{},30\n{},0\n".format(*times)), log)
    assert at(steps, log, 0, 35.9, 35.95, 60) == [30, 30, 0, 0]


def test_capacity_from_other_dates_is_aligned_by_time_of_day(save, log):
    steps = read_capacity(save("time,kW\n2020-01-01 08:00,10\n2020-01-01 18:00,30\n"), log)
    assert at(steps, log, 1, 9, 19, 57) == [30, 10, 30, 10]
    assert "aligned by time of day" in steps.notices[0]


def test_lowest_capacity_holds_before_a_table_begins(save, log):
    steps = read_capacity(save("time,kW\n2024-06-15 08:00,30\n2024-06-16 18:00,10\n"), log)
    assert at(steps, log, 1, 33) == [10, 30]
    assert "begins after the first arrival" in steps.notices[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,200", "thousands"),
        ("-5", "not from 0"),
        ("32 A", "not in kW"),
        ("time,amps\n08:00,32\n", "not in kW"),
        ("time,kW\n08:00,30\n25:00,10\n", "line 3"),
        ("time,kW\n08:00,30\n18:00,7,5\n", "line 3"),
        ("08:00,30,5\n18:00,7,5\n", "could be the power"),
        ("8;00,5\n12:00,30\n18:00,30\n", "line 1"),
        ("Zeit;W\n08:00;7.400\n18:00;950\n", "thousands"),
        ("time,kW\n2024-06-14 08:00,30\n18:00,10\n", "line 3"),
        ("time,kW\n03/04/2024 08:00,30\n", "dmy or mdy"),
        ("from,to,kW\n08:00,18:00,30\n", "no row begins"),
        ("day,time,kW\nMon,08:00,10\nSat,09:00,50\n", "weekdays"),
        ("10\n20\n", "found no time"),
    ],
)
def test_doubtful_capacity_is_refused_with_the_cause(save, log, text, cause):
    with pytest.raises(InputError, match=cause):
        read_capacity(save(text), log)


def sunny_days(header, noon_value, first=datetime(2016, 7, 4), spelling="%F %R-07:00"):
    """Two days in half hours, with sun from 10:00 to 14:00 and half as much on the second."""
    times = [first + timedelta(minutes=30 * step) for step in range(96)]
    values = [noon_value / (1 + (t - first).days) if 10 <= t.hour < 14 else -0.001 for t in times]
    return (
        header + "\n" + "".join(f"{t:{spelling}},{v}\n" for t, v in zip(times, values, strict=True))
    )


@pytest.mark.parametrize(
    "text",
    [
        sunny_days("measured_on,ac_power", 4000),
        sunny_days("time,solar", 4),
        sunny_days("Zeit,PV-LEISTUNG [W]", 4000, spelling="%d/%m/%Y %R"),
        sunny_days("Date/Time,Energy Produced (Wh)", 2000, spelling="%m/%d/%Y %R"),
        sunny_days("time,Grid (kW),PV (kW)", 4, spelling="%F %R,9"),
        sunny_days("time,dc_power (W),ac_power (W)", 4000, spelling="%F %R,9"),
    ],
    ids=lambda text: text.split("\n")[0],
)
def test_solar_from_other_dates_repeats_by_time_of_day(save, log, text):
    steps = read_solar(save(text), log)
    assert at(steps, log, 9.9, 10, 13.9, 14, 36, 60) == [0, 4, 4, 0, 2, 4]
    assert "aligned by time of day" in steps.notices[-1]


def test_solar_of_the_logs_own_dates_is_placed_by_its_offset(save, log):
    text = sunny_days("time,kW", 4, datetime(2024, 6, 14), "%F %RZ")
    assert at(read_solar(save(text), log), log, 11, 12, 15.9, 36) == [0, 4, 4, 2]


def test_sun_at_night_points_to_the_time_zone(save, log):
    path = save(sunny_days("time,kW", 4, spelling="%F %RZ"))
    options = LogOptions(timezone="Pacific/Auckland")
    steps = read_solar(path, read_log(log.name, options), options)
    assert "sun between 21:00 and 05:00" in steps.notices[-1]


def test_solar_unit_in_doubt_needs_its_flag(save, log):
    path = save(sunny_days("time,power", 600))
    with pytest.raises(InputError, match="--solar-unit"):
        read_solar(path, log)
    assert at(read_solar(path, log, LogOptions(solar_unit="W")), log, 12) == [0.6]


def test_lost_solar_readings_count_as_no_sun(save, log):
    lines = sunny_days("time,kW", 4).replace("04 10:30-07:00,4.0", "04 10:30-07:00,n/a").split("\n")
    steps = read_solar(save("\n".join(lines[:26] + lines[60:])), log)
    assert at(steps, log, 10, 10.5, 12, 13, 23) == [4, 0, 4, 0, 0]
    assert "line 23" in steps.notices[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (sunny_days("time,kW", -4), "mostly negative"),
        (sunny_days("Day,Time,kW", 4, spelling="%d,%R"), "more than once"),
        (sunny_days("time,Irradiance (W/m²)", 900), "not a power"),
        ("time,kWh\n" + "".join(f"{hour}:00,{100 + hour}\n" for hour in range(24)), "an energy"),
    ],
    ids=lambda text: text[:12],
)
def test_series_that_is_not_generated_power_is_refused(save, log, text, cause):
    with pytest.raises(InputError, match=cause):
        read_solar(save(text), log)


def test_real_solar_week_is_read_as_watts(shared_data):
    log = read_log(shared_data / "acn-caltech-2019-06-10.csv")
    steps = read_solar(shared_data / "solar-week.csv", log)
    assert (min(steps.power_kw), max(steps.power_kw)) == (0, pytest.approx(5.0078))
