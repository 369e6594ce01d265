"""Dates, times and durations as exports spell them.

General date parsers choose between day first and month first cell by cell, and fill in what is
missing, both in silence. Here a cell keeps every reading, and its whole column then decides.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from bitcharge.tables.text import fold, words

HOUR_S = 3600
DAY_S = 86_400
DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_IN = {"d": DAY_S, "h": HOUR_S, "min": 60, "s": 1, "ms": 0.001}

_CERTAIN = ""
_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAY = 25_569

# Ambiguous ones such as IST are left out. CST is taken as North America's.
_ZONE_HOURS = {
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    **dict.fromkeys(["cet", "mez", "bst", "west"], 1),
    **dict.fromkeys(["cest", "mesz", "eet"], 2),
    **{"eest": 3, "awst": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
    **{"akdt": -8, "akst": -9, "hst": -10},
}
_MONTHS = (
    "jan|ene|gen|sty",
    "fe[bv]|lut",
    "mar|mrz|mrt|maa|maer",
    "apr|avr|abr|kwi",
    "ma[yij]|mei|mag",
    "jun|juin|giu|cze",
    "jul|juil|lug|lip",
    "aug|aou|ago|sie",
    "se[pt]|wrz",
    "o[ck]t|ott|out|paz",
    "nov|lis",
    "de[czs]|dic|gru",
)
_OFFSET = r"[a-z]{1,4}|(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?"
_TIME = re.compile(
    r"(?P<hour>\d\d?)"
    r"(?:(?:[:.]|h ?)(?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.? ?m\b\.?| ?(?:uhr|uur|h)\b)?"
    rf"(?: ?\(?(?P<offset>{_OFFSET})\)?)?(?: ?\[[\w/]+\]| \([a-z ]+\)| [a-z]{{3,4}})?",
    re.ASCII,
)
_DATE = re.compile(
    r"(?:[a-z]{2,12}\.?,? )??"  # A weekday.
    r"(?P<date>\d{1,4}(?P<mark>[-/.]) ?\d\d?(?P=mark) ?(?:\d{4}|\d\d?)\.?"
    r"|\d\d?(?:st|nd|rd|th|er)?[-/. ]{0,2}(?:de )?[a-z]{3,12}[-/., ]{0,2}(?:de )?(?:\d{4}|\d\d)"
    r"|[a-z]{3,12}[-/. ]{1,2}\d\d?(?:st|nd|rd|th)?[-/, ]{1,2}\d{4}"
    r"|\d{4}[-/ ][a-z]{3,12}[-/ ]\d\d?)"
    r"(?:(?:t|,? (?:(?:at|um|om|as?|a las|kl\.?|klo|ore|[-|/@]) )?|[-,_])(?P<time>\d.*))?",
    re.ASCII,
)
_USUAL = re.compile(
    r"(.{8,18}?)[T ]([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(Z|GMT|[-+]0\d:?[03]0)?",
    re.ASCII,
)
_TIME_INSIDE = re.compile(r"([a-z]{3} [a-z]{3} \d\d?) (\d\d:\S+(?: [a-z]+)?) (\d{4})")
_TIME_FIRST = re.compile(r"(\d\d?:[\d:]+(?: ?[ap]m)?),? (\d+[-/.]\d+[-/.]\d+)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d):?(\d\d):?(\d\d)?(\D.*)?)?")
_OTHER_SCRIPTS = {
    r"(\d+) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일] ?": r"\1-\2-\3 ",
    r" ?(?:上午|午前|오전) ?([\d:]+)": r" \1 am",
    r" ?(?:下午|午後|오후) ?([\d:]+)": r" \1 pm",
    # "Year" and "hour" in Cyrillic.
    " [\u0433\u0440\u0447]\\.": "",
}
_DURATION_UNITS = {
    "d": "d|days?|tage?|j|jours?|dag(?:en|er)?",
    "h": "h|hrs?|hours?|std|stunden?|heures?|u|uur|uren|horas?|ore|t|tim(?:er|mar)",
    "min": "m|mn|mins?|minut[a-z]*",
    "s": "s|se[ck]s?|se[ckg][ou]nd[a-z]*",
    "ms": "ms|millis[a-z]*",
}


class Stamp(NamedTuple):
    days: Mapping[str, int]
    """Days since 1970, under each date order that gives a real date. Empty for a bare time."""
    time_s: float | None = None
    """Since midnight, or None for a bare date."""
    offset_s: int | None = None
    short_year: bool = False
    """The year was written like 0014, and taken as 2014."""

    def day(self, order: str) -> int | None:
        return self.days.get(_CERTAIN if _CERTAIN in self.days else order)

    def wall_s(self, order: str) -> float | None:
        """What a clock on the wall shows, counted like Unix time."""
        day = self.day(order)
        return None if day is None else day * DAY_S + (self.time_s or 0.0)


class AmbiguousDates(ValueError):
    """The message completes "The dates ..."."""


def parse_stamp(cell: str) -> Stamp | None:
    """A date, a time of day or both. Also Unix time, and a spreadsheet's count of days."""
    # Most cells are a date that others share and a plain time, so each date is parsed only once.
    if usual := _USUAL.fullmatch(cell):
        day, hour, minute, second, offset = usual.groups()
        stamp = _parse_any(day)
        if stamp and stamp.time_s is None:
            time_s = int(hour) * HOUR_S + int(minute) * 60 + float(second or 0)
            return Stamp(
                stamp.days, time_s, parse_offset(offset) if offset else None, stamp.short_year
            )
    return _parse_any(cell)


@lru_cache(maxsize=8192)
def _parse_any(cell: str) -> Stamp | None:
    if not 3 <= len(cell) <= 80:
        return None
    text = _date_first(" ".join(fold(cell).replace("\u2212", "-").split()))
    if match := _DATE.fullmatch(text):
        days, short_year = _read_date(match["date"])
        clock = _read_time(match["time"]) if match["time"] else (None, None)
        return Stamp(days, clock[0], clock[1], short_year) if days and clock else None
    if re.fullmatch(r"\d{5,13}([.,]\d+)?", text):
        return _read_count(float(text.replace(",", ".")))
    return parse_time(text)


@lru_cache(maxsize=4096)
def parse_time(cell: str) -> Stamp | None:
    """For a cell known to hold a time of day: `08.05.10` alone would pass for a date."""
    time_of_day = _read_time(fold(cell)) if len(cell) <= 80 else None
    return Stamp({}, *time_of_day) if time_of_day else None


def _date_first(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        for spelling, plain in _OTHER_SCRIPTS.items():
            text = re.sub(spelling, plain, text).strip()
    if match := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, offset = match.groups()
        time = f" {hour}:{minute}:{second or '00'}{offset or ''}" if hour else ""
        return f"{year}-{month}-{day}{time}"
    if match := _TIME_INSIDE.fullmatch(text):
        return f"{match[1]} {match[3]} {match[2]}"
    match = _TIME_FIRST.fullmatch(text)
    return f"{match[2]} {match[1]}" if match else text


def _read_count(count: float) -> Stamp | None:
    """Each range spans the years 2000 to 2060 or so."""
    if 36_526 <= count < 60_000:
        day, time_s = divmod(round(count * DAY_S), DAY_S)
        return Stamp({_CERTAIN: day - _SPREADSHEET_EPOCH_DAY}, float(time_s) or None)
    for unix_s in (count, count / 1000):
        if 0.9e9 <= unix_s < 3e9:
            return Stamp({_CERTAIN: int(unix_s // DAY_S)}, unix_s % DAY_S, 0)
    return None


@lru_cache(maxsize=4096)
def _read_date(text: str) -> tuple[Mapping[str, int], bool]:
    parts = re.findall(r"\d+|[a-z]{3,}", text)
    if len(parts) != 3:
        return {}, False
    orders = _possible_orders(parts, text)
    days, short_year = {}, False
    for order in orders:
        day, month, year = (parts[order.index(field)] for field in "dmy")
        # 0001-01-01 is how some systems write "never".
        if len(year) in (2, 4) and year != "0001":
            short_year = year.startswith("00") and len(year) == 4
            full_year = int(year) + (2000 if int(year) < 100 else 0)
            with suppress(ValueError):
                ordinal = date(full_year, _month(month), int(day)).toordinal()
                days[order if len(orders) > 1 else _CERTAIN] = ordinal - _EPOCH_ORDINAL
    return days, short_year


def _possible_orders(parts: list[str], text: str) -> tuple[str, ...]:
    if parts[0].isalpha():
        return ("mdy",)
    if len(parts[0]) == 4:
        return ("ymd",)
    if parts[1].isalpha():
        return ("dmy",)
    return DATE_ORDERS if "-" in text and len(parts[2]) == 2 else ("dmy", "mdy")


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return next((n for n, starts in enumerate(_MONTHS, 1) if re.match(starts, text)), 0)


def _read_time(text: str) -> tuple[float, int | None] | None:
    match = _TIME.fullmatch(text)
    if match is None or not (match["minute"] or match["half"]):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    time_s = hour * HOUR_S + minute * 60 + second
    offset_s = parse_offset(match["offset"]) if match["offset"] else None
    if minute > 59 or second >= 61 or time_s > DAY_S or (match["offset"] and offset_s is None):
        return None
    return time_s, offset_s


@lru_cache(maxsize=256)
def parse_offset(text: str) -> int | None:
    """Seconds east of UTC, from `+01:00`, `UTC-7` or a common abbreviation."""
    text = fold(unicodedata.normalize("NFKC", text))
    if text in _ZONE_HOURS:
        return _ZONE_HOURS[text] * HOUR_S
    match = re.fullmatch(r"(?:utc|gmt)? ?([-+])(\d\d?)(?::?([0-5]\d))?", text)
    if match is None or int(match[2]) > 14:
        return None
    return int(match[1] + "1") * (int(match[2]) * HOUR_S + int(match[3] or 0) * 60)


def offset_in_name(name: str) -> int | None:
    """What a column's name, such as `Start (UTC+1)`, says of its times."""
    match = re.search(r"(?:utc|\bgmt)( ?[-+]\d\d?(?::\d\d)?)?", fold(name))
    if match is None or not re.search(r"(^| )(utc|gmt)|utc( |$)", words(name)):
        return None
    return parse_offset(match[1].strip()) if match[1] else 0


def looks_half_converted(stamps: Iterable[Stamp]) -> bool:
    """A spreadsheet that expects the other order swaps days up to 12, and leaves the rest text."""
    converted, as_text = set(), 0
    for stamp in stamps:
        if _CERTAIN in stamp.days:
            converted.add(stamp.days[_CERTAIN])
        elif len(stamp.days) > 1:
            return False
        else:
            as_text += len(stamp.days)
    dates = [date.fromordinal(day + _EPOCH_ORDINAL) for day in converted]
    return as_text > 0 and all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates)


def choose_order(
    cells: Iterable[tuple[str, Stamp]], header: str, oddities: Callable[[str], int]
) -> str:
    """The one date order that fits a file. `oddities` counts what an order makes implausible."""
    doubtful = [(text, stamp) for text, stamp in cells if _CERTAIN not in stamp.days and stamp.days]
    fits = Counter(order for _, stamp in doubtful for order in stamp.days)
    if not fits:
        return "ymd"
    orders = [order for order in DATE_ORDERS if fits[order] == max(fits.values())]
    for rival in fits:
        # A few misfits are typing errors. More of them mean that two orders are mixed.
        against = [
            text for text, stamp in doubtful if rival in stamp.days and orders[0] not in stamp.days
        ]
        in_favour = fits[orders[0]] - fits[rival] + len(against)
        if in_favour < 5 * len(against):
            raise AmbiguousDates(f"are in more than one order, as in {against[0]!r}")
    if len(orders) == 1:
        return orders[0]
    differing = [text for text, stamp in doubtful if len({stamp.wall_s(o) for o in orders}) > 1]
    if not differing:
        return orders[0]
    stated = [o for o in orders if re.search("[-/.]".join(f"{c}+" for c in o), fold(header))]
    if stated:
        return stated[0]
    # No country writes the month first with full stops.
    if "dmy" in orders and re.search(r"\d\. ?\d+\. ?\d", differing[0].split(":")[0][:14]):
        return "dmy"
    counts = {order: oddities(order) for order in orders}
    likeliest = [order for order in orders if counts[order] == min(counts.values())]
    if len(likeliest) > 1:
        raise AmbiguousDates(f"can be read as {' or '.join(likeliest)}, as in {differing[0]!r}")
    return likeliest[0]


def duration_unit(word: str) -> str | None:
    """The key of SECONDS_IN that a word stands for."""
    return next((u for u, names in _DURATION_UNITS.items() if re.fullmatch(names, word)), None)


def parse_duration_s(cell: str) -> float | None:
    """`1:28:23`, `1:28`, `2d 1:28:23`, `1h 28m` or `PT1H28M`. A bare number has no unit."""
    text = fold(cell) if len(cell) <= 60 else ""
    clock = re.fullmatch(
        r"(?:(\d+)(?: ?d(?:ays?)?,? ?|[.:](?=\d+:\d+:)))?"
        r"(\d+)(?::|h ?)([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?h)?",
        text,
    )
    if clock:
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return days * DAY_S + hours * HOUR_S + minutes * 60 + seconds
    if re.match(r"p[\dt]", text):
        text = text[1:].replace("t", "")
    part = r"(\d+(?:[.,]\d+)?) ?([a-z]+)[.,:]? ?"
    if not re.fullmatch(f"(?:{part})+", text):
        return None
    total_s = 0.0
    for count, word in re.findall(part, text):
        unit = duration_unit(word)
        if unit is None:
            return None
        total_s += float(count.replace(",", ".")) * SECONDS_IN[unit]
    return total_s
