"""A profile: flags, written in a TOML file.

Messages name a key or a line but never show a value, since they end up in system logs.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, time
from pathlib import Path

from bitcharge.common.process.flags import Declared
from bitcharge.errors import InputError
from bitcharge.tables.text import MEGABYTE, decode, fold, quote, read_bytes
from bitcharge.tables.toml import known_key, parse_toml, suggestion

_ADVICE = 'Write one setting a line, such as energy = 20.5 or algo = "search".'


def read_profile(path: Path, known: Mapping[str, Declared]) -> dict[str, object]:
    """Each value as its flag would give it, under its key in `known`."""
    content, guessed = decode(read_bytes(path, MEGABYTE), str(path))
    values: dict[str, object] = {}
    for key, value in _entries(parse_toml(content, str(path), _ADVICE)):
        name = known_key(key, known)
        if name is None:
            fix = suggestion(key, known, "settings")
            raise InputError(f"{path}: {quote(key)} is not a setting. {fix}")
        if name in values:
            raise InputError(f"{path} gives {name} twice. Keep one.")
        if guessed and not str(value).isascii():
            raise InputError(f"{path} is not UTF-8, so {name} may be misread. Save it as UTF-8.")
        declared = known[name]
        if declared.repeats:
            several = value if isinstance(value, list) else [value]
            values[name] = [_as_flag(path, declared, each) for each in several]
        else:
            values[name] = _as_flag(path, declared, value)
    # Otherwise a failed save would charge the car on the demo settings.
    if not values:
        raise InputError(f"{path} holds no settings. {_ADVICE}")
    return values


def _entries(document: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Headings such as `[driver]` only group the settings."""
    for key, value in document.items():
        yield from value.items() if isinstance(value, dict) else [(key, value)]


def _as_flag(path: Path, declared: Declared, value: object) -> object:
    name, kind = declared.flag.key, declared.kind
    if isinstance(value, date | time):
        value = value.isoformat()
    if not (isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 1e300)):
        raise InputError(f"{path}: {name} must be one finite number or one text. {_ADVICE}")
    if kind is Path:
        return path.parent / Path(str(value)).expanduser()
    if kind is bool and isinstance(value, bool):
        return value
    if kind is not bool and not isinstance(value, bool):
        # MODULE:NAME stands in for a keyword, and Python minds its case.
        is_keyword = declared.flag.keyword and ":" not in str(value)
        with suppress(ValueError):
            return kind(fold(str(value)) if is_keyword else str(value))
    wanted = {bool: "true or false", int: "a whole number", float: "a number"}.get(kind, "text")
    raise InputError(f"{path}: {name} must be {wanted}")
