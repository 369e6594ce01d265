"""Where names say nothing or mislead, the values decide. All logs are invented."""

import json
import random
import re
from datetime import datetime, timedelta

import pytest

from bitcharge.coordinator.logs import LogOptions, read_log
from bitcharge.errors import InputError

EPOCH = datetime(1970, 1, 1)


def clock(span):
    return f"{span // timedelta(hours=1)}:{span.seconds // 60 % 60:02}"


def sessions(seed=0, count=12, chargers=1, most_h=15):
    """Everything that an export might say of each session."""
    chance = random.Random(seed)
    free = [datetime(2025, 3, 2, 6)] * chargers
    meters = [chance.choice([0, 150, 4200]) + chance.random() for _ in free]
    rows = []
    for number in range(count):
        at = chance.randrange(chargers)
        start = free[at] + timedelta(minutes=chance.randint(5, 1500))
        stay = timedelta(minutes=chance.randint(60, most_h * 60))
        charging = timedelta(minutes=int(stay.total_seconds() / 60 * chance.uniform(0.1, 0.7)))
        kwh, soc, added = (
            round(chance.uniform(2, 45), 2),
            chance.randint(5, 50),
            chance.randint(9, 50),
        )
        free[at] = start + stay
        rows.append(
            {
                **{"start": start, "end": start + stay, "full": start + charging, "kwh": kwh},
                **{"day": start.date(), "from": start.time(), "to": (start + stay).time()},
                **{"stay": clock(stay), "minutes": stay // timedelta(minutes=1)},
                **{"charging": clock(charging), "wh": round(kwh * 1000), "charger": f"P{at}"},
                **{"before": round(meters[at], 2), "after": round(meters[at] + kwh, 2)},
                **{"soc": soc, "soc_end": soc + added, "soc_added": added, "number": number + 1},
                **{"solar": round(chance.uniform(0, 100), 1), "percent": f"{added}%", "zero": 0},
                **{"cost": round(kwh * 0.31, 2), "km": round(kwh * 6)},
                **{"sun": (sun := round(kwh * soc / 60, 2)), "grid": round(kwh - sun, 2)},
                **{"last_day": (start + stay).date(), "idle": clock(stay - charging)},
                **{"grouped": f"{stay // timedelta(minutes=1):_}".replace("_", ".")},
                "unix_start": round((start - EPOCH).total_seconds()),
                "unix_end": round((start + stay - EPOCH).total_seconds()),
            }
        )
        meters[at] += kwh
    total = 0
    for row in sorted(rows, key=lambda row: row["start"]):
        row["total"] = total = round(total + row["kwh"], 2)
    return rows


def as_csv(rows, columns):
    lines = [columns.values(), *([str(row[key]) for key in columns] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def is_right(log, rows):
    truth = sorted((row["unix_start"], row["unix_end"], row["kwh"]) for row in rows)
    found = sorted((s.arrival_s, s.departure_s, s.energy_kwh) for s in log.sessions)
    return len(found) == len(truth) and all(
        one[:2] == other[:2] and abs(one[2] - other[2]) < 0.02
        for one, other in zip(found, truth, strict=True)
    )


TIMES = {"start": "Start", "end": "End"}
KWH = {"kwh": "Energy (kWh)"}
READABLE = {
    "unknown times beside a charging time": {
        "end": "Valmis",
        "start": "Luotu",
        "charging": "Duration",
    }
    | KWH,
    "an unknown departure": {"start": "Start", "end": "Bitti", "charging": "Dauer"} | KWH,
    "an unknown arrival": {"start": "Luotu", "end": "End"} | KWH,
    "unknown Unix times": {"unix_start": "t0", "unix_end": "t1"} | KWH,
    "unknown readings in kWh": TIMES
    | {"before": "Aa (kWh)", "after": "Bb (kWh)", "kwh": "Cc dd (kWh)"},
    "unknown readings alone": TIMES | {"after": "Bb (kWh)", "before": "Aa (kWh)"},
    "no known name at all": {
        key: f"x{n}"
        for n, key in enumerate(
            ["start", "end", "soc", "soc_end", "soc_added", "before", "after", "wh", "km", "cost"]
        )
    },
    "a lifetime total": TIMES | KWH | {"after": "Total energy (kWh)", "charger": "Laturi"},
    "a total beside an unknown name": TIMES
    | {"kwh": "Xx", "after": "Total energy (kWh)", "charger": "Laturi"},
    "shares of the energy": TIMES
    | {"zero": "Energieanteil Speicher", "percent": "Energie geladen", "kwh": "Energie"},
    "a share beside readings": TIMES
    | {"solar": "Energieanteil", "kwh": "Energie", "before": "a", "after": "b"},
    "a total in another unit": TIMES | {"wh": "Energy (Wh)", "after": "Total energy (kWh)"},
    "unknown dates and times apart": {"day": "Aa", "last_day": "Bb", "from": "Cc", "to": "Dd"}
    | KWH,
    "an unknown last day": {"day": "Date", "from": "Start", "to": "End", "last_day": "Aa"} | KWH,
    "unknown times that a duration joins": {"day": "Aa", "from": "Bb", "to": "Cc", "stay": "Dd"}
    | KWH,
    "a unit spelled out": {
        "start": "carConnected",
        "end": "carDisconnected",
        "kwh": "kiloWattHours",
    },
}


@pytest.mark.parametrize("chargers", [1, 3])
@pytest.mark.parametrize("layout", READABLE)
def test_values_settle_what_names_leave_open(save, layout, chargers):
    rows = sessions(count=24, chargers=chargers)
    columns = READABLE[layout] | {"charger": "Laturi"}
    assert is_right(read_log(save(as_csv(rows, columns))), rows)


@pytest.mark.parametrize(
    "stay",
    [{"minutes": "Connected Duration (min)"}, {"stay": "Xx"}, {"minutes": "Xx"}, {"grouped": "Xx"}],
)
def test_departure_with_no_date_takes_its_days_from_the_duration(save, stay):
    rows = sessions(most_h=70)
    columns = {"day": "Date", "from": "Start", "to": "End", "charging": "Charge time"} | KWH
    assert is_right(read_log(save(as_csv(rows, columns | stay))), rows)
    assert "may be read too short" in read_log(save(as_csv(rows, columns))).notices[-1]


@pytest.mark.parametrize(
    ("columns", "cause", "flag"),
    [
        ({"start": "Start", "full": "Aa", "end": "Bb"} | KWH, "both 'Aa' and 'Bb'", "departure=Bb"),
        ({"start": "Start", "full": "Charge end", "end": "Bb"} | KWH, "disagree", "departure=Bb"),
        (
            {"start": "Start", "end": "Updated", "charging": "Duration"} | KWH,
            "disagree",
            "departure=Updated",
        ),
        (
            {"start": "Start", "full": "End", "stay": "Parking time"} | KWH,
            "disagree",
            "duration=Parking time",
        ),
        (
            {"start": "Start", "charging": "Duration", "minutes": "Cc (min)"} | KWH,
            "disagree",
            "duration=Cc (min)",
        ),
        (TIMES | {"kwh": "Razem", "sun": "Aa (kWh)", "grid": "Bb"}, "'Razem'", "energy=Razem"),
        (TIMES | {"sun": "Aa kWh", "grid": "Bb kWh", "kwh": "Cc kWh"}, "'Cc kWh'", "energy=Cc kWh"),
        (TIMES | {"kwh": "Energie", "solar": "Energie geladen"}, "both", "energy=Energie"),
        ({"start": "Aa", "full": "Bb", "stay": "Cc"} | KWH, "disagree", "duration=Cc"),
        ({"start": "Start", "charging": "Duration", "to": "Cc"} | KWH, "disagree", "departure=Cc"),
        (
            TIMES | {"after": "Energy", "before": "Aa", "cost": "Bb"},
            "only rises",
            "energy=Aa+Energy",
        ),
    ],
)
def test_two_plausible_readings_are_refused_with_the_flag(save, columns, cause, flag):
    rows = sessions()
    path = save(as_csv(rows, columns))
    with pytest.raises(InputError, match=f"{cause}.*--column {flag.split('=')[0]}="):
        read_log(path)
    assert is_right(read_log(path, LogOptions(columns=(flag,))), rows)


@pytest.mark.parametrize(
    ("flag", "notice"),
    [
        ("energy=Cc", "only rises"),
        ("duration=Dd", "'Bb' disagree"),
        ("energy=Ee", "only a part of"),
    ],
)
def test_flag_that_names_the_wrong_column_gets_a_notice(save, flag, notice):
    columns = {"start": "Aa", "end": "Bb", "after": "Cc", "charging": "Dd"} | KWH
    columns |= {"sun": "Ee", "grid": "Ff"}
    log = read_log(
        save(as_csv(sessions(1), columns)), LogOptions(columns=(flag,), energy_unit="kWh")
    )
    assert notice in " ".join(log.notices)


EXTRAS = {
    **{"before": "Meter start (kWh)", "after": "Total energy (kWh)", "total": "Sum (kWh)"},
    **{"soc": "SoC start", "soc_end": "SoC end", "soc_added": "Added", "solar": "Solar (%)"},
    **{"percent": "Energy share", "charging": "Duration", "full": "Charging finished"},
    **{
        "cost": "Cost",
        "km": "Range",
        "number": "Id",
        "charger": "Charger",
        "stay": "Connected duration",
    },
}


def test_longer_stay_beside_clear_names_gets_a_notice(save):
    rows = sessions()
    log = read_log(save(as_csv(rows, {"start": "Start", "full": "End", "end": "Bb"} | KWH)))
    assert "'End' and 'Bb' disagree" in log.notices[0]
    path = save(as_csv(rows, {"start": "Start", "charging": "Duration", "idle": "Idle"} | KWH))
    assert "duration=NAME+NAME" in read_log(path).notices[0]
    assert is_right(read_log(path, LogOptions(columns=("duration=Duration+Idle",))), rows)


def test_two_columns_named_as_the_energy_must_be_readings(save):
    rows = sessions()
    path = save(as_csv(rows, TIMES | {"before": "a", "after": "b", "sun": "c", "grid": "d"}))
    assert is_right(read_log(path, LogOptions(columns=("energy=b+a",))), rows)
    with pytest.raises(InputError, match="not a meter's two readings"):
        read_log(path, LogOptions(columns=("energy=c+d",)))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d-%H:%M", "%d.%m.%Y | %H:%M", "%Y年%m月%d日 %H:%M", "%Y. %m. %d. %p %I:%M"],
)
def test_date_and_time_are_read_whatever_joins_them(save, spelling):
    def spell(moment):
        return f"{moment:{spelling}}".replace("AM", "오전").replace("PM", "오후")

    rows = sessions()
    written = [row | {key: spell(row[key]) for key in TIMES} for row in rows]
    assert is_right(read_log(save(as_csv(written, TIMES | KWH))), rows)


def outcome(save, seed):
    """Where a log is refused, the advice is followed as by a user who knows the columns."""
    chance = random.Random(seed)
    rows = sessions(
        seed, chance.choice([4, 6, 12, 40]), chance.choice([1, 1, 2, 5]), chance.choice([9, 40])
    )
    columns = {"start": "Plugged in", "end": "Unplugged"} | KWH
    columns |= dict(chance.sample(sorted(EXTRAS.items()), chance.randint(0, len(EXTRAS))))
    renamed, keeps_units = chance.choice([0.3, 0.7, 1]), chance.random() < 0.6
    for key, name in columns.items():
        if chance.random() < renamed:
            unit = name[name.index(" (") :] if keeps_units and "(" in name else ""
            columns[key] = "".join(chance.choices("qxzjvy", k=7)) + unit
    columns = dict(chance.sample(sorted(columns.items()), len(columns)))
    shuffled = chance.choice([rows, rows[::-1], chance.sample(rows, len(rows))])
    path, flags = save(as_csv(shuffled, columns)), ()
    unnamed = {"arrival": "start", "departure": "end", "energy": "kwh"}
    while True:
        try:
            log = read_log(path, LogOptions(columns=flags))
        except InputError as error:
            role = re.search(r"--column (\w+)=", str(error))[1]
            flags += (f"{role}={columns[unnamed.pop(role)]}",)
            continue
        if not is_right(log, rows):
            return f"seed {seed}: {log.columns} of {columns}, with {flags}"
        return "refused" if flags else "right"


def test_renamed_and_shuffled_log_is_read_rightly_or_refused(save):
    outcomes = [outcome(save, seed) for seed in (*range(400), 1481, 1742, 2222, 5051)]
    assert set(outcomes) == {"right", "refused"}
    assert outcomes.count("right") > 150


def swap(moment):
    return moment.replace(month=moment.day, day=moment.month) if moment.day <= 12 else moment


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M", "%d.%m.%y-%H:%M"])
def test_dates_swapped_up_to_the_12th_are_mended_with_a_notice(save, spelling):
    rows = sessions(count=25)
    written = [row | {key: f"{swap(row[key]):{spelling}}" for key in TIMES} for row in rows]
    path = save(as_csv(written, TIMES | KWH))
    assert is_right(log := read_log(path), rows)
    assert "swapped back" in log.notices[0]
    assert "over two weeks" in next(read_log(path, LogOptions(swapped="no")).warnings())


def test_dates_that_may_be_swapped_are_refused_until_the_flag_says(save):
    days = ["01-03", "02-03", "05-03", "11-03", "03-14"]
    path = save("start,end,kWh\n" + "".join(f"2025-{d} 08:00,2025-{d} 12:00,5\n" for d in days))
    with pytest.raises(InputError, match=r"look swapped.*--swapped yes"):
        read_log(path)
    for answer, month in (("yes", 3), ("no", 1)):
        assert read_log(path, LogOptions(swapped=answer)).first_arrival.month == month


def test_dates_that_only_hint_at_a_swap_are_read_as_written_with_a_notice(save):
    rows = "".join(f"2025-0{day}-03 08:00,2025-0{day}-03 12:00,5\n" for day in (4, 5, 6))
    log = read_log(save("start,end,kWh\n" + rows))
    assert (log.first_arrival.month, "--swapped yes" in log.notices[0]) == (4, True)


def records(rows):
    return [{"start": str(r["start"]), "end": str(r["end"]), "energy": r["kwh"]} for r in rows]


READINGS = [{"timestamp": f"2025-03-02 08:{minute:02}", "energy": 1} for minute in range(60)]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda log: {"columns": [{"key": f"k{n}"} for n in range(40)], "data": log},
        lambda log: {"readings": READINGS, "result": {"items": log}},
        lambda log: [{"charger": "A", "log": log[:5]}, {"charger": "B", "log": log[5:]}],
        lambda log: [each | {"details": READINGS, "parts": log[:2]} for each in log],
        lambda log: [log[0] | {"sessions": log}],
    ],
)
def test_json_list_is_chosen_by_its_content(save, wrap):
    rows = sessions()
    assert is_right(read_log(save(json.dumps(wrap(records(rows))))), rows)


def test_json_list_of_daily_totals_is_not_taken_for_its_better_names(save):
    rows = sessions()
    days = [
        {"from": f"2025-03-1{n} 00:00", "to": f"2025-03-1{n} 23:59", "kWh": 9} for n in range(9)
    ]
    own = [{"luotu": str(r["start"]), "valmis": str(r["end"]), "kWh": r["kwh"]} for r in rows]
    log = read_log(save(json.dumps({"daily": days, "lataukset": own})))
    assert is_right(log, rows)
    assert "read the list 'lataukset'" in log.notices[0]


BILL = {
    "id": "12345",
    "start_date_time": "2025-03-14T08:00:00Z",
    "end_date_time": "2025-03-14T12:30:00Z",
    "total_energy": 15.5,
    "total_cost": {"excl_vat": 4.0},
    "last_updated": "2025-03-14T12:35:00Z",
}
PERIODS = [
    {"start_date_time": f"2025-03-14T{at}:00Z", "dimensions": [{"type": "ENERGY", "volume": kwh}]}
    for at, kwh in (("08:00", 10), ("10:00", 5.5))
]
TARIFFS = [{"start_date_time": "2025-01-01T00:00:00Z", "end_date_time": "2026-01-01T00:00:00Z"}]


@pytest.mark.parametrize(
    "document",
    [
        BILL,
        BILL | {"charging_periods": PERIODS},
        BILL | {"charging_periods": PERIODS, "tariffs": TARIFFS},
        BILL | {"meterValues": READINGS},
        {"data": BILL | {"charging_periods": PERIODS}, "status_code": 1000},
        [BILL | {"charging_periods": PERIODS}],
    ],
)
def test_one_json_record_is_one_session_whatever_lists_it_holds(save, document):
    (session,) = read_log(save(json.dumps(document))).sessions
    assert session.arrival_s == datetime.fromisoformat(BILL["start_date_time"]).timestamp()
    assert session.departure_s - session.arrival_s == 4.5 * 3600
    assert session.energy_kwh == 15.5


def test_the_cover_of_a_json_report_is_not_taken_for_a_session(save):
    rows = sessions()
    own = [{"luotu": str(r["start"]), "valmis": str(r["end"]), "kWh": r["kwh"]} for r in rows]
    for inner in ({"lataukset": own}, {"periods": records(rows)}):
        assert is_right(read_log(save(json.dumps(BILL | inner))), rows)


def test_two_json_lists_of_sessions_need_the_sheet_flag(save):
    rows = sessions()
    path = save(json.dumps({"north": records(rows[:9]), "south": records(rows[9:])}))
    with pytest.raises(InputError, match=r"'north', 'south'.*--sheet"):
        read_log(path)
    assert is_right(read_log(path, LogOptions(sheet="South")), rows[9:])


def test_log_tells_what_was_understood_and_warns_of_the_implausible(save):
    text = (
        "start,end,kWh\n2025-03-14 08:00,2025-03-14 12:30,{}\n2025-03-20 09:00,2025-03-20 13:30,{}"
    )
    log = read_log(save(text.format(10, 20)))
    assert log.understood() == [
        "Columns: arrival = start; departure = end; energy = kWh.",
        "First arrival 2025-03-14 08:00, last 2025-03-20 09:00. "
        "Median stay 4.5 h, median energy 15.0 kWh.",
    ]
    assert not list(log.warnings())
    assert "unusual for a car" in next(read_log(save(text.format(400, 300))).warnings())


def test_exports_that_were_misread_give_their_figures_or_name_their_limit(shared_data):
    folder = shared_data / "misread"
    for name, right in json.loads((folder / "expected.json").read_text()).items():
        if "expect" in right:
            with pytest.raises(InputError, match=r"1,000 columns|first 60 rows|stray cells"):
                read_log(folder / name)
            continue
        log = read_log(folder / name, LogOptions(columns=tuple(right.get("flags", ())[1::2])))
        found = (
            len(log.sessions),
            sum(session.energy_kwh for session in log.sessions),
            sum(log.stays_h) / len(log.sessions),
        )
        wanted = [right[key] for key in ("sessions", "demand_kwh", "mean_stay_h")]
        assert found == pytest.approx(wanted, abs=0.01), name
        assert log.first_arrival.isoformat().startswith(right["first_arrival"]), name
