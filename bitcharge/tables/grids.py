"""Rows of text cells, before anyone knows which of them is the header."""

import csv
import json
import re
from collections.abc import Iterator
from typing import Any

from bitcharge.errors import InputError

Line = tuple[int, list[str]]
"""Where a row is in its file, counting from 1, and its cells."""

# A comma comes last because it is also a decimal mark.
SEPARATORS = "\t;|,"
MAX_CELLS = 5_000_000
_MAX_JSON_DEPTH = 3
_MAX_JSON_COLUMNS = 200


class Exact(str):
    """A cell that its file stores as a number, so that its point is surely a decimal point."""

    __slots__ = ()

    @classmethod
    def of(cls, number: float) -> "Exact":
        return cls(repr(number).removesuffix(".0"))


def split_lines(lines: list[str], separator: str) -> Iterator[Line]:
    """Yield the rows that hold anything. `lines` keep their line ends."""
    start = 0
    while start < len(lines):
        first = start
        rest = map(lines.__getitem__, range(first, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                if cells := _trimmed(cells):
                    yield start + 1, cells
                start = first + reader.line_num
        except csv.Error:
            # A stray quote must spoil its own row only, not swallow those below it.
            line = lines[start][: csv.field_size_limit()]
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if cells := _trimmed(cells):
                yield start + 1, cells
            start += 1


def _trimmed(cells: list[str]) -> list[str]:
    cells = list(map(str.strip, cells))
    return cells if any(cells) and not cells[0].startswith("```") else []


def looks_like_json(content: str) -> bool:
    return re.match(r'\s*(?:(?://|```).*\n\s*){0,9}(\{\s*["}]|\[\s*[{\]])', content) is not None


def json_lines(content: str, name: str, max_rows: int) -> list[Line]:
    """Lay out JSON records as a header and rows. Nested keys are named `outer.inner`."""
    found = _records(_parse_json(content, name))
    if not found:
        raise InputError(f"{name} holds no list of records. Export it again.")
    if len(found) > max_rows:
        raise too_many_rows(name, max_rows)
    records = [_flatten(record, "", _MAX_JSON_DEPTH) for record in found]
    keys = list(dict.fromkeys(key for record in records for key in record))
    if not keys:
        raise InputError(f"{name} holds only empty records. Export it again.")
    if len(keys) > _MAX_JSON_COLUMNS:
        raise InputError(f"{name} has over {_MAX_JSON_COLUMNS} different keys. Export it as CSV.")
    rows = [[record.get(key, "") for key in keys] for record in records]
    return list(enumerate([keys, *rows]))


def too_many_rows(name: str, max_rows: int) -> InputError:
    return InputError(f"{name} has more than the limit of {max_rows:,} rows. Split it.")


def _parse_json(content: str, name: str) -> list[Any]:
    """Every value in the text, so that JSON Lines and joined pages read like one document."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record = dict(pairs)
        if len(record) < len(pairs):
            for key, value in pairs:
                if record[key] != value:
                    raise ValueError(f"an object gives {key!r} twice")
        return record

    decoder = json.JSONDecoder(object_pairs_hook=without_repeats)
    visible = re.compile(r"\S")
    values, position = [], 0
    try:
        while start := visible.search(content, position):
            value, position = decoder.raw_decode(content, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}. Export it again.") from None
    return values


def _records(values: list[Any]) -> list[Any]:
    pages = [_longest_list(value, _MAX_JSON_DEPTH) for value in values]
    # A record of JSON Lines may hold a list too, but it has many plain values beside it.
    if len(values) > 1 and not all(
        len(page) > 0 and (isinstance(value, list) or len(value) <= 4)
        for page, value in zip(pages, values, strict=True)
    ):
        return values
    return [record for page in pages for record in page]


def _longest_list(value: Any, depth: int) -> list[Any]:
    if isinstance(value, list):
        return value if any(isinstance(item, dict) for item in value) else []
    if isinstance(value, dict) and depth:
        return max((_longest_list(item, depth - 1) for item in value.values()), key=len, default=[])
    return []


def _flatten(record: Any, prefix: str, depth: int) -> dict[str, str]:
    # ACN-Data lists a driver's revisions in order, and the last one stands.
    if isinstance(record, list) and record:
        record = record[-1]
    cells = {}
    for key, value in record.items() if isinstance(record, dict) and depth else ():
        if isinstance(value, str):
            cells[prefix + key] = value.strip()
        elif isinstance(value, int | float):
            cells[prefix + key] = Exact.of(value)
        elif value:
            cells.update(_flatten(value, f"{prefix}{key}.", depth - 1))
    return cells
