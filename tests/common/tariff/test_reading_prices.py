import json
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from bitcharge.common.tariff import outlook_of, parse_tariff
from bitcharge.errors import InputError
from bitcharge.tables.zones import Clock

BERLIN = Clock(ZoneInfo("Europe/Berlin"))
START_S = int(datetime(2025, 1, 13, 23, tzinfo=UTC).timestamp())
"""Midnight in Berlin, before the 14th."""
PRICES = (0.1, -0.02, 0.25)
HOURS = [(START_S + 3600 * hour, price) for hour, price in enumerate(PRICES)]


def read(text, clock=BERLIN):
    return parse_tariff(text.encode(), "prices", clock)


def evcc(key):
    def iso(unix_s):
        return BERLIN.local(unix_s).isoformat()

    return {"rates": [{"start": iso(at), "end": iso(at + 3600), key: p} for at, p in HOURS]}


def awattar():
    times = [{"start_timestamp": at * 1000, "end_timestamp": (at + 3600) * 1000} for at, _ in HOURS]
    rest = [{"marketprice": price * 1000, "unit": "Eur/MWh"} for price in PRICES]
    return {"object": "list", "data": [a | b for a, b in zip(times, rest, strict=True)]}


def hourly(header, row):
    return "\n".join([header, *(row(hour, price) for hour, price in enumerate(PRICES))])


EXPORTS = {
    "plain": hourly("time,price", lambda h, p: f"2025-01-14 0{h}:00,{p}"),
    "no header": hourly("", lambda h, p: f"2025-01-14T0{h}:00+01:00,{p}"),
    "cents": hourly("Datum;Uhrzeit;ct/kWh", lambda h, p: f"14.01.2025;0{h}:00;{p * 100:.0f},0"),
    "units in cells": hourly("start,price", lambda h, p: f"2025-01-14 0{h}:00,{p * 100:g} ct/kWh"),
    "symbols": hourly("start,price", lambda h, p: f"2025-01-14 0{h}:00,€{p}"),
    "units row": hourly("time,price\n,EUR/MWh", lambda h, p: f"2025-01-14 0{h}:00,{p * 1000:g}"),
    "old ENTSO-E": hourly(
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|NL"',
        lambda h, p: f'"14.01.2025 0{h}:00 - 14.01.2025 0{h + 1}:00","{p * 1000:.2f}","EUR"',
    )
    + '\n"14.01.2025 03:00 - 14.01.2025 04:00","-",""',
    "new ENTSO-E": hourly(
        "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)",
        lambda h, p: "\n".join(
            f"14/01/2025 0{h}:00:00 - 14/01/2025 0{h + 1}:00:00,BZN|AT,Sequence Sequence {n},"
            f"{p * 1000 * n:.2f},"
            for n in (2, 1)
        ),
    ),
    "aWATTar": json.dumps(awattar()),
    "evcc": json.dumps(evcc("value")),
    "older evcc": json.dumps({"result": evcc("price")}),
    "Energy-Charts": json.dumps(
        {
            "unix_seconds": [START_S + 3600 * hour for hour in range(4)],
            "price": [100, -20.0, 250.0, None],
            "unit": "EUR / MWh",
        }
    ),
}


@pytest.mark.parametrize("text", EXPORTS.values(), ids=EXPORTS)
def test_every_export_gives_the_same_prices_and_runs_out_with_its_last_hour(text):
    tariff = read(text)
    assert tariff.times_s == tuple(at for at, _ in HOURS)
    assert tariff.prices == pytest.approx(PRICES)
    assert not tariff.is_stale(START_S + 3 * 3600 - 1)
    assert tariff.is_stale(START_S + 3 * 3600)
    assert outlook_of(tariff, START_S + 3 * 3600) is None


def test_the_sentence_shows_the_unit_and_the_range():
    assert read(EXPORTS["aWATTar"]).describe() == (
        "prices: 3 prices from 2025-01-14 00:00 to 2025-01-14 03:00, read as EUR for a MWh. "
        "A kWh costs from -0.02 to 0.25 EUR."
    )


@pytest.mark.parametrize("text", ["06:00,0.3\n22:00,0.1", "22:00-06:00;0,1\n06:00-22:00;0,3"])
def test_a_daily_table_follows_the_clock_through_its_change(text):
    before_s = datetime(2025, 3, 29, 22, tzinfo=BERLIN.zone).timestamp()
    prices = outlook_of(read(text), before_s).prices
    assert prices.index(0.3) == 7 * 4


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("day", "hours"), [("2025-10-26", (1, 2, 2, 3)), ("2025-03-30", (0, 1, 3, 4))]
)
def test_dated_hours_are_in_a_row_on_a_day_with_a_clock_change(day, hours, step):
    rows = [f"{day} 0{hour}:00,0.{at + 1}" for at, hour in enumerate(hours)]
    tariff = read("\n".join(["time,price", *rows[::step]]))
    assert tariff.prices == (0.1, 0.2, 0.3, 0.4)
    assert [at_s - tariff.start_s for at_s in tariff.times_s] == [0, 3600, 7200, 10800]


def test_entso_e_s_zone_is_kept_at_a_site_in_another():
    assert read(EXPORTS["old ENTSO-E"], Clock(ZoneInfo("Europe/London"))).start_s == START_S


def test_times_are_this_machine_s_unless_a_clock_is_given(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        start_s = read(EXPORTS["plain"], None).start_s
        price = read("00:00,0.1\n01:00,0.2", None).price_at(START_S)
    time.tzset()
    assert (start_s, price) == (START_S, 0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,price\n00:00,0.2\n06:00,4294967295", "absurd"),
        ("time,price (EUR/kWh)\n00:00,92.1\n06:00,130.4", "absurd"),
        ("time,price\n00:00,0.2\n06:00,cheap\n07:00,0.2", "line 3"),
        ("time,price\n00:00,0.2\n06:00,inf\n07:00,0.2", "line 3"),
        ("time,price\n00:00,0.2\n26:00,0.3\n07:00,0.2", "line 3"),
        ("time,price\n00:00,0.2\n00:00,0.3", "another price"),
        ("time,price\n00:00,20 ct\n06:00,0.3 EUR", "another unit"),
        ("time,net price,gross price\n00:00,0.2,0.3", "could be the price"),
        ("time,price\n", "no prices"),
        ('{"unix_seconds": [1736809200], "price": []}', "Energy-Charts"),
    ],
)
def test_a_bad_tariff_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_prices_that_are_not_published_are_guessed_from_the_last_day():
    rows = [f"{START_S + 3600 * hour},{hour / 100}" for hour in range(72)]
    tariff = read("\n".join(["time,price", *rows]))
    outlook = outlook_of(tariff, START_S + 10 * 3600 + 100, published_s=START_S + 24 * 3600)
    assert outlook.start_s == START_S + 10 * 3600
    assert outlook.prices[::4] == tuple(hour % 24 / 100 for hour in range(10, 58))
