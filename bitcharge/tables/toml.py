"""TOML as people type it, and as editors save it."""

import re
import tomllib
import unicodedata
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from bitcharge.errors import InputError
from bitcharge.tables.text import fold


def parse_toml(content: str, name: str, advice: str) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(map(_tidy, content.split("\n"))))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}. {advice}") from None


def known_key(key: str, known: Collection[str]) -> str | None:
    """The one of `known` that this key spells, whatever its case, dashes and spaces."""
    return next((name for name in known if _letters(name) == _letters(key)), None)


def suggestion(key: str, known: Collection[str], plural: str) -> str:
    """A sentence that follows the refusal of an unknown key."""
    close = get_close_matches(fold(key), known, n=1)
    return f"Did you mean {close[0]}?" if close else f"The {plural} are {', '.join(sorted(known))}."


def _letters(key: str) -> str:
    return re.sub(r"[-_ ]", "", fold(key))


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
