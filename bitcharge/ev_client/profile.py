"""A driver's settings: the TOML profile, and the time of departure.

Messages name a key or a line but never show a value, since they end up in system logs.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from datetime import date, datetime, time, timedelta, timezone
from pathlib import Path

from bitcharge.common.errors import InputError
from bitcharge.common.files.text import MEGABYTE, decode, fold, quote, read_bytes

Setting = str | float | int | bool

_KEYWORD_SETTINGS = ("algo", "rule", "utility", "goal")
_TOML_HELP = 'Write one setting a line, such as energy = 20.5 or algo = "search".'


def read_profile(path: Path | str, known: Collection[str]) -> dict[str, Setting]:
    """Keys come back spelled as in `known`: the flags' names, with underscores."""
    import tomllib

    content, guessed = decode(read_bytes(path, MEGABYTE), str(path))
    try:
        document = tomllib.loads("\n".join(map(_tidy, content.split("\n"))))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_TOML_HELP}") from None
    spellings = {_letters(name): name for name in known}
    settings: dict[str, Setting] = {}
    for key, value in _entries(document):
        name = spellings.get(_letters(key))
        if name is None:
            raise _unknown_key(path, key, known)
        if name in settings:
            raise InputError(f"{path} gives {name} twice. Keep one.")
        if guessed and not str(value).isascii():
            raise InputError(f"{path} is not UTF-8, so {name} may be misread. Save it as UTF-8.")
        settings[name] = _setting(path, name, value)
    # Otherwise a failed save would charge the car on the demo settings.
    if not settings:
        raise InputError(f"{path} holds no settings. {_TOML_HELP}")
    return settings


def _tidy(line: str) -> str:
    """Undo what editors and web pages do to a line, and quote a time that TOML would refuse."""
    key, equals, value = line.partition("=")
    if not equals:
        return "" if line.startswith("```") else line.strip()
    value = re.sub('^[\u201c\u201e]([^"\\\\]*)[\u201c\u201d]', r'"\1"', value.strip())
    value = re.sub(
        r"^((?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d(?:Z|[-+]\d\d:\d\d)?)(?=\s*(#|$))", r'"\1"', value
    )
    value = re.sub(r"^(True|TRUE|False|FALSE)\b", lambda word: word[0].lower(), value)
    return f"{unicodedata.normalize('NFKC', key).strip()} = {value}"


def _letters(key: str) -> str:
    return re.sub(r"[-_ ]", "", fold(key))


def _entries(document: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Headings such as `[driver]` only group the settings."""
    for key, value in document.items():
        yield from value.items() if isinstance(value, dict) else [(key, value)]


def _unknown_key(path: Path | str, key: str, known: Collection[str]) -> InputError:
    from difflib import get_close_matches

    close = get_close_matches(fold(key), known, n=1)
    fix = f"Did you mean {close[0]}?" if close else f"The settings are {', '.join(sorted(known))}."
    return InputError(f"{path}: {quote(key)} is not a setting. {fix}")


def _setting(path: Path | str, name: str, value: object) -> Setting:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, str):
        return fold(value) if name in _KEYWORD_SETTINGS else value
    if isinstance(value, int | float) and abs(value) < 1e300:
        return value
    raise InputError(f"{path}: {name} must be one finite number or one text. {_TOML_HELP}")


def parse_depart(text: str, now: datetime) -> float:
    """Unix time, from a date and time or from the next time that the clock shows `17:30`."""
    from bitcharge.common.files.times import DAY_S, parse_stamp

    stamp = parse_stamp(text)
    readings = set(stamp.days.values()) if stamp else set()
    if stamp and "dmy" in stamp.days and re.match(r"\s*\d+\.\d+\.", text):
        readings = {stamp.days["dmy"]}
    if stamp is None or stamp.time_s is None or len(readings) > 1:
        raise InputError(
            "--depart is not a clear time. Write it like 17:30 or like 2030-06-28T17:30."
        )
    zone = now.tzinfo
    # `astimezone()` freezes today's offset, which is wrong after tonight's clock change.
    if isinstance(zone, timezone) and now.utcoffset() == now.astimezone().utcoffset():
        zone = None
    if stamp.offset_s is not None:
        zone = timezone(timedelta(seconds=stamp.offset_s))
    today = (now.astimezone(zone).date() - date(1970, 1, 1)).days
    for day in readings or (today, today + 1):
        if day > today + 366:
            raise InputError("--depart is more than a year away. Check its year.")
        wall = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=day * DAY_S + stamp.time_s)
        if day >= today and wall.timestamp() > now.timestamp():
            return wall.timestamp()
    raise InputError("--depart is in the past. Give a later time, or only a time such as 17:30.")
