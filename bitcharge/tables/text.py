"""From a file on disk to text, however it was saved."""

import codecs
import re
import unicodedata
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from bitcharge.errors import InputError

MEGABYTE = 1_000_000

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5"]
_SAMPLE_BYTES = 4096
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
# Colour codes, padding, the old end-of-file mark, and marks of width or direction.
_INVISIBLE_STARTS = "\x1b\x00\x1a\u200b\u200e\u200f\ufeff"
_INVISIBLE = re.compile(rf"\x1b\[[0-9;]*m|[{_INVISIBLE_STARTS}]")
_WORD_START = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z])")
# Units have capitals in odd places, and tools that split words make "k Wh" of them.
_UNIT = re.compile(r"(?i:kwh|(?<![a-z])k[ _]wh?(?![a-z]))|kW(?![a-z])")
_OTHER_KWH = re.compile(r"(?i)kw[-.·⋅* ](h|hrs?|hours?)\b|кВт\W?(ч|год)\w*|千瓦时")
_SPELLED_UNIT = re.compile(r"(kilo ?)?watt? ?(h|stund|u[ur]|tim|or[ae])[a-z]*")
_PLAIN_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d", "\u0131": "i"})


class Text(NamedTuple):
    content: str
    """With `\\n` for every line end."""
    notice: str | None = None
    """Set when the encoding had to be guessed."""


def read_bytes(path: Path | str, max_bytes: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > max_bytes:
        raise too_large(path, max_bytes)
    return data


def unreadable(path: Path | str, error: OSError) -> InputError:
    return InputError(f"{path}: {error.strerror}. Give the path of a file that you can read.")


def too_large(path: Path | str, max_bytes: int) -> InputError:
    return InputError(
        f"{path} is larger than the limit of {max_bytes / MEGABYTE:g} MB. "
        "Check that it is the right file, or split it."
    )


def decode(data: bytes, name: str, encoding: str | None = None) -> Text:
    encoding = encoding or _marked_encoding(data)
    notice = None
    try:
        content = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise InputError(
                f"{name} is not valid {encoding} text, or is cut short. Save it again as UTF-8."
            ) from None
        # Digits and separators are the same in every code page, so a wrong guess can spoil
        # a name but never a figure.
        content, guess = _decode_legacy(data)
        notice = f"{name} is not UTF-8, and was read as {guess}."
    sample = content[:_SAMPLE_BYTES]
    if len(_BINARY.findall(sample)) > len(sample) / 100:
        raise InputError(f"{name} is not a text file. Unpack it, or export it again as text.")
    if any(character in content for character in _INVISIBLE_STARTS):
        content = _INVISIBLE.sub("", content)
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n")
    return Text(content.replace("\r", "\n"), notice)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) * 0.7 and low.count(0) < len(low) * 0.1:
            return encoding
    return None


def _stray_bytes_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bitcharge.cp1252", _stray_bytes_as_cp1252)


def _decode_legacy(data: bytes) -> tuple[str, str]:
    # Detectors often mistake one Latin code page for another, so only other scripts, which
    # show as runs of high bytes, go to one.
    words = re.findall(rb"[\x80-\xff]{4}[\x40-\xff]*", data[: 64 * _SAMPLE_BYTES])
    sample = b" ".join(words[:200])[:_SAMPLE_BYTES]
    if "\ufffd" in sample[:-4].decode("utf-8", "replace").rstrip("\ufffd"):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
        if best is not None:
            return data.decode(best.encoding, "replace"), best.encoding
    return data.decode("utf-8", "bitcharge.cp1252"), "cp1252"


def fold(text: str) -> str:
    """Drop case, accents and letter width, for comparing keywords."""
    if text.isascii():
        return text.lower().strip()
    parts = unicodedata.normalize("NFKD", text.casefold())
    plain = "".join(part for part in parts if not unicodedata.combining(part))
    return plain.translate(_PLAIN_LETTERS).strip()


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """Spell a column's name as plain words: `kWhDelivered` becomes `kwh delivered`."""
    name = _OTHER_KWH.sub(" kWh ", name)
    name = _UNIT.sub(lambda unit: f" {re.sub('[ _]', '', unit[0]).lower()} ", name)
    text = " ".join(re.findall(r"[^\W_]+|%", fold(_WORD_START.sub(" ", name))))
    return _SPELLED_UNIT.sub(lambda unit: "kwh" if unit[1] else "wh", text)


def quote(text: str) -> str:
    """Show a piece of a user's file in a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
