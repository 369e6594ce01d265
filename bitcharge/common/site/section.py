"""One table of a site file: its values as plain types, and the line of a mistake in them."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from bitcharge.errors import InputError
from bitcharge.tables.text import fold, quote
from bitcharge.tables.toml import known_key, line_number, suggestion

MAX_NAME_CHARACTERS = 64
EXAMPLE = (
    "Write a circuit as [circuits.main] and amps = 63, "
    'and a bay under [bays] as A1 = { circuit = "main" }.'
)

_UNITS = {"kw": "kw", "voltage": "v"}
"""By key. Any other number is in amps."""
_DECIMAL_COMMA = re.compile(r",(?=\d\d?\b)")


class SiteText(NamedTuple):
    file_name: str
    content: str

    def line_of(self, keys: tuple[str, ...]) -> int:
        """The parser keeps no positions, so each key is looked for from the line of the last."""
        position = 0
        for key in keys:
            found = _key_pattern(key).search(self.content, position)
            if found:
                position = found.start()
        return line_number(self.content, position)


def _key_pattern(key: str) -> re.Pattern[str]:
    """Matches from the start of a line that has the key, and takes time in step with the file."""
    space = r"[^\S\n]*+"
    before = rf"^(?:[^#\n]*[\[.{{,])?{space}[\"']?"
    after = rf"[\"']?{space}[=.\]]" if len(key) <= MAX_NAME_CHARACTERS else ""
    pattern = before + re.escape(key[:MAX_NAME_CHARACTERS]) + after
    return re.compile(pattern, re.MULTILINE | re.IGNORECASE)


class Section:
    def __init__(
        self, text: SiteText, path: tuple[str, ...], values: object, known: Collection[str]
    ) -> None:
        """`path` has the keys that lead to it, and `known` those that it may hold."""
        self._text = text
        self._path = path
        self.values: dict[str, Any] = {}
        if not isinstance(values, dict):
            raise self.wrong("", f"this must be a table. {EXAMPLE}")
        for key, value in values.items():
            spelled = known_key(key, known)
            if spelled is None:
                fix = suggestion(key, known, "keys")
                raise self.wrong(key, f"{quote(key)} is not a key. {fix}")
            if spelled in self.values:
                raise self.wrong(key, f"{spelled} is given twice. Keep one.")
            self.values[spelled] = value

    def wrong(self, key: str, problem: str) -> InputError:
        """The refusal of a key, or of the whole table if `key` is empty."""
        path = (*self._path, key) if key else self._path
        where = f"{self._text.file_name}, line {self._text.line_of(path)}"
        named = path if key in self.values else self._path
        if named:
            where += f" ({'.'.join(named)})"
        return InputError(f"{where}: {problem}")

    def sections(
        self, key: str, noun: str, known: Collection[str], most: int
    ) -> dict[str, "Section"]:
        """The tables under a key, by their names."""
        found = self.values.get(key)
        if not found or not isinstance(found, dict):
            raise InputError(f"{self._text.file_name} has no {key}. {EXAMPLE}")
        if len(found) > most:
            raise self.wrong(key, f"a site has at most {most:,} {key}, not {len(found):,}.")
        for name in found:
            if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_CHARACTERS):
                rule = f"Use 1 to {MAX_NAME_CHARACTERS} printable characters."
                raise self.wrong(key, f"{quote(name)} cannot name a {noun}. {rule}")
        return {
            name: Section(self._text, (key, name), values, known) for name, values in found.items()
        }

    def number(self, key: str, low: float, high: float, advice: str = "") -> float | None:
        if key not in self.values:
            return None
        return self.as_number(key, self.values[key], low, high, advice)

    def as_number(
        self, key: str, value: object, low: float, high: float, advice: str = ""
    ) -> float:
        """In quotes, a number may have its unit, and a comma that cannot be for thousands."""
        without_unit = fold(str(value)).removesuffix(_UNITS.get(key, "a"))
        with suppress(ValueError):
            number = float(_DECIMAL_COMMA.sub(".", without_unit))
            if low <= number <= high:
                return number
        raise self.wrong(key, f"give a plain number from {low:,.10g} to {high:,.10g}.{advice}")

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is None:
            return None
        if type(value) not in (str, int) or not str(value).strip():
            raise self.wrong(key, "give a text in quotes.")
        return str(value).strip()

    def switch(self, key: str, default: bool) -> bool:
        value = self.values.get(key, default)
        word = fold(str(value))
        if word not in ("true", "false"):
            raise self.wrong(key, "give true or false.")
        return word == "true"

    def circuit(self, key: str, circuits: Collection[str]) -> str | None:
        """The one of `circuits` that a key names, in any case if that leaves no doubt."""
        name = self.text(key)
        if name is None or name in circuits:
            return name
        folded = fold(name)
        alike = [each for each in circuits if fold(each) == folded]
        if len(alike) == 1:
            return alike[0]
        fix = suggestion(name, circuits, "circuits")
        raise self.wrong(key, f"there is no circuit {quote(name)}. {fix}")
