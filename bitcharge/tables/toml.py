"""TOML as people type it, and as editors save it."""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from bitcharge.errors import InputError
from bitcharge.tables.text import fold

_OPENING, _CLOSING = "\u201c\u201d\u201e\u00ab\u2033", "\u201c\u201d\u00bb\u2033"
_SINGLE = "\u2018\u2019\u201a"
# Text in plain quotes and comments come first, so that nothing inside them is touched.
_TOKEN = re.compile(
    r"""(?P<kept>"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|(?<!\\)"(?:[^"\\\n]|\\.)*+"(?!\w)|'[^'\n]*+')"""
    r"|(?P<dropped>#.*|^[^\S\n]*```.*)"
    rf"""|[{_OPENING}"](?P<text>[^"\\\n{_OPENING}{_CLOSING}]*+)[{_CLOSING}"]"""
    rf"""|[{_SINGLE}](?P<single>[^"\\\n{_SINGLE}]*+)[{_SINGLE}']"""
    r"|(?P<time>(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d(?:Z|[-+]\d\d:\d\d)?(?![:\d]))"
    r"|(?P<word>[\w.:+-]+(?:,\d+)?)|[\s\S]",
    re.MULTILINE,
)
_CLOSES = re.compile(r"(?:\s|#.*)*+}")


def parse_toml(content: str, name: str, advice: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(content)
    try:
        return tomllib.loads("".join(_tidy(content)))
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


def _tidy(content: str) -> Iterator[str]:
    """Undo what editors and web pages do, and allow what people write and TOML would refuse.

    Every line keeps its number, but for those of an inline table that is broken over several.
    """
    brackets: list[str] = []
    last, owed = "", ""
    for token in _TOKEN.finditer(content):
        kind, text = token.lastgroup, token[token.lastgroup or 0]
        if kind in ("text", "single") or (kind == "time" and last == "="):
            text = f'"{text.strip()}"'
        elif kind == "word" and last == "=":
            text = _value(token)
        elif kind == "word" and not text.isascii():
            # TOML wants quotes around a key such as Süd.
            text = re.sub(r"[^.]+", r'"\g<0>"', text)
        elif kind != "kept":
            text = "" if kind == "dropped" else unicodedata.normalize("NFKC", text)
        if text == "\n" and brackets[-1:] == ["{"]:
            text, owed = " ", owed + "\n"
        elif text == "\n":
            text, owed = text + owed, ""
        elif text in ("[", "{"):
            brackets.append(text)
        elif text in ("]", "}"):
            del brackets[-1:]
        elif text == "," and brackets[-1:] == ["{"] and _CLOSES.match(content, token.end()):
            text = ""
        last = text.strip(" \t") or last
        yield text


def _value(token: re.Match[str]) -> str:
    word = unicodedata.normalize("NFKC", token[0])
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
        line = token.string.count("\n", 0, token.start()) + 1
        raise ValueError(
            f"the comma in line {line} may be a decimal mark or a thousands separator. "
            "Write the number like 1234.5"
        )
    return word.lower() if word.lower() in ("true", "false") else word.replace(",", ".")
