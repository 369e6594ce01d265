"""Rows of text cells, before anyone knows which of them is the header."""

import csv
import json
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from bitcharge.errors import InputError
from bitcharge.tables.text import fold, quote
from bitcharge.tables.times import DAY_S, parse_stamp

Line = tuple[int, list[str]]
"""Where a row is in its file, counting from 1, and its cells."""
HeaderScore = Callable[[Sequence[str]], int]
"""How many of the things that the caller is looking for these cells name."""

# A comma comes last because it is also a decimal mark.
SEPARATORS = "\t;|,"
MAX_COLUMNS, MAX_CELLS = 1000, 5_000_000
_MAX_JSON_DEPTH = 3
_MAX_JSON_OBJECTS = 1_000_000
_FULL_SCORE = 3
"""A record that names this many of the things that are looked for is a whole row."""
_PART_OF_A_ROW = re.compile(r"period|tariff|meter.?value|reading|sample|signed|user.?input")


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


def json_lines(
    content: str, name: str, score: HeaderScore, wanted: str | None, max_rows: int
) -> tuple[list[Line], str]:
    """A header and rows, and their list if there was a choice. Nested keys are `outer.inner`."""
    check_size(name, cells=max(content.count(","), content.count('":')))
    if content.count("{") > _MAX_JSON_OBJECTS or content.count("\n{") > max_rows:
        raise InputError(
            f"{name} has more than the limit of {max_rows:,} rows, or of {_MAX_JSON_OBJECTS:,} "
            "objects in all. Split it."
        )
    found, chosen = _records(_parse_json(content, name), name, score, wanted)
    if len(found) > max_rows:
        raise too_many_rows(name, max_rows)
    # Flattening is slow, so a sample goes first.
    for part in (found[:1], found[:: len(found) // 1000 + 1], found):
        records = [_flatten(record, "", _MAX_JSON_DEPTH) for record in part]
        keys = list(dict.fromkeys(key for record in records for key in record))
        check_size(name, len(keys), len(keys) * len(found))
        if len(part) == len(found):
            break
    if not keys:
        raise InputError(f"{name} holds only empty records. Export it again.")
    rows = [[record.get(key, "") for key in keys] for record in records]
    return list(enumerate([keys, *rows])), chosen


def check_size(name: str, columns: int = 0, cells: int = 0) -> None:
    for count, most, what in ((columns, MAX_COLUMNS, "columns"), (cells, MAX_CELLS, "cells")):
        if count > most:
            raise InputError(
                f"{name} has more than the limit of {most:,} {what}. "
                "Delete the columns that are not needed."
            )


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


def _records(
    values: list[Any], name: str, score: HeaderScore, wanted: str | None
) -> tuple[list[Any], str]:
    """The list whose records look most like the table's rows, or the one named `wanted`."""
    lists = dict(_lists(values, "", len(values) > 1, _MAX_JSON_DEPTH + 1))
    if wanted is None and len(values) == 1 and _is_one_row(values[0], lists, score):
        return values, ""
    if not lists:
        raise InputError(f"{name} holds no list of records. Export it again.")

    def rank(path: str) -> tuple[int, bool, int]:
        records = [
            _flatten(
                {k: v for k, v in each.items() if not isinstance(v, list)}, "", _MAX_JSON_DEPTH
            )
            for each in lists[path][:20]
            if isinstance(each, dict)
        ]
        cells = dict(ChainMap(*records))
        points = min(score(list(cells)[:MAX_COLUMNS]), _FULL_SCORE) + min(len(_times_s(cells)), 2)
        outer = sum(
            other != path and f"{path}.".startswith(other and f"{other}.") for other in lists
        )
        is_named = re.search("session|transaction", fold(path.rpartition(".")[2])) is not None
        has_rival = any(not f"{other}.".startswith(path and f"{path}.") for other in lists)
        return 2 if has_rival and _are_periods(records) else points, is_named, -outer

    ranks = {path: rank(path) for path in list(lists)[:100]}
    best = [path for path in ranks if ranks[path] == max(ranks.values())]
    if wanted is not None and len(lists) > 1:
        best = [path for path in lists if fold(path) == fold(wanted)]
    if len(best) != 1:
        raise InputError(
            f"{name} has several lists that could hold the table: "
            f"{', '.join(map(quote, best or ranks))}. "
            "Keep only one, or for a log choose with --sheet."
        )
    return lists[best[0]], best[0] if len(lists) > 1 else ""


def _is_one_row(document: Any, lists: dict[str, list[Any]], score: HeaderScore) -> bool:
    """Whether the document is itself a record, as one session's bill is, and not a report's cover.

    A cover may have dates and a total too. But then a list in it has rows with times of their own.
    """
    if not isinstance(document, dict):
        return False
    cells = _flatten(_without_lists(document, _MAX_JSON_DEPTH), "", _MAX_JSON_DEPTH)
    if score(list(cells)[:MAX_COLUMNS]) < _FULL_SCORE or not _times_s(cells):
        return False
    for path, records in lists.items():
        sample = [_flatten(record, "", _MAX_JSON_DEPTH) for record in records[:20]]
        if _PART_OF_A_ROW.search(fold(path)):
            could_be_rows = any(score(list(row)[:MAX_COLUMNS]) >= _FULL_SCORE for row in sample)
        else:
            could_be_rows = any(map(_times_s, sample))
        if could_be_rows:
            return False
    return True


def _without_lists(record: dict[str, Any], depth: int) -> dict[str, Any]:
    kept = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth:
            kept[key] = _without_lists(value, depth - 1)
        elif not isinstance(value, list):
            kept[key] = value
    return kept


def _times_s(record: dict[str, str]) -> list[float]:
    stamps = (stamp for cell in record.values() if (stamp := parse_stamp(cell)) and stamp.days)
    return [min(stamp.days.values()) * DAY_S + (stamp.time_s or 0) for stamp in stamps]


def _are_periods(records: list[dict[str, str]]) -> bool:
    """Tariffs and daily totals follow each other without a gap, which sessions do not."""
    spans = sorted((min(at_s), max(at_s)) for at_s in map(_times_s, records) if len(at_s) > 1)
    joined = sum(0 <= later[0] - earlier[1] <= 60 for earlier, later in pairwise(spans))
    return joined > max(1, len(spans) * 0.8)


def _lists(
    values: list[Any], path: str, listed: bool, depth: int
) -> Iterator[tuple[str, list[Any]]]:
    """The lists of records under each path of keys. Those of several pages are joined."""
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    records = [item for item in items if isinstance(item, dict)]
    if records and (listed or any(isinstance(value, list) for value in values)):
        yield path, items
    sample = records[:: len(records) // 50 + 1] if depth else []
    keys = {key: 0 for each in sample for key in each if isinstance(each[key], list | dict)}
    for key in list(keys)[:100]:
        inner = [record[key] for record in records if key in record]
        yield from _lists(inner, f"{path}.{key}".lstrip("."), False, depth - 1)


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
