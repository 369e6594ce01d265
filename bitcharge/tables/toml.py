"""TOML as people type it, and as editors save it."""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from bitcharge.errors import InputError
from bitcharge.tables.text import fold, quote

# Far beyond any real file. Past these, the parser or its callers would take minutes, run out of
# memory, or overflow the stack.
MAX_DEPTH = 16
MAX_DIGITS = 1_000
MAX_TEXT_CHARACTERS = 4_096

_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+[']"""
_TOO_LONG = {
    f"a key has over {MAX_DEPTH} parts": re.compile(
        rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{MAX_DEPTH}}}"
    ),
    f"a number has over {MAX_DIGITS:,} digits": re.compile(
        rf"""(?<![\w"'])\d[\da-fA-F_xo]{{{MAX_DIGITS}}}"""
    ),
}
_TOO_DEEP = f"its tables or lists are nested over {MAX_DEPTH} deep"
_MAX_ERROR_CHARACTERS = 200

_OPENING = "\u201c\u201d\u201e\u00ab\u2033"
_CLOSING = "\u201c\u201d\u00bb\u2033"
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


def parse_toml(content: str, name: str, advice: str) -> dict[str, Any]:
    """Any content gives a document of modest depth and sizes, or an `InputError`."""
    try:
        document = _parse(content)
        _check_sizes(document)
    except RecursionError:
        raise InputError(f"{name} is not valid TOML: {_TOO_DEEP}. {advice}") from None
    except ValueError as error:
        raise InputError(f"{name} is not valid TOML: {_shortened(str(error))}. {advice}") from None
    return document


def known_key(key: str, known: Collection[str]) -> str | None:
    """The one of `known` that this key spells, whatever its case, dashes and spaces."""
    letters = _letters(key)
    return next((name for name in known if _letters(name) == letters), None)


def suggestion(key: str, known: Collection[str], plural: str) -> str:
    """A sentence that follows the refusal of an unknown key."""
    close = get_close_matches(fold(key[:MAX_TEXT_CHARACTERS]), known, n=1)
    return f"Did you mean {close[0]}?" if close else f"The {plural} are {', '.join(sorted(known))}."


def line_number(content: str, position: int) -> int:
    return content.count("\n", 0, position) + 1


def _letters(key: str) -> str:
    return re.sub(r"[-_ ]", "", fold(key))


def _parse(content: str) -> dict[str, Any]:
    _check_lengths(content)
    with suppress(ValueError):
        return tomllib.loads(content)
    tidied = "".join(_join_inline_tables(_tidy(content)))
    _check_lengths(tidied)
    return tomllib.loads(tidied)


def _check_lengths(content: str) -> None:
    """Refuse what the parser itself cannot cope with."""
    for problem, pattern in _TOO_LONG.items():
        found = pattern.search(content)
        if found:
            raise ValueError(f"{problem} (at line {line_number(content, found.start())})")


def _check_sizes(value: object, key: str = "", depth: int = 0) -> None:
    """Refuse what the callers cannot cope with. `key` is the one that `value` stands under."""
    if depth > MAX_DEPTH:
        raise ValueError(_TOO_DEEP)
    if len(key) > MAX_TEXT_CHARACTERS:
        raise ValueError(f"the key {quote(key)} has over {MAX_TEXT_CHARACTERS:,} characters")
    if isinstance(value, str) and len(value) > MAX_TEXT_CHARACTERS:
        raise ValueError(f"the text of {quote(key)} has over {MAX_TEXT_CHARACTERS:,} characters")
    if isinstance(value, dict):
        for inner_key, inner in value.items():
            _check_sizes(inner, inner_key, depth + 1)
    elif isinstance(value, list):
        for inner in value:
            _check_sizes(inner, key, depth + 1)


def _shortened(error: str) -> str:
    """The parser quotes keys in full, and gives the line last."""
    if len(error) <= _MAX_ERROR_CHARACTERS:
        return error
    half = _MAX_ERROR_CHARACTERS // 2
    return f"{error[:half]}...{error[-half:]}"


def _tidy(content: str) -> Iterator[str]:
    """Undo what editors and web pages do, and allow what people write and TOML would refuse."""
    previous = ""
    for token in _TOKEN.finditer(content):
        text = _tidy_token(token, is_value=previous == "=")
        previous = text.strip() or previous
        yield text


def _tidy_token(token: re.Match[str], is_value: bool) -> str:
    kind = token.lastgroup
    text = token[kind or 0]
    if kind == "kept":
        return text
    if kind == "dropped":
        return ""
    if kind in ("text", "single") or (kind == "time" and is_value):
        return f'"{text.strip()}"'
    if kind == "word" and is_value:
        return _tidy_value(token)
    if kind == "word" and not text.isascii():
        # TOML wants quotes around a key such as Süd.
        return re.sub(r"[^.]+", r'"\g<0>"', text)
    return unicodedata.normalize("NFKC", text)


def _tidy_value(token: re.Match[str]) -> str:
    word = unicodedata.normalize("NFKC", token[0])
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
        raise ValueError(
            f"the comma in line {line_number(token.string, token.start())} may be a decimal mark "
            "or a thousands separator. Write the number like 1234.5"
        )
    return word.lower() if word.lower() in ("true", "false") else word.replace(",", ".")


def _join_inline_tables(tokens: Iterable[str]) -> list[str]:
    """TOML wants an inline table on one line, with no comma at its end.

    The line ends that are taken out of a table are put after it, so later lines keep their numbers.
    """
    joined: list[str] = []
    open_brackets: list[str] = []
    line_ends = 0
    last_visible = 0
    for text in tokens:
        is_in_table = open_brackets[-1:] == ["{"]
        if text in ("[", "{"):
            open_brackets.append(text)
        elif text in ("]", "}"):
            del open_brackets[-1:]
        if text == "}" and is_in_table and joined[last_visible] == ",":
            joined[last_visible] = ""
        if text.strip():
            last_visible = len(joined)
        if text != "\n":
            joined.append(text)
        elif is_in_table:
            joined.append(" ")
            line_ends += 1
        else:
            joined.append("\n" * (1 + line_ends))
            line_ends = 0
    return joined
