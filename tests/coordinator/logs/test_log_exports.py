"""The same two sessions, exported in many ways. All exports are invented."""

import json
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from bitcharge.coordinator.logs import LogOptions, read_log
from bitcharge.errors import InputError

STAYS = [
    (datetime(2024, 3, 14, 8, 5), datetime(2024, 3, 14, 16, 35), 12.5),
    (datetime(2024, 3, 15, 22, 0), datetime(2024, 3, 16, 6, 15), 7.25),
]


def stays(log):
    return [
        (
            *(log.clock.local(t).replace(tzinfo=None) for t in (s.arrival_s, s.departure_s)),
            s.energy_kwh,
        )
        for s in log.sessions
    ]


def export(header, row):
    """In `row`, a and d are the arrival and the departure, and the rest spell stay and energy."""
    lines = [header]
    for arrival, departure, kwh in STAYS:
        hours = (departure - arrival) / timedelta(hours=1)
        fields = {"kwh": kwh, "comma": str(kwh).replace(".", ","), "wh": round(kwh * 1000)}
        fields |= {"h": hours, "min": round(hours * 60), "span": departure - arrival}
        lines.append(row.format(a=arrival, d=departure, meter=45_000 + fields["wh"], **fields))
    return "\n".join(lines) + "\n"


PLAIN = export("arrival,departure,kWh", "{a},{d},{kwh}")

HEADERS = [
    "Ladebeginn;Ladeende;Geladene Energie (kWh)",
    "Startzeit;Endzeit;Verbrauch [kWh]",
    "Angesteckt;Abgesteckt;Lademenge",
    "Von;Bis;Energie in kWh",
    "Début de session;Fin de session;Énergie consommée (kWh)",
    "Date d'arrivée;Date de départ;Consommation",
    "Heure de connexion;Heure de déconnexion;Énergie délivrée",
    "Starttijd;Eindtijd;Verbruik (kWh)",
    "Aankomst;Vertrek;Geladen",
    "Fecha de inicio;Fecha de fin;Energía (kWh)",
    "Conexión;Desconexión;Consumo",
    "Inizio ricarica;Fine ricarica;Energia erogata (kWh)",
    "Arrivo;Partenza;kWh",
    "Início;Fim;Energia (kWh)",
    "Starttid;Sluttid;Förbrukning (kWh)",
    "Tilkoblet;Frakoblet;Forbruk",
    "Tilsluttet;Afsluttet;Forbrug (kWh)",
    "Ansluten;Urkopplad;Laddad energi",
    "Alkuaika;Loppuaika;Kulutus (kWh)",
    "Rozpoczęcie;Zakończenie;Zużycie (kWh)",
    "Začátek;Konec;Spotřeba (kWh)",
    "Начало;Окончание;Энергия",
    "Έναρξη;Λήξη;Ενέργεια",
    "Plug in;Plug out;Energy",
    "Plugged In;Unplugged;Energy Added",
    "connectionTime;disconnectTime;kWhDelivered",
    "ChargeStartDateTime;ChargeStopDateTime;QuantityKWh",
    "time_in;time_out;total_energy",
    "Connection start;Connection end;Volume",
    "Charging started;Charging finished;Total K Wh",
]


@pytest.mark.parametrize("header", HEADERS)
def test_columns_are_recognised_in_any_language_and_letter_case(save, header):
    for spell in (str, str.upper, str.lower, str.title):
        log = read_log(save(export(spell(header), "{a:%d.%m.%Y %H:%M};{d:%d.%m.%Y %H:%M};{comma}")))
        assert stays(log) == STAYS
        assert not [notice for notice in log.notices if "stands in" in notice]


LAYOUTS = {
    "date and time apart": (
        "Start Date,Start Time,End Date,End Time,Total kWh",
        "{a:%d/%m/%Y,%H:%M},{d:%d/%m/%Y,%H:%M},{kwh}",
    ),
    "dates first, then times": (
        "Startdatum;Enddatum;Startzeit;Endzeit;kWh",
        "{a:%d.%m.%y};{d:%d.%m.%y};{a:%H:%M} Uhr;{d:%H:%M} Uhr;{comma}",
    ),
    "one date for both times": ("Datum;Van;Tot;kWh", "{a:%d-%m-%Y;%H:%M};{d:%H:%M};{comma}"),
    "times named only by position": (
        "Beginn;Uhrzeit;Ende;Uhrzeit;kWh",
        "{a:%d.%m.%Y;%H:%M};{d:%d.%m.%Y;%H:%M};{comma}",
    ),
    "dates with a midnight": (
        "StartDate,StartTime,EndDate,EndTime,Energy",
        "{a:%F 00:00:00,%T},{d:%F 00:00:00,%T},{kwh}",
    ),
    "time of day repeated": ("Start,Start time,End,End time,kWh", "{a},{a:%R},{d},{d:%R},{kwh}"),
    "duration on a clock": ("Start;Dauer;Energie (Wh)", "{a};{span};{wh}"),
    "duration in minutes": ("Date,Duration (min),Energy (kWh)", "{a},{min},{kwh}"),
    "duration in hours": ("start,duration_hours,kwh", "{a},{h},{kwh}"),
    "duration in words": ("Date,Time,Duration,Energy", "{a:%F,%R},{min} min,{kwh} kWh"),
    "stay, not charging time": (
        "Start,Charging Time (hh:mm:ss),Total Duration (hh:mm:ss),Energy (kWh)",
        "{a},1:00:00,{span},{kwh}",
    ),
    "unplugged, not finished": (
        "Charge start,Charge end,Connected,Disconnected,kWh",
        "{d},{d},{a},{d},{kwh}",
    ),
    "delivered, not requested": (
        "start,end,kWh requested,Price per kWh,Max power (kW),Solar energy (kWh),kWh",
        "{a},{d},50,0.3,11,1,{kwh}",
    ),
    "meter readings": (
        "start_timestamp,stop_timestamp,meter_start,meter_stop",
        "{a},{d},45000,{meter}",
    ),
    "meter readings beside the energy": (
        "Start;Ende;Zählerstand Anfang [kWh];Zählerstand Ende [kWh];Energie [kWh];Kosten/kWh",
        "{a};{d};45000;46000;{comma};0,3",
    ),
    "both units": ("start,end,Energy (Wh),Energy (kWh)", "{a},{d},{wh},{kwh}"),
    "UTC beside local time": (
        "Start (UTC),End (UTC),Start (local),End (local),kWh",
        "{a:%F} 01:00,{d:%F} 02:00,{a},{d},{kwh}",
    ),
    "watt-hours in groups": ("Start;Ende;Wh", "{a};{d};{kwh:.3f}"),
    "three decimals after a comma": ("Start;Ende;kWh", "{a};{d};{comma}0"),
    "watt-hours with no unit": ("start,end,energy", "{a},{d},{wh}"),
    "quoted decimal comma": ("start,end,kWh", '{a},{d},"{comma}"'),
    "row of units": ("start,end,energy\n,,Wh", "{a},{d},{wh}"),
    "summary on top": (
        "sep=;\nReport\nFrom;01.03.2024\nTo;31.03.2024\nTotal energy;19,75\n\nStart;End;kWh",
        "{a};{d};{comma}",
    ),
    "bars": ("| start | end | kWh |", "| {a} | {d} | {kwh} |"),
    "whole rows in quotes": ('"start,end,kWh"', '"{a},{d},{kwh}"'),
    "stray quote": ("site,start,end,kWh,note", 'A,{a},{d},{kwh},"left bay'),
    "times that sound like durations": (
        "Date,Connection time,Disconnection time,kWh",
        "{a:%F,%R},{d:%R},{kwh}",
    ),
    "duration that sounds like a time": ("Date,Time,Dauer in h,kWh", "{a:%F,%R},{span},{kwh}"),
    "time connected beside the start": (
        "Date,Start Time,Connection Time,kWh",
        "{a:%F,%R},{span},{kwh}",
    ),
    "time connected, not the end of charging": (
        "Start,Charge end,Connected duration,kWh",
        "{a},{a},{span},{kwh}",
    ),
    "the plainer of two names": ("Start;Ende;Eco Energie [kWh];Energie [kWh]", "{a};{d};1;{comma}"),
    "times with full stops": (
        "Data inizio;Ora inizio;Data fine;Ora fine;kWh",
        "{a:%d.%m.%y;%H.%M.%S};{d:%d.%m.%y;%H.%M.%S};{comma}",
    ),
    "header on two rows": ("Start,,End,,\nDate,Time,Date,Time,kWh", "{a:%F,%R},{d:%F,%R},{kwh}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_reads_like_the_plain_one(save, layout):
    assert stays(read_log(save(export(*LAYOUTS[layout])))) == STAYS


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M:%S+00",
        "%Y-%m-%d %H:%M:%S +0100",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I:%M:%S\u202f%p PDT",
        "%d/%m/%Y %Hh%M",
        "%d.%m.%Y klo %H.%M",
        "%d.%m.%Y, %H:%M:%S",
        "%d-%b-%y %H:%M",
        "%d. März %Y um %H:%M",
        "%d de marzo de %Y %H:%M",
        "mar. %d mars %Y à %H:%M",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M %d.%m.%Y",
        "%Y%m%dT%H%M%S",
        "%Y. %m. %d. %H:%M",
        "00%y-%m-%d %H:%M",
    ],
)
def test_date_spelling_reads_like_iso(save, spelling):
    row = f'"{{a:{spelling}}}","{{d:{spelling}}}",{{kwh}}'
    assert stays(read_log(save(export("start,end,kWh", row)))) == STAYS


@pytest.mark.parametrize(
    "count",
    [
        lambda at: (at - datetime(1970, 1, 1)).total_seconds(),
        lambda at: round((at - datetime(1970, 1, 1)).total_seconds() * 1000),
        lambda at: round((at - datetime(1899, 12, 30)) / timedelta(days=1), 8),
    ],
)
def test_unix_time_and_spreadsheet_days_are_times(save, count):
    rows = "".join(f"{count(start)},{count(end)},{kwh}\n" for start, end, kwh in STAYS)
    assert stays(read_log(save("start,end,kWh\n" + rows))) == STAYS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(("separator", "line_end"), [(";", "\r\n"), ("\t", "\r"), (",", "\n\n")])
def test_encoding_separator_and_line_end_do_not_matter(save, encoding, separator, line_end):
    text = export("Début,Fin,Énergie,Borne", "{a},{d},{kwh},Façade")
    log = read_log(save(text.replace(",", separator).replace("\n", line_end), encoding=encoding))
    assert stays(log) == STAYS
    assert [(s.row, s.bay) for s in log.sessions] == [(1, "Façade"), (2, "Façade")]


def test_encoding_flag_decides_a_code_page(save):
    path = save(export("start,end,kWh,station", "{a},{d},{kwh},Plzeň"), encoding="cp1250")
    assert "read as cp1252" in read_log(path).notices[0]
    assert read_log(path, LogOptions(encoding="cp1250")).sessions[0].bay == "Plzeň"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_is_read_from_the_sheet_that_holds_sessions(tmp_path):
    rows = [["Report"], [], ["Start date", "Start time", "Duration", "kWh"]]
    rows += [[start.date(), start.time(), end - start, kwh] for start, end, kwh in STAYS]
    log = read_log(workbook(tmp_path / "log.csv", Notes=[["Exported in April"]], March=rows))
    assert stays(log) == STAYS
    assert "'March'" in log.notices[0]


def test_two_sheets_of_sessions_need_the_sheet_flag(tmp_path):
    header = ["start", "end", "kWh"]
    path = workbook(tmp_path / "log.xlsx", A=[header, STAYS[0]], B=[header, STAYS[1]])
    with pytest.raises(InputError, match="--sheet"):
        read_log(path)
    assert stays(read_log(path, LogOptions(sheet="b"))) == STAYS[1:]


def test_csv_pasted_into_one_column_of_a_sheet_is_split(tmp_path):
    path = workbook(tmp_path / "log.xlsx", A=[[line] for line in PLAIN.splitlines()])
    assert stays(read_log(path)) == STAYS


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    # Opened as month first, 11 March became 3 November, while 14 March stayed text.
    swapped = [datetime.combine(date(2024, 11, 3), time(hour)) for hour in (8, 9)]
    rows = [["start", "end", "kWh"], [*swapped, 5], ["14/03/2024 08:00", "14/03/2024 09:00", 5]]
    with pytest.raises(InputError, match="swapped"):
        read_log(workbook(tmp_path / "log.xlsx", A=rows))


def test_acn_json_is_read_in_its_own_zone_with_the_last_estimate(save):
    item = {
        "connectionTime": "Thu, 14 Mar 2024 15:05:00 GMT",
        "disconnectTime": "Thu, 14 Mar 2024 23:35:00 GMT",
        "doneChargingTime": "Thu, 14 Mar 2024 17:00:00 GMT",
        "kWhDelivered": 12.5,
        "timezone": "America/Los_Angeles",
        "userInputs": [
            {"kWhRequested": 40, "requestedDeparture": f"Thu, 14 Mar 2024 {hour}:05:00 GMT"}
            for hour in (18, 20)
        ],
    }
    for text in (
        json.dumps({"_meta": {}, "_items": [item]}),
        json.dumps([item]),
        f"{json.dumps(item)}\n{{}}",
    ):
        log = read_log(save(text, "log.json"))
        assert stays(log) == STAYS[:1]
        assert log.sessions[0].estimated_departure_s - log.sessions[0].arrival_s == 5 * 3600


@pytest.mark.parametrize(
    ("name", "sessions", "skipped", "kwh"),
    [
        ("acn-caltech-2019-06-10.csv", 239, 0, 2119.65),
        ("acn-jpl-2019-05-13.csv", 439, 0, 5837.00),
        ("acn-office001-native.json", 77, 0, 1248.85),
        ("exports/boulder-2018.csv", 300, 0, 2063.80),
        ("exports/dundee-2018.csv", 298, 2, 3095.03),
        ("exports/norway-residential-2018.csv", 300, 0, 3434.06),
        ("exports/gatech-workplace-2014.csv", 300, 0, 1667.52),
    ],
)
def test_real_export_reads_with_no_flags(shared_data, name, sessions, skipped, kwh):
    log = read_log(shared_data / name)
    assert (len(log.sessions), len(log.skipped)) == (sessions, skipped)
    assert sum(session.energy_kwh for session in log.sessions) == pytest.approx(kwh, abs=0.01)
